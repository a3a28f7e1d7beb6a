"""The first polls lie along the axes, and find the distance over which each variable matters."""

import numpy as np
from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._regression import design
from irjax.methods._regression.state import RegressionState, median
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.lanes import select

FIRST_RADIUS = 0.3  # Of each variable's size.
# An axis is resized if its effect is this many times above or below the typical one.
_UNEVEN, _MOST_ROUNDS = 10, 6
# An effect is felt from this many times the noise.
_FELT = 4
# An axis with both ends this many times the noise above x may reach out of x's basin.
_ACROSS = 30
# Before the first fit, each degree is taken to be this share of the last.
_FALLING = 0.3
# The first estimate of the noise is at least this share of a typical rise.
_LEAST_NOISE = 1e-3


def with_first_noise(state: RegressionState, values: Array) -> RegressionState:
    known = xp.isfinite(values)
    deviations = xp.where(known, values - median(values), 0)
    freedom = xp.maximum(xp.count(known) - 1, 0).astype(values.dtype)
    largest = xp.max(xp.abs(deviations))
    noise = largest * xp.sqrt(xp.sum((deviations / largest) ** 2) / freedom)
    noises = xp.full_like(state.spreads.noises, xp.where(noise > 0, noise, 0))
    return state._replace(spreads=state.spreads._replace(noises=noises, pairs=freedom / 2))


def sized(state: RegressionState, values: Array, context: Context) -> RegressionState:
    """Resize the axes for another round, or else begin the model."""
    centre = xp.mean(xp.where(xp.isfinite(values[:2]), values[:2], context.value))
    rises = values[2:].reshape(-1, 2) - centre
    effects = xp.max(xp.where(xp.isfinite(rises), xp.abs(rises), -1), axis=1)
    free = (context.lower < context.upper) & state.poll.wanted[2::2]
    typical = median(xp.where(free & (effects >= 0), effects, xp.inf))
    typical = xp.where(
        xp.isfinite(typical) & (typical > 0), typical, xp.maximum(xp.max(effects), 0)
    )
    noise = xp.look_up(state.spreads.noises, state.level)
    typical = xp.maximum(typical, 3 * noise)

    stretch = _stretch(state, xp.min(rises, axis=1), effects, typical, noise, context)
    # While all values tie, there is nothing to give the model a unit.
    stretch = xp.where(free, xp.where(typical == 0, xp.maximum(stretch, 2), stretch), 1)
    again = (xp.any(stretch != 1) & (state.turn < _MOST_ROUNDS)) | (typical == 0)
    resized = state._replace(rows=design.confined(stretch[:, None] * state.rows, context))
    shares = np.array([len(effects) ** 0.5, 1, 1, *_FALLING ** np.arange(1, 4)], typical.dtype)
    # Counts can tie by chance, and may then be all noise.
    noise = xp.where(noise > 0, xp.maximum(noise, _LEAST_NOISE * typical), _FALLING * typical)
    noises = xp.full_like(state.spreads.noises, noise)
    begun = state._replace(spreads=state.spreads._replace(terms=typical * shares, noises=noises))
    return select(again, resized, begun)._replace(sizing=again)


def _stretch(
    state: RegressionState,
    least_rises: Array,
    effects: Array,
    typical: Array,
    noise: Array,
    context: Context,
) -> Array:
    """An effect is negative if both ends have failed.

    An axis grows no further than one for a variable of size 1, since it is a start near 0 that
    makes it too short.
    """
    lengths = linalg.diagonal(state.rows)
    usual = FIRST_RADIUS * xp.minimum(1 / context.scale, context.upper - context.lower)
    faint = (effects <= xp.maximum(typical / _UNEVEN, _FELT * noise)) & (3 * lengths < usual)
    stretch = xp.where(faint, xp.minimum(usual / lengths, _UNEVEN), 1)
    shorter = xp.maximum(xp.sqrt(typical / effects), _UNEVEN**-1.5)
    stretch = xp.where((effects > _UNEVEN * typical) & (typical > 0), shorter, stretch)
    across = (least_rises > _ACROSS * noise) & (noise > 0)
    shorter = xp.maximum(xp.sqrt(_FELT * noise / least_rises), 1 / _UNEVEN)
    stretch = xp.where(across, xp.minimum(stretch, shorter), stretch)
    return xp.where(effects < 0, 1 / _UNEVEN, stretch)
