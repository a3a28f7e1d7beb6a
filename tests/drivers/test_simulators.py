import multiprocessing
import os
import threading
import time
import traceback
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from functools import partial
from pickle import PicklingError
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster

import irjax
from irjax import Status
from tests.support import model_reduction
from tests.support.drivers import CENTRE, OPTIONS, X0, assert_same, bowl, brittle_bowl, slow_bowl
from tests.support.model_reduction import exhausted, leave_a_mark


def solve(fun, **options):
    return irjax.minimize(fun, X0, args=(CENTRE,), jit=False, **OPTIONS, **options)


def process_pool(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module", params=["in order", "threads", "processes", "dask"])
def executor(request):
    if request.param == "in order":
        yield None
    elif request.param == "dask":
        local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
        with (
            LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
            Client(cluster) as client,
        ):
            yield client
    else:
        with ThreadPoolExecutor(4) if request.param == "threads" else process_pool(2) as pool:
            yield pool


def test_an_executor_gives_the_result_of_evaluating_in_order(executor):
    result = solve(slow_bowl, executor=executor)
    assert_same(result, solve(bowl))
    np.testing.assert_allclose(result.x, CENTRE + 0.1 / 16, atol=5e-3)


def test_an_exception_names_its_point_level_and_line(executor):
    with pytest.raises(ZeroDivisionError, match="the mesh collapsed") as caught:
        solve(brittle_bowl, executor=executor)
    report = "".join(traceback.format_exception(caught.value))
    assert "x = array([ 1.25, -1.  ]), level = 1." in report
    assert "in brittle_bowl" in report and "on_error='fail'" in report
    partial = caught.value.irjax_result
    assert partial.status == Status.STOPPED and partial.nfev.sum() >= 1


def test_an_exception_can_count_as_a_failed_evaluation(executor):
    def undefined(x, level, centre):
        return np.nan if x[0] > 1.1 else bowl(x, level, centre)

    result = solve(brittle_bowl, executor=executor, on_error="fail")
    assert result.success
    assert_same(result, solve(undefined))


def test_the_points_of_all_lanes_run_side_by_side():
    meeting = threading.Barrier(3)

    def meet(x, level, centre):
        meeting.wait(timeout=20)
        return bowl(x, level, centre)

    with ThreadPoolExecutor(3) as pool:
        options = {"args": (CENTRE,), "jit": False, "executor": pool, "max_cost": 3, **OPTIONS}
        result = irjax.study(meet, irjax.Each([X0] * 3), **options)
    assert np.all(result.fun == solve(bowl, max_cost=3).fun)


def test_points_that_finish_beside_an_exception_are_kept(tmp_path):
    meeting, finished = threading.Barrier(4), []

    def fun(x, level, centre):
        if np.sum(x != X0) == 1 and not meeting.broken:
            meeting.wait(timeout=20)
            brittle_bowl(x, level, centre)
        finished.append((level, *x))
        return bowl(x, level, centre)

    path = tmp_path / "run.jsonl"
    with ThreadPoolExecutor(4) as pool, pytest.raises(ZeroDivisionError) as caught:
        solve(fun, executor=pool, checkpoint=path)
    assert caught.value.irjax_result.nfev.sum() == len(finished) >= 4
    meeting.abort()
    assert solve(fun, checkpoint=path).nfev.sum() == len(finished) - 2  # Two recognise `fun`.


def test_if_everything_fails_the_first_exception_is_shown():
    with pytest.warns(UserWarning, match="(?s)Every evaluation failed.*KeyError: 'licence'"):
        result = solve(lambda x, level, centre: {}["licence"], on_error="fail")
    assert result.status == Status.ALL_FAILED


def crash(x, level, centre):
    os._exit(1)


def test_a_fault_of_the_executor_is_never_a_failed_evaluation():
    with process_pool(1) as pool:
        with pytest.raises(Exception, match="must be picklable"):
            solve(lambda x, level, centre: 0.0, executor=pool, on_error="fail")
        with pytest.raises(BrokenExecutor):
            solve(crash, executor=pool, on_error="fail")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"executor": 4, "jit": False}, "`executor` must be a `concurrent.futures` executor"),
        ({"on_error": "skip", "jit": False}, "`on_error` must be 'raise' or 'fail'"),
        ({"on_error": "fail"}, "Pass `jit=False` too"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        irjax.minimize(bowl, X0, args=(CENTRE,), **OPTIONS, **options)


def test_stop_iteration_keeps_its_type(executor):
    with pytest.raises(StopIteration):
        solve(exhausted, executor=executor)


@pytest.mark.parametrize("kind", [ValueError, PicklingError, CancelledError, BrokenExecutor])
def test_whatever_the_simulator_raises_is_its_own_failure(kind, executor):
    result = solve(partial(model_reduction.bowl, kind), executor=executor, on_error="fail")
    np.testing.assert_allclose(result.x, CENTRE + 0.1 / 16, atol=5e-3)


def test_no_evaluation_under_way_is_lost_to_an_exception(executor, tmp_path):
    args = irjax.Each([0, 1, 1, 1, 1, 1]), tmp_path
    with pytest.raises(ZeroDivisionError) as caught:
        irjax.study(leave_a_mark, 0.0, args=args, jit=False, executor=executor)
    time.sleep(0.3)
    assert caught.value.irjax_result.nfev.sum() == len(list(tmp_path.iterdir()))


def test_a_lost_worker_is_not_recorded_as_a_failed_evaluation(tmp_path):
    class Losing(Executor):
        def submit(self, function, *arguments):
            future = Future()
            future.set_exception(KilledWorker("task", SimpleNamespace(address="worker"), 3))
            return future

    path = tmp_path / "run.jsonl"
    solve(bowl, checkpoint=path, max_cost=3)
    before = path.read_bytes()
    with pytest.raises(KilledWorker):
        solve(bowl, checkpoint=path, executor=Losing(), on_error="fail")
    assert path.read_bytes() == before
