"""`Each`, which marks the inputs of a study that differ between lanes."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._inputs.trees import as_numeric, is_key, take
from irjax_kernels.lanes import is_traced


class Each:
    """Marks an input of `study` that differs from lane to lane.

    Args:
        values: An array, or a pytree of arrays, whose leading axis runs over the lanes; or a list
            with one entry a lane. Entries that are not numbers of one shape, such as strings or
            functions, are discrete choices, and each distinct one is compiled apart.
    """

    def __init__(self, values: Any) -> None:
        if is_traced(values):
            raise TypeError(
                "`Each` cannot be traced. Inside `jit` or `vmap`, use `vmap(minimize)`."
            )
        values = list(values) if isinstance(values, range) else values
        self._stacked = None if isinstance(values, list) else _as_stacked(values)
        if self._stacked is not None:
            self._count = len(jax.tree.leaves(self._stacked)[0])
        elif isinstance(values, list | tuple):
            self._stacked, self._count = _stack_entries(values), len(values)
        else:
            raise TypeError(
                f"`Each` got {values!r}. Give it a list with one entry a lane, or arrays whose "
                "leading axes have one length."
            )
        if not self._count:
            raise ValueError("`Each` is empty. Give it at least one entry.")
        self._listed = values if isinstance(values, list) else None
        self._choices = values if self._stacked is None else None

    def __repr__(self) -> str:
        return f"Each({self._count} lanes)"

    def _entry(self, index: Any) -> Any:
        return self._choices[index] if self._choices else take(self._stacked, index)


def find_marks(tree: Any) -> list[Each]:
    try:
        return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Each)]
    except ValueError:  # A simulator's dictionary may have keys that cannot be sorted.
        return []


def fill_marks(tree: Any, pick: Callable[[Each], Any]) -> Any:
    """Replace each `Each`. Other containers are not copied, since a simulator may fill them."""
    if isinstance(tree, Each):
        return pick(tree)
    if not find_marks(tree):
        return tree
    children, node = jax.tree.flatten(tree, is_leaf=lambda child: child is not tree)
    return jax.tree.unflatten(node, [fill_marks(child, pick) for child in children])


def _as_stacked(values: Any) -> Any:
    leaves, structure = jax.tree.flatten(values)
    if not all(getattr(a, "is_fully_addressable", True) or a.is_fully_replicated for a in leaves):
        raise ValueError("`Each` got an array that spans processes. Give each the whole array.")
    arrays = [leaf if is_key(leaf) else as_numeric(leaf) for leaf in leaves]
    lengths = {np.shape(array)[:1] for array in arrays}
    if len(lengths) != 1 or lengths == {()}:
        return None
    return jax.tree.unflatten(structure, [a if is_key(a) else np.asarray(a) for a in arrays])


def _stack_entries(entries: Any) -> Any:
    """The entries as one pytree of arrays, or None if they are not numbers of one shape."""

    def is_list(node: Any) -> bool:
        return type(node) is list and all(isinstance(a, numbers.Real) or is_list(a) for a in node)

    def join(*leaves: Any) -> Any:
        if any(as_numeric(leaf) is None and not is_list(leaf) for leaf in leaves):
            raise ValueError
        return _stack(leaves)

    try:
        stacked = jax.tree.map(join, *entries, is_leaf=is_list) if entries else None
    except (TypeError, ValueError):
        return None
    return stacked if jax.tree.leaves(stacked) else None


def _stack(leaves: Any) -> Any:
    return jnp.stack(leaves) if is_key(leaves[0]) else np.stack(leaves)
