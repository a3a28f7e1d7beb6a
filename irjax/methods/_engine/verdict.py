"""Is this a minimum? A short step also occurs on a saddle, in a valley, and on a plateau.

The cheap proof is a positive Hessian from nearby, and a *bracket* that bears it out: a little way
off, in the direction in which it is weakest, f must rise as predicted. Failing that, x is *kicked*
and must descend to the same point, or to the same value. From beside a saddle it falls lower, and
in a valley it reaches the floor at another height.
"""

import numpy as np
from jax import Array

from irjax._status import Cause
from irjax.methods._engine.signed import feasible_kick
from irjax.methods._engine.state import EngineState, Line, Phase, length_of, turned_inwards
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import when
from irjax_kernels.stencil import room_along

# A Hessian vouches within this relative distance; further if it is from a cheaper level, since the
# run has then come by way of that level's minimum.
_NEAR, _NEAR_IF_BORROWED = 0.05, 0.5
# A bracket is at least this many times `tol` long, and rises this many times the noise.
_TOLERANCES, _ABOVE_NOISE, _LONGEST = 10, 100, 0.25
# The factor by which its rise may differ from the predicted one.
_AGREEMENT = 2
# The relative length of a kick: after a Hessian has raised doubt, and otherwise. The last is ten
# times shorter, in case the others changed basin.
_KICK_IN_DOUBT, _KICK, MOST_KICKS = 0.05, 0.01, 3
# Two descents to one minimum end within this many times the noise.
_SCATTER = 10
# Noise is harmless below this share of f, or of its fall.
_HARMLESS = 1e-5
# Rounding is harmless below this share of f, or where f has vanished in it.
_COARSE = 0.02
# A variable has lost its effect if a move by its size changes f by less than this share.
_MUTE = 1e-4


def is_vouched_for(state: EngineState, context) -> Array:
    return state.drift <= xp.where(state.source == context.level, _NEAR, _NEAR_IF_BORROWED)


def bracket(state: EngineState, index: Array, noise: Array, context: Context) -> EngineState:
    """Onwards along the weakest direction, where a shelf would fall away; back; and along all.

    A kink or a curved valley passes for a parabola on one scale, so the last is on another.
    """
    x, size, weakest = state.x, state.size(context), index < 2
    unit = state.curvature.unit_step(weakest, x, size, context)
    length = length_of(unit, size)
    onwards = xp.sum(unit * (x - state.origin) / size / size) >= 0
    unit = xp.where(onwards == (index == 1), -unit, unit)
    least = xp.where(weakest, _ABOVE_NOISE * noise, _ABOVE_NOISE * xp.maximum(1e3 * noise, state.expected))
    multiple = xp.minimum(xp.maximum(xp.sqrt(2 * least), _TOLERANCES * context.tol / length), _LONGEST / length)
    if context.bounded:
        room = room_along(xp.stack([unit, -unit]), x - context.lower, context.upper - x)
        turned = (room[0] < multiple) & (room[1] > room[0])
        unit, multiple = xp.where(turned, -unit, unit), xp.minimum(multiple, xp.max(room))
    # In a corner there is nothing to bracket.
    movable = length > 0
    begun = state.along(Phase.BRACKET, xp.where(movable, unit, 0), xp.where(movable, multiple, 0))
    return begun._replace(tries=index)


def bears_out(state: EngineState, value: Array, noise: Array) -> Array:
    predicted, rise = state.multiple**2 / 2, value - state.value
    agrees = (rise > predicted / _AGREEMENT) & (rise < predicted * _AGREEMENT)
    return (agrees & (predicted > _ABOVE_NOISE / 10 * noise)) | xp.all(state.line.direction == 0)


def slack(state: EngineState, noise: Array, context: Context) -> Array:
    """Values this close are the same. Noise must not be what makes them so, unless it is slight."""
    height, scatter = xp.abs(state.value), _SCATTER * noise
    scatter = xp.where(height <= _SCATTER * scatter, _SCATTER * scatter, xp.minimum(scatter, _HARMLESS * height))
    return xp.maximum(scatter, _SCATTER * context.tol**2 * state.unit)


def is_beaten(state: EngineState, noise: Array, context: Context) -> Array:
    """The run returns its lowest point, so a verdict on another one is of no use."""
    if context.best is None:
        return xp.false
    x, value = context.best
    far = length_of(x - state.x, state.size(context)) > _TOLERANCES * context.tol
    return far & (state.value - value > xp.maximum(_SCATTER * noise, slack(state, noise, context)))


def kick(state: EngineState, doubt: bool, noise: Array, context: Context) -> EngineState:
    """The first goes on the way that the run came, and so across a shelf that has stopped it."""
    first = state.kicks == 0
    home = xp.where(first, state.x, state.home)
    state = state._replace(
        x=home,
        value=xp.where(first, state.value, state.home_value),
        home=home,
        home_value=xp.where(first, state.value, state.home_value),
        slack=xp.where(first, slack(state, noise, context), state.slack),
    )
    # A share of every direction, in no simple ratio, and another for each kick.
    turn = xp.cos(xp.asarray(2.4 * np.arange(1, len(home) + 1), home.dtype) * (1 + state.kicks.astype(home.dtype)))
    side = xp.sign(xp.where(home == state.origin, turn, home - state.origin))
    length = xp.maximum(_KICK_IN_DOUBT if doubt else _KICK, 30 * context.tol)
    length = xp.minimum(length, 0.1) * xp.where(state.kicks == 1, -1, xp.where(first, 1, 0.1 + 0 * length))
    step = turned_inwards(length * side * (0.3 + 0.7 * xp.abs(turn)) * state.size(context), home, context)
    if context.best is not None:
        step = xp.where(first & is_beaten(state, noise, context), context.best[0] - home, step)
    if context.constraints is not None:
        here = context._at(home, state.size(context))
        step = when(context.active, lambda step: feasible_kick(step, here), step)
    return state.along(Phase.KICK, step, 1)._replace(kicks=state.kicks + 1)


def is_home(state: EngineState, context: Context) -> Array:
    return length_of(state.x - state.home, state.size(context)) <= xp.minimum(_TOLERANCES * context.tol, 3e-4)


def is_level_with_home(state: EngineState) -> Array:
    return xp.abs(state.value - state.home_value) <= state.slack


def is_noise_harmless(state: EngineState, rounding: Array) -> Array:
    height = xp.abs(state.value)
    slight = state.noise <= xp.maximum(_HARMLESS * xp.maximum(height, state.fall), _SCATTER * rounding)
    return slight


def revival(state: EngineState, context: Context) -> Array:
    """The way back for variables that have lost their effect on a cheaper level.

    A few samples can ask for a variance of zero, and drive its logarithm to where it has no effect
    on any level.
    """
    size, way = state.size(context), state.origin - state.x
    mute = state.curvature.reach() * xp.sqrt(2 * _MUTE * state.unit) > size
    return xp.where(mute & (xp.abs(way) > size / 2), way, 0)


def likely_cause(state: EngineState) -> Array:
    """Noise can stop only a step that promised little more than it. A kink stops any."""
    noisy = state.noise > _HARMLESS * xp.maximum(xp.abs(state.value), state.fall)
    cause = xp.where(noisy, Cause.NOISE, xp.where(state.failures > 0, Cause.KINK, Cause.VALLEY))
    return xp.where(state.complete, cause, Cause.FAILURES)
