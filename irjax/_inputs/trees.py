"""Splitting users' pytrees into the arrays that JAX traces and the rest."""

import numbers
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from irjax_kernels.jax_core import get_opaque_trace_state

NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass(frozen=True, eq=False)
class Static:
    """Any object as part of a `jit` cache key: by equality if it is hashable, else by identity."""

    value: Any

    @cached_property
    def _key(self) -> Any:
        try:
            hash(self.value)
        except TypeError:
            return type(self.value), id(self.value)
        return type(self.value), self.value

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


@jax.tree_util.register_static
@dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays. `others` holds None where an array belongs."""

    treedef: Any
    others: tuple[Static | None, ...]

    def fill(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if other is None else other.value for other in self.others]
        return jax.tree.unflatten(self.treedef, leaves)


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    """The numeric leaves of `tree`, and what is needed to put them back."""
    leaves, treedef = flatten(tree)
    arrays = [as_numeric(leaf) for leaf in leaves]
    others = tuple(
        Static(leaf) if array is None else None for leaf, array in zip(leaves, arrays, strict=True)
    )
    return [array for array in arrays if array is not None], Skeleton(treedef, others)


def flatten(tree: Any) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, for which a dictionary whose keys cannot be sorted is a leaf."""
    try:
        return jax.tree.flatten(tree)
    except ValueError:
        return jax.tree.flatten(tree, is_leaf=_is_unsortable)


def _is_unsortable(node: Any) -> bool:
    try:
        sorted(node if type(node) in (dict, defaultdict) else ())
    except TypeError:
        return True
    return False


def as_numeric(leaf: Any) -> Any:
    """`leaf` as a number or an array, or None if it is neither. Python's bools are switches."""
    if isinstance(leaf, bool):
        return None
    if isinstance(leaf, jax.Array | float | complex) or type(leaf) is int:
        return leaf
    if hasattr(leaf, "__array__") and not callable(leaf):
        array = np.asarray(leaf)
        if array.dtype.kind in "biufc" or jax.dtypes.issubdtype(array.dtype, np.floating):
            return array
    if isinstance(leaf, numbers.Real) and not isinstance(leaf, int):
        return float(leaf)
    return None


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def inside_transformation() -> bool:
    """Whether `jit`, `vmap`, `grad` or their like is tracing, whatever the arguments at hand."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def replicated(array: Any) -> Any:
    """A traced `array` whole on every device, if its type says that it is sharded."""
    if not isinstance(array, jax.core.Tracer):
        return array
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, jax.NamedSharding(sharding.mesh, jax.P()))


def take(tree: Any, index: Any) -> Any:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Any) -> Any:
    """Trees of one structure as one, with a leading axis."""
    return jax.tree.map(lambda *leaves: stack_arrays(leaves), *trees)


def stack_arrays(arrays: Any) -> Any:
    """`np.stack`, which keeps masks."""
    return np.ma.stack(arrays) if any(map(np.ma.isMaskedArray, arrays)) else np.stack(arrays)
