"""Random problems with noise, rounding and failures. IRJAX_TORTURE_RUNS=1000 runs the full set."""

import os

import numpy as np
import pytest

import irjax
from tests.support.problems import LEVELS, METHODS, Logged, numpy_bowl

RUNS = int(os.environ.get("IRJAX_TORTURE_RUNS", 200)) // len(METHODS)


def valley(x, level, center, bias, unit):
    d = x - center - bias * (1 / level - 1 / LEVELS[-1])
    return unit * (1 + d[0] ** 2 + 10 * (d[1] - 0.5 * d[0] ** 2) ** 2)


def tortured(fun, fault, rng, unit):
    size = 10 ** rng.uniform(-9, -2) * unit

    def call(*arguments):
        value = fun(*arguments)
        if "noise" in fault:
            value += size * rng.normal()
        if "rounding" in fault:
            value = size * np.round(value / size)
        if "failures" in fault and rng.random() < 0.1:
            return [np.nan, np.inf][rng.integers(3)]  # The third choice raises an IndexError.
        return value

    return call


def run(method, seed, fault):
    """Whether the run succeeded, and the share of the possible decrease that it missed."""
    rng = np.random.default_rng([seed, METHODS.index(method)])
    problem, center = (numpy_bowl, valley)[rng.integers(2)], rng.normal(size=2)
    args = (center, rng.uniform(-3, 3), 10 ** rng.uniform(-6, 6))
    lower, upper = center - rng.choice([0, 1, 5, np.inf], 2), center + rng.choice([2, np.inf], 2)
    x0, max_cost = center + rng.uniform(0.5, 2, 2), rng.uniform(800, 1500)
    fun = Logged(tortured(problem, fault, rng, args[2]))
    result = irjax.minimize(
        fun,
        x0,
        levels=LEVELS,
        args=args,
        bounds=irjax.Bounds(lower, upper),
        method=method,
        max_cost=max_cost,
        jit=False,
        on_error="fail",
    )
    assert list(result.nfev) == fun.count(LEVELS)
    assert result.cost <= max_cost
    assert all(np.all((lower <= x) & (x <= upper)) for x in fun.points)
    irjax.audit(result)
    reached, first = (problem(x, LEVELS[-1], *args) - args[2] for x in (result.x, x0))
    return bool(result.success), reached / first


@pytest.mark.parametrize("method", METHODS)
def test_noise_and_rounding_bring_no_false_success(method):
    faults = ["noise", "rounding", "noise failures", "rounding failures"]
    for seed in range(RUNS // 2):
        success, gap = run(method, seed, faults[seed % 4])
        assert not success or gap < 1e-3, seed


@pytest.mark.parametrize("method", METHODS)
def test_a_tenth_of_the_evaluations_may_fail(method):
    success, gaps = np.transpose([run(method, seed, "failures") for seed in range(RUNS // 2)])
    assert np.mean(gaps < 1e-4) >= 0.95
    assert np.all(gaps[success > 0] < 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("broken", LEVELS[:2])
def test_a_cheap_level_that_is_always_nan_is_passed_over(method, broken):
    def fun(x, level):
        return np.nan if level == broken else numpy_bowl(x, level, np.ones(2), 1.0, 1.0)

    result = irjax.minimize(fun, np.zeros(2), levels=LEVELS, method=method, jit=False)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
