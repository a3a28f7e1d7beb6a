"""Matching pandas' labels in bounds and scales to those of `x0`, without importing pandas."""

import itertools
from typing import Any

import jax
import numpy as np


def is_labelled(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame."""
    return hasattr(value, "axes") and hasattr(value, "reindex")


def entry_labels(value: Any) -> tuple[str, ...] | None:
    """A name for each entry of a Series or a DataFrame, unless its labels are only positions."""
    if not is_labelled(value) or all(list(axis) == list(range(len(axis))) for axis in value.axes):
        return None
    names = tuple(".".join(map(str, entry)) for entry in itertools.product(*value.axes))
    return names if len(set(names)) == len(names) else None


def by_label(given: Any, x0: Any, name: str) -> Any:
    """`given`, a prefix of the pytree `x0`, with its labelled parts in the order of `x0`.

    A label that `given` lacks gets None.
    """
    if is_labelled(x0):
        if isinstance(given, dict) and x0.ndim == 1:
            given = type(x0)(given, dtype=object)
        return _aligned(given, x0.axes, name) if is_labelled(given) else given
    if is_labelled(given) and isinstance(x0, dict) and set(given.index) <= set(x0):
        given = {key: given.loc[key] if key in given.index else None for key in x0}
    if isinstance(given, dict) and isinstance(x0, dict):
        return type(given)({key: by_label(a, x0.get(key), name) for key, a in given.items()})
    if has_labels(x0):
        (mine, node), (theirs, _) = children(given), children(x0)
        if len(mine) == len(theirs) and not jax.tree_util.all_leaves([given]):
            return node.unflatten(by_label(*pair, name) for pair in zip(mine, theirs, strict=True))
    return given


def pairs_by_label(pairs: Any, x0: Any) -> list[Any]:
    """The `(min, max)` pairs of a Series or of a DataFrame's rows, in the order of `x0`."""
    labels = x0.index if is_labelled(x0) else sorted(x0) if isinstance(x0, dict) else pairs.index
    rows = [tuple(row) for row in pairs.to_numpy()]
    places = _places(list(pairs.index), list(labels), "bounds")
    return rows if places is None else [(None, None) if at is None else rows[at] for at in places]


def in_order_of(first: Any, other: Any) -> Any:
    """`other` with its labels in the order of `first`, if both have the same ones."""
    if not (is_labelled(first) and is_labelled(other)):
        return other
    same = all(set(a) == set(b) for a, b in zip(first.axes, other.axes, strict=True))
    return other.reindex_like(first) if same else other


def children(node: Any) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, one layer deep."""
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def has_labels(tree: Any) -> bool:
    return any(map(is_labelled, jax.tree.leaves(tree)))


def _aligned(given: Any, axes: list[Any], name: str) -> Any:
    array = np.asarray(given)
    # As in broadcasting, a Series beside a DataFrame belongs to its columns.
    for axis in range(-min(given.ndim, len(axes)), 0):
        places = _places(list(given.axes[axis]), list(axes[axis]), name)
        if places is not None:
            if None in places:
                blank = np.full_like(array.take([0], axis), None, object)
                array = np.concatenate([array, blank], axis)
            array = array.take([-1 if at is None else at for at in places], axis)
    return array


def _places(labels: list[Any], wanted: list[Any], name: str) -> list[int | None] | None:
    """Where each `wanted` label is in `labels`. None if the entries go by position."""
    shared = set(labels) & set(wanted)
    in_place = len(labels) == len(wanted) and all(
        ours == theirs or not {ours, theirs} & shared
        for ours, theirs in zip(labels, wanted, strict=True)
    )
    if in_place or not shared:
        return None
    if len(shared) < len(labels):
        raise ValueError(
            f"`{name}` has the labels {labels}, and `x0` has {wanted}. "
            "Use each label of `x0` at most once, and no other."
        )
    places = {label: index for index, label in enumerate(labels)}
    return [places.get(label) for label in wanted]
