"""What a smooth method believes about noise and kinks, and how a probe changes it."""

from jax import Array

from irjax.methods._memory import Memory, Noise
from irjax.methods._protocol import Context
from irjax.methods._search import length_of
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select
from irjax_kernels.linalg import dot

# Noise below this share of the progress made does not spoil the answer.
HARMLESS_NOISE = 1e-5
# Levels cheaper than this are tested for kinks, with a probe of this relative length.
_TESTING_PRICE = 0.04
_TESTING_LENGTH = 0.1
# Kinks show as fourth differences that keep this share of the second. A smooth function would
# have to oscillate along the probe to do that.
_KINKED = 0.3


def rounding_error(state: Memory, context: Context, curvatures: Array) -> Array:
    """How far rounding of the value and of the point can put values off."""
    limits = xp.finfo(context.x.dtype)
    eps = limits.eps.item()
    rounding = eps * (xp.abs(context.value) + dot(xp.abs(state.slope), xp.abs(context.x)))
    # Where the value vanishes, this keeps stencils wider than the spacing of the floats.
    spacing = eps**0.8 * xp.maximum(xp.abs(context.x), eps**0.25 * context.size)
    floor = xp.where(state.surveyed, xp.max(curvatures * spacing * spacing), 0)
    return xp.maximum(2 * rounding + floor, limits.tiny / eps)


def read_probe(state: Memory, context: Context, rounding: Array) -> Noise:
    """The beliefs after the finished probe."""
    probe, noise, first = state.probe, state.noise, xp.isnan(state.noise.first)
    seen, bend, steepness = probe.noise(), probe.noise(order=2), probe.steepness(context.size)
    rounding += xp.finfo(seen.dtype).eps * steepness

    # An objective without curvature of its own needs less evidence of kinks.
    share = xp.where(noise.straight, _KINKED / 10, _KINKED)
    kinked = seen > xp.maximum(share * bend, 100 * rounding)
    tested = noise._replace(due=-xp.ones_like(seen), testing=xp.bool_(False), rough=kinked)

    seen = xp.where(state.surveyed | (seen > 10 * rounding), seen, 0)
    # Second differences along a probe are about 1/90 of the curvature times its length squared.
    curvature = 90 * bend / length_of(probe.line, context.size) ** 2
    measured = noise._replace(
        seen=seen,
        first=xp.where(first, seen, noise.first),
        straight=xp.where(first, curvature < 0.05 * steepness, noise.straight),
        due=-xp.ones_like(seen),
        # Noise that has just fallen may fall further on a finer scale.
        fresh=state.surveyed & (seen > noise.seen / 4),
    )
    return select(noise.testing, tested, select(first, seek_kinks(measured, context), measured))


def seek_kinks(noise: Noise, context: Context) -> Noise:
    """Take a long probe next, if this level costs next to nothing.

    A cheap level may be wild where dearer ones are smooth, so each is tested anew, unless kinks are
    all that the objective has.
    """
    testing = ~(noise.rough & noise.straight) & (context.prices[context.level] < _TESTING_PRICE)
    due = xp.asarray(xp.where(testing, _TESTING_LENGTH, -1.0), noise.due.dtype)
    return noise._replace(testing=testing, due=due)
