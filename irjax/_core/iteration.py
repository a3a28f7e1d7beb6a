"""The solver as one pure transition: take the values of a request, and make the next request."""

from functools import partial
from typing import Any, NamedTuple

from jax import Array

from irjax._core import optimization, restoration
from irjax._core.budget import charge, continued_level, enforce_budget
from irjax._core.report import record_iteration
from irjax._core.requests import make_request
from irjax._core.stages import Stage
from irjax._core.state import Point, State
from irjax._outputs import HEADER, VALUE
from irjax._status import Status
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, select, when

# A method that asks for nothing this many times in a row would never end.
_MAX_IDLE = 100


class Answer(NamedTuple):
    """What evaluating a request gave.

    Attributes:
        values: One a row, or `[value, *gradient]` for a method that needs gradients, or the
            rows of `Outputs`, in the user's units, for a method that reads those.
        reused: The level whose samples the evaluation did not draw again, or -1.
        negligible: The decrease that is not worth pursuing.
    """

    values: Any
    reused: Array | int = -1
    negligible: Array | float = 0.0


def advance(state: State, answer: Answer, served: Array) -> State:
    """Take `answer` in the lanes that are `served`, and leave the others as they are."""
    served = served & state.running
    if state.settings.method._reads_rows:
        answer = answer._replace(values=_in_solver_units(state, answer.values))
        state = masked(served, lambda s: _keep_lowest(s, answer.values), state)
    state = masked(served, lambda s: _book(s, answer), state)
    state = _take_values(state, answer, served & state.running)

    closing = state.at(Stage.CLOSE)
    state = record_iteration(state, closing)
    state = when(closing, optimization.close_iteration, state)
    state = when(state.at(Stage.OPEN), restoration.open_iteration, state)

    state = make_request(state, served)
    return masked(served & state.running, enforce_budget, state)


def _book(state: State, answer: Answer) -> State:
    """Charge the request, and keep its best point if it was at full precision."""
    reused = answer.reused
    if state.settings.levels.incremental:
        reused = xp.maximum(reused, continued_level(state))
    state = charge(state, reused)
    state = state._replace(idle=xp.where(xp.any(state.request.wanted), 0, state.idle + 1))
    state = masked(state.idle > _MAX_IDLE, lambda s: s.finish(Status.STALLED), state)
    values = answer.values if answer.values.ndim == 1 else answer.values[:, 0]
    return masked(state.request.level == state.settings.top, lambda s: _keep_best(s, values), state)


def _in_solver_units(state: State, rows: Array) -> Array:
    outputs, (width, n) = state.settings.outputs, state.request.points.shape
    if not outputs.jac:
        return rows
    stretch, body = state.space.stretch(state.request.points), rows[:, HEADER:]
    if outputs.fits:
        factors = xp.concatenate([xp.ones_like(stretch[:, :1]), stretch], axis=1)
        body = (body.reshape(width, -1, 1 + n) * factors[:, None, :]).reshape(width, -1)
    return xp.concatenate([rows[:, :HEADER], body if outputs.fits else body * stretch], axis=1)


def _keep_lowest(state: State, rows: Array) -> State:
    """Keep the rows that the iteration asks for itself, so that the method need not ask again."""
    assert state.lowest is not None
    request, (points, kept) = state.request, state.lowest
    own = state.at(Stage.RESTORE, Stage.ENTER, Stage.CHECK) & request.wanted[0]
    lower = own & xp.isfinite(rows[0, VALUE])
    lower &= ~state.at(Stage.CHECK) | (rows[0, VALUE] < state.best_checked.value)

    def keep(_: Any) -> tuple[Array, Array]:
        return (
            xp.replace_row(points, request.level, request.points[0]),
            xp.replace_row(kept, request.level, rows[0]),
        )

    return state._replace(lowest=masked(lower, keep, state.lowest))


def _keep_best(state: State, values: Array) -> State:
    request = state.request
    values = xp.where(request.wanted & (values < xp.inf), values, xp.inf)
    least = xp.min(values)
    better = least < state.best.value
    if state.settings.constraints is not None:
        # A method's own points may lie outside the constraints; those it moves to do not.
        better &= ~state.at(Stage.TRIAL, Stage.FALLBACK) | (least == -xp.inf)
    point = Point(request.points[xp.argmin(values)], least, request.level)
    state = masked(better, lambda s: s._replace(best=point), state)
    return masked(least == -xp.inf, lambda s: s.finish(Status.MINUS_INFINITY), state)


def _take_values(state: State, answer: Answer, served: Array) -> State:
    """Hand the values to the stage that asked for them."""
    wanted = state.request.wanted.reshape((-1,) + (1,) * (answer.values.ndim - 1))
    values = xp.where(wanted & xp.isfinite(answer.values), answer.values, xp.inf)
    first, asked, top = values.ravel()[0], state, state.settings.top
    descending = served & asked.at(Stage.TRIAL, Stage.FALLBACK)
    single = served & asked.request.wanted[0]

    def descend(state: State) -> State:
        negligible = xp.asarray(answer.negligible, values.dtype)
        return optimization.take_method_values(state, values, negligible, descending)

    state = when(descending, descend, state)
    if state.settings.constraints is not None:
        better = (asked.current.level == top) & (state.current.value < state.best.value)
        state = state._replace(best=select(descending & better, state.current, state.best))
    for stage, take in _TAKERS.items():
        if top > 0 or stage is Stage.RESTORE:
            state = when(single & asked.at(stage), partial(take, value=first), state)
    return masked(single & asked.at(Stage.FINAL), lambda s: s.go_to(Stage.DONE), state)


_TAKERS = {
    Stage.RESTORE: restoration.take_restored_value,
    Stage.ENTER: optimization.take_entry_value,
    Stage.CHECK: optimization.take_check_value,
}
