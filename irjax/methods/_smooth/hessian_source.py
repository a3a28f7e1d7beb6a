"""When to measure a whole Hessian, on which level, and how widely."""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._smooth.state import SmoothState, StencilPlan
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select

# All the thresholds here are tuned.
# The largest n for which a whole Hessian is measured on the method's own level, whatever it costs,
# to confirm convergence or to get out of trouble.
MAX_OWN_LEVEL = 20
# What a Hessian may cost, in gradients on the method's level: at first, more for each gradient
# spent there, and when there is no Hessian yet. Any may cost the last share of one at full
# precision.
_SHARE_OF_GRADIENT = 0.5
_SHARE_PER_GRADIENT = 0.3
_MOST_GRADIENTS = 3
_SHARE_OF_FULL_GRADIENT = 0.02
# Relative distances from where a Hessian was measured.
_STALE_DRIFT = 0.3
_TRUSTED_DRIFT = 1.0
# Relative errors of the curvature along a step: one that still serves, and one that misleads.
_SERVES = 0.2
_MISLEADS = 0.7
# How far a Hessian's stencil should rise, relative to the decrease expected on its level: barely on
# a smooth objective, more to average over kinks, and most when kinks are all its curvature.
_SMOOTH_RISE = 1e-3
_ROUGH_RISE = 0.3
_STRAIGHT_RISE = 3.0


class HessianSource(NamedTuple):
    """Where the last whole Hessian came from."""

    level: Array  # -1 before the first.
    x: Array
    untried: Array  # Whether it is from a cheaper level, and no step has tested it yet.
    gradients: Array  # Taken since, on the method's current level.
    lowest: Array  # Levels below this one have given misleading curvature.


def no_source(context: Context) -> HessianSource:
    zero = xp.int32(0)
    return HessianSource(zero - 1, context.x, untried=xp.false, gradients=zero, lowest=zero)


def plan_hessian(
    source: HessianSource, plan: StencilPlan, state: SmoothState, context: Context
) -> tuple[HessianSource, StencilPlan]:
    """Turn `plan` into a whole Hessian if one is needed, or a better one has become cheap."""
    source = _tested(source, state)
    cheap = affordable_level(source, context)
    chosen = ~state.remeasure & (cheap >= 0) & is_worth_replacing(source, cheap, state, context)
    whole = chosen | is_hessian_needed(state)
    level = xp.where(chosen, cheap, context.level)

    wide = (level < context.level) | (chosen & state.noise.rough)
    rise = _rise(state) * context.prices[context.level] / context.prices[level]
    measured = source._replace(
        gradients=xp.int32(0), level=level, x=context.x, untried=level < context.level
    )
    return select(whole, measured, source), StencilPlan(
        level,
        last_round=xp.where(whole, 1 + len(context.x) // 2, plan.last_round),
        rise=xp.maximum(plan.rise, xp.where(wide, rise, 0)),
    )


def is_trusted(source: HessianSource, state: SmoothState) -> Array:
    """A Hessian vouches for all directions if it is from nearby, on a level that has not misled."""
    return (source.level >= source.lowest) & (state.progress.drift < _TRUSTED_DRIFT)


def is_hessian_needed(state: SmoothState) -> Array:
    """To confirm an ending or get out of trouble, a small Hessian is worth any level's price."""
    return state.has_curvature & state.remeasure & (len(state.gradient) <= MAX_OWN_LEVEL)


def is_worth_replacing(
    source: HessianSource, level: Array, state: SmoothState, context: Context
) -> Array:
    """A Hessian that errs, or has not been tried on this level, yields to a dearer or nearer one.

    One that serves yields only when it is stale, and the new one would be the level's own.
    """
    doubtful = (state.search.curvature_error > _SERVES) | (state.progress.level_decrease == 0)
    nearer = (state.progress.drift > _STALE_DRIFT) & (level >= source.level)
    return (doubtful & (level > source.level)) | (nearer & (doubtful | (level == context.level)))


def has_misled(state: SmoothState) -> Array:
    """A level whose Hessian is far off on the very next step is not asked again."""
    return state.search.curvature_error > _MISLEADS


def affordable_level(source: HessianSource, context: Context) -> Array:
    """The dearest level whose whole Hessian is worth its price, or -1.

    The allowance grows with the gradients already spent on this level, since their number shows
    how much a better Hessian would save.
    """
    n, prices = len(context.x), context.prices
    levels, here = xp.arange(len(prices)), prices[context.level]
    in_gradients = (n * (n + 3) / 2 + 1) / (n + 1) * prices
    share = _SHARE_OF_GRADIENT + _SHARE_PER_GRADIENT * xp.asarray(source.gradients, here.dtype)
    cheap = in_gradients <= xp.maximum(share * here, _SHARE_OF_FULL_GRADIENT)
    # A first Hessian is worth more, since BFGS would need about n gradients to learn it.
    first = (levels == source.lowest) & (levels < context.level) & (source.level < levels)
    cheap |= first & (in_gradients <= _MOST_GRADIENTS * here)
    usable = cheap & (levels >= source.lowest) & (levels <= context.level)
    return xp.max(xp.where(usable, levels, -1))


def _tested(source: HessianSource, state: SmoothState) -> HessianSource:
    """The source, after what the last line search has shown of it."""
    tried = source.untried & (state.search.tries > 0) & xp.all(state.gradient_x == source.x)
    return source._replace(
        untried=source.untried & ~tried,
        gradients=xp.where(state.progress.level_decrease > 0, source.gradients, 0),
        lowest=xp.where(tried & has_misled(state), source.level + 1, source.lowest),
    )


def _rise(state: SmoothState) -> Array:
    progress, noise = state.progress, state.noise
    past = xp.maximum(progress.earlier_level_decrease, progress.last_decrease)
    rough = xp.where(noise.straight, _STRAIGHT_RISE * past, _ROUGH_RISE * past)
    return xp.where(noise.rough, rough, _SMOOTH_RISE * progress.last_decrease)
