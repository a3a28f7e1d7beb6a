"""Splitting users' pytrees into the arrays that JAX traces and the rest."""

import numbers
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Static:
    """Any object as part of a `jit` cache key: by equality if it is hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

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
    leaves, treedef = jax.tree.flatten(tree)
    arrays = [as_numeric(leaf) for leaf in leaves]
    others = tuple(
        Static(leaf) if array is None else None for leaf, array in zip(leaves, arrays, strict=True)
    )
    return [array for array in arrays if array is not None], Skeleton(treedef, others)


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
    # This import brings in Pallas, which a plain Python solve need not wait for.
    from jax.extend.core import get_opaque_trace_state

    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def take(tree: Any, index: Any) -> Any:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Any) -> Any:
    """Trees of one structure as one, with a leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
