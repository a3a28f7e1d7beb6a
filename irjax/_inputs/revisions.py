"""Noticing that an object has changed in place since JAX compiled something with it.

`jit` knows objects and functions by identity, and bakes in what they hold. So each public call
compares their contents with the last call's, and a change gives a new revision, which is part of
every cache key. What changes during a call, such as a counter or a log, is the objective's own
scratch, and is ignored from then on.
"""

import dataclasses
import itertools
import threading
import types
import weakref
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from irjax._inputs.contents import ATOMS, Path, walk

_PLAIN_NODES = (dict, OrderedDict, defaultdict)
_LOCK = threading.RLock()
_NEXT_REVISION = itertools.count(1)
# By the id of an object, for as long as it lives.
_WATCHES: dict[int, "_Watch"] = {}
_REVISIONS: dict[int, int] = {}
# Objects that take no weak reference are kept alive, so that their ids stay theirs.
_KEPT: deque[Any] = deque()
_MOST_KEPT = 1024


def revision(value: Any) -> int:
    """A number that rises whenever `watching` finds `value` changed. It takes a `PyTreeDef` too."""
    if not _REVISIONS:
        return 0
    return max((_REVISIONS.get(id(part), 0) for part in _parts(value)), default=0)


@contextmanager
def watching(value: Any) -> Iterator[None]:
    """Bring the revision of `value` up to date, for a block that may compile it."""
    with _LOCK:
        watched = [(_watch(part), part) for part in _parts(value)]
        for watch, part in watched:
            watch.enter(part)
    try:
        yield
    finally:
        with _LOCK:
            for watch, part in watched:
                watch.leave(part)


class _Watch:
    def __init__(self) -> None:
        self._marks: dict[Path, Any] | None = None
        self._scratch: set[Path] = set()
        self._calls = 0  # Those in progress. Only the outermost looks.

    def enter(self, value: Any) -> None:
        if not self._calls:
            marks = self._read(value)
            if self._marks is not None and self._marks != marks:
                _REVISIONS[id(value)] = next(_NEXT_REVISION)
            self._marks = marks
        self._calls += 1

    def leave(self, value: Any) -> None:
        self._calls -= 1
        if self._calls or self._marks is None:
            return
        before, kept = self._marks, {}

        def visit(path: Path, mark: Any) -> bool:
            if path in before and before[path] == mark:
                kept[path] = mark
                return True
            self._scratch.add(path)
            return False

        walk(value, visit)
        self._scratch |= {path for path in before.keys() - kept.keys() if path[:-1] in kept}
        self._marks = kept

    def _read(self, value: Any) -> dict[Path, Any]:
        marks = {}

        def visit(path: Path, mark: Any) -> bool:
            if path not in self._scratch:
                marks[path] = mark
            return path in marks

        walk(value, visit)
        return marks


def _watch(value: Any) -> _Watch:
    key = id(value)
    if key in _WATCHES:
        return _WATCHES[key]
    try:
        weakref.finalize(value, _forget, key).atexit = False
    except TypeError:
        _KEPT.append(value)
        if len(_KEPT) > _MOST_KEPT:
            _forget(id(_KEPT.popleft()))
            _REVISIONS[key] = next(_NEXT_REVISION)  # It may be one that was forgotten.
    return _WATCHES.setdefault(key, _Watch())


def _forget(key: int) -> None:
    _WATCHES.pop(key, None)
    _REVISIONS.pop(key, None)


def _parts(value: Any) -> Iterator[Any]:
    """The objects in `value` that a cache key holds by identity."""
    if isinstance(value, (*ATOMS, jax.Array)):
        return
    if isinstance(value, jax.tree_util.PyTreeDef):
        kind, static = value.node_data() or (None, None)
        members = [*value.children(), None if kind in _PLAIN_NODES else static]
    elif isinstance(value, tuple):
        members = list(value)
    elif isinstance(value, types.MethodType):
        members = [value.__func__, value.__self__]
    elif _is_frozen_dataclass(value):
        fields = dataclasses.fields(value)
        members = [type(value), *(getattr(value, field.name, None) for field in fields)]
    else:
        yield value
        return
    for member in members:
        yield from _parts(member)


def _is_frozen_dataclass(value: Any) -> bool:
    options = getattr(type(value), "__dataclass_params__", None)
    return options is not None and options.frozen
