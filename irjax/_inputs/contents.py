"""What a user's object or function holds, as far as it can change between two calls."""

import dis
import functools
import logging
import numbers
import os
import sys
import sysconfig
import types
import weakref
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np

Path = tuple[Any, ...]

ATOMS = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype)
# The nearest objects come first, so a walk that is cut short misses only the most remote.
_MOST_OBJECTS = 20_000
_LIBRARIES = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    "<frozen",
)


def walk(root: Any, visit: Callable[[Path, Any], bool]) -> None:
    """Call `visit(path, mark)` for all that `root` reaches. It says whether to look inside.

    A mark stands for one object apart from its members, and stays equal while that is unchanged.
    """
    queue: deque[tuple[Path, Any]] = deque([((), root)])
    entered: dict[int, Any] = {}
    for _ in range(_MOST_OBJECTS):
        if not queue:
            return
        path, value = queue.popleft()
        try:
            mark, members = _open(value)
        except Exception:  # A proxy may raise at any look, and need not even be used by the solve.
            mark, members = _Same(value), []
        if visit(path, mark) and members and id(value) not in entered:
            entered[id(value)] = value
            queue.extend(((*path, name), member) for name, member in members[:_MOST_OBJECTS])


class _Same:
    """Equal for the same object, which it does not keep alive."""

    def __init__(self, value: Any) -> None:
        self._id, self._reference = id(value), None
        with suppress(TypeError):
            self._reference = weakref.ref(value)

    def __eq__(self, other: object) -> bool:
        alive = self._reference is None or self._reference() is not None
        return isinstance(other, _Same) and self._id == other._id and alive


def _open(value: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """The mark of `value`, and its members by name."""
    if isinstance(value, ATOMS):
        return (type(value), value if value == value else "nan"), []
    if isinstance(value, jax.Array | np.memmap | types.ModuleType | logging.Logger):
        return _Same(value), []
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return (value.shape, value.dtype, zlib.crc32(np.asarray(value).ravel().view(np.uint8))), []
    if isinstance(value, np.ndarray | list | tuple | set | frozenset | deque):
        items = list(value.ravel() if isinstance(value, np.ndarray) else value)
        if all(issubclass(kind, ATOMS) for kind in set(map(type, items))):
            return items, []
        return len(items), list(enumerate(items))
    if isinstance(value, dict):
        return dict, [(_as_name(key), item) for key, item in list(value.items())]
    if isinstance(value, types.FunctionType):
        return value.__code__, list(_named_by(value))
    if isinstance(value, types.MethodType):
        return types.MethodType, [(0, value.__func__), (1, value.__self__)]
    if isinstance(value, functools.partial):
        return functools.partial, [(0, value.func), (1, value.args), (2, value.keywords)]
    if isinstance(value, property):
        return property, [(0, value.fget)]
    if isinstance(value, type):
        return _Same(value), list(_class_attributes(value))
    if str(type(value).__module__).startswith("pandas") and hasattr(value, "axes"):
        columns = [value] if value.ndim == 1 else [column for _, column in value.items()]
        return type(value), list(enumerate(map(np.asarray, [*value.axes, *columns])))
    attributes = list(_attributes(value))
    if not attributes and isinstance(value, numbers.Number | range | os.PathLike):
        return repr(value), []
    return type(value) if attributes else _Same(value), [(None, type(value)), *attributes]


def _as_name(key: Any) -> Any:
    return key if isinstance(key, ATOMS) else hash(key)


def _attributes(value: Any) -> Iterator[tuple[str, Any]]:
    with suppress(AttributeError):
        yield from list(object.__getattribute__(value, "__dict__").items())
    for kind in type(value).__mro__:
        for name, slot in vars(kind).items() if "__slots__" in vars(kind) else ():
            if isinstance(slot, types.MemberDescriptorType):
                with suppress(AttributeError):
                    yield name, slot.__get__(value)


def _class_attributes(kind: type) -> Iterator[tuple[Any, Any]]:
    for index, base in enumerate(kind.__mro__):
        if _is_users(sys.modules.get(base.__module__)):
            for name, attribute in list(vars(base).items()):
                if name == "__call__" or not name.startswith(("__", "_abc")):
                    yield (index, name), getattr(attribute, "__func__", None) or attribute


def _named_by(function: types.FunctionType) -> Iterator[tuple[Any, Any]]:
    """A function's defaults and closure, and the globals that the user's own code reads."""
    code, scope = function.__code__, function.__globals__
    named = {"__defaults__": function.__defaults__, "__kwdefaults__": function.__kwdefaults__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            named[name] = cell.cell_contents
    read, attributes = ((), ()) if code.co_filename.startswith(_LIBRARIES) else _names(code)
    named |= {name: scope[name] for name in read if name in scope}
    for name, value in named.items():
        yield name, value
        if isinstance(value, types.ModuleType) and _is_users(value):
            yield from (((name, a), vars(value)[a]) for a in attributes if a in vars(value))


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> tuple[list[str], list[str]]:
    """The globals that `code` reads, and all names in it."""
    read = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    every = list(code.co_names)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read, every = read + _names(inner)[0], every + _names(inner)[1]
    return list(dict.fromkeys(read)), list(dict.fromkeys(every))


def _is_users(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ in sys.builtin_module_names:
        return module is None
    return not (vars(module).get("__file__") or "").startswith(_LIBRARIES)
