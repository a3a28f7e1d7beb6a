import json
import socket

import numpy as np
import pytest

from tests.support.drivers import finish, launch


@pytest.fixture(scope="module")
def one_device(tmp_path_factory):
    path = tmp_path_factory.mktemp("devices") / "one.npz"
    finish(launch("study_on_devices.py", path, JAX_NUM_CPU_DEVICES="4"))
    return dict(np.load(path))


def test_four_devices_agree_with_one(one_device):
    # The script makes the comparisons, for `study` and for `shard_map(vmap(minimize))`.
    assert one_device["x"].shape == (11, 2)


def test_two_processes_agree_with_one_device(one_device, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    arguments = ("study_on_devices.py", tmp_path / "two", port)
    finish(*(launch(*arguments, process, JAX_NUM_CPU_DEVICES="2") for process in (0, 1)))
    for process in (0, 1):
        np.testing.assert_equal(dict(np.load(tmp_path / f"two.{process}.npz")), one_device)
        last = (tmp_path / f"two.jsonl.{process}").read_text().splitlines()[-1]
        assert json.loads(last)["results"]["lane"] == list(range(process, 11, 2))
