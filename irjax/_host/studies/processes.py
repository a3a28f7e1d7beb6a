"""A study over the devices of a mesh, which may belong to several processes.

Each process runs its own lanes on its own devices. They talk twice: to agree on the problem, and
to exchange the results.
"""

import json
import zlib
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from irjax._host.control import RunControl
from irjax._host.lanes import LaneInputs
from irjax._result import Result


def share_lanes(inputs: LaneInputs, control: RunControl, mesh: Mesh) -> np.ndarray:
    """The process that runs each lane, once it is clear that all have the same study in hand."""
    switches: dict[str, Any] = {"has_aux": control.style.has_aux, "retire": control.retire}
    switches["jac"] = repr(inputs.first.settings.outputs)
    described = inputs.describe() | inputs.describe_options() | switches
    mine = np.array([zlib.crc32(json.dumps(a).encode()) for a in described.values()], np.uint32)
    differs = np.any(multihost_utils.process_allgather(mine) != mine, axis=0)
    if differs.any():
        names = ", ".join(f"`{name}`" for name in np.array(list(described))[differs])
        raise ValueError(
            f"The processes of `mesh` called `study` with different inputs: {names}. "
            "Give each of them the same options, and the inputs of all lanes."
        )
    # In rounds over the processes, so that a short study is shared as evenly as a long one.
    processes = _processes(mesh)
    turn = [np.sum(processes[:index] == process) for index, process in enumerate(processes)]
    return np.resize(processes[np.argsort(turn, kind="stable")], inputs.count)


def exchange(results: Result, owners: np.ndarray) -> Result:
    """The flat results of all lanes, each from the process that ran it."""
    rows = [np.flatnonzero(owners == process) for process in range(jax.process_count())]
    longest = max(map(len, rows))
    mine = np.resize(rows[jax.process_index()], longest)

    def gather(column: np.ndarray) -> np.ndarray:
        if column.size:
            parts = multihost_utils.process_allgather(column[mine])
            for lanes, part in zip(rows, parts, strict=True):
                column[lanes] = part[: len(lanes)]
        return column

    return jax.tree.map(gather, results)


def _processes(mesh: Mesh) -> np.ndarray:
    return np.array([device.process_index for device in mesh.devices.flat])
