"""Compiled functions: a bounded number, each of which can be dropped with what it holds."""

import dataclasses
import functools
import types
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Generic, NamedTuple, TypeVar

import jax

T = TypeVar("T")

MOST_COMPILED = 256


class _Entry(NamedTuple):
    compiled: Any
    statics: frozenset[int]  # The ids of the objects in its key.


# The least recently used comes first. The garbage collector may remove an entry at any moment.
_CACHE: OrderedDict[Any, _Entry] = OrderedDict()


class cached_jit(Generic[T]):
    """`jax.jit`, whose own caches would keep every static argument alive for good."""

    def __init__(self, function: Callable[..., T]) -> None:
        self.function = function
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> T:
        if jax.config.jax_disable_jit:
            return self.function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        result: T = self.for_structure(structure)(*leaves)
        return result

    def for_structure(self, structure: Any, **compiler_options: Any) -> Any:
        """The jitted function of the leaves of such arguments."""
        key, function = (self, structure, *compiler_options.items()), self.function
        if entry := _CACHE.get(key):
            with suppress(KeyError):
                _CACHE.move_to_end(key)
            return entry.compiled

        def flat(*leaves: Any) -> T:
            return function(*structure.unflatten(leaves))

        flat.__name__ = flat.__qualname__ = function.__name__
        jitted = jax.jit(flat, compiler_options=compiler_options or None)
        _CACHE[key] = entry = _Entry(jitted, frozenset(map(id, statics_in(structure))))
        while len(_CACHE) > MOST_COMPILED:
            _CACHE.popitem(last=False)
        return entry.compiled


def release(static: Any) -> None:
    """Drop all that was compiled for `static`."""
    for key, entry in list(dict.items(_CACHE)):
        if id(static) in entry.statics:
            _CACHE.pop(key, None)


def statics_in(value: Any) -> Iterator[Any]:
    """The objects in a `PyTreeDef`, through the immutable containers that hold them."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        members = [*value.children(), (value.node_data() or (None, None))[1]]
    elif isinstance(value, tuple):
        members = list(value)
    elif isinstance(value, types.MethodType):
        members = [value.__func__, value.__self__]
    elif getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        members = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    else:
        yield value
        return
    for member in members:
        yield from statics_in(member)
