"""The search for a step. x moves to each lower point, and the next trial goes on from it."""

from jax import Array

from irjax.methods._engine import kinks
from irjax.methods._engine.design import Design
from irjax.methods._engine.noise import offset
from irjax.methods._engine.state import Depth, EngineState, Line, Phase, Trial, length_of
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, once, select
from irjax_kernels.stencil import room_along

# The usual safeguards of backtracking by interpolation, and of lengthening a step.
_BACKTRACK, _REFINE = (0.1, 0.5), (0.3, 4)
# A decrease is hidden below the first multiple of the noise, and clear from the second.
HIDDEN, CLEAR = 2, 30
# After the first number of trials only a wall is backed away from, and after the second nothing.
_PATIENCE, _MOST_TRIES = 3, 12
# A trial has met a wall if it rises this many times as far as it should have fallen.
_WALL = 10
# A step is taken back towards a wall only by this share of its length or more.
_WORTH_LENGTHENING = 0.5
# Two failed trials show a kink if the second bends this many times as sharply as the first, and if
# there is a lower point beyond this share of the second.
_SHARPER, _LEAST_SHARE = 2, 1e-3
# The next trial lies past the kink by this share of the way back up to f(x), and patience grows.
# So it does with limits, each of which is a kink of the penalised value.
_PAST, _PATIENCE_AT_KINK = 0.25, 5
# A change of f is negligible below the first multiple of `tol` squared, and at most below the
# second, relative to its scale.
_NEGLIGIBLE, _MOST_NEGLIGIBLE = 100, 1e-6
# Among many variables BFGS often falls short, and much may be left after a slight step.
_NEGLIGIBLE_AMONG_MANY = 0.01


def begin(state: EngineState, line: Line, design: Design, context: Context) -> EngineState:
    """Try the model's step, unless it is too slight to tell anything."""
    promise = xp.where(xp.isfinite(line.promise), line.promise, 0)
    length = length_of(line.direction, context.size)
    worth = (promise > HIDDEN * design.local.noise(state)) & (length > xp.epsilon(promise))
    # A search is judged by what its first trial promised.
    promise = xp.where(state.tries == 0, promise, state.line.promise)
    return state._replace(
        phase=xp.int32(Phase.SEARCH),
        line=line._replace(promise=promise),
        local=design.local.proposed(state, length, context),
        multiple=xp.where(worth, xp.ones_like(promise), 0),
        taken=xp.zeros_like(promise),
        decrease=xp.zeros_like(promise),
    )


def next_point(state: EngineState, context: Context) -> Array:
    """The one that any phase but a survey asks for."""
    multiple = state.multiple * xp.where(state.at(Phase.PROBE), offset(state), 1)
    point = state.x + multiple * state.line.direction
    point = xp.where(xp.isfinite(point), point, state.x)
    if not context.bounded:
        return point
    # A step to a bound ends on it, whatever the rounding.
    slip = 4 * xp.epsilon(point) * (xp.abs(state.x) + xp.abs(point))
    slip = xp.where(point == state.x, 0, slip)
    point = xp.where(point - context.lower <= slip, context.lower, point)
    return xp.where(context.upper - point <= slip, context.upper, point)


def negligible(
    state: EngineState, design: Design, context: Context, excuse: Array | int = 1
) -> Array:
    """Where a step that promises no more than this falls short, it has met noise or tiny kinks."""
    multiple = _NEGLIGIBLE_AMONG_MANY if design.ends_by_bfgs else _NEGLIGIBLE
    return xp.minimum(excuse * multiple * context.tol**2, _MOST_NEGLIGIBLE) * state.unit


