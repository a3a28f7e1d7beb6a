"""One round for a batch of lanes, packed so that only the lanes that want something cost anything.

Arrays here have a leading axis of lanes. The lanes are sorted by what they ask for, and each run of
equal requests is cut into blocks of a few fixed widths.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irjax._compiled.error_bars import assess_if_due
from irjax._compiled.evaluator import Evaluator
from irjax._compiled.loop import Carry, keep_samples
from irjax._compiled.objective import TracedObjective
from irjax._core.iteration import Answer, take_step, take_survey
from irjax._core.queries import Query, next_plan, point_query, request_query, survey_query
from irjax._core.solve_state import State
from irjax._inputs.trees import take
from irjax_kernels.lanes import if_any

# The solver's own step is cheap, so it takes up to this many blocks of lanes at once.
BLOCKS_A_STEP = 16
# Tuned. A CPU gains nothing from a step of more lanes than the first number. Picking out those
# that are due takes a quarter longer to compile, which a batch up to the second would not repay.
_CPU_STEP, _CPU_WHOLE = 32, 128
_NARROWING = 16
_IDLE = jnp.iinfo(jnp.int32).max

Take = Callable[[Carry, Query, Answer, Any, Array], Carry]


class Replay(NamedTuple):
    """The values that a checkpoint holds for the requests of the `known` lanes."""

    known: Any
    values: Any


def per_lane(function: Callable[..., Any], *lanes: Any) -> Any:
    """`vmap`, except that a single lane runs the very operations of a solve."""
    if len(jax.tree.leaves(lanes)[0]) > 1:
        return jax.vmap(function)(*lanes)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*take(lanes, 0)))


def join(shared: TracedObjective, own: list[Any]) -> TracedObjective:
    """The objective of one lane, from the arrays that all share and its own."""
    pairs = zip(shared.arrays, own, strict=True)
    return shared._replace(arrays=[mine if a is None else a for a, mine in pairs])


class Round(NamedTuple):
    """What serves the lanes: their objective, the number of lanes in a block, and the device."""

    objective: TracedObjective
    own: list[Any]
    block: int
    on_cpu: bool

    def play(self, carry: Carry, waiting: Callable[[State], Array]) -> Carry:
        """One step of every `waiting` lane."""
        if not carry[0].settings.stepwise:
            return self._serve(carry, request_query, _take_step, waiting(carry[0]), None)[0]
        stepping, _ = _turns(carry[0], waiting(carry[0]))
        carry, _ = self._serve(carry, point_query, _take_step, stepping, None)
        _, surveying = _turns(carry[0], waiting(carry[0]))
        return self._serve(carry, survey_query, _take_survey, surveying, None)[0]

    def replay(self, carry: Carry, waiting: Array, replay: Replay) -> tuple[Carry, Array]:
        """One query of every `waiting` lane, as a checkpoint needs it. Also gives the values."""
        if not carry[0].settings.stepwise:
            return self._serve(carry, request_query, _take_step, waiting, replay)
        surveying = per_lane(next_plan, carry[0]).surveying
        first = replay._replace(values=replay.values[:, :1])
        carry, value = self._serve(carry, point_query, _take_step, waiting & ~surveying, first)
        carry, values = self._serve(carry, survey_query, _take_survey, waiting & surveying, replay)
        return carry, jnp.where(_by_lane(surveying, values), values, value)

    def _serve(
        self, carry: Carry, ask: Callable[..., Query], tell: Take, due: Array, replay: Replay | None
    ) -> tuple[Carry, Array]:
        state, cached = carry
        query = per_lane(lambda lane: ask(lane, next_plan(lane)), state)
        size, width = query.wanted.shape
        counts = (
            query.plan.count if replay is None else jnp.where(replay.known, 0, query.plan.count)
        )
        keys = jnp.where(counts > 0, query.plan.level * (width + 1) + counts, 0)
        keys, order = lax.sort_key_val(
            jnp.where(due, keys, _IDLE), jnp.arange(size, dtype=jnp.int32)
        )
        total = jnp.sum(due, dtype=jnp.int32)

        # Under `jit`, each width is traced once, though its shapes are needed before its loop.
        @jax.jit
        def evaluate(lanes: Array, key: Array) -> Any:
            def answer(space: Any, query: Query, cached: Any, own: list[Any]) -> Any:
                evaluator = Evaluator(join(self.objective, own), state.settings, space.layout.size)
                return evaluator.answer(space, query, cached, key // (width + 1), key > 0)

            return per_lane(answer, *_gather((state.space, query, cached, self.own), lanes))

        answer, drawn = _evaluate_runs(evaluate, keys, order, total, _widths(min(self.block, size)))
        if replay is not None:
            known = _by_lane(replay.known, replay.values)
            answer = answer._replace(values=jnp.where(known, replay.values, answer.values))

        carry = self._tell(tell, carry, (query, answer, drawn), order, due)
        return self._assessed(carry) if tell is _take_step else carry, answer.values

    def _assessed(self, carry: Carry) -> Carry:
        """For `x_error`. Lanes take turns, since `vmap` would draw samples for all of them."""

        def one(lane: tuple[Carry, list[Any]]) -> State:
            (state, cached), own = lane
            return assess_if_due(Evaluator.of(join(self.objective, own), state), state, cached)

        state, cached = carry
        if state.accuracy is None:
            return carry
        due = jnp.any(state.accuracy.due)
        return lax.cond(due, lambda: lax.map(one, (carry, self.own)), lambda: state), cached

    def _tell(self, tell: Take, carry: Carry, given: Any, order: Array, due: Array) -> Carry:
        """Step the `due` lanes, which come first in `order`."""
        span = BLOCKS_A_STEP * self.block
        if self.on_cpu and len(due) > _CPU_WHOLE:
            span = min(span, _CPU_STEP)
        if len(due) <= span:
            guarded = _take_survey_if_due if tell is _take_survey else tell
            return per_lane(guarded, carry, *given, due)

        def step(index: Array, carry: Carry) -> Carry:
            # The last slice may reach back over lanes that have had their step.
            first = jnp.minimum(index * span, len(due) - span)
            fresh = first + jnp.arange(span, dtype=jnp.int32) >= index * span
            lanes = lax.dynamic_slice_in_dim(order, first, span)
            old, mine, (query, answer, drawn) = _gather((carry, due, given), lanes)
            new = jax.vmap(tell)(old, query, answer, drawn, mine & fresh)

            def put(whole: Array, before: Array, after: Array) -> Array:
                return whole if after is before else _scatter(whole, lanes, after)

            return jax.tree.map(put, carry, old, new)

        steps = (jnp.sum(due, dtype=jnp.int32) + span - 1) // span
        return lax.fori_loop(jnp.int32(0), steps, step, carry)


def _turns(state: State, waiting: Array) -> tuple[Array, Array]:
    """The lanes whose point is due, and those whose survey is. Rare plans wait for the others."""
    plan = per_lane(next_plan, state)
    due = waiting & (~plan.rare | jnp.all(plan.rare | ~waiting))
    return due & ~plan.surveying, due & plan.surveying


def _take_step(carry: Carry, query: Query, answer: Answer, drawn: Any, due: Array) -> Carry:
    return keep_samples((take_step(carry[0], query, answer, due), carry[1]), drawn, due)


def _take_survey(carry: Carry, query: Query, answer: Answer, _: Any, due: Array) -> Carry:
    return take_survey(carry[0], query, answer, due), carry[1]


def _take_survey_if_due(carry: Carry, query: Query, answer: Answer, _: Any, due: Array) -> Carry:
    return if_any(due, lambda s, mine: take_survey(s, query, answer, mine), carry[0]), carry[1]


def _by_lane(flags: Array, like: Array) -> Array:
    return flags.reshape(flags.shape + (1,) * (like.ndim - 1))


def _evaluate_runs(
    evaluate: Callable[[Array, Array], Any],
    keys: Array,
    order: Array,
    total: Array,
    widths: list[int],
) -> Any:
    def one_run(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        key = keys[carry[0]]
        end = jnp.sum(keys <= key, dtype=jnp.int32)
        for width in widths:

            def one_block(carry: tuple[Array, Any], width: int = width) -> tuple[Array, Any]:
                # A short block repeats its last lane, so it holds no request of another kind.
                lanes = order[jnp.minimum(carry[0] + jnp.arange(width, dtype=jnp.int32), end - 1)]
                outputs = _scatter(carry[1], lanes, evaluate(lanes, key))
                return jnp.minimum(carry[0] + width, end), outputs

            def full_enough(carry: tuple[Array, Any], width: int = width) -> Array:
                # Three quarters, so that the work done is at most 4/3 of the work wanted.
                return 4 * (end - carry[0]) >= 3 * width

            carry = lax.while_loop(full_enough, one_block, carry)
        return carry

    shapes = jax.eval_shape(evaluate, order[:1], keys[0])
    blank = jax.tree.map(lambda a: jnp.zeros((len(keys), *a.shape[1:]), a.dtype), shapes)
    return lax.while_loop(lambda carry: carry[0] < total, one_run, (jnp.int32(0), blank))[1]


def _widths(block: int) -> list[int]:
    """Falling block widths that end at 1. Each compiles the objective once more."""
    return [block, *_widths(max(block // _NARROWING, 1))] if block > 1 else [1]


def _gather(tree: Any, lanes: Array) -> Any:
    def rows(leaf: Array) -> Array:
        return leaf.at[lanes].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(rows, tree)


def _scatter(tree: Any, lanes: Array, rows: Any) -> Any:
    def put(leaf: Array, new: Array) -> Array:
        return leaf.at[lanes].set(new, mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(put, tree, rows)
