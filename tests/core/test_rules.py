"""The four conditions, the stages, and each rule of the iteration on its own."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen

import irjax
from irjax._core import algorithm, budget, optimization, trial_level
from irjax._core.solve_state import State
from irjax._core.stages import SUCCESSORS, Stage
from irjax.methods import Verdict
from irjax.methods._stepper import Plan
from tests.support.problems import LEVELS, VALLEY_LEVELS, numpy_bowl, pitted_valley
from tests.support.states import changed, check_rule, first_state

# With these prices h is 1, 0.24 and 0, and r is 1/2.
STATE = changed(
    first_state(),
    {
        "h_unit": 1,
        "alpha": 1,
        "iterate.value": 10,
        "restored.value": 10,
        "restored.level": 1,
        "current.value": 10,
    },
)
H = 1, (10**0.5 - 1) / 9, 0


def test_restoration_goes_one_level_up_and_stays_at_the_top():
    levels = [algorithm.restoration(changed(STATE, {"iterate.level": k})) for k in range(3)]
    assert levels == [1, 2, 2]


@pytest.mark.parametrize(("rise", "binding"), [(-5, False), (-0.2, False), (0, True), (5, True)])
def test_the_penalty_update_is_the_largest_theta_that_meets_its_condition(rise, binding):
    theta = algorithm.penalty_update(changed(STATE, {"restored.value": 10 + rise}))
    slack = (H[1] - H[0]) / 4 - theta * rise - (1 - theta) * (H[1] - H[0])
    assert (theta < 0.9 and slack == pytest.approx(0)) if binding else (theta == 0.9 and slack > 0)


def test_descent_asks_for_alpha_times_the_squared_step():
    holds = {"current.x": [4, 5], "current.value": 10 - 25}
    fails = {"current.value": -14.9}, {"alpha": 1.1}, {"current.x": [4, 6]}
    check_rule(algorithm.descent, STATE, holds, *fails)


def test_merit_lets_a_cheap_level_through_only_for_enough_decrease():
    needed = (H[0] - H[1]) / 4 / 0.9
    holds, fails = {"current.value": 10 - 1.01 * needed}, {"current.value": 10 - 0.99 * needed}
    check_rule(algorithm.merit, STATE, holds, fails, {"theta": 0.5})


def test_is_done_with_level():
    def done(state, verdict=Verdict.WORKING):
        return optimization.is_done_with_level(state, verdict, optimization.has_diverged(state))

    assert done(STATE, Verdict.CONVERGED) and done(STATE, Verdict.STALLED)
    check_rule(done, STATE, {"level_budget": 3, "cost": 4}, {"cost": 3})
    check_rule(done, STATE, {"current.value": -1e300}, {"current.value": -1e200})


def test_has_diverged():
    far, near = {"current.x": [1, -1e21]}, {"current.x": [1, -1e19]}
    tiny = {"space.scale": [1, 1e-16]}
    check_rule(optimization.has_diverged, STATE, far, near, tiny)


def test_is_check_due():
    # A check of the cheapest level costs 0.1.
    waiting = changed(STATE, {"checked_cost": 1, "cost": 1})
    check_rule(budget.is_check_due, waiting, {"cost": 2}, {"cost": 1.1}, {"checked_cost": 1.9})
    check_rule(budget.is_check_due, waiting, {"current.level": 2}, {"current.level": 1})


def test_is_confirmed():
    holds = {"checked_trial_value": 15, "best_checked.value": 3}
    fails = {"checked_trial_value": 30}, {"best_checked.value": 2.4}
    check_rule(lambda s: optimization.is_confirmed(s, 2.0), STATE, holds, *fails)


def test_is_below_sampling_error():
    holds = {"current.level": 1, "entry_value": 10.4}
    fails = {"entry_value": 10.6}, {"current.level": 0}, {"current.level": 2}
    rule = partial(optimization.is_below_sampling_error, negligible=np.float64(0.5))
    check_rule(rule, STATE, holds, *fails)


def test_a_plan_must_leave_one_evaluation_at_full_precision():
    def can_pay(state, level=1):
        return budget.can_pay(state, Plan(np.True_, np.int32(2), level, np.False_, np.False_))

    check_rule(can_pay, STATE, {"max_cost": 1.25}, {"max_cost": 1.15}, {"nfev": [0, 1, 0]})
    check_rule(partial(can_pay, level=2), STATE, {"max_cost": 2}, {"max_cost": 1.9})


def test_is_step_long():
    holds = {"current.x": [1, 1], "walk.last_gain": 1, "best.x": [1.1, 1], "best.value": 9.5}
    fails = {"best.x": [1.01, 1]}, {"best.value": 9.9}, {"walk.last_gain": np.inf}
    check_rule(lambda s: trial_level.is_step_long(s, s.best), STATE, holds, *fails)


def test_is_way_long():
    fails = {"walk.long_steps": 1}, {"walk.patience": 4}, {"restarted": True}
    check_rule(trial_level.is_way_long, STATE, {"walk.long_steps": 2, "restarted": False}, *fails)


def test_runs_make_the_moves_in_the_table_and_no_others(monkeypatch):
    def noted(state, stage):
        moves.add((Stage(state.stage), Stage(stage)))
        return go_to(state, stage)

    def solve(fun=numpy_bowl, x0=(40.0, 30.0), **options):
        irjax.minimize(fun, x0, levels=LEVELS, args=(np.zeros(2), 3.0, 1.0), jit=False, **options)

    def failing_when_cheap(x, level, *args):
        return np.nan if level == LEVELS[0] and np.abs(x).max() < 1 else numpy_bowl(x, level, *args)

    def cheapest(choice):
        return jnp.where(choice.level > 0, 0, choice.exhausted.astype(jnp.int32))

    go_to, moves = State.go_to, set()
    monkeypatch.setattr(State, "go_to", noted)
    for fun in numpy_bowl, failing_when_cheap:
        solve(fun)
        solve(fun, max_cost=3)
        solve(fun, trial_level=cheapest)
    solve(lambda x, level, *_: rosen(x) + 1e6 / level, (-1.2, 1) * 9, max_cost=30)
    solve(lambda x, level, *args: 1.0)
    solve(lambda x, level, *args: np.nan)
    for floor in -np.inf, 1e3:
        irjax.minimize(
            lambda x, level, floor=floor: max(
                pitted_valley(x, level), floor if level == 256 else -np.inf
            ),
            (-1.2, 1),
            levels=VALLEY_LEVELS,
            jit=False,
        )
    made = {(a, b) for a, b in moves if a != b and max(a, b) < Stage.OVER_BUDGET}
    assert made == {(stage, following) for stage in SUCCESSORS for following in SUCCESSORS[stage]}
