"""Is this a minimum? A short step also occurs on a saddle, in a valley, and on a plateau.

The cheap proof is a positive Hessian from nearby, and a *bracket* that bears it out: a little way
off, in the direction in which it is weakest, f must rise as predicted. Failing that, x is *kicked*
and must descend to the same point, or to the same value. From beside a saddle it falls lower, and
in a valley it reaches the floor at another height.
"""

import numpy as np
from jax import Array

from irjax._status import Cause
from irjax.methods._engine.curvature.signed import feasible_kick
from irjax.methods._engine.design import Design
from irjax.methods._engine.line_search import CLEAR
from irjax.methods._engine.noise import noise_on_floor
from irjax.methods._engine.sizing import mute_share
from irjax.methods._engine.state import (
    Depth,
    EngineState,
    Event,
    Outcome,
    Phase,
    Trial,
    length_of,
    quietly,
    turned_inwards,
)
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, select, when
from irjax_kernels.linalg import dot
from irjax_kernels.stencil import room_along

# A Hessian vouches within this distance; further if it is from a cheaper level, since the run has
# then come by way of that level's minimum.
_NEAR, _NEAR_IF_BORROWED = 0.05, 0.5
# None does in noise above this share of f, unless f is all noise. A bracket would have to climb a
# hundredth of f, and that high up the bend of a valley passes for curvature.
_COARSE = 1e-4
# A bracket is at least this many times `tol` long, and rises this many times the noise.
_TOLERANCES, _ABOVE_NOISE = 10, 100
# Where searches have failed, f may curve only at tiny kinks. It is then longer by the first factor,
# up to the second length, beyond which the bend of a valley would pass for curvature.
_OVER_KINKS, _MOST_OVER_KINKS = 10, 1e-3
# The factor by which its rise may differ from the predicted one, and its greatest length.
_AGREEMENT, _LONGEST = 2, 0.25
# Its last side is this many times as long as the others.
_OTHER_SCALE = 30
# The length of a kick: after a Hessian has raised doubt, and otherwise. The last is ten times
# shorter, in case the others changed basin.
_KICK_IN_DOUBT, _KICK, _LONGEST_KICK, MOST_KICKS = 0.05, 0.01, 0.1, 3
# A kicked point is home within `_TOLERANCES`, but never from further than this.
_HOME = 3e-4
# Two values differ beyond this many times the noise.
_SCATTER = 10
# f has vanished below this many times what moving x by one float does to it.
_VANISHED, _VANISHED_AT_HOME = 30, 3
# Of a rounding error, in squared spacings of the floats.
_MEAN_SQUARE = 1 / 12
# The axes beside home may show this many times the slip that the model there did, and no more.
# A fit sees its residuals' terms, and so knows better.
_DOUBTED_SLIP, _DOUBTED_IN_FIT = 100, 3
# Noise is harmless below this share of f, or of its fall.
HARMLESS = 1e-5
# In place of `MUTE`, once Hessians have shown that a variable keeps losing its effect.
_MUTE_IN_DOUBT = 0.01
_GOLDEN_ANGLE = 2.4


def is_vouched_for(state: EngineState, context: Context) -> Array:
    borrowed = (state.source != context.level) & (state.drift <= _NEAR_IF_BORROWED)
    height = xp.abs(state.value)
    coarse = (state.noise > _COARSE * height) & (CLEAR * noise_on_floor(state) < height)
    return (borrowed | (state.drift <= _NEAR)) & ~coarse


def is_clearly_lower(decrease: Array, noise: Array) -> Array:
    return decrease > _SCATTER * noise


def bracket(state: EngineState, side: Array, design: Design, context: Context) -> EngineState:
    """Onwards along the weakest direction, where a shelf would fall away; back; and along all.

    A kink or a curved valley passes for a parabola on one scale, so the last is on another.
    """
    x, size, weakest = state.x, context.size, side < 2
    noise = design.local.noise_for_bracket(state)
    unit = state.curvature.unit_step(weakest, x, context)
    length = length_of(unit, size)
    onwards = dot(unit / size, (x - state.origin) / size) >= 0
    unit = xp.where(onwards == (side == 1), -unit, unit)
    wider = xp.maximum((_OTHER_SCALE * state.multiple) ** 2, _ABOVE_NOISE * state.expected)
    span = xp.sqrt(xp.where(weakest, 2 * _ABOVE_NOISE * noise, wider)) * length
    shortest = _TOLERANCES * context.tol
    over_kinks = xp.clip(_MOST_OVER_KINKS, shortest, _OVER_KINKS * shortest)
    shortest = xp.where(state.kinked | (state.noise > 0), over_kinks, shortest)
    multiple = xp.clip(span, shortest, _LONGEST) / length
    if context.bounded:
        room = room_along(xp.stack([unit, -unit]), x - context.lower, context.upper - x)
        turned = (room[0] < multiple) & (room[1] > room[0])
        unit, multiple = xp.where(turned, -unit, unit), xp.minimum(multiple, xp.max(room))
    if context.bounded or design.limits is not None:
        # In a corner there is nothing to bracket.
        unit, multiple = (xp.where(length > 0, part, 0) for part in (unit, multiple))
    return state.along(Phase.BRACKET, unit, multiple)._replace(tries=side)


