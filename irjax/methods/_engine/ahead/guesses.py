"""With `workers`: the points that the engine is likely to ask for after its open request.

They follow from the state that the request leaves if all goes as the model predicts.
"""

from jax import Array

from irjax.methods._engine import entry, hessians, line_search, noise, survey, verdict
from irjax.methods._engine.design import Design
from irjax.methods._engine.state import SIDES, Depth, EngineState, Phase, length_of
from irjax.methods._protocol import Context
from irjax.methods._stepper import Guesses, Plan
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, possibly, select
from irjax_kernels.records import changed

# A step may be the last up to this many times `tol`, since Newton's steps shrink fast.
_MAY_BE_LAST = 300
# A bracket that was evaluated ahead serves if its length is within these factors. A longer one
# would climb to where the bend of a valley passes for curvature.
_BRACKET = 0.9, 1.2
_ON_A_LINE = noise.POINTS
# A step of the first share is evaluated ahead. It serves a search that backs off to the second or
# more, since it then still has over half the gain.
_RETREAT, _LEAST_RETREAT = 0.33, 0.2


def room(n: int, turns: int, workers: int) -> int:
    """The most points that are worth evaluating at once, if a survey has up to so many `turns`."""
    return min(workers, 1 + _ON_A_LINE + n * turns)


def guess(
    state: EngineState, design: Design, context: Context, opens: Array, plan: Plan
) -> tuple[EngineState, Guesses]:
    """If the iteration `opens` a level at `context.x`, what follows that point."""
    now = masked(opens, lambda s: _on_new_level(s, context), state)
    point = line_search.next_point(now, context)
    there = _after(now, point, design, context)
    multiples, on_line = _along_line(now, there, point, opens, design, context)
    begun = now.at(Phase.SURVEY) & ~opens
    # If a further trial fails, x stays where the last wave has put a stencil.
    keeps = begun | (now.at(Phase.SEARCH) & (now.taken > 0))
    widths, around = _around(there, begun, keeps, design, context, plan)
    assert state.planned is not None
    planned = state.planned._replace(multiples=multiples)
    # A survey keeps its widths from turn to turn.
    planned = select(begun, planned, planned._replace(widths=widths))
    parts = [on_line, around]
    if _has_room_to_back_off(design):
        parts += _after_failure(now._replace(planned=planned), design, context, plan)
    return state._replace(planned=planned), _joined(parts)


def with_planned_bracket(state: EngineState) -> EngineState:
    if state.planned is None:
        return state
    planned = xp.look_up(state.planned.multiples, state.tries)
    similar = (planned > _BRACKET[0] * state.multiple) & (planned < _BRACKET[1] * state.multiple)
    similar &= state.at(Phase.BRACKET)
    return state._replace(multiple=xp.where(similar, planned, state.multiple))


def with_planned_retreat(state: EngineState, design: Design, context: Context) -> EngineState:
    if not _has_room_to_back_off(design):
        return state
    similar = state.at(Phase.SEARCH) & (state.tries == 1) & (state.taken == 0)
    similar &= (state.multiple >= _LEAST_RETREAT) & _may_fail(state, design, context)
    return state._replace(multiple=xp.where(similar, _RETREAT, state.multiple))


def _on_new_level(state: EngineState, context: Context) -> EngineState:
    begun = entry.on_new_level(state, changed(context, value=state.value))
    if state.entry is None:
        return begun
    # A leap that continues the last level's move gains in proportion to its square.
    leap, move = begun.line.direction, begun.x - state.entry
    gain = xp.maximum(state.gain, state.home_value - state.value)
    gain *= (length_of(leap, context.size) / length_of(move, context.size)) ** 2
    return begun._replace(expected=xp.where(begun.at(Phase.LEAP), gain, begun.expected))


def _after(state: EngineState, point: Array, design: Design, context: Context) -> EngineState:
    """At the survey that is under way, or that follows if x moves to `point`."""
    searching, promise = state.at(Phase.SEARCH), state.line.promise
    depth = xp.where(searching | state.leaping & state.at(Phase.LEAP), Depth.FORWARD, state.depth)
    depth = xp.where(state.at(Phase.KICK), Depth.SIZES, depth)
    depth = xp.where(state.at(Phase.BRACKET, Phase.CHECK), Depth.NOTHING, depth)
    gain = xp.where(searching, promise * state.multiple * (2 - state.multiple), 0)
    gain = xp.where(gain > 0, gain, 0)
    moved = state._replace(
        x=xp.where(state.at(Phase.SEARCH, Phase.LEAP, Phase.KICK), point, state.x),
        value=state.value - gain,
        expected=xp.where(gain > 0, gain, state.expected),
        gain=state.gain + gain,
        fall=state.fall + gain,
    )
    if state.centre is not None:
        moved = moved._replace(centre=xp.where(xp.isnan(state.centre), state.value, state.centre))
    return select(state.at(Phase.SURVEY), state, moved.surveying(depth))


