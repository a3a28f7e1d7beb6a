"""The map between the user's pytree of variables and one flat vector."""

import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._inputs.labels import children, entry_labels
from irjax._inputs.trees import Skeleton, as_numeric, flatten, replicated, split
from irjax._warning import warn
from irjax_kernels.lanes import namespace


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """Where each array of the user's pytree lies in the flat vector."""

    skeleton: Skeleton
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    labels: tuple[tuple[str, ...] | None, ...] = ()  # Of each array's entries, if any has some.

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dtype(self) -> np.dtype:
        """The dtype that the solver works in."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    def arrays(self, flat: Any) -> list[Any]:
        """Cut the last axis of `flat` into the user's arrays. Leading axes are kept."""
        arrays, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            arrays.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape).astype(dtype))
            start = stop
        return arrays

    @cached_property
    def _is_one_vector(self) -> bool:
        return self.skeleton.treedef == jax.tree.structure(0) and len(self.shapes[0]) == 1

    def unflatten(self, flat: Any) -> Any:
        if self._is_one_vector:
            return flat.astype(self.dtypes[0])
        return self.skeleton.fill(self.arrays(flat))

    def flatten(self, arrays: list[Any]) -> Any:
        xp = namespace(arrays)
        whole = (xp.asarray(replicated(array)) for array in arrays)
        return xp.concatenate([xp.ravel(array).astype(self.dtype) for array in whole])

    def spread(self, tree: Any, name: str) -> list[Any]:
        """One array for each of the user's, from a scalar or from a prefix of their pytree."""
        full = self.skeleton.fill([_Slot(index) for index in range(len(self.shapes))])
        arrays: list[Any] = [None] * len(self.shapes)

        def assign(given: Any, subtree: Any) -> None:
            if isinstance(subtree, _Slot):
                _place(arrays, subtree.index, given, self.shapes, name)
            elif given is None or jax.tree_util.all_leaves([given]):
                for slot in jax.tree.leaves(subtree):
                    if isinstance(slot, _Slot):
                        _place(arrays, slot.index, given, self.shapes, name)
            else:
                mine, my_node = children(subtree)
                theirs, their_node = children(given)
                sequences = isinstance(given, list | tuple) and isinstance(subtree, list | tuple)
                if len(mine) != len(theirs) or (my_node != their_node and not sequences):
                    raise ValueError(
                        f"`{name}` has the structure {their_node} where `x0` has {my_node}. "
                        "Give a scalar, or a pytree like `x0`."
                    )
                for pair in zip(theirs, mine, strict=True):
                    assign(*pair)

        assign(tree, full)
        return arrays


def read_start(x0: Any, on_host: bool) -> tuple[Layout, Any]:
    """The layout of `x0` and its flat vector. `on_host` makes float64 the default."""
    if isinstance(x0, range) or (type(x0) is tuple and _is_table(list(x0))):
        x0 = list(x0)
    x0 = jax.tree.map(lambda node: _stack(node) if _is_table(node) else node, x0, is_leaf=_is_table)
    arrays, skeleton = split(x0)
    shapes = tuple(np.shape(array) for array in arrays)
    given = [leaf for leaf in flatten(x0)[0] if as_numeric(leaf) is not None]
    labels = tuple(map(entry_labels, given))
    dtypes = tuple(_float_dtype(array, on_host) for array in arrays)
    layout = Layout(skeleton, shapes, dtypes, labels if any(labels) else ())
    if any(map(np.ma.is_masked, given)):
        warn("`x0` has masked entries, which vary like the rest. To fix them, give equal `bounds`.")
    if layout.size == 0:
        raise ValueError(f"`x0` holds no numbers: {x0!r}. Give a number, an array or a pytree.")
    flat = layout.flatten(arrays)
    if isinstance(flat, np.ndarray) and not np.all(np.isfinite(flat)):
        raise ValueError(f"`x0` must be finite, got {flat}. Replace its NaN or infinite entries.")
    return layout, flat


@dataclass(frozen=True)
class _Slot:
    index: int


def _place(
    arrays: list[Any], index: int, given: Any, shapes: tuple[tuple[int, ...], ...], name: str
) -> None:
    if given is None:
        return
    xp = namespace(given)
    try:
        array = xp.asarray(given)
        if np.ma.is_masked(given):
            array = np.where(np.ma.getmaskarray(given), np.array(None), array)
        if array.dtype.kind in "OUS":
            # None in a list means "not given", which the callers read from masked entries.
            array = np.ma.array(array.astype(float), mask=np.equal(array, np.array(None)))
            arrays[index] = np.ma.resize(array, np.broadcast_to(array, shapes[index]).shape)
        else:
            arrays[index] = xp.broadcast_to(array, shapes[index])
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` gives {given!r} for a part of `x0` of shape {shapes[index]}. "
            "Give a number, or an array of that shape."
        ) from None


def _is_number(item: Any) -> bool:
    # A Python number that has passed through `jit` is a weakly typed scalar.
    weak = isinstance(item, jax.Array) and item.shape == () and jax.typeof(item).weak_type
    return weak or (isinstance(item, numbers.Real) and not isinstance(item, bool))


def _is_table(node: Any) -> bool:
    """Whether `node` is a list of numbers, or a rectangular nest of such lists."""
    if type(node) is not list or not node:
        return False
    if all(map(_is_number, node)):
        return True
    return all(map(_is_table, node)) and len({_stack(row).shape for row in node}) == 1


def _stack(table: list[Any]) -> Any:
    return namespace(table).asarray(table)


def _float_dtype(leaf: Any, on_host: bool) -> np.dtype:
    dtype = getattr(as_numeric(leaf), "dtype", np.dtype(type(leaf)))
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("`x0` must be real. Split complex variables into real and imaginary parts.")
    if not jnp.issubdtype(dtype, jnp.floating) or dtype.itemsize > 8:
        dtype = np.dtype(np.float64)
    return dtype if on_host else jax.dtypes.canonicalize_dtype(dtype)
