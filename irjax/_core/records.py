"""The evaluations that a run remembers, whichever phase asked for them."""

from jax import Array

from irjax._core.kinds import limits
from irjax._core.queries import Query
from irjax._core.solve_state import Incumbent, State
from irjax._core.stages import Stage
from irjax._outputs import VALUE
from irjax._status import Status
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, possibly, select


def keep_best(state: State, query: Query, values: Array) -> State:
    """Keep the lowest point at full precision. Minus infinity there ends the run."""
    at_top = state.running & (query.plan.level == state.top)
    if not possibly(at_top):
        return state
    rows, values = values, values if values.ndim == 1 else values[:, VALUE]
    values = xp.where(query.wanted & (values < xp.inf), values, xp.inf)
    if state.has_limits:
        lowest = limits.best_of(state, query.points, values, state.settings.outputs.responses(rows))
    else:
        row = xp.argmin(values) if len(values) > 1 else 0
        lowest = Incumbent(query.points[row], values[row])
    better, bottomless = limits.is_better(state, lowest), lowest.value == -xp.inf
    if state.settings.constraints is not None:
        # A method's own points may lie outside the constraints; those it moves to do not.
        better &= ~state.descending | bottomless
    if state.settings.noisy:
        better &= state.at(Stage.FINAL) | bottomless
    state = state._replace(best=select(at_top & better, lowest, state.best))
    return masked(at_top & bottomless, lambda s: s.finish(Status.MINUS_INFINITY), state)


def keep_lowest(state: State, query: Query, rows: Array) -> State:
    """Keep the rows that the iteration asks for itself, so that the method need not ask again."""
    if state.lowest is None:
        return state
    value = rows[0, VALUE]
    lower = value < state.best_checked.value
    if state.has_limits:
        lower |= limits.agrees_on_lagrangian(state, state.settings.outputs.responses(rows[0]))
    kept = (state.at(Stage.RESTORE, Stage.ENTER) | (state.at(Stage.CHECK) & lower)) & xp.isfinite(
        value
    )
    if not possibly(kept):
        return state
    points, known = state.lowest
    here = (kept & (xp.arange(len(points)) == query.plan.level))[:, None]
    row = state.settings.outputs.as_at_entry(rows[0], len(state.origin))
    lowest = xp.where(here, query.points[:1], points), xp.where(here, row[None], known)
    return state._replace(lowest=lowest)
