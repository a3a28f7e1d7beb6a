"""One round for a batch of lanes, packed so that only the lanes that want something cost anything.

Arrays here have a leading axis of lanes. The lanes are sorted by what they ask for, and each run of
equal requests is cut into blocks of a few fixed widths.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irjax._drivers.compiled import Carry, queue, take_answer
from irjax._drivers.evaluator import Evaluator
from irjax._drivers.traced import CallStyle
from irjax._inputs.call import Call
from irjax._inputs.trees import take

# The solver's own step is cheap, so it takes this many blocks of lanes at once.
BLOCKS_A_STEP = 16
_NARROWING = 16
_IDLE = jnp.iinfo(jnp.int32).max


class Replay(NamedTuple):
    """The values that a checkpoint holds for the requests of the `known` lanes."""

    known: Any
    values: Any


def per_lane(function: Callable[..., Any], *lanes: Any) -> Any:
    """`vmap`, except that a single lane runs the very operations of a solve."""
    if len(jax.tree.leaves(lanes)[0]) > 1:
        return jax.vmap(function)(*lanes)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*take(lanes, 0)))


def join(call: Call, own: list[Any]) -> Call:
    """The call of one lane, from the arrays that all share and its own."""
    arrays = [mine if a is None else a for a, mine in zip(call.arrays, own, strict=True)]
    return Call(arrays, call.skeleton)


def serve_batch(
    carry: Carry,
    call: Call,
    own: list[Any],
    waiting: Array,
    replay: Replay | None,
    style: CallStyle,
    block: int,
) -> tuple[Carry, Array]:
    """Answer one request of every `waiting` lane. Also gives the values."""
    state, cached = carry
    size, width = state.request.wanted.shape
    queues = per_lane(queue, state)
    if replay is not None:
        queues = jnp.where(replay.known, 0, queues)
    counts = jnp.where(queues > 0, jnp.sum(state.request.wanted, axis=1, dtype=jnp.int32), 0)
    keys = jnp.where(waiting, queues * (width + 1) + counts, _IDLE)
    keys, order = lax.sort_key_val(keys, jnp.arange(size, dtype=jnp.int32))
    total = jnp.sum(waiting, dtype=jnp.int32)

    # Under `jit`, each width is traced once, though its shapes are needed before its loop.
    @jax.jit
    def evaluate(lanes: Array, key: Array) -> Any:
        mine = key // (width + 1)

        def answer(state: Any, cached: Any, own: list[Any]) -> Any:
            evaluator = Evaluator.of(join(call, own), state, style)
            return evaluator.answer(state, cached, jnp.maximum(mine - 1, 0) // 2, mine > 0)

        return per_lane(answer, *_gather((state, cached, own), lanes))

    answer, drawn = _evaluate_runs(evaluate, keys, order, total, _widths(min(block, size)))
    if replay is not None:
        known = replay.known.reshape((size,) + (1,) * (replay.values.ndim - 1))
        answer = answer._replace(values=jnp.where(known, replay.values, answer.values))

    span = BLOCKS_A_STEP * block
    if size <= span:
        return per_lane(take_answer, carry, answer, drawn, waiting), answer.values

    def step(index: Array, carry: Carry) -> Carry:
        lanes = lax.dynamic_slice_in_dim(order, index * span, span)
        stepped = jax.vmap(take_answer)(*_gather((carry, answer, drawn, waiting), lanes))
        return _scatter(carry, lanes, stepped)

    return lax.fori_loop(jnp.int32(0), (total + span - 1) // span, step, carry), answer.values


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
