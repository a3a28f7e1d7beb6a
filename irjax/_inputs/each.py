"""`Each`, which marks the inputs of a study that differ between lanes."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._inputs.labels import children, has_labels, in_order_of, is_labelled
from irjax._inputs.trees import as_numeric, flatten, is_key, stack_arrays, take


class Each:
    """Marks an input of `study` that differs from lane to lane.

    Args:
        values: An array, or a pytree of arrays, whose leading axis runs over the lanes; or a list
            with one entry a lane. Entries that are not numbers of one shape, such as strings or
            functions, are discrete choices, and each distinct one is compiled apart.
    """

    def __init__(self, values: Any) -> None:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in flatten(values)[0]):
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
        self._given = values
        self._choices = values if self._stacked is None else None
        self._has_labels = self._stacked is not None and has_labels(self._written(0))

    def __repr__(self) -> str:
        return f"Each({self._count} lanes)"

    def _entry(self, index: Any) -> Any:
        return self._choices[index] if self._choices else take(self._stacked, index)

    def _written(self, index: int) -> Any:
        """An entry with its labels, and its keys in the order in which they were written."""
        if self._listed or self._choices:
            return self._given[index]
        return _map_in_order(lambda a: (a.iloc if is_labelled(a) else a)[index], self._given)

    def _labelled(self, index: int) -> Any:
        """An entry with its labels in the order of the first entry's."""
        return jax.tree.map(in_order_of, self._written(0), self._written(index))


def find_marks(tree: Any) -> list[Each]:
    marks = []
    for leaf in flatten(tree)[0]:
        if isinstance(leaf, dict):
            marks += find_marks(list(leaf.values()))
        elif isinstance(leaf, Each):
            marks.append(leaf)
    return marks


def fill_marks(tree: Any, pick: Callable[[Each], Any]) -> Any:
    """Replace each `Each`. Other containers are not copied, since a simulator may fill them."""
    if isinstance(tree, Each):
        return pick(tree)
    return _map_children(lambda child: fill_marks(child, pick), tree) if find_marks(tree) else tree


def _map_in_order(function: Callable[[Any], Any], tree: Any) -> Any:
    if jax.tree_util.all_leaves([tree]):
        return function(tree)
    return _map_children(lambda child: _map_in_order(function, child), tree)


def _map_children(function: Callable[[Any], Any], node: Any) -> Any:
    if type(node) is dict:
        return {key: function(child) for key, child in node.items()}
    members, structure = children(node)
    return structure.unflatten([function(member) for member in members])


def _as_stacked(values: Any) -> Any:
    leaves, structure = jax.tree.flatten(values)
    if not all(getattr(a, "is_fully_addressable", True) or a.is_fully_replicated for a in leaves):
        raise ValueError("`Each` got an array that spans processes. Give each the whole array.")
    arrays = [leaf if is_key(leaf) else as_numeric(leaf) for leaf in leaves]
    lengths = {np.shape(array)[:1] for array in arrays}
    if len(lengths) != 1 or lengths == {()}:
        return None
    return jax.tree.unflatten(
        structure, [_as_rows(*pair) for pair in zip(leaves, arrays, strict=True)]
    )


def _as_rows(leaf: Any, array: Any) -> Any:
    return leaf if is_key(leaf) or np.ma.isMaskedArray(leaf) else np.asarray(array)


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
    return jnp.stack(leaves) if is_key(leaves[0]) else stack_arrays(leaves)