def take_trial(
    state: EngineState, trial: Trial, design: Design, context: Context
) -> tuple[EngineState, Array]:
    """Also says whether the search is over."""
    local, (direction, linear, promise) = design.local, state.line
    noise, length = local.noise(state), length_of(direction, context.size)
    reach, fall = state.taken + state.multiple, state.decrease + trial.decrease
    # The parabola through the trial has its minimum at `ideal` times its reach.
    bend = 2 * (reach * linear - fall)
    ideal = xp.where(bend > 0, reach * linear / bend, xp.inf)
    counted = state._replace(tries=state.tries + 1)
    straight = design.searches_straight

    def advance() -> tuple[EngineState, Array]:
        moved = counted._replace(taken=reach, decrease=fall)
        if not straight:
            return moved, xp.true
        factor = xp.minimum(xp.clip(ideal, *_REFINE), 1 + 1 / (reach * length))
        if context.bounded:
            room = room_along(direction[None], state.x - context.lower, context.upper - state.x)
            factor = xp.minimum(factor, 1 + room[0] / reach)
        # A wall says nothing of how near it is, so the step that backed off may be far too short.
        walled = (reach < 1) & (state.missed_by > _WALL * state.missed * linear)
        further = (factor - 1) * reach
        further = xp.where(walled, xp.minimum(further, (state.missed - reach) / 2), further)
        walled &= further > _WORTH_LENGTHENING * reach
        # A further trial must promise more than an evaluation gains as part of a new gradient.
        more = factor * (reach * linear - factor * bend / 2) - fall
        pays = more * design.prices(state, context)[0] > fall
        again = (
            pays & (fall > CLEAR * noise) & ((reach >= 1) | walled) & (state.tries < _MOST_TRIES)
        )
        return moved._replace(multiple=further), ~again

    def retreat() -> tuple[EngineState, Array]:
        known = xp.isfinite(trial.value)
        factor = xp.where(known, xp.clip(ideal, *_BACKTRACK), 2 * _BACKTRACK[0])
        patience, failed = (
            xp.int32(_PATIENCE if design.limits is None else _PATIENCE_AT_KINK),
            counted,
        )
        if straight:
            share, kink = _past_kink(state, -fall, noise)
            factor = xp.where(kink, share, factor)
            patience = xp.where(kink | kinks.are_near(state), _PATIENCE_AT_KINK, patience)
            failed = _after_miss(counted, -fall, kink)
        patience = xp.where(-fall > _WALL * reach * linear, _MOST_TRIES, patience)
        if local.bends_steps:
            # A miss that noise can explain shows no bend, and would only spoil the Jacobian.
            patience = xp.where(bend > 2 * CLEAR * noise, patience, 0)
        again = (state.taken == 0) & (state.multiple != 0) & (counted.tries < patience)
        again &= (factor * reach * linear > HIDDEN * noise) & (
            promise > negligible(state, design, context)
        )
        again &= ~local.is_stale(state, context)
        if straight:
            return failed._replace(multiple=factor * reach), ~again
        # The model proposes again. One that has learnt from the failure may first try as far.
        radius = length * xp.where(local.is_bent(state), 1, factor)
        asked = state.surveying(Depth.NOTHING)._replace(tries=counted.tries, radius=radius)
        return select(again, asked, counted), ~again

    following, over = choose(trial.accepted, advance, retreat)
    return following, once(over)


def _past_kink(state: EngineState, rise: Array, noise: Array) -> tuple[Array, Array]:
    """The share of a failed trial that lands just past a kink, and whether it has met one.

    Parabolas stop short of a kink, time after time. Past it, BFGS learns of the other side, and the
    next step runs along it.
    """
    near, far, linear = state.multiple, state.missed, state.line.linear
    # Between the trials, f rises by `wall` on the far side and would fall by `slope` on this one.
    wall, slope = state.missed_by - rise, linear * (far - near)
    foot = 1 - rise * (far - near) / (wall * near)
    share = foot * (wall + _PAST * slope) / (wall + slope)
    bend, last_bend = (near * linear + rise) * far**2, (far * linear + state.missed_by) * near**2
    kink = (state.tries > 0) & (state.taken == 0) & (rise > CLEAR * noise) & (wall > 0)
    return share, kink & (bend > _SHARPER * last_bend) & (share > _LEAST_SHARE)


def _after_miss(state: EngineState, rise: Array, kink: Array) -> EngineState:
    """A Hessian would erase what BFGS knows of a kink, and a leap would lose it. So both wait."""
    return state._replace(
        missed=state.multiple,
        missed_by=rise,
        kinks=kinks.after_trial(state, kink),
        gradients=xp.where(kink, xp.minimum(state.gradients, 1), state.gradients),
        steps=xp.where(kink & ~state.leaping, 0, state.steps),
    )
