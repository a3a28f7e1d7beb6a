"""The solver as one pure transition: take the values of a request, and make the next request."""

from typing import NamedTuple

from jax import Array

from irjax import _optimization as optimization
from irjax import _restoration as restoration
from irjax._state import CHECK, CLOSE, ENTER, FALLBACK, FINAL, OPEN, SEEK, TRIAL, Point, State
from irjax._status import Status
from irjax.methods import _calls as calls
from irjax.methods._pieces import needs_jax
from irjax.methods._protocol import Context, Request, single_request
from irjax_kernels import arrays as xp
from irjax_kernels.feasibility import project
from irjax_kernels.lanes import possibly, select, when

# A method that asks for nothing this many times in a row would never end.
_MAX_IDLE = 100
# From how many other points to look for the feasible set before calling it empty.
_RESTARTS = 12


class Answer(NamedTuple):
    """What evaluating a request gave.

    Attributes:
        values: One a row, or `[value, *gradient]` for a method that needs gradients.
        reused: The level whose samples the evaluation did not draw again, or -1.
        negligible: The decrease that is not worth pursuing.
    """

    values: Array
    reused: Array | int = -1
    negligible: Array | float = 0.0


def advance(state: State, answer: Answer, served: Array) -> State:
    """Take `answer` in the lanes that are `served`, and leave the others as they are."""
    served = served & state.running
    state = select(served, _book(state, answer), state)
    state = _take_values(state, answer, served & state.running)

    closing = state.stage == CLOSE
    state = optimization.record_iteration(state, closing)
    state = when(closing, optimization.close_iteration, state)
    state = when(state.stage == OPEN, restoration.open_iteration, state)

    state = _make_request(state, served & state.running)
    return select(served & state.running, _enforce_budget(state), state)


def _book(state: State, answer: Answer) -> State:
    """Charge the request, and keep its best point if it was at full precision."""
    request, top = state.request, state.settings.top
    levels = xp.arange(top + 1)
    count = xp.sum(request.wanted, dtype=xp.int32)
    values = answer.values if answer.values.ndim == 1 else answer.values[:, 0]
    values = xp.where(request.wanted & (request.level == top) & ~xp.isnan(values), values, xp.inf)
    least = xp.min(values)
    better = least < state.best.value
    if state.settings.constraints is not None:
        # A method's own points may lie outside the constraints; those it moves to do not.
        better &= (state.stage != TRIAL) & (state.stage != FALLBACK) | (least == -xp.inf)
    state = state._replace(
        nfev=state.nfev + xp.where(levels == request.level, count, 0),
        reused=state.reused + (levels == answer.reused).astype(xp.int32),
        best=select(
            better, Point(request.points[xp.argmin(values)], least, request.level), state.best
        ),
        idle=xp.where(count == 0, state.idle + 1, 0),
    )
    state = select(state.idle > _MAX_IDLE, state.finish(Status.STALLED), state)
    return select(least == -xp.inf, state.finish(Status.MINUS_INFINITY), state)


def _take_values(state: State, answer: Answer, served: Array) -> State:
    wanted = state.request.wanted.reshape((-1,) + (1,) * (answer.values.ndim - 1))
    values = xp.where(wanted & xp.isfinite(answer.values), answer.values, xp.inf)
    first, stage, before = values.ravel()[0], state.stage, state.inner.level
    single = served & state.request.wanted[0]
    working = served & ((stage == TRIAL) | (stage == FALLBACK))
    negligible = xp.asarray(answer.negligible, values.dtype)

    state = when(
        working, lambda s: optimization.take_method_values(s, values, negligible, working), state
    )
    state = when(
        single & (stage == SEEK), lambda s: restoration.take_restored_value(s, first), state
    )
    if state.settings.constraints is not None:
        better = working & (before == state.settings.top) & (state.inner.value < state.best.value)
        state = state._replace(best=select(better, state.inner, state.best))
    if state.settings.top == 0:
        return state
    state = when(
        single & (stage == ENTER), lambda s: optimization.take_entry_value(s, first), state
    )
    state = when(
        single & (stage == CHECK), lambda s: optimization.take_check_value(s, first), state
    )
    return select(single & (stage == FINAL), state.finish(state.status), state)


