"""A trust region for methods whose derivatives are worth more than one trial."""

from typing import NamedTuple

from jax import Array

from irjax.methods._confirmation.state import Jump
from irjax.methods._protocol import Context
from irjax.methods._smooth.general_step import general_trial
from irjax.methods._smooth.line_search import Trial, length_of
from irjax.methods._smooth.newton_step import newton_trial
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose

# Theory. Armijo's share, and the usual ratios of a poor and a good step.
_ARMIJO, POOR, _GOOD = 1e-4, 0.25, 0.75
# Theory. The usual safeguards of backtracking by interpolation.
_BACKTRACK_RANGE = 0.1, 0.5
# Tuned. The first radius; and a model within this of the truth lets it grow by the next factor.
FIRST_RADIUS, _EXACT, _FAST_GROWTH = 0.5, 0.1, 4.0
# Tuned. A step from this share of the radius was cut short by it.
_AT_RADIUS = 0.5
# Tuned. Steps cut short by a tiny radius would look like convergence.
LEAST_RENEWED = 1e-2
# Tuned. A cheap level is left when the next step promises less than this share of the last gain,
# and is shorter than this times the root of the level's price. Below the third it needs no gain.
_LITTLE_LEFT, _LEAVING_LENGTH, _CHEAP_TOL = 0.02, 0.1, 1e-4
# Tuned. Each step is taken to leave at least this share of the way.
_LEAST_CONTRACTION = 0.1
# Tuned. A gradient is small if a move by each variable's size would change f by this many `tol`.
_SMALL_GRADIENT = 100


class Region(NamedTuple):
    """Lengths are relative to each variable's size."""

    radius: Array
    trial: Trial
    length: Array  # Of `trial`.
    failures: Array  # Of trials in a row.
    first_promise: Array  # Of the first of those.
    last_length: Array  # Of the last trial that was evaluated.
    last_cut: Array  # Whether the radius cut that one short.
    ratio: Array  # Of its decrease to its promise.
    gain: Array  # Of the last step on this level, or 0.
    level_gain: Array  # Of all steps on this level,
    longest: Array  # and the length of the longest.
    fall: Array  # The gain of all steps.

    @property
    def promise(self) -> Array:
        return self.trial.linear - self.trial.quadratic / 2

    @property
    def is_cut(self) -> Array:
        return self.length > _AT_RADIUS * self.radius


def first_region(context: Context) -> Region:
    zero = xp.zeros_like(context.tol)
    return Region(
        radius=zero + FIRST_RADIUS,
        trial=Trial(context.x, linear=zero, quadratic=zero),
        length=zero,
        failures=xp.int32(0),
        first_promise=zero,
        last_length=zero + xp.inf,
        last_cut=xp.true,
        ratio=zero + 1,
        gain=zero,
        level_gain=zero,
        longest=zero,
        fall=zero,
    )


def entering(region: Region) -> Region:
    """A level ends with short steps, which say nothing about how far the next will move."""
    zero, least = xp.zeros_like(region.gain), xp.maximum(FIRST_RADIUS / 2, 2 * region.longest)
    return renewed(region, least)._replace(gain=zero, level_gain=zero, longest=zero)


def displaced(region: Region, jump: Jump) -> Region:
    least = xp.maximum(LEAST_RENEWED, 4 * jump.distance)
    return renewed(region, least)._replace(gain=xp.zeros_like(region.gain))


def renewed(region: Region, least: Array | float = LEAST_RENEWED) -> Region:
    """The region for another model, which the failures of the last one must not hold back."""
    return region._replace(
        radius=xp.maximum(region.radius, least),
        failures=xp.int32(0),
        last_length=xp.full_like(region.radius, xp.inf),
        ratio=xp.ones_like(region.radius),
    )


def model_trial(
    gradient: Array, hessian: Array, size: Array, radius: Array, context: Context
) -> Trial:
    if context.constraints is None:
        return newton_trial(gradient, hessian, size, radius, context)
    return general_trial(hessian, gradient, radius, size, None, context)


def proposing(region: Region, trial: Trial, size: Array, context: Context) -> Region:
    return region._replace(trial=trial, length=length_of(trial.x - context.x, size))


def judged(region: Region, decrease: Array) -> tuple[Region, Array]:
    """The region after its trial gave `decrease`, and whether that is a step."""
    ratio, length, radius = decrease / region.promise, region.length, region.radius
    tried = region._replace(last_length=length, last_cut=region.is_cut, ratio=ratio)

    def succeed() -> Region:
        # Longer steps may cross a pole or run onto a plateau, so they need a model that is exact.
        modest = xp.minimum(2 * length, FIRST_RADIUS)
        growth = xp.where(xp.abs(ratio - 1) < _EXACT, _FAST_GROWTH * length, modest)
        kept = xp.where(ratio > _GOOD, xp.maximum(radius, growth), radius)
        return tried._replace(
            radius=xp.where(ratio < POOR, length / 2, kept),
            failures=xp.int32(0),
            gain=decrease,
            level_gain=region.level_gain + decrease,
            longest=xp.maximum(region.longest, length),
            fall=region.fall + decrease,
        )

    def fail() -> Region:
        ideal = region.trial.linear / (2 * (region.trial.linear - decrease))
        # A failed evaluation says nothing about how far to go back.
        factor = xp.where(xp.isfinite(decrease), xp.clip(ideal, *_BACKTRACK_RANGE), 1 / 3)
        return tried._replace(
            radius=length * factor,
            failures=region.failures + 1,
            first_promise=xp.where(region.failures == 0, region.promise, region.first_promise),
        )

    good = ratio > _ARMIJO
    return choose(good, succeed, fail), good


def tolerance(context: Context) -> Array:
    return xp.where(context.full_precision, context.tol, xp.maximum(context.tol, _CHEAP_TOL))


def is_short(region: Region, context: Context) -> Array:
    return (region.length <= tolerance(context)) & ~region.is_cut


def is_settled(region: Region, context: Context) -> Array:
    """The last step was short and bore the model out, so what is left is shorter still."""
    contraction = xp.maximum(xp.abs(1 - region.ratio), _LEAST_CONTRACTION)
    arrived = (region.failures == 0) & ~region.last_cut & (contraction < 1)
    return arrived & (region.last_length * contraction <= tolerance(context))


def is_stuck(region: Region, noise: Array, context: Context) -> Array:
    """Trials have failed down to the tolerance, or to a promise that noise would hide."""
    tiny = (region.last_length <= tolerance(context)) | ~(region.promise > noise)
    return (region.failures > 0) & tiny


def is_flat(region: Region, context: Context) -> Array:
    """Trials fail at a minimum too, if the model lacks curvature. There the gradient is small."""
    steepness = region.trial.linear / region.length
    return ~(steepness > _SMALL_GRADIENT * context.tol * xp.abs(context.value))


def leaving_length(context: Context) -> Array:
    """The cheaper a level, the more thorough it can afford to be."""
    return _LEAVING_LENGTH * xp.sqrt(context.prices[context.level])


def is_little_left(region: Region, gain: Array, context: Context) -> Array:
    """What is little beside `gain` is also little beside what the next level will change."""
    little = region.promise < _LITTLE_LEFT * gain
    return ~context.full_precision & little & (region.length < leaving_length(context))


def is_level_spent(region: Region, gain: Array, context: Context) -> Array:
    """A step that has failed, or that the radius cuts short, says nothing of what is left."""
    little = is_little_left(region, gain, context) & ~region.is_cut
    return (region.failures == 0) & (little | (is_short(region, context) & ~context.full_precision))
