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

T = TypeVar("T")

# XLA gives its own kernel to anything that more than about 15 rows depend on.
_MOST_ROWS = 14


class _Stack(NamedTuple):
    members: tuple[int, ...]  # The indices of its leaves. A single one is stored as it is.
    dtype: np.dtype


class _Form(NamedTuple):
    structure: Any
    stacks: tuple[_Stack, ...]
    flags: frozenset[int]  # The leaves that are truth values, and are stored among the integers.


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
        stacks = self._form.stacks
        return [
            _stack([leaves[i] for i in members], dtype) for members, dtype in stacks
        ], self._form

    @classmethod
    def tree_unflatten(cls, form: _Form, arrays: Any) -> "Packed[Any]":
        return cls(form, arrays)

    def open(self) -> T:
        return self.edit()[0]

    def edit(self) -> tuple[T, Callable[[T], "Packed[T]"]]:
        """The tree, and a function that packs a changed copy without touching the rest."""
        if self._tree is not None:
            return self._tree, self._holding
        form, old = self._form, self._leaves()

        def close(tree: T) -> Packed[T]:
            new = form.structure.flatten_up_to(tree)
            if not lanes.is_traced((new, self._arrays)):
                return self._holding(tree)

            def updated(array: Any, members: tuple[int, ...], dtype: np.dtype) -> Any:
                if len(members) == 1:
                    return _stack([new[members[0]]], dtype)
                rows = {row: new[i] for row, i in enumerate(members) if new[i] is not old[i]}
                return _with_rows(array, rows)

            pairs = zip(self._arrays, form.stacks, strict=True)
            return Packed(form, [updated(array, *stack) for array, stack in pairs])

        return form.structure.unflatten(old), close

    def when(self, flag: Array, update: Callable[[T], T]) -> "Packed[T]":
        """`lanes.when` for an `update` of the tree."""

        def apply(packed: Packed[T]) -> Packed[T]:
            tree, close = packed.edit()
            return close(update(tree))

        return lanes.when(flag, apply, self)

    def _holding(self, tree: T) -> "Packed[T]":
        return Packed(self._form, tree=tree)

    def _leaves(self) -> list[Any]:
        leaves: list[Any] = [None] * self._form.structure.num_leaves
        for array, (members, _) in zip(self._arrays, self._form.stacks, strict=True):
            for i, row in zip(members, _rows(array) if len(members) > 1 else [array], strict=True):
                leaves[i] = row != 0 if i in self._form.flags else row
        return leaves


def pack(tree: T, vectors: bool = True) -> Packed[T]:
    """`tree` packed. Every later version of it keeps these shapes and dtypes.

    A stack of `vectors` is slower than they are apart, so it suits only a state that seldom moves.
    """
    leaves, structure = jax.tree.flatten(tree)
    flags = frozenset(i for i, leaf in enumerate(leaves) if leaf.dtype == bool and not leaf.ndim)
    kinds: dict[tuple[Any, np.dtype], list[int]] = {}
    for i, leaf in enumerate(leaves):
        # A matrix is dearer to copy than to give a kernel.
        kind = leaf.shape if leaf.ndim < 1 + vectors else i
        kinds.setdefault((kind, np.dtype(np.int32) if i in flags else leaf.dtype), []).append(i)
    stacks = tuple(
        _Stack(tuple(members[first : first + _MOST_ROWS]), dtype)
        for (_, dtype), members in kinds.items()
        for first in range(0, len(members), _MOST_ROWS)
    )
    held = Packed(_Form(structure, stacks, flags), tree=tree)
    return Packed(held._form, held.tree_flatten()[0]) if lanes.is_traced(leaves) else held


def _stack(leaves: list[Any], dtype: np.dtype) -> Any:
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
