"""Copies of what `fun` returns, since a simulator may reuse its buffers."""

import copy
import enum
import numbers
import sys
import weakref
from collections import deque
from contextlib import suppress
from types import MappingProxyType, MethodType
from typing import Any

import jax
import numpy as np

_ATOMS = str | bytes | numbers.Number | None | type | MethodType | enum.Enum | BaseException
# The rest of the standard library makes constants and live things: files, locks, threads, loggers.
_DATA = {
    "abc",
    "argparse",
    "array",
    "builtins",
    "collections",
    "ctypes",
    "_ctypes",
    "types",
    "typing",
}
_NOT_DATA = (sys.stdlib_module_names - _DATA) | {"jax", "jaxlib"}

# By `id`, each object met so far and its copy. Holding the object keeps its `id` from being reused.
Seen = dict[int, tuple[Any, Any]]


def copied(value: Any) -> Any:
    """`value` with arrays, containers and plain objects of its own. It never fails.

    What cannot or must not be copied is shared: JAX arrays, functions, sentinels, and the owners of
    resources. `copy.deepcopy` fails on a lock, and lets a temporary directory be removed.
    """
    return _copied(value, {})


def _copied(value: Any, seen: Seen) -> Any:
    if id(value) not in seen:
        try:
            if isinstance(value, (_ATOMS, jax.Array)):
                return value
            seen[id(value)] = value, _copy(value, seen)
        except Exception:
            seen[id(value)] = value, value
    return seen[id(value)][1]


def _copy(value: Any, seen: Seen) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _copy_array(value, seen)
    if isinstance(value, memoryview):
        return np.array(value).data
    if isinstance(value, MappingProxyType):
        return MappingProxyType(_copied(dict(value), seen))
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
        return _copy_table(value, seen)
    if hasattr(type(value), "__deepcopy__"):  # As xarray and PyTorch have.
        with suppress(Exception):
            return copy.deepcopy(value)
    if _owns_a_resource(value):
        return value
    attributes = _attributes(value)
    twin: Any
    if isinstance(value, tuple):
        twin = tuple.__new__(type(value), [_copied(item, seen) for item in value])
    else:
        twin = value if _is_sentinel(value, attributes) else _shallow_copy(value)
    if twin is value:
        return value
    seen[id(value)] = value, twin  # For what refers back to it.
    if isinstance(value, dict):
        for key, item in dict.items(value):
            dict.__setitem__(twin, key, _copied(item, seen))
    elif isinstance(value, list | deque):
        twin.clear()
        twin.extend([_copied(item, seen) for item in value])
    for name, item in attributes.items():
        object.__setattr__(twin, name, _copied(item, seen))
    return twin


def _copy_array(array: Any, seen: Seen) -> Any:
    twin = array.copy("K")
    if array.dtype == object:
        seen[id(array)] = array, twin
        _copy_cells(np.asarray(twin), seen)
    return twin


def _copy_table(table: Any, seen: Seen) -> Any:
    """The deep copy of pandas shares the index, and any objects in the cells."""
    twin = table.copy(deep=True)
    twin.index = table.index.copy(deep=True)
    for _, column in twin.items() if twin.ndim == 2 else [(None, twin)]:
        if column.dtype == object:
            _copy_cells(column.to_numpy(), seen)
    return twin


def _copy_cells(cells: np.ndarray, seen: Seen) -> None:
    cells.flags.writeable = True
    for index in np.ndindex(cells.shape):
        cells[index] = _copied(cells[index], seen)


def _shallow_copy(value: Any) -> Any:
    try:
        return copy.copy(value)
    except Exception:  # It refuses to be pickled, or its `__getattr__` needs `__init__`.
        return (dict if isinstance(value, dict) else object).__new__(type(value))


def _attributes(value: Any) -> dict[str, Any]:
    state: Any = object.__getstate__(value)
    parts = state if isinstance(state, tuple) else (state,)  # Its `__dict__`, and its slots.
    return {name: item for part in parts if part for name, item in part.items()}


def _owns_a_resource(value: Any) -> bool:
    kind = type(value)
    return (
        hasattr(kind, "__del__")
        or hasattr(kind, "__exit__")
        or any(base.__module__.partition(".")[0] in _NOT_DATA for base in kind.__mro__)
        or any(
            isinstance(getattr(reference, "__callback__", None), weakref.finalize)
            for reference in weakref.getweakrefs(value)
        )
    )


def _is_sentinel(value: Any, attributes: dict[str, Any]) -> bool:
    """Whether it is told from others by identity, and holds nothing but names."""
    kind: Any = type(value)
    by_identity = kind.__eq__ is object.__eq__ and not hasattr(kind, "__len__")
    return by_identity and all(isinstance(item, str | None) for item in attributes.values())
