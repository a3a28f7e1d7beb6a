"""When to measure a whole Hessian, on which level, and how widely."""

from typing import NamedTuple

from jax import Array

from irjax.methods._memory import Memory, Plan
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select

# The largest n for which a whole Hessian is measured on the method's own level, whatever it costs,
# to confirm convergence or to get out of trouble.
_MAX_SELF_PAIRED = 20

# The constants below are heuristics, chosen on the tuning problems of the benchmark.
# What a Hessian may cost, in slopes on the method's level: at first, more for each slope spent
# there, and when there is no Hessian yet. Any may cost the last share of a full-precision slope.
_SHARE_OF_SLOPE = 0.5
_SHARE_PER_SLOPE = 0.3
_MOST_SLOPES = 3
_SHARE_OF_FULL_SLOPE = 0.02
# Relative distances from where a Hessian was measured.
_STALE_DRIFT = 0.3
_TRUSTED_DRIFT = 1.0
# Relative errors of the curvature along a step: one that still serves, and one that misleads.
_SERVES = 0.2
_MISLEADS = 0.7
# How far a Hessian's stencil should rise, relative to the gain expected on its level: barely on a
# smooth objective, more to average over kinks, and most when kinks are all the curvature there is.
_SMOOTH_RISE = 1e-3
_ROUGH_RISE = 0.3
_STRAIGHT_RISE = 3.0


class Source(NamedTuple):
    """Where the last whole Hessian came from."""

    level: Array  # -1 before the first.
    x: Array
    untried: Array  # Whether it is borrowed and no step has put it to the test yet.
    slopes: Array  # Taken since, on the method's current level.
    lowest: Array  # Levels below this one have given misleading curvature.

    def trusted(self, state: Memory) -> Array:
        return (self.level >= self.lowest) & (state.progress.drift < _TRUSTED_DRIFT)


def no_source(context: Context) -> Source:
    zero = xp.int32(0)
    return Source(zero - 1, context.x, xp.bool_(False), zero, zero)


def plan_hessian(
    source: Source, plan: Plan, state: Memory, context: Context
) -> tuple[Source, Plan]:
    """Turn `plan` into a whole Hessian if the last is stale, or a better one has become cheap."""
    n, mismatch, under_way = len(context.x), state.search.mismatch, state.progress.level_gain > 0
    tried = source.untried & (state.search.tries > 0) & xp.all(state.slope_x == source.x)
    source = source._replace(
        untried=source.untried & ~tried,
        slopes=xp.where(under_way, source.slopes, 0),
        lowest=xp.where(tried & (mismatch > _MISLEADS), source.level + 1, source.lowest),
    )
    lender, wanting = _lender(source, context), (mismatch > _SERVES) | ~under_way
    better = (lender > source.level) & wanting
    stale = (state.progress.drift > _STALE_DRIFT) & (lender >= source.level)
    stale &= wanting | (lender == context.level)
    borrow = ~state.thorough & (lender >= 0) & (better | stale)
    whole = borrow | (state.surveyed & state.thorough & (n <= _MAX_SELF_PAIRED))
    level = xp.where(borrow, lender, context.level)

    wide = (level < context.level) | (borrow & state.noise.rough)
    rise = _rise(state) * context.prices[context.level] / context.prices[level]
    rise = xp.maximum(plan.rise, xp.where(wide, rise, 0))
    measured = source._replace(
        slopes=xp.int32(0), level=level, x=context.x, untried=level < context.level
    )
    plan = Plan(level, xp.where(whole, 1 + n // 2, plan.last_round), rise)
    return select(whole, measured, source), plan


def _rise(state: Memory) -> Array:
    progress, noise = state.progress, state.noise
    past = xp.maximum(progress.earlier_level_gain, progress.last_gain)
    rough = xp.where(noise.straight, _STRAIGHT_RISE * past, _ROUGH_RISE * past)
    return xp.where(noise.rough, rough, _SMOOTH_RISE * progress.last_gain)


def _lender(source: Source, context: Context) -> Array:
    """The dearest level whose whole Hessian is worth its price, or -1.

    The allowance grows with the slopes already spent on this level, since their number shows how
    much a better Hessian would save.
    """
    n, prices = len(context.x), context.prices
    levels, here = xp.arange(len(prices)), prices[context.level]
    in_slopes = (n * (n + 3) / 2 + 1) / (n + 1) * prices
    share = _SHARE_OF_SLOPE + _SHARE_PER_SLOPE * source.slopes.astype(here.dtype)
    cheap = in_slopes <= xp.maximum(share * here, _SHARE_OF_FULL_SLOPE)
    # A first Hessian is worth more, since BFGS would need about n slopes to learn it.
    first = (levels == source.lowest) & (levels < context.level) & (source.level < levels)
    cheap |= first & (in_slopes <= _MOST_SLOPES * here)
    return xp.max(
        xp.where(cheap & (levels >= source.lowest) & (levels <= context.level), levels, -1)
    )
