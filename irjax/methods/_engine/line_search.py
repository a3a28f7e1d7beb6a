"""The search for a step. x moves to each point that is lower, and the next trial goes on from it."""

from jax import Array

from irjax.methods._engine.state import Depth, EngineState, Line, Phase, length_of
from irjax.methods._engine.values import FromValues
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, select
from irjax_kernels.stencil import room_along

# The usual safeguards of backtracking by interpolation, and of lengthening a step.
_BACKTRACK, _REFINE = (0.1, 0.5), (0.3, 4)
# A decrease is hidden below the first multiple of the noise, and clear from the second.
HIDDEN, CLEAR = 2, 30
# A further trial must promise this many times what an evaluation gains in a new gradient.
_REFINEMENT_PRICE = 1.5
# After the first number of trials only a steep wall is backed away from, and after the second none.
_PATIENCE, _MOST_TRIES = 3, 12
# A change of f is negligible below this many times `tol` squared, relative to its scale.
_NEGLIGIBLE = 100


def begin(state: EngineState, line: Line, noise: Array, context: Context) -> EngineState:
    """Try the model's step, unless it is too slight to tell anything."""
    promise = line.linear - line.quadratic / 2
    promise = xp.where(xp.isfinite(promise), promise, 0)
    long = length_of(line.direction, state.size(context)) > xp.epsilon(promise)
    worth = (promise > HIDDEN * noise) & long
    return state._replace(
        phase=xp.int32(Phase.SEARCH),
        line=line,
        multiple=xp.where(worth, xp.ones_like(promise), 0),
        taken=xp.zeros_like(promise),
        decrease=xp.zeros_like(promise),
        promise=xp.where(state.tries == 0, promise, state.promise),
    )


def negligible(state: EngineState, context: Context) -> Array:
    """Where a step that promises no more than this falls short, it has met noise or tiny kinks."""
    return xp.minimum(_NEGLIGIBLE * context.tol**2, 1e-6) * state.unit


def take_trial(
    state: EngineState,
    point: Array,
    row: Array,
    local: FromValues,
    straight: bool,
    context: Context,
) -> tuple[EngineState, Array]:
    """Also says whether the search is over. Unless `straight`, each trial is the model's own."""
    (direction, linear, _), noise = state.line, local.noise(state, context)
    value, reach = local.value(row), state.taken + state.multiple
    lower, fall = value < state.value, state.decrease + (state.value - value)
    # The parabola through the trial.
    bend = 2 * (reach * linear - fall)
    ideal = xp.where(bend > 0, reach * linear / bend, xp.inf)
    counted = state._replace(tries=state.tries + 1)

    def advance() -> tuple[EngineState, Array]:
        moved = local.arrive(state, row, point - state.x, context)
        moved = moved._replace(x=point, value=value, taken=reach, decrease=fall, tries=counted.tries)
        if not straight:
            return moved, xp.true
        factor = xp.clip(ideal, *_REFINE)
        if context.bounded:
            room = room_along(direction[None], point - context.lower, context.upper - point)[0]
            factor = xp.minimum(factor, 1 + room / reach)
        more = factor * (reach * linear - factor * bend / 2) - fall
        pays = more * local.prices(state)[0] > _REFINEMENT_PRICE * fall
        again = pays & (fall > CLEAR * noise) & (reach >= 1) & (state.tries < _MOST_TRIES)
        return moved._replace(multiple=(factor - 1) * reach), ~again

    def retreat() -> tuple[EngineState, Array]:
        factor = xp.where(xp.isfinite(value), xp.clip(ideal, *_BACKTRACK), _BACKTRACK[0] * 2)
        wall = -fall > 10 * reach * linear
        again = (state.taken == 0) & (state.multiple != 0) & (factor * reach * linear > HIDDEN * noise)
        again &= (counted.tries < xp.where(wall, _MOST_TRIES, _PATIENCE))
        again &= (state.promise > negligible(state, context)) & ~local.is_stale(state, context)
        if straight:
            return counted._replace(multiple=factor * reach), ~again
        missed = local.miss(state, row, point - state.x, context)
        # A model that has learnt from the failure may first try as far again.
        learnt = (state.tries == 0) & xp.isfinite(value) & local.bends_steps
        radius = length_of(direction, state.size(context)) * xp.where(learnt, 1, factor)
        asked = missed.surveying(Depth.NOTHING)._replace(tries=counted.tries, radius=radius)
        return select(again, asked, counted), ~again

    return choose(lower, advance, retreat)
