"""Data on its way into JAX, which knows no masks, and no 64-bit numbers unless it is told to."""

from typing import Any

import jax
import numpy as np

from irjax._inputs.trees import as_numeric, flatten
from irjax._warning import warn

# Rounding harms a column if it exceeds the first share of its spread, or the second of the mean
# step from one row to the next.
_OF_SPREAD, _OF_STEP = 0.01, 0.25
# A column whose spread is below this many roundings of float64 is a constant.
_CONSTANT = 1000
# The leading rows that hold this many entries stand for a larger array.
_MOST_ENTRIES = 200_000
_X64 = "call `jax.config.update('jax_enable_x64', True)` first"


def as_jax_takes(tree: Any, name: str) -> Any:
    """`tree` with NaN for its masked entries. Warns of whatever JAX would misread in it."""
    leaves, structure = flatten(tree)
    for index, leaf in enumerate(leaves):
        if fault := _fault_of(leaf):
            warn(f"`{_name_of(tree, name, leaf)}` {fault}")
        if not np.ma.is_masked(leaf):
            continue
        if leaf.dtype.kind not in "fc":
            raise ValueError(
                f"`{_name_of(tree, name, leaf)}` has masked entries, and JAX knows no masks. Leave "
                "them out, as with `.compressed()`, or pass `jit=False` to keep the mask."
            )
        leaves[index] = np.ma.filled(leaf, np.nan)
    return structure.unflatten(leaves) if any(map(np.ma.is_masked, flatten(tree)[0])) else tree


def _fault_of(leaf: Any) -> str | None:
    array = None if isinstance(leaf, jax.Array) else as_numeric(leaf)
    if array is None:
        return None
    if np.ma.is_masked(leaf):
        return (
            "has masked entries, and JAX knows no masks, so they are NaN now. Leave them out, as "
            "with `.compressed()`, or pass `jit=False` to keep the mask."
            if leaf.dtype.kind in "fc"
            else None
        )
    array = np.asarray(array)
    narrow = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iuf" else None
    if narrow is None or narrow == array.dtype or not array.size:
        return None
    if array.dtype.kind == "f":
        with np.errstate(all="ignore"):
            return _fault_of_floats(array, narrow)
    limits = np.iinfo(narrow)
    if limits.min <= array.min() and array.max() <= limits.max:
        return None
    return f"holds integers beyond {narrow}, to which JAX wraps them round. Pass floats, or {_X64}."


def _fault_of_floats(array: np.ndarray, narrow: np.dtype) -> str | None:
    limits = np.finfo(narrow)
    largest = max(np.fmax.reduce(array, None), -np.fmin.reduce(array, None))
    if np.isinf(largest):
        largest = np.max(np.abs(array), where=np.isfinite(array), initial=0)
    if largest > limits.max or 0 < largest < limits.tiny:
        return f"is beyond the range of {narrow}, in which JAX computes. Rescale it, or {_X64}."
    rows = np.squeeze(array)
    if not rows.ndim:
        return None
    rows = rows[: max(_MOST_ENTRIES * len(rows) // rows.size, 2)]
    if _is_blurred(rows.reshape(len(rows), -1)[:, :_MOST_ENTRIES], narrow):
        return (
            f"has entries that {narrow}, in which JAX computes, can hardly tell apart. Subtract "
            f"their offset in NumPy, as in `t - t[0]`, or {_X64}."
        )
    return None


def _is_blurred(rows: np.ndarray, narrow: np.dtype) -> bool:
    """Whether rounding hides how the entries of some column differ."""
    known = np.isfinite(rows)
    count = np.maximum(known.sum(axis=0), 1)
    error = np.max(np.abs(rows.astype(narrow) - rows), axis=0, where=known, initial=0)
    mean = np.sum(rows, axis=0, where=known) / count
    spread = np.sqrt(np.sum((rows - mean) ** 2, axis=0, where=known) / count)
    steps = np.abs(np.diff(rows, axis=0))
    moves = (steps > 0) & (steps < np.inf)
    step = np.sum(steps, axis=0, where=moves) / moves.sum(axis=0)
    varies = spread > _CONSTANT * np.spacing(np.abs(mean))
    blurred = varies & ((error > _OF_SPREAD * spread) | (error > _OF_STEP * step))
    # Among many columns, as of a kernel matrix or a field, some will be flat by chance.
    ordinary = np.abs(mean) > np.finfo(narrow).eps * np.max(np.abs(mean))
    return bool(np.any(blurred & ordinary) if len(rows) >= rows.shape[1] else blurred.mean() > 0.5)


def _name_of(tree: Any, name: str, leaf: Any) -> str:
    try:
        paths = [path for path, other in jax.tree.leaves_with_path(tree) if other is leaf]
    except ValueError:
        paths = []
    plain = paths and not any(isinstance(k, jax.tree_util.FlattenedIndexKey) for k in paths[0])
    return name + jax.tree_util.keystr(paths[0]) if plain else name
