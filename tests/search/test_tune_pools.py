"""`tune` with `workers` on real pools: whatever stops it, no finished evaluation is lost."""

import multiprocessing
import signal
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, Event, LocalCluster

from irjax import Real, Status
from irjax._host.gate import Gate
from tests.support.model_reduction import tune_and_mark
from tests.support.searches import score, search


@pytest.fixture
def marks(tmp_path):
    (tmp_path / "marks").mkdir()
    return tmp_path / "marks"


def marking(marks, **options):
    options = {"max_cost": 4, "workers": 2, "checkpoint": marks.with_suffix(".jsonl")} | options
    return search(tune_and_mark, [Real(0, 1)], args=(marks,), **options)


def finished(marks):
    return {mark.name for mark in marks.iterdir()}


def held(result):
    table = result.table()
    return {
        f"{x!r} {level}" for x, level in zip(table["x.0"].tolist(), table["level"], strict=True)
    }


def test_the_other_workers_go_on_while_one_run_lasts():
    ended, enough, lock = [], threading.Event(), threading.Lock()

    def fun(x, level):
        if lock.acquire(blocking=False):
            assert enough.wait(60)
        ended.append(level)
        if level == 27:
            enough.set()
        return score(x, level)

    with ThreadPoolExecutor(2) as pool:
        result = search(fun, executor=pool, workers=2, max_cost=5)
    assert result.status == Status.COMPLETED and result.nfev.sum() == len(ended)


def test_an_exception_waits_for_the_runs_under_way():
    ended, meeting = [], threading.Barrier(4)

    def fun(x, level):
        if not meeting.broken and meeting.wait(60) == 0:
            raise ZeroDivisionError
        ended.append(level)
        return score(x, level)

    with ThreadPoolExecutor(4) as pool, pytest.raises(ZeroDivisionError) as caught:
        search(fun, executor=pool, workers=4, levels=(27,), max_cost=4)
    assert caught.value.irjax_result.nfev.sum() == len(ended) == 3


@pytest.mark.parametrize("where", ["admit", "replay"], ids=["recording", "between requests"])
def test_ctrl_c_keeps_what_has_ended(where, marks, monkeypatch):
    def interrupted(*arguments):
        if len(finished(marks)) >= 10 and pool.submit(int).result() == 0:  # All have ended.
            monkeypatch.undo()
            signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    original, handler = (
        getattr(Gate, where),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    monkeypatch.setattr(Gate, where, interrupted)
    try:
        with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt) as stop:
            marking(marks, executor=pool, workers=4)
    finally:
        signal.signal(signal.SIGINT, handler)
    before = finished(marks)
    assert held(stop.value.irjax_result) == before
    assert before < held(marking(marks, workers=None))


def test_a_process_that_dies_loses_only_the_runs_under_way(marks):
    marks.with_suffix(".fuse").touch()
    processes = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    with processes as pool, pytest.raises(BrokenExecutor) as caught:
        marking(marks, executor=pool)
    kept = held(caught.value.irjax_result)
    assert kept <= finished(marks) and len(kept) >= len(finished(marks)) - 1 >= 9
    with ThreadPoolExecutor(2) as pool:
        resumed = marking(marks, executor=pool)
    assert kept < held(resumed) and resumed.status == Status.COMPLETED and resumed.cost <= 4


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster) as own,
    ):
        yield own


def test_dask_with_no_free_worker_is_not_awaited_past_max_time(client, marks):
    begun, released = [Event(), Event()], Event()
    others = [client.submit(lambda e: e.set() or released.wait(60), e, pure=False) for e in begun]
    assert all(event.wait(60) for event in begun)
    try:
        result = marking(marks, executor=client, max_time=0.5)
        assert not any(other.done() for other in others)
    finally:
        released.set()
    assert result.status == Status.STOPPED and not result.nfev.sum()


def test_dask_keeps_what_ends_after_max_time(client, marks):
    result = marking(marks, executor=client, max_time=1, max_cost=np.inf, levels=(700,))
    assert result.status == Status.STOPPED and held(result) == finished(marks)


def test_dask_outlives_a_worker(client, marks):
    marks.with_suffix(".fuse").touch()
    result = marking(marks, executor=client)
    assert not marks.with_suffix(".fuse").exists()
    assert result.status == Status.COMPLETED and held(result) == finished(marks)
