"""The checks that precede a nonsmooth method's success: whole runs, and then each rule alone."""

from typing import NamedTuple

import numpy as np
import pytest

import irjax
from irjax._status import Cause
from irjax.methods import Step, Verdict
from irjax.methods._confirmation import endings, ravine, restart, sizing
from irjax.methods._confirmation.state import Phase
from tests.support.states import changed, check_rule, first_state

every_method = pytest.mark.parametrize(
    "method", ["dense-directions", "quasisecant", "gradient-sampling"]
)


def run(fun, x0, method, **options):
    """The result, and every point that was evaluated."""
    points = []

    def recorded(x):
        points.append(x)
        return fun(x)

    x0 = np.array(x0, float)
    return irjax.minimize(recorded, x0, method=method, jit=False, **options), np.array(points)


@every_method
def test_a_minimum_must_draw_the_method_back_from_a_kick(method):
    result, points = run(lambda x: np.abs(x - 1).sum(), (2, 3), method)
    assert result.success
    distances = np.abs(points - 1)
    near = distances.max(axis=1) < 1e-5
    # Polls move one variable, and a kick moves all.
    kicks = np.flatnonzero((distances.min(axis=1) > 1e-3) & (np.cumsum(near) > 0))
    lengths = distances[kicks[0] :].max(axis=1)
    assert lengths.min() < 0.03 * lengths[0]


@every_method
def test_a_saddle_that_no_poll_sees_is_left(method):
    result, _ = run(lambda x: ((x[0] + x[1]) ** 2 - 1) ** 2 + 50 * abs(x[0] - x[1]), (0, 0), method)
    assert result.fun < 1e-4


@every_method
def test_an_extreme_size_is_measured_before_the_first_step(method):
    result, points = run(lambda x: np.abs(x - (3, 4)).sum(), (1e-30, 1), method)
    assert np.all(points[:4, 1] == 1) and len(set(points[:4, 0])) == 4
    assert result.success and result.x == pytest.approx((3, 4), abs=1e-4)


@every_method
def test_the_checks_keep_to_the_bounds_and_leave_a_fixed_variable(method):
    lower, upper = np.array([1, -1, 2.0]), np.array([5, 0.5, 2.0])
    bounds = irjax.Bounds(lower, upper)
    result, points = run(lambda x: abs(x[0]) + abs(x[1] - x[2]), (3, 0, 2), method, bounds=bounds)
    assert result.success and result.x == pytest.approx((1, 0.5, 2), abs=1e-5)
    assert np.all((lower <= points) & (points <= upper))


@every_method
def test_a_kick_whose_evaluation_fails_is_tried_again(method):
    def holed(x):
        in_hole = np.all(np.abs(x - 1) > 1e-4) and np.all(x < 1) and np.abs(x - 1).max() < 0.1
        return np.nan if in_hole else np.abs(x - 1).sum()

    result, _ = run(holed, (2, 3), method)
    assert result.success and result.fun < 1e-5


class Scene(NamedTuple):
    k: object  # The checks' state.
    c: object  # The iteration's context.
    step: object  # Where the method stands.


_FIRST = first_state("quasisecant")
SCENE = changed(
    Scene(
        _FIRST.method_state.checks,
        _FIRST.context(np.True_),
        Step(np.ones(2), np.float64(1), np.int32(Verdict.CONVERGED)),
    ),
    {"c.value": 1, "c.level": 2, "k.restart.home_value": 1, "k.phase": Phase.RETURN}
    | {"k.report.accuracy": 1e-6, "k.report.noise": 1e-12, "k.restart.kick": [0.1, 0.1]}
    | {"k.first_value": 2},
)
WORKING = {"step.verdict": Verdict.WORKING}
# Two equal stretches in a line, which end at `step`.
CRAWL = {"k.path.start": [0.99, 1], "k.path.last": [0.01, 0], "k.path.start_value": 1.1}


def check(rule, holds, *fails):
    check_rule(lambda scene: rule(*scene), SCENE, holds, *fails)


def test_is_refuted():
    check(
        lambda k, c, step: endings.is_refuted(k, step),
        {"step.value": 0.999},
        {"k.report.accuracy": 0.01},
        {"k.restart.slack": 0.01},
        {"k.phase": Phase.LAND},
    )


def test_is_lost():
    check(endings.is_lost, {}, WORKING, {"step.value": 0.9}, {"k.phase": Phase.DESCEND})
    check(endings.is_lost, CRAWL | WORKING, {"k.path.last": [0, 0.01]})


