import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
import weakref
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

import cloudpickle
import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster

import irjax
from irjax import Status
from irjax._host.evaluators import remote
from irjax._host.evaluators.deadline import Deadline
from irjax._host.evaluators.executors import run_calls
from tests.support import model_reduction
from tests.support.drivers import CENTRE, OPTIONS, X0, assert_same, bowl, brittle_bowl, slow_bowl
from tests.support.model_reduction import (
    awkward_bowl,
    exhausted,
    fill_buffer,
    leave_a_mark,
    with_aux,
)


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


def outcomes(calls, executor, seconds=None):
    taken = {}
    executor = executor.get_executor(pure=False) if isinstance(executor, Client) else executor
    run_calls(calls, executor, Deadline(seconds), lambda i, *outcome: taken.update({i: outcome}))
    return taken


def is_remote(executor):
    return isinstance(executor, Client | ProcessPoolExecutor)


@pytest.mark.parametrize(
    "make",
    [
        partial(model_reduction.Diverged, 7, 1e30),
        partial(model_reduction.Reworded, 7),
        partial(model_reduction.NoMesh, "wing.msh", 7),
        model_reduction.Locked,
        model_reduction.AsksItsLock,
    ],
    ids=["two arguments", "reworded", "slots", "lock", "message from a lock"],
)
def test_an_exception_that_pickle_mishandles_arrives_as_itself(make, executor):
    with pytest.raises(type(make())) as caught:
        solve(partial(awkward_bowl, make), executor=executor)
    assert str(caught.value) == str(make()) and caught.value.step == 7
    assert "in awkward_bowl" in "".join(traceback.format_exception(caught.value))
    result = solve(partial(awkward_bowl, make), executor=executor, on_error="fail", max_cost=2)
    assert_same(result, solve(brittle_bowl, on_error="fail", max_cost=2))


def test_a_group_keeps_its_members_and_a_local_class_its_base(executor):
    with pytest.raises(ExceptionGroup, match="two ranks") as caught:
        solve(partial(awkward_bowl, model_reduction.group), executor=executor)
    assert list(map(repr, caught.value.exceptions)) == [
        "Diverged('norm 1e+30 at step 7')",
        "Locked('no licence')",
    ]
    with pytest.raises(ArithmeticError, match="overflow") as caught:
        solve(partial(awkward_bowl, model_reduction.local_exception), executor=executor)
    assert "Local" in repr(caught.value)


@pytest.mark.parametrize("make", [model_reduction.Locked, model_reduction.OneWay])
def test_a_result_that_cannot_be_sent_is_an_error_with_the_cure(make, executor):
    options = {"executor": executor, "has_aux": True, "on_error": "fail", "max_cost": 2}
    if is_remote(executor):
        with pytest.raises(TypeError, match="`executor` cannot send back.*picklable values"):
            solve(partial(with_aux, make), **options)
    else:
        assert isinstance(solve(partial(with_aux, make), **options).aux, make)
    assert solve(partial(with_aux, int), **options).aux == 0


def test_a_worker_needs_no_irjax_and_sends_back_classes_that_came_by_value():
    class Mine(Exception):
        def __init__(self, step, norm):
            super().__init__(step + norm)

    def fail():
        raise Mine(1, 2)

    script = """import pickle, sys
sys.modules["irjax"] = None
attempt, tasks = pickle.load(sys.stdin.buffer)
pickle.dump([attempt(task, float("inf")) for task in tasks], sys.stdout.buffer)"""
    sent = cloudpickle.dumps((remote.make_attempt("cloudpickle"), [(fail,), (lambda: lambda: 7,)]))
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert done.returncode == 0, done.stderr
    (_, error), ([function], _) = (remote.received(*reply) for reply in pickle.loads(done.stdout))
    assert type(error) is Mine and error.args == (3,) and function() == 7


def test_a_dask_cluster_of_threads_returns_anything_and_an_empty_one_ends(monkeypatch):
    # Such a cluster takes no `host`, and would listen on every interface.
    monkeypatch.setattr("distributed.comm.inproc.global_manager._ip", "127.0.0.1")
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, processes=False, scheduler_kwargs=local) as cluster,
        Client(cluster) as client,
    ):
        cluster.new_spec["options"].update(local)
        result = solve(bowl, executor=client, max_time=0.1)
        assert result.status == Status.STOPPED and result.nfev.sum() == 0
        cluster.scale(1)
        assert outcomes([(model_reduction.Locked,)], client)[0][0][0].lock.acquire()


def test_outputs_are_safe_from_the_workers_next_call(executor):
    calls = [(partial(fill_buffer, i), partial(fill_buffer, -i)) for i in range(12)]
    taken = outcomes(calls, executor)
    assert [taken[i][0][0][0] for i in range(12)] == list(range(12))
    if executor is not None:
        assert [-taken[i][0][1][0] for i in range(12)] == list(range(12))


def test_a_lone_call_in_order_is_not_copied():
    assert outcomes([(partial(fill_buffer, 1),)], None)[0][0][0] is fill_buffer(1)


def test_an_outcome_is_let_go_once_it_is_taken():
    class AtOnce(Executor):
        def submit(self, function, *arguments):
            future = Future()
            future.set_result(function(*arguments))
            return future

    def take(index, outputs, error):
        assert not any(earlier() is not None for earlier in held)
        held.append(weakref.ref(outputs[0]))

    for executor in None, AtOnce():
        held = []
        run_calls([(partial(np.ones, 3),)] * 4, executor, Deadline(None), take)


def test_nothing_starts_after_the_deadline_and_nothing_is_lost(executor, tmp_path):
    workers = {type(None): 1, ThreadPoolExecutor: 4}.get(type(executor), 2)
    outcomes([(int,)] * 2, executor)  # The workers are up.
    call = partial(model_reduction.start_and_outlast, time.time() + 0.6)
    taken = outcomes([(partial(call, tmp_path / str(i)),) for i in range(9)], executor, 0.3)
    started = {mark.name for mark in tmp_path.iterdir()}
    assert len(started) <= workers and started == {outputs[0] for outputs, _ in taken.values()}


def test_a_pool_that_is_busy_with_other_work_is_not_awaited():
    released = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(released.wait, 20)
        assert outcomes([(int,)], pool, 0.01) == {} and not other.done()
        released.set()


def test_a_worker_whose_clock_is_ahead_still_makes_every_call(monkeypatch):
    class Pickling(ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*pickle.loads(pickle.dumps(call)))

    monkeypatch.setattr(remote, "time", SimpleNamespace(time=lambda: time.time() + 3600))
    with Pickling(1) as pool:
        taken = outcomes([(partial(int, i),) for i in range(3)], pool, 60)
    assert taken == {i: ([i], None) for i in range(3)}