def _make_request(state: State, served: Array) -> State:
    working = (state.stage == TRIAL) | (state.stage == FALLBACK)
    state = when(served & working, lambda s: _ask_method(s, served & working), state)
    return when(served & ~working, lambda s: _ask_one_point(s, served), state)


def _ask_method(state: State, active: Array) -> State:
    if state.settings.top > 0:
        state = _share_budget(state)
    memory, request = calls.ask(state.settings.method, state.memory, state.context(active))
    return _post(state._replace(memory=memory, restarted=xp.bool_(False)), request)


def _ask_one_point(state: State, active: Array) -> State:
    seeking = state.stage == SEEK
    x = xp.where(seeking, restoration.point_to_restore(state), state.inner.x)
    level = xp.where(state.stage == ENTER, state.trial_level, state.restored.level)
    level = xp.where(state.stage == FINAL, state.settings.top, level)
    if state.settings.constraints is not None:
        new = seeking & ((state.attempts > 0) | ~xp.isfinite(state.iterate.value))
        x, feasible = when(active & new, lambda _: nearest_feasible(state, x), (x, xp.bool_(True)))
        lost = state._replace(inner=state.inner._replace(x=x)).finish(Status.INFEASIBLE)
        state = select(feasible, state, lost)
    return _post(state, single_request(x, level, len(state.request.wanted)))


def nearest_feasible(state: State, x: Array) -> tuple[Array, Array]:
    """A point near `x` that meets the general constraints, and whether there is one."""
    return _project(x, state.space.size(x), state.context(xp.bool_(True)))


@needs_jax
def _project(x: Array, size: Array, context: Context) -> tuple[Array, Array]:
    assert context.constraints is not None
    return project(context.constraints, x, context.lower, context.upper, size, _RESTARTS)


def _post(state: State, request: Request) -> State:
    """Store a request, with every row, wanted or not, finite and inside the bounds."""
    points = xp.where(xp.isfinite(request.points), request.points, state.inner.x[None, :])
    points = xp.clip(points, state.space.lower[None, :], state.space.upper[None, :])
    level = xp.clip(request.level, 0, state.settings.top)
    return state._replace(request=Request(points, request.wanted, level))


def _share_budget(state: State) -> State:
    """On entering a level, keep a double share of what is left for each affordable dearer one."""
    left = state.max_cost - state.cost - 1
    affordable = 1.5 * (len(state.origin) + 1) * state.prices <= left
    above = xp.sum(affordable & (xp.arange(len(affordable)) > state.inner.level))
    budget = xp.where(above > 0, state.cost + left / (2 * above + 1).astype(left.dtype), xp.inf)
    entered = state._replace(level_budget=budget, entry_value=state.inner.value)
    return select(state.restarted, entered, state)


def _enforce_budget(state: State) -> State:
    """End the run if the request does not fit, keeping back one evaluation at full precision."""
    request, top = state.request, state.settings.top
    levels, billed = xp.arange(top + 1), state.nfev - state.reused
    asked = xp.where(levels == request.level, xp.sum(request.wanted, dtype=xp.int32), 0)
    if top == 0:
        fits = state.cost_of(billed + asked) <= state.max_cost
        return select(fits, state, state.finish(Status.MAX_COST))
    one_full = (levels == top).astype(xp.int32)
    owed = (state.inner.level < top) & (state.max_cost >= 1)
    reserve = xp.where(owed & (request.level < top), one_full, 0)
    fits = state.cost_of(billed + asked + reserve) <= state.max_cost
    if not possibly(~fits):
        return state
    known = xp.isfinite(state.best.value) & xp.all(state.inner.x == state.best.x)
    last = owed & ~known & (state.cost_of(billed + one_full) <= state.max_cost)
    final = state.at(FINAL)._replace(
        request=single_request(state.inner.x, xp.int32(top), len(request.wanted)),
        status=xp.int32(Status.MAX_COST),
    )
    return select(fits, state, select(last, final, state.finish(Status.MAX_COST)))
