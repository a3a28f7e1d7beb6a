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
# What a Hessian may cost, in gradients on the method's level: this many, and as much again for each
# gradient spent there; the factor of that while there is none, since BFGS would need about n
# gradients to learn one; and what it may cost to confirm an ending.
_SHARE_OF_GRADIENT, _FIRST_FACTOR, _CONFIRMING_GRADIENTS = 0.5, 3, 2
# In gradients at full precision: what any Hessian may cost, and the last one of a cheap level.
_SHARE_OF_FULL_GRADIENT, _PARTING_SHARE = 0.02, 0.3
# Relative distances from where a Hessian was measured.
_SAME_PLACE = 1e-3
_PARTING_DRIFT = 0.05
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
    confirming = is_confirming(source, state, context)
    cheap = affordable_level(source, context, confirming)
    replacing = ~state.remeasure & is_worth_replacing(source, cheap, state, context)
    chosen = (cheap >= 0) & (replacing | confirming)
    whole = chosen | is_hessian_needed(state)
    level = xp.where(chosen, cheap, context.level)

    wide = (level < context.level) | (chosen & state.noise.rough)
    rise = _rise(state) * context.prices[context.level] / context.prices[level]
    # Where f vanishes, so does its noise; but not that of a cheaper level.
    rise = xp.maximum(rise, xp.epsilon(rise) ** 0.75 * state.progress.total_decrease)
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


def is_hessian_owed(source: HessianSource, state: SmoothState, context: Context) -> Array:
    """A cheap level is left with its own Hessian, measured at its own minimum.

    Dearer levels borrow it. At their points it would be taken up the wall of this level's valley,
    where the curvature along the floor is all wrong.
    """
    n = len(context.x)
    affordable = _gradients_per_hessian(n) * context.prices[context.level] <= _PARTING_SHARE
    lacking = (source.level != context.level) | (state.progress.drift > _PARTING_DRIFT)
    return affordable & lacking & ~state.noise.rough & (n <= MAX_OWN_LEVEL)


def is_confirming(source: HessianSource, state: SmoothState, context: Context) -> Array:
    """For an ending, a borrowed Hessian is measured again on the spot before a dear one is."""
    ending = state.remeasure & state.has_curvature & (state.rechecks == 0) & context.full_precision
    return ending & is_borrowed_from_afar(source, state, context)


def is_borrowed_from_afar(source: HessianSource, state: SmoothState, context: Context) -> Array:
    return (source.level < context.level) & (state.progress.drift > _SAME_PLACE)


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


def affordable_level(source: HessianSource, context: Context, confirming: Array) -> Array:
    """The dearest level whose whole Hessian is worth its price, or -1.

    The allowance grows with the gradients already spent on this level, since their number shows
    how much a better Hessian would save.
    """
    n, prices = len(context.x), context.prices
    levels, here = xp.arange(len(prices)), prices[context.level]
    share = _SHARE_OF_GRADIENT * (1 + xp.asarray(source.gradients, here.dtype))
    share = xp.where(source.level < source.lowest, _FIRST_FACTOR * share, share)
    share = xp.where(confirming, xp.maximum(share, _CONFIRMING_GRADIENTS), share)
    cheap = _gradients_per_hessian(n) * prices <= xp.maximum(share * here, _SHARE_OF_FULL_GRADIENT)
    usable = cheap & (levels >= source.lowest) & (levels <= context.level)
    return xp.max(xp.where(usable, levels, -1))


def _gradients_per_hessian(n: int) -> float:
    return (n * (n + 3) / 2 + 1) / (n + 1)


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
