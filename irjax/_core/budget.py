"""Costs: charging a request, spacing the checks, and keeping to `max_cost`."""

from jax import Array

from irjax._core.stages import Stage
from irjax._core.state import State
from irjax._status import Status
from irjax.methods._protocol import single_request
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, select

# Tuned. The work between two checks, in units of the price of a check.
_WORK_PER_CHECK = 6
# Tuned. A level is worth entering if the budget pays for this many gradients on it.
_LEAST_GRADIENTS = 1.5


def charge(state: State, reused_level: Array | int) -> State:
    """Count the request. The samples of `reused_level`, if not -1, were not drawn again."""
    counts = _counts(state)
    reused = state.reused + (xp.arange(len(counts)) == reused_level).astype(xp.int32)
    return state.with_counts(state.nfev + counts, state.njev + _derivatives(state), reused)


def continued_level(state: State) -> Array:
    """The cheaper level at which the request's one point has a value already, or -1."""
    request, level = state.request, xp.int32(-1)
    single = request.wanted[0] & (xp.count(request.wanted) == 1)
    for point in (state.iterate, state.current):
        known = xp.all(point.x == request.points[0]) & xp.isfinite(point.value)
        cheaper = single & known & (point.level < request.level)
        level = xp.where(cheaper, xp.maximum(level, point.level), level)
    return level


def schedule_check(state: State) -> State:
    """Set the cost at which the method's point is next evaluated one level up."""
    level = xp.where(state.at(Stage.FALLBACK), state.restored.level + 1, state.restored.level)
    price = state.prices[xp.minimum(level, state.settings.top)]
    return state._replace(
        next_check=state.cost + _WORK_PER_CHECK * state.settings.outputs.least_price * price
    )


def share_budget(state: State) -> State:
    """On entering a level, keep a double share of what is left for each affordable dearer one."""
    outputs, n = state.settings.outputs, len(state.origin)
    left = state.max_cost - state.cost - outputs.least_price
    step = outputs.step_price() if state.settings.method._reads_rows else n + 1
    affordable = _LEAST_GRADIENTS * step * state.prices <= left
    above = xp.sum(affordable & (xp.arange(len(affordable)) > state.current.level))
    budget = xp.where(above > 0, state.cost + left / (2 * above + 1).astype(left.dtype), xp.inf)
    return state._replace(level_budget=budget)


def enforce_budget(state: State) -> State:
    """End the run if the request does not fit."""
    return choose(request_fits(state), lambda: state, lambda: _end_on_budget(state))


def request_fits(state: State) -> Array:
    """A request must leave room for one evaluation at full precision, so that `fun` is exact."""
    counts, top = state.nfev - state.reused + _counts(state), state.settings.top
    if top > 0:
        reserve = _owes_full_precision(state) & (state.request.level < top)
        counts = counts + (reserve & (xp.arange(top + 1) == top)).astype(xp.int32)
    return state.cost_of(counts, _derivatives(state)) <= state.max_cost


def _end_on_budget(state: State) -> State:
    top, point = state.settings.top, state.current
    if top == 0:
        return state.finish(Status.MAX_COST)
    known = xp.isfinite(state.best.value) & xp.all(point.x == state.best.x)
    counts = state.nfev - state.reused + (xp.arange(top + 1) == top).astype(xp.int32)
    last = _owes_full_precision(state) & ~known & (state.cost_of(counts) <= state.max_cost)
    request = single_request(point.x, xp.int32(top), len(state.request.wanted))
    state = state._replace(request=select(last, request, state.request))
    state = state._replace(status=xp.int32(Status.MAX_COST))
    return state.go_to(xp.where(last, Stage.FINAL, Stage.DONE))


def _owes_full_precision(state: State) -> Array:
    affordable = state.max_cost >= state.settings.outputs.least_price
    return (state.current.level < state.settings.top) & affordable


def _derivatives(state: State) -> Array | int:
    """How many derivatives the request gets at each level."""
    jac = state.settings.outputs.jac
    return xp.where(state.request.derivative | (jac == "returned"), _counts(state), 0) if jac else 0


def _counts(state: State) -> Array:
    """How many evaluations the request asks for at each level."""
    request = state.request
    return xp.where(xp.arange(len(state.nfev)) == request.level, xp.count(request.wanted), 0)
