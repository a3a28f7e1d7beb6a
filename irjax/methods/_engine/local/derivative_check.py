"""Comparing a derivative with differences, since autodiff of a simulation misses its jumps.

A tiny difference would miss them too. So a long interval from x is halved until the slopes explain
the change of f. A smooth function soon agrees with Simpson's rule. At a kink the mean slope stays
between those at the ends. Only jumps or a wrong slope stay outside them, on scale after scale.
"""

from typing import NamedTuple

from jax import Array

from irjax.methods._engine.noise import oblique
from irjax.methods._engine.state import EngineState, Phase
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp

# A mismatch counts from this share of what the slopes do over the whole interval, and from this
# many roundings of float32, in which the objective may compute.
_SLIGHT, _ROUNDINGS = 3e-4, 4 * 2.0**-23
# A narrow bump can put a mean slope outside the others, but not on this many scales in a row.
_OFFENCES = 3
_MOST_HALVINGS = 10
# The jumps of an adaptive solver shrink as the level rises, so this many levels must find fault.
_STRIKES = 3
# Besides the cheapest, a level is checked if its price is below this.
_CHEAP = 0.005


class Check(NamedTuple):
    """Slopes are along the whole interval, and `far` is the end of the last half."""

    near_slope: Array
    far_rise: Array
    far_slope: Array
    offences: Array
    strikes: Array  # Levels in a row that have found fault.
    suspect: Array  # Whether the last check met an offence, so that the next level needs one too.
    done: Array  # On this level.
    failed: Array


def no_check(context: Context) -> Check:
    zero, none = xp.zeros_like(context.tol), xp.int32(0)
    return Check(zero, zero, zero, none, none, suspect=xp.false, done=xp.false, failed=xp.false)


def is_due(check: Check, stuck: Array, context: Context) -> Array:
    """A missing term shows best at a minimum, where the rest of the gradient has vanished."""
    cheap = (context.level == 0) | (xp.look_up(context.prices, context.level) < _CHEAP)
    return (cheap | stuck | check.suspect) & ~(check.done | check.failed)


def begin(state: EngineState, context: Context) -> EngineState:
    return state.along(Phase.CHECK, oblique(state, context), 0)


def take_point(
    state: EngineState, value: Array, slope: Array, context: Context
) -> tuple[EngineState, Array]:
    """Take x itself, the far end, and then each middle. Also says whether the check is over."""
    check = state.local.check
    length, rise, middle = state.multiple, value - state.value, state.tries > 1
    near = xp.where(state.tries == 0, slope, check.near_slope)
    slight = _SLIGHT * length * (xp.abs(near) + xp.abs(slope)) + 2 * _ROUNDINGS * xp.abs(value)
    excess = xp.abs(rise - length * (near + slope) / 2) - length * xp.abs(slope - near)
    offences = xp.where((excess > slight) & (state.tries > 0), check.offences + 1, 0)
    simpson = length * (near + 4 * slope + check.far_slope) / 3
    agrees = middle & (xp.abs(check.far_rise - simpson) <= 4 * slight) & (offences == 0)
    guilty = offences >= _OFFENCES
    tired = (state.tries > _MOST_HALVINGS) & (offences == 0)
    over = agrees | guilty | tired | ~xp.isfinite(rise + slope)
    suspect = (check.suspect & (state.tries > 0)) | (offences > 0)
    strikes = xp.where(guilty, check.strikes + 1, xp.where(over, 0, check.strikes))
    failed = guilty & ((strikes >= _STRIKES) | context.full_precision)
    check = Check(near, rise, slope, offences, strikes, suspect, done=over, failed=failed)
    following = state._replace(
        local=state.local._replace(check=check),
        multiple=xp.where(state.tries == 0, 1, length / 2),
        tries=state.tries + 1,
    )
    return following, over