def _along_line(
    now: EngineState,
    there: EngineState,
    point: Array,
    opens: Array,
    design: Design,
    context: Context,
) -> tuple[Array, Guesses]:
    """Single points, and the multiples of the brackets among them."""
    assert now.planned is not None
    points, wanted = [point] * _ON_A_LINE, [xp.false] * _ON_A_LINE
    wanted[0], multiples = opens & now.at(Phase.LEAP), now.planned.multiples

    def put(place: int, state: EngineState, due: Array) -> None:
        points[place] = xp.where(due, line_search.next_point(state, context), points[place])
        wanted[place] |= due

    if possibly(now.at(Phase.PROBE)):
        for place in range(_ON_A_LINE):
            due = now.at(Phase.PROBE) & (now.tries < place)
            put(place, now._replace(tries=xp.int32(place)), due)
    if design.local.has_jac and possibly(now.at(Phase.CHECK)):
        longest = xp.where(now.tries == 0, 1, now.multiple / 2)
        for place in range(_ON_A_LINE):
            put(place, now._replace(multiple=longest / 2**place), now.at(Phase.CHECK))
    here = now.sized(context)
    closing = now.at(Phase.SEARCH) & context.full_precision & (now.kicks == 0)
    closing &= length_of(point - now.x, here.size) <= _MAY_BE_LAST * context.tol
    if design.brackets and possibly(closing | now.at(Phase.BRACKET)):
        state, lengths = there, []
        # A borrowed Hessian needs one side.
        borrowed = (now.source != context.level) & design.pairs
        for side in range(SIDES):
            due = closing | (now.at(Phase.BRACKET) & (now.tries < side))
            due &= ~borrowed | (side == 0)
            begun = verdict.bracket(state, xp.int32(side), design, there.sized(context))
            state = select(now.at(Phase.BRACKET) & (now.tries == side), now, begun)
            lengths.append(
                xp.where(due, state.multiple, xp.where(side == now.tries, now.multiple, 0))
            )
            put(side, state, due)
        multiples = xp.stack(lengths)
    return multiples, Guesses(xp.stack(points), xp.stack(wanted))


def _around(
    state: EngineState, begun: Array, keeps: Array, design: Design, context: Context, plan: Plan
) -> tuple[Array, Guesses]:
    """The turns of a survey, but for the one that has `begun`; and its widths.

    If it `keeps` them, those that were planned before stand in for similar ones.
    """
    assert state.planned is not None
    n, here = design.n, state.sized(context)
    if not design.guesses_surveys:
        return state.planned.widths, Guesses(state.x[None], xp.zeros(1, bool))
    afresh = state._replace(planned=state.planned._replace(widths=0 * state.x))
    made = survey.stencil(select(keeps, state, afresh), design, here)
    turns, first = survey.turns(state, design, here), state.turn + begun.astype(xp.int32)
    usable = plan.derivative | ~design.local.wants_derivative(state, here)
    parts = []
    for later in range(min(len(state.rises), design.workers // n + 2)):
        turn = first + later
        wanted = (made.ahead != 0) & (turn < turns) & usable
        wanted &= xp.where(turn > 1, xp.roll(made.ahead != 0, 1 - turn), xp.true)
        # With n even, the last turn holds each pair twice.
        wanted &= (2 * (turn - 1) != n) | (xp.arange(n) < n // 2)
        parts.append(Guesses(survey.points(state._replace(turn=turn), made, design, here), wanted))
    return made.ahead, _joined(parts)


def _has_room_to_back_off(design: Design) -> bool:
    straight = not (design.is_general or design.local.has_rows)
    return straight and 2 * (design.n + 1) <= design.workers


def _may_fail(state: EngineState, design: Design, context: Context) -> Array:
    """A step by a fresh Hessian rarely does, and a wider wave would wait longer for its slowest."""
    return design.has_free_gradients(state, context) & (state.drift > hessians.STALE)


def _after_failure(now: EngineState, design: Design, context: Context, plan: Plan) -> list[Guesses]:
    """A shorter step than the first of a search, and the survey there."""
    due = now.at(Phase.SEARCH) & (now.tries == 0) & _may_fail(now, design, context)
    if not possibly(due):
        return []
    shorter = now._replace(multiple=xp.full_like(now.multiple, _RETREAT))
    point = line_search.next_point(shorter, context)
    there = _after(shorter, point, design, context)
    around = _around(there, xp.false, xp.true, design, context, plan)[1]
    return [Guesses(point[None], due[None]), around._replace(wanted=around.wanted & due)]


def _joined(parts: list[Guesses]) -> Guesses:
    return Guesses(*(xp.concatenate(list(each)) for each in zip(*parts, strict=True)))
