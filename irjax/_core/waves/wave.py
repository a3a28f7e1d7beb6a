"""A wave: what the open query lacks, and then the method's guesses, up to the number of workers.

A driver evaluates a wave whenever one is due. It then evaluates what is still `unanswered` of the
query, which is usually nothing, and has the rest recalled.
"""

from typing import Any, NamedTuple

from jax import Array

from irjax._core import budget, records
from irjax._core.iteration import Answer, in_solver_units
from irjax._core.queries import Query, opens_level
from irjax._core.solve_state import State
from irjax._core.waves.memo import Memo, has_value
from irjax.methods._stepper import Guesses
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, possibly, select
from irjax_kernels.records import changed


class Wave(NamedTuple):
    query: Query  # The rows that the solver has asked for come first.
    asked: Array  # How many of those it has.
    covers: Array  # Whether they are all that the open query lacks.
    method_state: Any  # Which remembers what the guesses took for granted.


def may_be_due(state: State) -> Array:
    """Until a value is finite, the objective's limits and the unit of its residuals are unknown."""
    started = state.running & xp.isfinite(state.iterate.value)
    return started & state.can_guess & ~_memo(state).is_settled


def lacks(state: State, query: Query) -> Array:
    """The rows of `query` that no wave has answered."""
    return query.wanted & (query.plan.count > 0) & ~_memo(state).find(query.points, query.plan)[0]


def next_wave(state: State, query: Query, whole: bool) -> tuple[Wave, Array]:
    """Also says whether it is due. A `vmap` must be `whole`, if need be with repeats."""
    memo, room, lacking = _memo(state), state.settings.room(len(state.origin)), lacks(state, query)
    own, guesses = _guesses(state, query)
    new = guesses.wanted & ~memo.find(guesses.points, query.plan)[0]
    points, wanted = xp.concatenate([query.points, guesses.points]), xp.concatenate([lacking, new])
    order = xp.take(xp.argsort(~wanted), xp.arange(room))
    needed, count = xp.count(lacking), xp.minimum(xp.count(wanted), room)
    filled = xp.arange(room) < count
    points = xp.take(points, xp.where(filled, order, order[0]))
    plan = query.plan._replace(count=xp.int32(room) if whole else count)
    due = may_be_due(state) & (needed > 0) & (count > 1) & (needed <= len(memo.tags) - room)
    # Should the query not find its rows, it must still be able to pay for them.
    due &= budget.can_pay(state, plan._replace(count=plan.count + query.plan.count))
    wave = Query(plan, points, filled | whole)
    return Wave(wave, xp.minimum(needed, room), needed <= room, own), due


def take_wave(state: State, wave: Wave, rows: Array, served: Array) -> State:
    def take(state: State) -> State:
        query = wave.query
        state = budget.charge(state._replace(method_state=wave.method_state), query, None)
        # A guess that failed is forgotten, so that only a point that is asked for can raise.
        kept = query.wanted & (has_value(rows) | (xp.arange(len(rows)) < wave.asked))
        memo = _memo(state).with_wave(query.points, rows, kept, query.plan)
        state = state._replace(memo=memo._replace(is_settled=wave.covers))
        if state.settings.constraints is not None:  # A stencil need not meet them.
            return state
        return records.keep_best(state, query, in_solver_units(state, query, rows))

    return masked(served, take, state)


def go_without(state: State) -> State:
    """Note that no wave is due before the open query."""
    return state._replace(memo=_memo(state)._replace(is_settled=xp.true))


def unanswered(state: State, query: Query, whole: bool) -> Query:
    """What must still be evaluated of `query`. For a `vmap` that is all of it or nothing."""
    if state.memo is None:
        return query
    lacking = lacks(state, query)
    wanted = query.wanted & xp.any(lacking) if whole else lacking
    return Query(query.plan._replace(count=xp.count(wanted)), query.points, wanted)


def recall(
    state: State, query: Query, rest: Query, answer: Answer, served: Array
) -> tuple[State, Answer]:
    """The answer to all of `query`, from the `answer` to the `rest` of it."""
    if state.memo is None:
        return state, answer
    memo, values = state.memo, answer.values
    if possibly(rest.plan.count < query.plan.count):
        known, places = memo.find(query.points, query.plan)
        known &= ~rest.wanted
        known = known if values.ndim == 1 else known[:, None]
        values = xp.where(known, xp.take(memo.rows, places), values)
    answer = answer._replace(values=values, recalled=query.plan.count - rest.plan.count)
    return state._replace(memo=select(served, memo.after_query(), memo)), answer


def _guesses(state: State, query: Query) -> tuple[Any, Guesses]:
    """Beside a point of the iteration's own there are any only if the method will start there."""
    opens, plan = ~state.descending, query.plan
    context = state.context(state.descending | opens_level(state))
    x, level = select(opens, (query.points[0], plan.level), (context.x, context.level))
    context = changed(context, x=x, level=level, size=state.space.size(x))
    own, guesses = state.settings.stepper._guess(state.method_state, context, opens, plan)
    guesses = guesses._replace(wanted=guesses.wanted & context.active)
    return select(context.active, own, state.method_state), guesses


def _memo(state: State) -> Memo:
    assert state.memo is not None
    return state.memo
