"""A state of many small arrays, stored as a few.

XLA compiles a kernel for each leaf that a branch changes, and copies each leaf that it does not.
Stacked, all the scalars of a state take one kernel, and so do all its vectors. Reading an entry
takes none, since a slice fuses with whatever uses it.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from irjax_kernels import lanes
from irjax_kernels.bits import MOST_BITS, as_bits, read_bits

T = TypeVar("T")

# XLA gives its own kernel to anything that more than about 15 rows depend on.
_MOST_ROWS = 14


class _Stack(NamedTuple):
    # A row is the index of a leaf, or those of the truth values that are its bits. A single row is
    # stored as it is.
    rows: tuple[int | tuple[int, ...], ...]
    dtype: np.dtype


class _Form(NamedTuple):
    structure: Any
    stacks: tuple[_Stack, ...]


@jax.tree_util.register_pytree_node_class
class Packed(Generic[T]):
    """A tree whose scalars, and whose vectors of one length, are stacked by dtype.

    The host has nothing to gain, so it holds the tree itself and stacks it only when JAX looks.
    """

    __slots__ = "_arrays", "_form", "_tree"

    def __init__(self, form: _Form, arrays: Any = None, tree: T | None = None) -> None:
        self._form, self._arrays, self._tree = form, arrays, tree

    def tree_flatten(self) -> tuple[Any, _Form]:
        if self._tree is None:
            return self._arrays, self._form
        leaves = self._form.structure.flatten_up_to(self._tree)
        return [_stack(leaves, stack) for stack in self._form.stacks], self._form

    @classmethod
    def tree_unflatten(cls, form: _Form, arrays: Any) -> "Packed[Any]":
        return cls(form, arrays)

    def open(self) -> T:
        return self.edit()[0] if self._tree is None else self._tree

    def edit(self) -> tuple[T, Callable[[T], "Packed[T]"]]:
        """The tree, and a function that packs a changed copy without touching the rest."""
        if self._tree is not None:
            return self._tree, self._holding
        form, old = self._form, self._leaves()

        def close(tree: T) -> Packed[T]:
            new = form.structure.flatten_up_to(tree)
            if not lanes.is_traced((new, self._arrays)):
                return self._holding(tree)

            def updated(array: Any, stack: _Stack) -> Any:
                if len(stack.rows) == 1:
                    return _stack(new, stack)
                rows = {
                    place: _row(new, row)
                    for place, row in enumerate(stack.rows)
                    if any(new[i] is not old[i] for i in np.atleast_1d(row))
                }
                return _with_rows(array, rows)

            pairs = zip(self._arrays, form.stacks, strict=True)
            return Packed(form, [updated(array, stack) for array, stack in pairs])

        return form.structure.unflatten(old), close

    def when(self, flag: Array, update: Callable[[T], T]) -> "Packed[T]":
        """`lanes.when` for an `update` of the tree."""
        if type(flag) is np.bool_ and not flag:
            return self

        def apply(packed: Packed[T]) -> Packed[T]:
            tree, close = packed.edit()
            return close(update(tree))

        return lanes.when(flag, apply, self)

    def _holding(self, tree: T) -> "Packed[T]":
        return Packed(self._form, None, tree)

    def _leaves(self) -> list[Any]:
        leaves: list[Any] = [None] * self._form.structure.num_leaves
        for array, (rows, _) in zip(self._arrays, self._form.stacks, strict=True):
            for row, value in zip(rows, _rows(array) if len(rows) > 1 else [array], strict=True):
                if isinstance(row, int):
                    leaves[row] = value
                    continue
                for i, flag in zip(row, read_bits(value, len(row)), strict=True):
                    leaves[i] = flag
        return leaves


def pack(tree: T, vectors: bool = True) -> Packed[T]:
    """`tree` packed. Every later version of it keeps these shapes and dtypes.

    A stack of `vectors` is slower than they are apart, so it suits only a state that seldom moves.
    """
    leaves, structure = jax.tree.flatten(tree)
    flags: list[int] = []
    kinds: dict[tuple[Any, np.dtype], list[int | tuple[int, ...]]] = {}
    for i, leaf in enumerate(leaves):
        if leaf.dtype == bool and not leaf.ndim:
            flags.append(i)
            continue
        # A matrix is dearer to copy than to give a kernel.
        kind = leaf.shape if leaf.ndim < 1 + vectors else i
        kinds.setdefault((kind, leaf.dtype), []).append(i)
    for word in _evenly(flags, MOST_BITS):
        kinds.setdefault(((), np.dtype(np.int32)), []).append(word)
    stacks = tuple(
        _Stack(part, dtype)
        for (_, dtype), rows in kinds.items()
        for part in _evenly(rows, _MOST_ROWS)
    )
    held = Packed(_Form(structure, stacks), tree=tree)
    return Packed(held._form, held.tree_flatten()[0]) if lanes.is_traced(leaves) else held


def _evenly(items: list[T], most: int) -> list[tuple[T, ...]]:
    """In as few parts as can be, none longer than it must be."""
    count, parts = len(items), -(-len(items) // most)
    return [tuple(items[count * i // parts : count * (i + 1) // parts]) for i in range(parts)]


def _row(leaves: list[Any], row: int | tuple[int, ...]) -> Any:
    return leaves[row] if isinstance(row, int) else as_bits([leaves[i] for i in row])


def _stack(every_leaf: list[Any], stack: _Stack) -> Any:
    leaves, dtype = [_row(every_leaf, row) for row in stack.rows], stack.dtype
    if len(leaves) == 1:
        return lanes.namespace(leaves).asarray(leaves[0], dtype)
    known = [np.zeros(leaf.shape) if isinstance(leaf, Tracer) else leaf for leaf in leaves]
    traced = {row: leaf for row, leaf in enumerate(leaves) if isinstance(leaf, Tracer)}
    return _with_rows(np.array(known, dtype), traced)


def _rows(array: Any) -> Any:
    return jnp.unstack(array) if isinstance(array, Tracer) else np.asarray(array)


def _with_rows(array: Any, rows: dict[int, Any]) -> Any:
    """`array` with new `rows`. XLA would give each row of a concatenation its own kernel."""
    if not rows:
        return array
    which = np.zeros(len(array), np.int32)
    which[list(rows)] = 1 + np.arange(len(rows))
    cases = (lax.broadcast(jnp.asarray(row, array.dtype), [len(array)]) for row in rows.values())
    return lax.select_n(lax.broadcast_in_dim(which, array.shape, [0]), array, *cases)
