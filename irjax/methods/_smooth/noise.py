"""What a smooth method believes about noise and kinks, and how a probe changes it."""

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._smooth.line_search import length_of
from irjax.methods._smooth.state import Noise, SmoothState
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select
from irjax_kernels.linalg import dot

# Tuned. Noise below this share of the progress made does not spoil the answer.
HARMLESS_NOISE = 1e-5
# Tuned. Levels cheaper than this are tested for kinks, with a probe of this relative length.
_TESTING_PRICE = 0.04
_TESTING_LENGTH = 0.1
# Tuned. The same after a rough level: a shorter probe, on which bends cannot pass for kinks.
_RETESTING_PRICE = 0.5
_RETESTING_LENGTH = 0.01
# Tuned. Kinks show as fourth differences that keep this share of the second, and stand this many
# times above rounding. A smooth function would have to oscillate along the probe to do that.
_KINKED = 0.3
_KINK_ABOVE_ROUNDING = 100
# Tuned. A first probe believes in noise only this many times above rounding.
_NOISE_ABOVE_ROUNDING = 10
# Theory. Second differences along a probe are about 1/90 of the curvature times its length squared.
_CURVATURE_PER_DIFFERENCE = 90
# Tuned. The share of the steepness below which curvature counts as none.
_STRAIGHT = 0.05
# Tuned. Noise that has fallen by this factor may fall further on a finer scale.
_STILL_FALLING = 4
# Tuned. Noise is real up to this many times its first estimate.
_REAL_NOISE = 100
# Tuned. The share of a smooth f that is ignored, unless `tol` is below its square root. It does not
# follow `tol` more closely, so that a run with a tighter one can replay a checkpoint.
_IGNORED = 1e-14
# Tuned. That of a rough f, in units of the square of `tol`; and the most.
_IGNORED_IF_ROUGH, _MOST_IGNORED = 1e2, 1e-6


def no_noise_yet(context: Context) -> Noise:
    zero = xp.zeros_like(context.tol)
    return Noise(
        estimate=zero,
        initial=zero + xp.nan,
        next_probe=zero + 4 * xp.epsilon(zero) ** (1 / 3),
        up_to_date=xp.false,
        seeking_kinks=xp.false,
        straight=xp.false,
        rough=xp.false,
    )


def rounding_error(state: SmoothState, context: Context, curvatures: Array) -> Array:
    """How far rounding of the value and of the point can put values off."""
    eps, x = xp.epsilon(context.x), xp.abs(context.x)
    rounding = eps * (xp.abs(context.value) + dot(xp.abs(state.gradient), x))
    # Where the value vanishes, this keeps stencils wider than the spacing of the floats.
    spacing = eps**0.9 * xp.maximum(x, eps**0.25 * context.size)
    floor = xp.where(state.has_curvature, xp.max(curvatures * spacing * spacing), 0)
    floor += ignored_change(state, context)
    return xp.maximum(2 * rounding + floor, xp.finfo(x.dtype).tiny / eps)


def ignored_change(state: SmoothState, context: Context) -> Array:
    """A change of f that counts as noise unprobed, since chasing it costs more than it is worth.

    A long computation rounds many times over, and an average of kinks has them on every scale.
    """
    squared = context.tol * context.tol
    unit = xp.minimum(xp.abs(context.value), state.progress.total_decrease)
    rough = xp.minimum(_IGNORED_IF_ROUGH * squared, _MOST_IGNORED) * unit
    return xp.where(state.noise.rough, rough, xp.where(squared > _IGNORED, _IGNORED * unit, 0))


def value_rounding(value: Array) -> Array:
    """Noise up to this is the rounding of a sum, and no finer probe will find less."""
    return _NOISE_ABOVE_ROUNDING * xp.epsilon(value) * xp.abs(value)


def real_noise(noise: Noise, context: Context) -> Array:
    """A kink passes for noise too. Real noise was there from the start, or is that of rounding."""
    least = xp.maximum(noise.initial, value_rounding(context.value))
    return xp.minimum(noise.estimate, _REAL_NOISE * least)


def read_probe(state: SmoothState, context: Context, rounding: Array) -> Noise:
    """The beliefs after the finished probe."""
    probe, noise, first = state.probe, state.noise, xp.isnan(state.noise.initial)
    fourth, second, steepness = probe.noise(), probe.noise(order=2), probe.steepness(context.size)
    rounding += xp.epsilon(rounding) * steepness * xp.maximum(length_of(context.x, context.size), 1)
    keen = noise.straight | (context.prices[context.level] >= _TESTING_PRICE)
    no_probe, kinked = -xp.ones_like(fourth), is_kinked(fourth, second, rounding, keen)
    tested = noise._replace(next_probe=no_probe, seeking_kinks=xp.false, rough=kinked)

    believed = state.has_curvature | (fourth > _NOISE_ABOVE_ROUNDING * rounding)
    # Differences of a smooth function go on falling with their order, and those of noise do not.
    higher = xp.maximum(probe.noise(order=5), probe.noise(order=6))
    complete = xp.all(xp.isfinite(probe.rises))
    estimate = xp.where(complete, xp.minimum(fourth, _STILL_FALLING * higher), fourth)
    estimate = xp.where(believed, estimate, 0)
    curvature = _CURVATURE_PER_DIFFERENCE * second / length_of(probe.line, context.size) ** 2
    measured = noise._replace(
        estimate=estimate,
        initial=xp.where(first, estimate, noise.initial),
        straight=xp.where(first, curvature < _STRAIGHT * steepness, noise.straight),
        next_probe=no_probe,
        up_to_date=state.has_curvature & (estimate > noise.estimate / _STILL_FALLING),
    )
    measured = select(first, seek_kinks(measured, context), measured)
    return select(noise.seeking_kinks, tested, measured)


def is_kinked(fourth: Array, second: Array, rounding: Array, keen: Array) -> Array:
    """High differences cancel a smooth function, but not a kink.

    A `keen` test needs a tenth of the evidence. It suits a short probe, or a straight objective.
    """
    share = xp.where(keen, _KINKED / 10, _KINKED)
    return fourth > xp.maximum(share * second, _KINK_ABOVE_ROUNDING * rounding)


def is_worth_seeking_kinks(noise: Noise, context: Context) -> Array:
    """A cheap level may be wild where dearer ones are smooth, so each cheap one is tested anew.

    That is needless if kinks are all that the objective has.
    """
    dearest = xp.where(noise.rough, _RETESTING_PRICE, _TESTING_PRICE)
    return ~(noise.rough & noise.straight) & (context.prices[context.level] < dearest)


def seek_kinks(noise: Noise, context: Context) -> Noise:
    """Take a long probe next, if that is worth its price."""
    seeking = is_worth_seeking_kinks(noise, context)
    cheap = context.prices[context.level] < _TESTING_PRICE
    length = xp.where(seeking, xp.where(cheap, _TESTING_LENGTH, _RETESTING_LENGTH), -1.0)
    length = xp.asarray(length, noise.next_probe.dtype)
    return noise._replace(seeking_kinks=seeking, next_probe=length)