def take_bracket(state: EngineState, trial: Trial, design: Design, context: Context) -> Outcome:
    predicted, rise = state.multiple**2 / 2, -trial.decrease
    holds = (rise > predicted / _AGREEMENT) & (rise < predicted * design.local.most_curvature)
    holds &= predicted > _SCATTER * design.local.noise(state)
    if design.local.most_curvature > _AGREEMENT:
        # So wide a margin could hide a slope, which makes the two sides differ.
        other = -state.decrease
        holds &= (state.tries != 1) | ((_AGREEMENT * rise > other) & (rise < _AGREEMENT * other))
        state = state._replace(decrease=trial.decrease)
    if context.bounded or design.limits is not None:
        holds |= xp.all(state.line.direction == 0)
    # A borrowed Hessian has been tried by the steps since, and one from this very point has not.
    last = (state.tries == 2) | ((state.source != context.level) & design.pairs)
    event = xp.where(holds, xp.where(last, Event.BRACKETED, Event.SIDE_HOLDS), Event.END)
    return choose(
        trial.accepted,
        lambda: quietly(state.after_jump(trial.decrease).surveying(Depth.FORWARD)),
        lambda: (state._replace(drift=xp.where(holds, state.drift, xp.inf)), event),
    )


def slack(state: EngineState, noise: Array, design: Design, context: Context) -> Array:
    """Values this close are the same. Noise must not be what makes them so, unless it is slight."""
    height = xp.abs(state.value)
    if design.limits is not None:
        height = xp.maximum(height, design.limits.height_of_penalty(state))
    scatter = xp.minimum(CLEAR * noise, HARMLESS * height)
    return xp.maximum(scatter, _SCATTER * context.tol**2 * state.unit)


def is_beaten(state: EngineState, noise: Array, design: Design, context: Context) -> Array:
    """The run returns its lowest point, so a verdict on another one is of no use."""
    if context.best is None:
        return xp.false
    x, value = context.best
    far = length_of(x - state.x, context.size) > _TOLERANCES * context.tol
    margin = xp.maximum(_SCATTER * noise, slack(state, noise, design, context))
    # Far up a wall the noise can overflow, and would then excuse any height.
    margin = xp.where(xp.isfinite(noise), margin, _SCATTER * xp.abs(value))
    return far & (state.value - value > margin)


def kick(
    state: EngineState,
    way: Array,
    revives: Array,
    beaten: Array,
    noise: Array,
    design: Design,
    context: Context,
) -> EngineState:
    """Go the `way` off a plateau, to the point that has `beaten` x, or else on with the tests."""
    first, home = state.kicks == 0, xp.where(state.kicks == 0, state.x, state.home)
    doubt = _DOUBTED_IN_FIT if design.local.always_curved else _DOUBTED_SLIP
    leaving = state._replace(
        home_value=state.value,
        slack=slack(state, noise, design, context),
        grain=doubt * design.local.rounding(state),
    )
    # The way is from x, which a test may have carried far along the plateau.
    step = xp.where(revives, way + (state.x - home), _test(home, state, design, context))
    if context.best is not None:
        step = xp.where(beaten, context.best[0] - home, step)
    if design.constrained:
        here = context._at(home, context.size)
        step = when(context.active, lambda step: feasible_kick(step, here), step)
    state = select(first, leaving, state)
    if design.limits is not None:
        state = state._replace(local=design.limits.before_kick(state, home, context))
    state = state._replace(
        x=home,
        value=state.home_value,
        home=home,
        kicks=xp.where(revives, 1, state.kicks + 1),
        revived=revives | (state.revived & ~first),
        flat=xp.where(first, revives, state.flat & ~revives),
    )
    return state.along(Phase.KICK, step, 1)


