"""What levels save in a valley, and what a run costs without them, against NLopt's BOBYQA."""

import numpy as np
import pytest
from scipy.optimize import rosen

import irjax
from benchmarks.harness import ladder, peers
from benchmarks.harness.record import Recorder
from tests.support.problems import VALLEY_LEVELS as LEVELS
from tests.support.problems import pitted_valley

MINIMUM = 1 - 1 / LEVELS[-1]


def solve(fun, x0, levels=LEVELS, **options):
    recorder = Recorder(fun, np.inf, levels, levels)
    given = levels if len(levels) > 1 else None
    return irjax.minimize(recorder, x0, levels=given, jit=False, **options), recorder.run()


def bobyqa(fun, x0, levels=LEVELS[-1:]):
    """On each of `levels` in turn."""
    recorder = Recorder(fun, np.inf, levels, levels)
    ladder.hand_ladder(recorder, levels, peers.Start(np.array(x0, float)), 1e-7)
    return recorder.run()


def bowl(seed, condition, n=5):
    """Nearly quadratic around a centre, with the least value 0; that centre; and a start."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, condition, n) ** 0.5

    def fun(d):
        return np.sum((d @ axes) ** 2 + 0.1 * np.log(np.cosh(d)))

    return fun, 1 + rng.normal(size=n), rng.normal(size=n)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_curved_valley_is_walked_on_cheap_levels(dtype):
    def shifted(x, level):
        return rosen(x + 1 / level)

    x0 = np.array([-1.2, 1, -1.2, 1], dtype)
    result, run = solve(shifted, x0)
    assert result.success
    np.testing.assert_allclose(result.x, MINIMUM, atol=1e-3)
    target = 1e-6 * shifted(x0, LEVELS[-1])
    assert run.cost_to(target) < bobyqa(shifted, x0, LEVELS).cost_to(target)
    assert run.total < solve(shifted, x0, LEVELS[-1:])[1].total / 3


def test_a_run_comes_down_when_full_precision_finds_the_way_long():
    def stay(choice):
        return choice.level + choice.exhausted * (choice.restored_level - choice.level)

    result, _ = solve(pitted_valley, (-1.2, 1.0))
    assert result.success and irjax.audit(result, pitted_valley) > 0
    np.testing.assert_allclose(result.x, MINIMUM, atol=1e-4)
    assert np.any(result.history.trial_level < result.history.level)
    assert result.cost < solve(pitted_valley, (-1.2, 1.0), trial_level=stay)[0].cost / 2


def test_coming_down_to_levels_that_mislead_wastes_little():
    def misleading(x, level):
        return rosen(x) if level == LEVELS[-1] else np.sum((x - (-1.2, 1)) ** 2)

    result, _ = solve(misleading, (-1.2, 1.0))
    assert result.success and irjax.audit(result, misleading) > 0
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert result.cost < 1.5 * solve(misleading, (-1.2, 1.0), LEVELS[-1:])[0].cost


@pytest.mark.parametrize("levels", [LEVELS, LEVELS[-1:]], ids=["misleading levels", "no levels"])
@pytest.mark.parametrize("condition", [1, 30])
def test_a_bowl_costs_about_as_much_as_with_bobyqa(condition, levels):
    ratios = []
    for seed in range(5):
        around, centre, x0 = bowl(seed, condition)

        def fun(x, level, around=around, centre=centre):
            return around(x - centre if level == LEVELS[-1] else x + centre)

        target = 1e-6 * fun(x0, LEVELS[-1])
        ratios.append(solve(fun, x0, levels)[1].cost_to(target) / bobyqa(fun, x0).cost_to(target))
    assert np.exp(np.mean(np.log(ratios))) < 1.5
