"""The conditions of Inexact Restoration, recomputed from the objective."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irjax
from tests.support.problems import LEVELS, SMOOTH_METHODS, Logged, numpy_bowl

PRICES = np.array(LEVELS) / LEVELS[-1]
ARGS = (np.array([1.0, -2.0]), 3.0, 1.0)


def solve(fun=numpy_bowl, x0=(4.0, 3.0), levels=LEVELS, args=ARGS, **options):
    return irjax.minimize(fun, x0, levels=levels, args=args, jit=False, **options)


def assert_conditions(history, args):
    theta = history.theta[: history.length]
    assert np.all((theta > 0) & (theta < 1))
    assert np.all(np.diff(theta) <= 0)
    for k in range(history.length):
        x, following = history.x[k], history.next_x[k]
        f = numpy_bowl(x, LEVELS[history.level[k]], *args)
        restored_f = numpy_bowl(x, LEVELS[history.restored_level[k]], *args)
        next_f = numpy_bowl(following, LEVELS[history.next_level[k]], *args)
        h, restored_h, next_h = history.h[k], history.restored_h[k], history.next_h[k]
        step = np.linalg.norm((following - x) / history.scale)
        assert restored_h <= history.r * h
        assert restored_f - next_f >= history.alpha * step**2
        merit_change = theta[k] * (next_f - f) + (1 - theta[k]) * (next_h - h)
        assert merit_change <= (1 - history.r) / 2 * (restored_h - h) + 1e-12 * h
        if k + 1 < history.length:
            assert np.array_equal(history.x[k + 1], following)
            assert (history.level[k + 1], history.h[k + 1]) == (history.next_level[k], next_h)


@pytest.mark.parametrize("method", SMOOTH_METHODS)
@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32 - 1),
    bias=st.floats(-30, 30),
    exponent=st.integers(-8, 8),
    max_cost=st.floats(0.01, 80),
    alpha=st.sampled_from([None, 1e-3, 0.3]),
)
def test_random_problems_meet_every_condition(method, seed, bias, exponent, max_cost, alpha):
    rng = np.random.default_rng(seed)
    lower = rng.uniform(-5, 1, 2)
    upper = lower + rng.uniform(0.01, 8, 2)
    args, fun = (rng.normal(size=2), bias, 10.0**exponent), Logged(numpy_bowl)
    result = solve(
        fun,
        rng.normal(0, 3, 2),
        args=args,
        bounds=irjax.Bounds(lower, upper),
        method=method,
        max_cost=max_cost,
        alpha=alpha and alpha * args[2],
    )
    assert_conditions(result.history, args)
    assert irjax.audit(result, numpy_bowl, args=args) == result.history.length
    assert list(result.nfev) == fun.count(LEVELS)
    assert result.cost == pytest.approx(PRICES @ fun.count(LEVELS))
    assert result.cost <= max_cost
    assert all(np.all((lower <= x) & (x <= upper)) for x in fun.points)
    if max_cost >= 1:
        assert result.fun == numpy_bowl(result.x, LEVELS[-1], *args)


def test_a_faithful_cheap_level_is_accepted_as_the_next_level():
    history = solve(x0=(40.0, 30.0)).history
    assert np.any(history.next_level[: history.length] < history.restored_level[: history.length])


def test_the_trial_level_may_go_down():
    def cheapest(choice):
        return jnp.zeros_like(choice.level)

    fun = Logged(numpy_bowl)
    result = solve(fun, trial_level=cheapest)
    history, called = result.history, [rest[0] for rest in fun.rest]
    assert result.success
    np.testing.assert_allclose(result.x, ARGS[0], atol=1e-4)
    assert np.any(history.trial_level[: history.length] < history.level[: history.length])
    assert LEVELS[0] in called[called.index(LEVELS[-1]) :]
    assert_conditions(history, ARGS)


def test_own_levels_and_errors_are_used_and_a_short_history_says_what_it_dropped():
    levels = irjax.Levels([(4, "a"), (32, "b"), (256, "c")], cost=[1, 2, 4], error=[2, 0.5, 0])
    fun = Logged(lambda x, level, *args: numpy_bowl(x, level[0], *args))
    result = solve(fun, levels=levels, history=2, max_cost=3)
    assert result.cost == np.dot([0.25, 0.5, 1], fun.count(levels.values)) <= 3

    history = solve(fun, levels=levels, history=2).history
    assert history.length == 2
    assert history.dropped > 0
    assert history.cost[0] < history.cost[1]
    assert np.array_equal(history.next_x[0], history.x[1])
    assert list(history.h) == [levels.error[level] for level in history.level]


@pytest.mark.parametrize("method", SMOOTH_METHODS)
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_scaling_the_objective_leaves_the_run_as_it_was(method, unit):
    plain, scaled = (solve(args=(*ARGS[:2], u), method=method) for u in (1.0, unit))
    assert list(scaled.nfev[:-1]) == list(plain.nfev[:-1])
    assert abs(scaled.nfev[-1] - plain.nfev[-1]) <= 1
    np.testing.assert_allclose(scaled.x, plain.x, atol=1e-6)
    # Whether a last step at the size of rounding is tried, and counts, is itself rounding.
    rows = np.sum(plain.history.step > 1e-6)
    np.testing.assert_allclose(scaled.history.next_x[:rows], plain.history.next_x[:rows], atol=1e-4)


def test_levels_cost_less_than_full_precision_alone():
    def at_full_precision(x):
        return numpy_bowl(x, LEVELS[-1], *ARGS)

    alone = irjax.minimize(at_full_precision, [4.0, 3.0], jit=False)
    assert solve().cost < alone.cost / 2


def test_a_cheap_level_far_above_the_truth_is_still_used():
    offset = solve(lambda x, level, *args: numpy_bowl(x, level, *args) + 1e3 / level)
    assert offset.success
    assert offset.cost <= 1.5 * solve().cost


def test_levels_that_lead_the_wrong_way_are_dropped():
    def misleading(x, level, *args):
        return numpy_bowl(x, LEVELS[-1], *args) * (1 if level == LEVELS[-1] else -1)

    result = solve(misleading, bounds=irjax.Bounds(-6, 6))
    assert result.success
    np.testing.assert_allclose(result.x, ARGS[0], atol=1e-4)
    assert PRICES[:-1] @ result.nfev[:-1] < result.nfev[-1] / 4


@pytest.mark.parametrize(
    ("column", "change", "named"),
    [
        ("restored_h", lambda h: h.h, "restoration"),
        ("theta", lambda h: np.linspace(0.1, 0.9, len(h.theta)), "never rises"),
        ("theta", lambda h: np.ones_like(h.theta), "penalty range"),
        ("next_f", lambda h: h.restored_f + 1e-3, "descent"),
        ("next_h", lambda h: h.next_h + 1e6, "merit"),
        ("next_x", lambda h: h.next_x + 0.1, "next_f"),
    ],
)
def test_audit_names_the_condition_that_a_history_breaks(column, change, named):
    result = solve()
    history = dataclasses.replace(result.history, **{column: change(result.history)})
    with pytest.raises(AssertionError, match=named):
        irjax.audit(dataclasses.replace(result, history=history), numpy_bowl, args=ARGS)


def test_audit_checks_a_given_beta():
    result = solve(lambda x, level, *args: numpy_bowl(x, level, *args) - 100 / level)
    needed = float(result.history.beta)
    assert irjax.audit(result, beta=needed) > 0
    with pytest.raises(AssertionError, match="beta"):
        irjax.audit(result, beta=needed / 2)


def test_one_variable_borrows_its_curvature_once_a_level():
    result = solve(lambda x, level: (x - 1 / level) ** 2, x0=3.0, args=())
    assert result.success
    assert result.x == pytest.approx(1 / LEVELS[-1], abs=1e-7)
    assert result.cost < 20