def _test(home: Array, state: EngineState, design: Design, context: Context) -> Array:
    """The first goes on the way that the run came, and so across a shelf that has stopped it."""
    # A share of every direction, in no simple ratio, and another for each kick.
    turns = np.cos(_GOLDEN_ANGLE * np.outer(np.arange(1, MOST_KICKS + 1), np.arange(design.n) + 1))
    turn = xp.take(xp.asarray(turns, home.dtype), state.tests)
    side = xp.sign(xp.where(home == state.origin, turn, home - state.origin))
    length = _KICK_IN_DOUBT if design.has_hessians else _KICK
    length = xp.clip(3 * _TOLERANCES * context.tol, length, _LONGEST_KICK)
    length *= xp.look_up(xp.asarray(np.array([1, -1, 0.1]), home.dtype), state.tests)
    size = design.local.size_for_kick(state, context)
    return turned_inwards(length * side * (0.3 + 0.7 * xp.abs(turn)) * size, home, context)


def take_kick(state: EngineState, trial: Trial, design: Design, context: Context) -> Outcome:
    def land() -> Outcome:
        landed = state.after_jump(trial.decrease).surveying(Depth.SIZES)
        # On a plateau a variable's size has grown, and would carry it straight back.
        afresh = (state.kicks > 0) & (state.tests == 0)
        return quietly(landed._replace(sizes=xp.where(afresh, 0, state.sizes)))

    def stay() -> Outcome:
        lost = state.kicks > 0
        stayed = state.surveying(Depth.CENTRAL)._replace(complete=state.complete & ~lost)
        return stayed, xp.where(lost, Event.END, Event.NONE)

    return choose(trial.accepted, land, stay)


def is_home(state: EngineState, context: Context) -> Array:
    distance = length_of(state.x - state.home, context.size)
    return distance <= xp.minimum(_TOLERANCES * context.tol, _HOME)


def is_level_with_home(state: EngineState) -> Array:
    """Along a line of exact solutions f is all rounding, so no two values are the same."""
    # At an exact 0 the model has had only rounding to learn from, and may have lost its stiffness.
    most = _VANISHED * xp.maximum(state.grain, xp.where(state.home_value == 0, state.slip, 0))
    # A valley's floor can lie within a few roundings, but not also that far below the start.
    least = _VANISHED * xp.epsilon(most) ** 2 * state.fall
    least = xp.clip(least, _MEAN_SQUARE * state.grain, _VANISHED_AT_HOME * state.grain)
    vanished = xp.abs(state.home_value) <= least
    vanished &= xp.abs(state.value) <= most
    return vanished | (xp.abs(state.value - state.home_value) <= state.slack)


def is_noise_harmless(state: EngineState, rounding: Array) -> Array:
    scale = xp.maximum(xp.abs(state.value), state.fall)
    return state.noise <= xp.maximum(HARMLESS * scale, _SCATTER * rounding)


def way_off_plateau(
    state: EngineState, in_doubt: Array, design: Design, context: Context
) -> tuple[Array, Array]:
    """The way back to the start, and whether a variable has run off to where it has no effect.

    A few samples can ask for a variance of zero, and drive its logarithm to where it has no effect
    on any level. A direction that never had an effect is told apart: the run has not gone along it.
    """
    size, way = context.size, state.origin - state.x
    if not design.revives:
        return way, xp.false
    slight = xp.where(in_doubt, _MUTE_IN_DOUBT * state.unit, mute_share(design) * state.unit)
    mute = 2 * slight * (state.curvature.reach() / size) ** 2 > 1
    if context.bounded:
        # One that a bound holds needs no curvature.
        mute &= in_doubt | ((state.x > context.lower) & (state.x < context.upper))
    run = xp.where(mute & (xp.abs(way) > size / 2), way, 0)
    # The others have made up for it, and would hold it there. But to take them back as well would
    # only repeat the run, if that began on this level.
    return xp.where(context.level > 0, way, run), state.curvature.is_weak_along(run, size)


def likely_cause(state: EngineState) -> Array:
    """Noise can stop only a step that promised little more than it. A kink stops any."""
    noisy = state.noise > HARMLESS * xp.maximum(xp.abs(state.value), state.fall)
    # Where f has fallen nearly to its rounding, searches fail on a valley's floor as well.
    coarse = xp.maximum(state.noise, state.slip) > HARMLESS * xp.abs(state.value)
    kinked = (state.failures > 0) & ~(coarse & (state.dead_ends > 1))
    cause = xp.where(noisy, Cause.NOISE, xp.where(kinked, Cause.KINK, Cause.VALLEY))
    cause = xp.where(state.flat & (state.kicks > 0), Cause.PLATEAU, cause)
    return xp.where(state.complete, cause, Cause.FAILURES)
