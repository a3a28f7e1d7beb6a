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
