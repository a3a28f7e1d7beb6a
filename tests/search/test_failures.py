"""What the search makes of evaluations that have failed."""

import numpy as np

import irjax
from irjax._search.failures import Failures
from irjax._search.space.search_space import SearchSpace
from irjax._search.trials import Trials

SQUARE = SearchSpace([irjax.Real(0, 1)] * 2, np.dtype(float))


def booked(rows):
    trials = Trials(irjax.Levels((1, 9)), None, SQUARE.dtype)
    for point, level, value in rows:
        job = trials.job(np.array(point, float), level, "explore")
        trials.begin(job)
        trials.book(job, value)
    return trials


def test_a_variable_that_does_not_decide_failures_does_not_make_a_point_risky():
    failed = [((0.6, 0), 1, np.inf), ((0.6, 1), 1, np.inf)]
    failures = Failures(booked([*failed, ((0, 0.5), 1, 1.0)]), SQUARE)
    risky = failures.are_risky(np.array([[0.25, 0], [0.25, 1], [0.35, 0.5]]))
    assert risky.tolist() == [False, False, True]


def test_before_any_success_a_variable_at_its_middle_is_not_blamed():
    failures = Failures(booked([((0.95, 0.48), 1, np.inf), ((1, 0.52), 1, np.inf)]), SQUARE)
    risky = failures.are_risky(np.array([[0.35, 0], [0.35, 1], [0.2, 0.5]]))
    assert risky.tolist() == [True, True, False]


def test_small_budgets_find_the_edge_at_which_the_best_short_runs_fail():
    def fun(x, level):
        size, rate = x
        return np.nan if level == 27 and size > 0.3 else (size - 1) ** 2 + (rate - 0.5) ** 2

    options = {"levels": (3, 9, 27), "max_cost": 15, "jit": False}
    results = [irjax.tune(fun, [irjax.Real(0, 1)] * 2, key=key, **options) for key in range(40)]
    assert all(result.status == irjax.Status.COMPLETED for result in results)
    assert np.median([result.fun for result in results]) < (0.25 - 1) ** 2
