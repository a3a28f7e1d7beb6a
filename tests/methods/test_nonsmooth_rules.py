"""Each rule of the nonsmooth methods on its own: a case that holds, and what undoes it."""

from typing import NamedTuple

import numpy as np

from irjax.methods import dense_directions, quasisecant
from irjax.methods._nonsmooth import cuts, rules, stationarity
from tests.support.states import changed, check_rule, first_state


class Scene(NamedTuple):
    s: object  # The method's state.
    c: object  # Its context.
    f: object  # What its polls found.


_FIRST, _ZERO = first_state("dense-directions"), np.float64(0)
SCENE = changed(
    Scene(
        _FIRST.method_state.own.open(),
        _FIRST.context(np.True_),
        stationarity.Finding(np.zeros(2), _ZERO, np.True_, np.float64(1e-6), np.False_, _ZERO),
    ),
    {"c.value": 1, "c.level": 2, "s.line.value": 1, "s.variation": 1, "s.slopes": [1, 1]},
)


def check(rule, holds, *fails):
    check_rule(lambda scene: rule(*scene), SCENE, holds, *fails)


def test_is_region_small():
    def small(s, c, f):
        return rules.is_region_small(s, c, 1)

    check(small, {"s.axes": 1e-6 * np.eye(2)}, {"s.axes": np.diag([1e-6, 1e-3])}, {"c.tol": 1e-7})
    check(small, {"s.variation": 1e-8}, {"s.slopes": [1e-3, 1e-3]})


def test_is_level_spent():
    holds, fails = {"c.level": 1, "s.reference_value": 100}, {"s.reference_value": 10}
    check(lambda s, c, f: rules.is_level_spent(s, c), holds, fails, {"c.level": 2})


def test_is_lost_in_noise():
    fails = {"s.noise": 0.1}, {"c.level": 2}
    check(lambda s, c, f: rules.is_lost_in_noise(s, c, 1), {"s.noise": 0.5, "c.level": 1}, *fails)


def test_is_worth_enlarging():
    check(
        lambda s, c, f: rules.is_worth_enlarging(s, c),
        {"s.noise": 1e-6, "s.variation": 1e-6, "s.reference_value": 2},
        {"s.noise": 1e-12, "s.variation": 1e-12},
        {"s.reference_value": 1 + 1e-5},
        {"s.variation": 1e-3},
        {"s.flat": True},
        {"c.level": 1},
    )


def test_is_minimum():
    fails = {"f.continuous": False}, {"s.flat": True}, {"s.noise": 1e-3}
    check(lambda s, c, f: rules.is_minimum(s, f), {"s.noise": 1e-7}, *fails)


def test_is_still_descending():
    check(
        lambda s, c, f: rules.is_still_descending(s, f, s.noise),
        {"s.reference_value": 1.01},
        {"s.noise": 0.01},
        {"f.rounding": 0.1},
    )


def test_is_jump():
    inner, outer = np.array([1, 0.1, 1e-3, np.inf]), np.array([1.1, 1, 1e-3, 1])
    assert stationarity.is_jump(inner, outer, 1e-3).tolist() == [True, False, False, False]


def test_is_kink():
    # The slopes of |x|, x² and x² + |x| / 100, out to 1e-3 and to 1e-2.
    inner, outer = np.array([1, 1e-3, 0.011]), np.array([1, 1e-2, 0.02])
    assert stationarity.is_kink(inner, outer).tolist() == [True, False, True]


def test_is_blocked():
    holds, fails = {"s.line.tries": 1, "s.line.decrease": 1}, {"s.line.bend": 0.5}
    check(lambda s, c, f: cuts.is_blocked(s.line), holds, fails, {"s.line.taken": 0.5})


def test_needs_tilt():
    check(
        lambda s, c, f: quasisecant.needs_tilt(s.line, -c.value, 1.0, s.noise),
        {"s.line.bend": 1},
        {"s.line.taken": 0.5},
        {"c.value": -1},
        {"s.noise": 0.5},
    )


def test_is_smooth_bowl():
    check(
        lambda s, c, f: dense_directions.is_smooth_bowl(s.own, s.variation, np.log(s.slopes)),
        {"s.own.smooth_variation": 2},
        {"s.variation": 3},
        {"s.slopes": [1, 10]},
    )
