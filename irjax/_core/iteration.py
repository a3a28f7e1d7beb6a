"""The solver as pure transitions: take the answer to a query, and go on until it needs another."""

from typing import Any, NamedTuple

from jax import Array

from irjax._core import budget, optimization, records, restoration
from irjax._core.algorithm import penalty_update
from irjax._core.kinds import limits
from irjax._core.kinds.residual_unit import choose_unit, from_user_value, in_unit
from irjax._core.queries import Query, next_plan, with_plan
from irjax._core.solve_state import State
from irjax._core.stages import Stage
from irjax._outputs import HEADER
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, possibly


class Answer(NamedTuple):
    """What evaluating a query gave.

    Attributes:
        values: One a row, or `[value, *gradient]` for a method that needs gradients, or the
            rows of `Outputs`, in the user's units, for a method that reads those.
        reused: For a sampled objective, the level whose samples were not drawn again, or -1.
        negligible: For a sampled objective, the decrease that is not worth pursuing.
        recalled: With workers, how many of the values a wave has paid for.
    """

    values: Any
    reused: Array | None = None
    negligible: Array | None = None
    recalled: Array | None = None


def iterate(state: State, values: Array, negligible: Array | None) -> State:
    """Algorithm 2.1 of Birgin, Krejić and Martínez, from one evaluation to the next.

    Most evaluations are those of Step 3, so its loop is cut there.
    """
    # Step 3, continued: find s and y⁺ that meet the descent and merit conditions. Then x ← x + s.
    state = optimization.search(state, values, negligible)

    # Step 1, the restoration phase: find yʳ with h(yʳ) ≤ r h(y).
    state = restoration.restore(state, values)
    restored = state.at(Stage.OPEN)

    # Step 2: lower the penalty parameter θ until the restoration has lowered the merit function.
    state = masked(restored, lambda s: s._replace(theta=penalty_update(s)), state)

    # Step 3, the optimization phase: choose a trial level, and start the method on it.
    return masked(restored, optimization.begin, state)


def advance(state: State, query: Query, answer: Answer, served: Array) -> State:
    """Take the `answer` to any `query` in the lanes that are `served`."""
    surveying = query.plan.surveying
    if state.settings.stepwise and possibly(surveying):
        state = take_survey(state, query, answer, served & surveying)
    return take_step(state, query, answer, served & ~surveying) if possibly(~surveying) else state


def take_step(state: State, query: Query, answer: Answer, served: Array) -> State:
    """`advance` for a query that may move the point, which is any but a survey."""
    waiting, state = state.stage, _set_aside(state, ~served)
    state = choose_unit(state, answer.values[0])
    values = in_solver_units(state, query, answer.values)
    negligible = None if answer.negligible is None else from_user_value(state, answer.negligible)
    state = _book(records.keep_lowest(state, query, values), query, values, answer)
    state = masked(state.at(Stage.FINAL), lambda s: s.go_to(Stage.DONE), state)
    state = masked(state.at(Stage.OVER_BUDGET), budget.wind_up, state)
    state = iterate(state, _or_infinity(values), negligible)
    return plan_within_budget(optimization.prompt_method(state)).go_to_where(~served, waiting)


def take_survey(state: State, query: Query, answer: Answer, served: Array) -> State:
    """`advance` for a survey, of which the iteration notes only the cost and the best point."""
    waiting, state = state.stage, _set_aside(state, ~served)
    # A survey that wants no point has only infinities, which the host does not store.
    values, evaluated = answer.values, possibly(query.plan.count > 0)
    if evaluated:
        values = in_solver_units(state, query, values)
    state = _book(state, query, values, answer)
    values = _or_infinity(values) if evaluated else values
    take, context = state.settings.stepper._take_survey, state.context(served)
    own = masked(served, lambda s: take(s, context, values), state.method_state)
    state = state._replace(method_state=own)
    if state.has_limits:
        state = masked(served, limits.reweigh, state)
    return plan_within_budget(state).go_to_where(~served, waiting)


def _set_aside(state: State, lanes: Array) -> State:
    """No transition touches a run that is done, so that stage masks the `lanes` from them all."""
    return state.go_to_where(lanes, Stage.DONE)


def _book(state: State, query: Query, values: Array, answer: Answer) -> State:
    state = budget.charge(state, query, answer.reused, answer.recalled)
    return records.keep_best(state, query, values)


def _or_infinity(values: Array) -> Array:
    """The phases take infinity for what has failed."""
    return _infinite_unless(xp.isfinite(values), values)


def _infinite_unless(kept: Array, rows: Array) -> Array:
    """The host makes no needless copy, since a large fit's rows are as large as its Jacobian."""
    return xp.where(kept, rows, xp.inf) if possibly(~xp.all(kept)) else rows


def plan_within_budget(state: State) -> State:
    if not possibly(state.running):
        return state
    state = with_plan(state)
    over = state.running & ~budget.can_pay(state, next_plan(state))
    return state.go_to_where(over, Stage.OVER_BUDGET)


def in_solver_units(state: State, query: Query, rows: Array) -> Array:
    """A row that was not wanted counts as failed."""
    outputs, points, rows = state.settings.outputs, query.points, in_unit(state, rows)
    rows = _infinite_unless(query.wanted if rows.ndim == 1 else query.wanted[:, None], rows)
    if state.has_limits:
        return limits.penalised(state, rows)
    # A fit converts its Jacobian itself, into the room of the last one.
    if outputs.fits or not (outputs.jac and state.settings.method._reads_rows):
        return rows
    gradients = state.space.pull_back(points, rows[:, HEADER:])
    return xp.concatenate([rows[:, :HEADER], gradients], axis=1)
