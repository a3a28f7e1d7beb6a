"""Control flow that is Python's on the host, and stays real under `vmap` and `shard_map`.

`vmap` turns a `cond` on a batched predicate into a `select` that runs both sides. Reducing the
predicate over the lanes first leaves it unbatched, so a branch that no lane takes is skipped.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.custom_batching import custom_vmap

from irjax_kernels import arrays as xp
from irjax_kernels.bits import as_bits, read_bits

T = TypeVar("T")


@custom_vmap
def least_lane(value: Array) -> Array:
    """The least `value` over all enclosing `vmap`s, unbatched. Outside `vmap`, `value` itself."""
    return value


@least_lane.def_vmap
def _least_lane_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    if batched[0]:
        ceiling = True if value.dtype == bool else jnp.iinfo(value.dtype).max
        value = jnp.min(value, axis=0, initial=ceiling)
    return least_lane(value), False


def any_lane(flag: Array) -> Array:
    """Whether `flag` holds in any lane."""
    return ~least_lane(~flag) if isinstance(flag, Tracer) else flag


def possibly(flag: Array) -> bool:
    """False if `flag` is known not to hold, so that the host can skip work that a trace masks."""
    return isinstance(flag, Tracer) or bool(flag)


def is_traced(tree: Any) -> bool:
    if type(tree) in xp.HOST_TYPES:
        return False
    kinds = set(map(type, jax.tree_util.tree_leaves(tree))) - xp.HOST_TYPES
    return bool(kinds) and any(issubclass(kind, Tracer) for kind in kinds)


def namespace(*trees: Any) -> Any:
    """NumPy for concrete values, which checks them and compiles nothing; else `jax.numpy`."""
    return jnp if is_traced(trees) else np


@custom_vmap
def _in_this_lane(flag: Array) -> Array:
    """`flag`, given that it holds in some lane. Outside `vmap`, XLA folds its selects away."""
    return jnp.bool_(True)


@_in_this_lane.def_vmap
def _in_this_lane_rule(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]


def zero_in_idle_lanes(value: Array, busy: Array) -> Array:
    """For a `value` that is used only where `busy`. Outside `vmap` this compiles to nothing."""
    return jnp.where(_in_this_lane(busy), value, 0) if isinstance(busy, Tracer) else value


def once(decision: T) -> T:
    """`decision`, in a kernel of its own.

    XLA copies cheap operations into every kernel that uses them. For a decision that many leaves
    depend on, the copies take longer to compile than all the rest.
    """
    return lax.optimization_barrier(decision) if is_traced(decision) else decision


def flags_once(flags: T) -> T:
    """`once` for up to 31 truth values, which as the bits of an integer share one kernel."""
    if not is_traced(flags):
        return flags
    leaves, structure = jax.tree.flatten(flags)
    bits = once(as_bits(leaves))
    unpacked: T = jax.tree.unflatten(structure, read_bits(bits, len(leaves)))
    return unpacked


def select(flag: Any, new: T, old: T) -> T:
    """`new` where `flag` holds and `old` elsewhere, leaf by leaf, in the dtypes of `old`.

    The host does not cast, since that would cost more than the solver's arithmetic.
    """
    if not isinstance(flag, Tracer):
        return new if flag else old

    def choose(a: Any, b: Any) -> Any:
        return b if a is b else jnp.where(flag, jnp.asarray(a, b.dtype), b)

    return jax.tree.map(choose, new, old)


def choose(flag: Array, new: Callable[[], T], old: Callable[[], T]) -> T:
    """`select(flag, new(), old())`, of which the host computes only the side that it needs."""
    if not isinstance(flag, Tracer):
        return new() if flag else old()
    return select(flag, new(), old())


def masked(flag: Array, update: Callable[[T], T], state: T) -> T:
    """`when` for an update so cheap that a trace does better to compute it in every lane."""
    if not isinstance(flag, Tracer):
        return update(state) if flag else state
    return select(flag, update(state), state)


def when(flag: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` in the lanes where `flag` holds. It is not executed if there are none."""
    if not isinstance(flag, Tracer):
        return update(state) if flag else state
    return if_any(flag, lambda old, mine: select(mine, update(old), old), state)


def if_any(flag: Array, update: Callable[[T, Array], T], state: T) -> T:
    """`when` for an `update(state, flag)` that itself leaves the other lanes as they are."""
    if not isinstance(flag, Tracer):
        return update(state, flag) if flag else state
    state = vary(state, flag)
    return lax.cond(any_lane(flag), lambda: update(state, _in_this_lane(flag)), lambda: state)


def loop(keep_going: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` for a carry that starts with constants inside `shard_map`."""
    if not is_traced(state):
        while keep_going(state):
            state = body(state)
        return state
    state = vary(state, state)
    return lax.while_loop(keep_going, lambda carry: vary(body(carry), carry), state)


def scan(
    step: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any, reverse: bool = False
) -> Any:
    """`lax.scan` over a tuple of arrays, for a `step` whose second output is an array or None."""
    if is_traced((carry, rows)):
        return lax.scan(step, carry, rows, reverse=reverse)
    outputs, order = [], -1 if reverse else 1
    for row in list(zip(*rows, strict=True))[::order]:
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, None if outputs[0] is None else xp.stack(outputs[::order])


def vary(tree: T, like: Any) -> T:
    """Mark `tree` as varying over every mesh axis that some leaf of `like` varies over."""
    if type(like) in xp.HOST_TYPES:
        return tree
    tracers = (leaf for leaf in jax.tree.leaves(like) if isinstance(leaf, Tracer))
    axes = frozenset().union(*map(_varying_axes, tracers))
    if not axes:
        return tree

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - _varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _varying_axes(leaf: Any) -> frozenset[Any]:
    aval = jax.typeof(leaf)
    manual = getattr(aval, "manual_axis_type", None)
    return getattr(aval, "vma", frozenset()) if manual is None else manual.varying
