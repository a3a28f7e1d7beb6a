"""The noise in f, which sets how small a difference can be trusted.

Until something fails it is taken to be that of rounding. Then it is probed, as in Moré and Wild,
"Estimating computational noise" (2011): high differences along a line cancel a smooth function.
"""

import numpy as np
from jax import Array

from irjax.methods._engine.state import EngineState, Phase, length_of, turned_inwards
from irjax.methods._engine.stencil import WIDEST
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.directions import uneven
from irjax_kernels.lanes import select
from irjax_kernels.linalg import row_sums
from irjax_kernels.noise import difference_weights

# Beside x, which may lie on a kink, and uneven, so as not to fall in step with a rounding grid.
_OFFSETS = np.array([0.5, 0.585, 0.69, 0.775, 0.905, 1.0])
_WEIGHTS = difference_weights(_OFFSETS, order=3)
POINTS = len(_OFFSETS)
# A probe is this many roundings of x long at first, and this many times longer if values repeat.
_ROUNDINGS, _LONGER = 300, 100
# It is also lengthened once if its first point changes f by less than this share. An integration
# rounds nearby points alike, and shows its noise only at the distance of a difference. But a probe
# that climbs far above f would measure the noise up there.
_LOW = 1e-4
# Where squares vanish, the noise grows with their root, so a probe finds up to this many slips.
_CLIMBED = 10 * _ROUNDINGS


def slip(state: EngineState, context: Context) -> Array:
    """How far the rounding of x can put f off at the model's minimum."""
    eps = xp.epsilon(state.x)
    # At a start where x and f are both 0, no rounding would set a width for the differences.
    least = xp.where(state.fall > 0, eps, xp.full_like(state.fall, eps**0.25))
    spacing = eps * xp.maximum(xp.abs(state.x), least * context.size)
    return state.curvature.stiffest(spacing) ** 2


def rounding(state: EngineState) -> Array:
    """How far the rounding of the value, and of the point, can put f off."""
    eps = xp.epsilon(state.value)
    return 2 * eps * xp.abs(state.value) + state.slip + xp.finfo(state.x.dtype).tiny / eps


def noise_on_floor(state: EngineState) -> Array:
    """The probed noise, unless the probe's own climb up a valley's wall explains it."""
    climbed = state.noise < _CLIMBED * state.slip
    return xp.where(climbed, xp.minimum(state.noise, state.slip), state.noise)


def oblique(state: EngineState, context: Context) -> Array:
    """A long step within the bounds, which moves every variable, and no two alike."""
    n = len(state.x)
    pattern = xp.asarray((0.6 + 0.4 * uneven(n)) * (-1) ** (np.arange(n) // 2), state.x.dtype)
    return turned_inwards(WIDEST * pattern * context.size, state.x, context)


def begin_probe(state: EngineState, context: Context) -> EngineState:
    """The survey that was due follows it."""
    eps = xp.epsilon(state.x)
    magnitude = length_of(xp.maximum(xp.abs(context.x), context.size), context.size)
    first = _ROUNDINGS * eps / WIDEST * magnitude
    begun = state.along(Phase.PROBE, oblique(state, context), xp.minimum(first, 1))
    return begun._replace(noise=xp.maximum(state.noise, xp.finfo(state.x.dtype).tiny))


def offset(state: EngineState) -> Array:
    """Of the next point, as a share of the probe's length, which is in `multiple`."""
    return xp.look_up(xp.asarray(_OFFSETS, state.x.dtype), state.tries)


def take_probe(state: EngineState, rise: Array) -> EngineState:
    place = xp.arange(POINTS)
    # Equal values are rounded ones, on a line too short to see past the rounding.
    repeats = xp.any((state.probe == rise) & (place < state.tries)) & xp.isfinite(rise)
    rises = xp.where(place == state.tries, rise, state.probe)
    weights = xp.asarray(_WEIGHTS, rises.dtype)
    sizes = xp.abs(row_sums(xp.where(weights != 0, weights * rises[None, :], 0)))
    # The largest of a few overlapping differences is near one deviation, and errs on the safe side.
    noise = xp.maximum(xp.max(xp.where(xp.isfinite(sizes), sizes, 0)), state.noise)
    short = state.multiple < _LONGER / 2 * _ROUNDINGS * xp.epsilon(rise) / WIDEST
    low = short & (state.tries == 0) & (xp.abs(rise) < _LOW * state.unit)
    longer = (repeats | low) & (state.multiple < 1)
    following = state._replace(
        probe=rises,
        tries=xp.where(longer, 0, state.tries + 1),
        multiple=xp.where(longer, xp.minimum(_LONGER * state.multiple, 1), state.multiple),
    )
    finished = ~longer & (state.tries == POINTS - 1)
    return select(finished, following.surveying(state.depth)._replace(noise=noise), following)
