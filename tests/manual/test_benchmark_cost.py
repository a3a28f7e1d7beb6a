"""The benchmarks' cost accounting, on traces small enough to score by hand."""

import math

import numpy as np
import pytest

from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.record import BudgetSpent, Recorder, Run, charged, cheapest_whole_run
from benchmarks.harness.report import geometric_mean


def shifted(x, level):
    """The minimum is at 0 at full precision, and at 1 or 2 below it."""
    return (x - {1: 2, 4: 1, 16: 0}[level]) ** 2


def record(calls, budget=10, fun=shifted):
    recorder = Recorder(fun, budget, levels=(1, 4, 16), cost=(1, 4, 16))
    for x, level in calls:
        recorder(x, level)
    return recorder


def test_calls_are_charged_in_full_evaluations_and_scoring_is_free():
    recorder = record([(3, 1), (2, 1), (1, 4), (0, 16)])
    recorder.run(x=5)
    run = recorder.run()
    assert run.total == 2 / 16 + 1 / 4 + 1
    assert run.nfev == (2, 1, 1)


def test_incumbent_is_the_best_point_of_the_highest_level_judged_at_full_precision():
    # x = 0 is the true minimiser, but neither cheap call there makes it the incumbent.
    run = record([(2, 1), (0, 1), (5, 4), (1, 4), (0, 1), (3, 16), (1, 4)]).run()
    assert run.values.tolist() == [4, 25, 1, 9]
    assert (16 * run.costs).tolist() == [1, 6, 10, 27]
    assert run.answer == 9


def test_cost_to_a_target_is_the_first_arrival_and_at_least_one():
    run = record([(2, 1), (3, 16), (1, 16), (0.5, 16)]).run()
    assert run.cost_to(4) == 1
    assert run.cost_to(1) == 2 + 1 / 16
    assert run.cost_to(0.1) == math.inf


def test_failed_calls_cost_but_never_lead():
    run = record([(1, 4), (np.nan, 16), (0.5, 16)]).run()
    assert run.values.tolist() == [1, 0.25]
    assert run.cost_to(0.25) == 2.25


def test_a_call_beyond_the_budget_is_not_made():
    made = []
    recorder = record([(0, 16), (1, 4)], 1.5, lambda x, level: made.append(x) or 0.0)
    with pytest.raises(BudgetSpent):
        recorder(2, 16)
    recorder(3, 4)
    assert made == [0, 1, 3]
    assert recorder.spent == 1.5


def test_points_are_copied_from_a_solver_that_reuses_its_array():
    recorder, x = Recorder(lambda x: x[0], budget=5), np.array([2.0])
    recorder(x)
    x[0] = 1
    recorder(x)
    assert recorder.run(truth=lambda x: 10 * x[0]).values.tolist() == [20, 10]


def test_the_returned_point_is_judged_not_the_best_one_seen():
    assert record([(0, 16)]).run(x=3).answer == 9


def test_a_failure_enters_a_mean_as_twice_the_budget():
    assert geometric_mean(charged(cost, 100) for cost in (2, math.inf)) == pytest.approx(20)


@pytest.mark.parametrize(("target", "total"), [(1, 10), (1e-4, 30), (1e-7, 50), (0, 50)])
def test_whole_run_is_the_cheapest_that_is_accurate_enough(target, total):
    ends = (90, 1e-5), (10, 1e-2), (50, 1e-8), (30, 1e-4)
    runs = [Run(np.empty(0), np.empty(0), cost, (cost,), answer=answer) for cost, answer in ends]
    assert cheapest_whole_run(runs, target).total == total


def test_cache_recomputes_only_when_the_key_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("IRJAX_BENCH_CACHE", str(tmp_path))
    data = np.zeros(5000)
    assert cached("run", fingerprint(data), lambda: "first") == "first"
    assert cached("run", fingerprint(data), lambda: "second") == "first"
    data[2500] = 1e-12
    assert cached("run", fingerprint(data), lambda: "third") == "third"
