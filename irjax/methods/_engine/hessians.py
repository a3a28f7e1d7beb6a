"""When a Hessian is measured, and on which level. Prices are in gradients on the current one."""

from jax import Array

from irjax.methods._engine import kinks
from irjax.methods._engine.design import Design
from irjax.methods._engine.state import Depth, EngineState
from irjax.methods._engine.stencil import hessian_turns
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp

# While the model mispredicts, each gradient adds this much to what may be spent on a Hessian: with
# one level, at the top of several, and on a cheap one.
_SHARE_ALONE, _SHARE_AT_TOP, _SHARE_BELOW = 0.25, 0.5, 0.6
# The first Hessian comes as soon as this share of its price has been spent on gradients.
_FIRST_SHARE = 0.3
# A step this many times the model's shows that the curvature is far off, which raises the share.
_FAR_OFF, _SHARE_FAR_OFF = 10, 3.0
# A Hessian is stale beyond this drift, and a prediction is poor beyond this error.
STALE, _POOR = 0.2, 0.2
# The end is near once a step is below the first length, and gains the second share of the last.
_CLOSE, _FAST = 0.01, 0.1
# One on the way takes at most this share of what is left for its level, so that steps can follow.
_OF_BUDGET = 0.4
# What may be spent on a Hessian that is to vouch for a minimum.
_FOR_VERDICT = 2
# A price is negligible below this share of a gradient at full precision.
_NEGLIGIBLE = 0.02
# A better Hessian is worth this many times less where it cannot spare a gradient.
_FOR_ONE_STEP = 4


def first_credit(n: int) -> int:
    """The gradients that a run is deemed to have taken when it begins."""
    return round(hessian_turns(n) * n / (n + 1) * (1 / _SHARE_ALONE - _FIRST_SHARE))


def is_under_way(state: EngineState) -> Array:
    return state.measures(Depth.HESSIAN)


def is_below(state: EngineState, design: Design, context: Context) -> Array:
    """Whether the next evaluations are those of a Hessian on a cheaper level."""
    return state.borrowing(context) & ~design.local.lacks_centre(state)


def begin(state: EngineState, level: Array) -> EngineState:
    return state.surveying(Depth.HESSIAN)._replace(
        hessians=state.hessians + 1,
        gradients=xp.int32(0),
        source=level,
        centre=None if state.centre is None else xp.full_like(state.centre, xp.nan),
    )


def level_on_the_way(
    state: EngineState, span: Array, before: EngineState, design: Design, context: Context
) -> Array:
    """After a search that went from `before` by `span`: the level of a Hessian now due, or -1.

    One is due when BFGS is not keeping up, and near the end, where the verdict will need it anyway
    and it still shortens the way.
    """
    stale, far_off = state.drift > STALE, state.taken > _FAR_OFF
    poor = xp.abs(state.decrease - state.line.promise) > _POOR * state.line.promise
    closing = (span < _CLOSE) & (state.decrease < _FAST * before.expected) & design.brackets
    closing &= context.full_precision & stale & (state.hessians == 0)
    share = xp.zeros_like(span) + (_SHARE_AT_TOP if design.levels > 1 else _SHARE_ALONE)
    share = xp.where(far_off, _SHARE_FAR_OFF, xp.where(context.full_precision, share, _SHARE_BELOW))
    allowance = xp.maximum(
        share * state.gradients.astype(span.dtype), _FOR_VERDICT * closing.astype(span.dtype)
    )
    level = _dearest_within(allowance, far_off, was_faint(before, context), state, design, context)
    if design.has_hessians:
        level = xp.where(closing & (level < 0), context.level, level)
    price = design.local.prices(state)[1] * xp.look_up(context.prices, level)
    affordable = price <= _OF_BUDGET * context.allowance
    due = (closing | (stale & poor & design.borrows)) & ~kinks.are_near(state)
    return xp.where(due & affordable, level, -1)


def was_faint(before: EngineState, context: Context) -> Array:
    """Whether a step needed central differences, from which BFGS learns nothing.

    A cheap level is then soon left, but at full precision the descent would crawl on.
    """
    return before.measures(Depth.CENTRAL) & context.full_precision


def level_for_verdict(state: EngineState, design: Design, context: Context) -> Array:
    """A cheaper level that has not been tried yet, else this one if it can be afforded, else -1."""
    own = context.level if design.has_hessians else xp.int32(-1)
    if not design.goes_down:
        return own
    level = _dearest_within(_FOR_VERDICT, xp.false, xp.false, state, design, context)
    return xp.where((level >= 0) & (level < context.level), level, own)


def is_owed(state: EngineState, design: Design, context: Context) -> Array:
    """A cheap level is left with a Hessian at its minimum, for the dearer ones to step by."""
    if not (design.borrows and design.is_curved):
        return xp.false
    gradient, hessian = design.prices(state, context)
    price = hessian * xp.look_up(context.prices, context.level)
    missing = (state.hessians == 0) | (state.source < context.level)
    worth = design.local.worth_of_hessian(state)
    if design.workers > 1:
        # It spares gradients, which take less time, and a fit's comes with the next level's point.
        worth *= gradient / design.local.prices(state)[0]
        missing &= ~(design.has_free_gradients(state, context) & design.local.always_curved)
    if context._top is not None:
        # With `x_error` the top takes one step anyway, so only a stale Hessian is worth as much.
        missing &= (state.drift > STALE) | (_FOR_ONE_STEP * price <= worth)
    return missing & (price <= worth)


def _dearest_within(
    allowance: Array | int,
    again: Array,
    faint: Array,
    state: EngineState,
    design: Design,
    context: Context,
) -> Array:
    """A level is asked only once near x, and none below the last that was.

    The last may be asked `again`, and the current one if steps are `faint`.
    """
    gradient, hessian = design.prices(state, context)
    price, untried = xp.look_up(context.prices, context.level), state.hessians == 0
    budget = gradient * xp.maximum(allowance * price, _NEGLIGIBLE)
    chosen = xp.int32(-1)
    for level in range(design.levels):
        own = context.level == level
        new = (state.source < level) | ((state.source == level) & (untried | again))
        new &= (state.least_source <= level) & (own | ((context.level > level) & design.goes_down))
        due = (new | (own & (untried | faint))) & (hessian * context.prices[level] <= budget)
        chosen = xp.where(due, level, chosen)
    return chosen
