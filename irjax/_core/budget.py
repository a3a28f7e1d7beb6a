"""Costs: charging a query, spacing the checks, and keeping to `max_cost`."""

from jax import Array

from irjax._core.queries import Query
from irjax._core.solve_state import State
from irjax._core.stages import Stage
from irjax._status import Status
from irjax.methods._stepper import Plan
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked

# Tuned. The work between two checks, in units of the price of a check.
_WORK_PER_CHECK = 6
# Tuned. A level is worth entering if the budget pays for this many gradients on it.
_LEAST_GRADIENTS = 1.5
# A method that asks for nothing this many times in a row would never end.
_MAX_IDLE = 100


def charge(
    state: State, query: Query, reused_level: Array | None, recalled: Array | None = None
) -> State:
    """Count the query, but for the rows that were `recalled` from a wave.

    The samples of `reused_level`, if not -1, were not drawn again.
    """
    running, reused = state.running, state.reused
    plan = query.plan._replace(count=xp.where(running, query.plan.count, 0))
    asked = plan.count
    if recalled is not None:
        plan = plan._replace(count=xp.where(running, asked - recalled, 0))
    if state.memo is not None:
        state = state._replace(memo=state.memo._replace(waited=state.effort + _time(state, plan)))
    if state.settings.levels.incremental:
        continued = _continued_level(state, query)
        reused_level = continued if reused_level is None else xp.maximum(reused_level, continued)
    if reused_level is not None:
        reused = reused + _at_level(state, reused_level, running.astype(xp.int32))
    nfev = state.nfev + _at_level(state, plan.level, plan.count)
    state = state.with_counts(nfev, _njev_after(state, plan), reused)
    state = state._replace(idle=xp.where(asked > 0, 0, state.idle + running.astype(xp.int32)))
    return masked(running & (state.idle > _MAX_IDLE), lambda s: s.finish(Status.STALLED), state)


def can_pay(state: State, plan: Plan) -> Array:
    """A plan must leave room for one evaluation at full precision, so that `fun` is exact."""
    counts = state.nfev - state.reused + _at_level(state, plan.level, plan.count)
    if state.settings.top > 0:
        top = state.top
        reserve = _owes_full_precision(state) & (plan.level < top)
        counts = counts + _at_level(state, top, reserve.astype(xp.int32))
    return state.cost_of(counts, _njev_after(state, plan)) <= state.max_cost


def wind_up(state: State) -> State:
    """End a run that is over its budget, with the evaluation that was kept back if it needs it."""
    if state.settings.top == 0:
        return state.finish(Status.MAX_COST)
    known = xp.isfinite(state.best.value) & xp.all(state.current.x == state.best.x)
    last = _owes_full_precision(state) & ~known & xp.isin(state.status, Status.RUNNING)
    return state.finish(Status.MAX_COST).go_to_where(last, Stage.FINAL)


def is_check_due(state: State) -> Array:
    """A step at full precision needs no check. Below it, the checks are spaced by their price."""
    if state.settings.top == 0:
        return xp.true
    if state.settings.noisy:  # One noisy value could only catch a level that is far off.
        return state.current.level == state.top
    level = xp.where(state.at(Stage.FALLBACK), state.restored.level + 1, state.restored.level)
    work = _WORK_PER_CHECK * state.settings.outputs.least_price * xp.look_up(state.prices, level)
    return (state.current.level == state.top) | (state.effort >= state.checked_cost + work)


def level_budget(state: State) -> Array:
    """The cost at which to leave a new level. Each affordable dearer one keeps a double share."""
    outputs, n = state.settings.outputs, len(state.origin)
    price = 1 if state.accuracy is None else xp.look_up(state.prices, state.top)
    left = state.max_cost - state.cost - outputs.least_price * price
    step = outputs.step_price() if state.settings.method._reads_rows else n + 1
    affordable = _LEAST_GRADIENTS * step * state.prices <= left
    if state.accuracy is not None:
        affordable &= xp.arange(len(affordable)) <= state.top
    above = xp.count(affordable & (xp.arange(len(affordable)) > state.current.level))
    return xp.where(above > 0, state.cost + left / (2 * above + 1).astype(left.dtype), xp.inf)


def _time(state: State, plan: Plan) -> Array:
    """That workers take for `plan`, in evaluations at full precision."""
    waves = -(-plan.count // state.settings.workers)
    plan, none = plan._replace(count=waves), xp.zeros_like(state.njev)
    derived = _njev_after(state._replace(njev=none), plan)
    return state.cost_of(_at_level(state, plan.level, waves), derived)


def _continued_level(state: State, query: Query) -> Array:
    """The cheaper level at which the query's one point has a value already, or -1."""
    single, level = query.wanted[0] & (query.plan.count == 1), xp.int32(-1)
    for point in (state.iterate, state.current):
        known = xp.all(point.x == query.points[0]) & xp.isfinite(point.value)
        cheaper = single & known & (point.level < query.plan.level)
        level = xp.where(cheaper, xp.maximum(level, point.level), level)
    return level


def _owes_full_precision(state: State) -> Array:
    price = 1 if state.accuracy is None else xp.look_up(state.prices, state.top)
    affordable = state.max_cost >= state.settings.outputs.least_price * price
    return (state.current.level < state.top) & affordable


def _njev_after(state: State, plan: Plan) -> Array:
    jac = state.settings.outputs.jac
    if not jac:
        return state.njev
    derivatives = xp.where(plan.derivative | (jac == "returned"), plan.count, 0)
    return state.njev + _at_level(state, plan.level, derivatives)


def _at_level(state: State, level: Array | int, count: Array) -> Array:
    return xp.one_hot(len(state.nfev), level, count)