def test_is_level():
    def level(k, c, step):
        return endings.is_level(k, step)

    check(level, {"step.value": 1 + 1e-7}, WORKING, {"k.report.accuracy": 1e-8})
    check(level, {"step.value": 1 + 1e-7, "k.report.accuracy": 1}, {"step.value": 1.01})
    vanished = {"k.restart.home_value": 1e-9, "step.value": 1e-7, "k.report.rounding": 1e-8}
    check(level, vanished, {"k.report.rounding": 1e-10})


def test_is_miss_noise():
    noisy, fails = {"k.report.cause": Cause.NOISE}, {"k.report.cause": Cause.KINK}
    check(lambda k, c, step: endings.is_miss_noise(k, step), noisy, fails, {"step.value": 2})


def test_is_valley():
    def valley(k, c, step):
        return endings.is_valley(k, c, step, k.path)

    crawling = CRAWL | WORKING | {"k.phase": Phase.DESCEND}
    check(valley, crawling, {"k.phase": Phase.RETURN}, {"k.report.noise": 0.01})
    check(valley, {"k.phase": Phase.LAND, "k.path.start_value": 2}, {"k.phase": Phase.DESCEND})


def test_is_beaten():
    def beaten(k, c, step):
        return endings.is_beaten(k, c, step.x, step.value)

    near = {"step.x": [1.01, 1], "step.value": 0.999}
    check(beaten, near, {"step.x": [1, 1], "step.value": 1 - 1e-5}, {"step.value": 1 - 1e-7})
    check(beaten, {"step.value": 0.999}, {"step.value": 1 - 1e-5})
    far = {"step.x": [0.1, 1], "step.value": 1 - 1e-7}
    check(beaten, far, {"k.report.noise": 1e-7}, {"step.x": [1.01, 1]})


def test_is_last_kick():
    def last(k, c, step):
        return restart.is_last_kick(k.restart, endings.has_ended(step))

    on_floor = {"k.restart.kicks": 1, "k.restart.value": 1 + 1e-5, "k.restart.first_rise": 1}
    check(last, on_floor, WORKING, {"k.restart.value": 1.1}, {"k.restart.kicks": 0})
    check(last, WORKING | {"k.restart.kicks": 2}, {"k.restart.kicks": 1})


def test_has_returned():
    def returned(k, c, step):
        standing = restart.follow(k.restart, c, step.x, step.value)
        return restart.has_returned(standing, endings.has_ended(step))

    near = {"step.x": [1.0005, 1], "step.value": 1.001, "k.restart.value": 2}
    check(returned, near, WORKING, {"step.x": [1.005, 1]}, {"k.restart.missed_by": 0.01})
    check(returned, near | WORKING | {"k.restart.near_moves": 2}, {"k.restart.near_moves": 1})
    check(returned, near | {"step.x": [2, 1], "k.restart.slack": 0.01}, {"k.restart.slack": 0})


def test_is_extreme():
    def extreme(k, c, step):
        return sizing.is_extreme(c)[0]

    check(extreme, {"c.scale": [1e-9, 1]}, {"c.scale": [0.1, 1]})
    check(extreme, {"c.scale": [1e9, 1]}, {"c.lower": [1, 0], "c.upper": [1, 2]})
    check(extreme, {"c.x": [0, 1], "c.level": 0}, {"c.level": 2})


def test_is_crawling():
    check(
        lambda k, c, step: ravine.is_crawling(k.path, step.x, c.size),
        CRAWL,
        {"k.path.last": [0.01, 0.01]},
        {"k.path.last": [0.05, 0]},
        {"k.path.start": [0.5, 1]},
    )


def test_is_worth_leaping():
    check(
        lambda k, c, step: ravine.is_worth_leaping(k.path, c.x, step.x, c),
        CRAWL | {"step.x": [1.03, 1]},
        {"step.x": [1 + 1e-5, 1]},
        {"k.path.start": [-1, 1]},
        {"k.path.misses": 2},
    )


def test_is_stretch_over():
    def over(k, c, step):
        return ravine.is_stretch_over(k.path, patience=2)

    check(over, {"k.path.moves": 14}, {"k.path.moves": 13})


def test_a_leap_is_straight_in_the_logarithms():
    path = ravine.begin_path(np.array([1.0, 2.0]), np.float64(2))
    x, size = np.array([1.1, 2 / 1.1]), np.array([1.0, 2.0])
    with np.errstate(all="ignore"):
        target = ravine.leap_target(path, x, np.float64(1), size, interpolate=np.False_)
    assert target == pytest.approx([1.1**4, 2 / 1.1**4])
