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
from irjax_kernels.linalg import matvec
from irjax_kernels.noise import difference_weights

# Beside x, which may lie on a kink, and uneven, so as not to fall in step with a rounding grid.
OFFSETS = np.array([0.5, 0.585, 0.69, 0.775, 0.905, 1.0])
_WEIGHTS = difference_weights(OFFSETS, order=3)
# A probe is this many roundings of x long at first, and this many times longer if values repeat.
_ROUNDINGS, _LONGER = 300, 100


def rounding(state: EngineState, context: Context) -> Array:
    """How far the rounding of the value, and of the point, can put f off."""
    eps, slip = xp.epsilon(state.value), state.curvature.rounding(state.x, state.size(context))
    return 2 * eps * xp.abs(state.value) + slip * slip + xp.finfo(slip.dtype).tiny / eps


def begin_probe(state: EngineState, context: Context) -> EngineState:
    n, size, eps = len(state.x), state.size(context), xp.epsilon(state.x)
    pattern = xp.asarray((0.6 + 0.4 * uneven(n)) * (-1) ** (np.arange(n) // 2), size.dtype)
    direction = turned_inwards(WIDEST * pattern * size, state.x, context)
    first = _ROUNDINGS * eps * xp.maximum(length_of(state.x, size), 1) / WIDEST
    begun = state.along(Phase.PROBE, direction, xp.minimum(first, 1))
    return begun._replace(noise=xp.maximum(state.noise, xp.finfo(size.dtype).tiny))


def take_probe(state: EngineState, value: Array) -> tuple[EngineState, Array]:
    """Also says whether the probe is finished. Its length is in `multiple`."""
    rise, place = value - state.value, xp.arange(len(OFFSETS))
    # Equal values are rounded ones, on a line too short to see past the rounding.
    repeats = xp.any((state.probe == rise) & (place < state.tries)) & xp.isfinite(rise)
    rises = xp.where(place == state.tries, rise, state.probe)
    weights = xp.asarray(_WEIGHTS, rises.dtype)
    sizes = xp.abs(xp.sum(xp.where(weights != 0, weights * rises[None, :], 0), axis=1))
    # The largest of a few overlapping differences is near one deviation, and errs on the safe side.
    noise = xp.maximum(xp.max(xp.where(xp.isfinite(sizes), sizes, 0)), state.noise)
    longer = repeats & (state.multiple < 1)
    finished = ~longer & (state.tries == len(OFFSETS) - 1)
    following = state._replace(
        probe=rises,
        tries=xp.where(longer, 0, state.tries + 1),
        multiple=xp.where(longer, xp.minimum(_LONGER * state.multiple, 1), state.multiple),
        noise=xp.where(finished, noise, state.noise),
    )
    return following, finished
