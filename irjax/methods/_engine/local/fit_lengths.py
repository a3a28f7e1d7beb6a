"""How far a fit moves each variable: its size, its kicks and its differences.

All follow from the variable's *effect*, the length of its row of the Jacobian times the move.
`error` is the length of the residuals' errors, and `magnitude` that of the terms which they sum.
"""

from jax import Array

from irjax.methods._engine.state import Depth, EngineState
from irjax.methods._engine.stencil import WIDEST
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import once

# A variable is collinear with others if they let it move this many times as far as it could alone.
_COLLINEAR = 30
# Residuals are straight along a variable if its two differences agree within this many errors.
# Its next may be so long that a bend hidden in those would reach the second share of its effect.
_STRAIGHT, _HIDDEN_BEND = 4, 0.01
# A move by its size has at most this many times the effect of all the terms together.
_OVERSIZED = 1000
# A variable is kicked this many times less if a move by its size outweighs all terms so many times.
_STEEP = 30


def sizes(state: EngineState, size: Array, magnitude: Array) -> Array:
    """A small intercept would hold steps to a stretch of its valley that shows no slope."""
    fit = state.local
    wanted = xp.minimum(xp.maximum(size, fit.straight), _OVERSIZED * magnitude / fit.norms)
    revised = (fit.straight > 0) & (wanted != size) & ~state.measures(Depth.SIZES)
    return xp.where(revised & (wanted > 0), wanted, state.sizes)


def kicks(state: EngineState, size: Array) -> Array:
    """Variables that stand in for each other are moved to equal effect.

    Otherwise one that is near 0, such as the intercept of a polynomial in dates, would hold the
    others to a stretch of their valley that is too short to show its slope.
    """
    norms = state.local.norms
    effect = norms * size
    # A rate that has fallen far below its start would be kicked up an exponential's wall.
    steep = (effect / _STEEP) ** 2 > state.local.terms**2 + state.value
    own = xp.where(steep, size / _STEEP, size)
    if state.curvature.rows.ndim == 1:
        return own
    collinear = state.curvature.reach() * norms > _COLLINEAR
    return xp.where(collinear, xp.max(xp.where(collinear, effect, 0)) / norms, own)


def differences(
    state: EngineState, size: Array, error: Array, magnitude: Array, central: Array
) -> Array:
    """In units of `size`. Each step balances the noise against the next term of the series.

    A linear variable has no such term. Long steps then tell it from others that nearly stand in
    for it, as the powers of a date do.
    """
    norms, unbent = state.local.norms, state.local.straight
    noise = xp.fmin(error / (norms * size), 1)
    noise = xp.maximum(noise, xp.epsilon(state.x) * xp.maximum(xp.abs(state.x) / size, 1))
    widths = xp.minimum(xp.where(central, noise ** (1 / 3), 2 * xp.sqrt(noise)), WIDEST)
    linear = _HIDDEN_BEND * unbent * (unbent * norms / error)
    linear = xp.fmin(linear, WIDEST * magnitude / norms)
    linear = xp.minimum(linear, xp.where(central, xp.inf, unbent))
    return once(xp.fmax(widths, linear / size))


def straight(steps: Array, norms: Array, squared_bends: Array, error: Array) -> Array:
    """Those of `steps` over which the residuals showed no bend, and 0 for the others."""
    rounded = xp.epsilon(steps) * norms * steps  # Of the stencil's own points.
    hidden = _STRAIGHT * (error + rounded)
    # On a plateau, too, no bend shows.
    has_effect = _HIDDEN_BEND * norms * steps > hidden
    return xp.where((squared_bends < hidden * hidden) & has_effect, steps, 0)
