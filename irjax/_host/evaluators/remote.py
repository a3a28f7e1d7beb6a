"""Calls in another process, whose outcome travels as bytes and strings.

Left to an executor, an outcome that does not pickle hangs Dask, and one that does not unpickle
breaks a process pool.
"""

import pickle
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

# How a task went, and what it gave.
Reply = tuple[str, Any]


def make_attempt(*picklers: str) -> Callable[[Any, float], Reply]:
    """The worker's side. It has no name to be pickled by, and uses only the standard library.

    Where `pickle` fails it tries those of the modules `picklers` that the worker has loaded. A
    class that came by value keeps its identity only through the one that brought it.
    """

    def dumps(value: Any, *more: str) -> bytes:
        try:
            return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        except Exception:
            for name in *picklers, *more:
                with suppress(Exception):
                    return sys.modules[name].dumps(value)
            raise

    def part(value: Any, show: Any = repr) -> tuple[bytes, str]:
        """Its pickle if it has one, and its text."""
        data, text = b"", object.__repr__(value)
        with suppress(Exception):
            data = dumps(value)
        with suppress(Exception):
            text = show(value)
        return data, text

    def described(error: Any) -> dict[str, Any]:
        kinds = [kind for kind in type(error).__mro__ if issubclass(kind, Exception)]
        # `args` lacks some of what a built-in exception holds, such as a file's name.
        built_in: Any = next(kind for kind in kinds if kind.__module__ == "builtins")
        _, args, *states = built_in.__reduce__(error)
        own = object.__getstate__(error)
        states += own if isinstance(own, tuple) else [own]
        attributes = {name: item for state in states if state for name, item in state.items()}
        members = error.exceptions if isinstance(error, ExceptionGroup) else ()
        return {
            "whole": part(error, str),
            "kinds": [part(kind, lambda kind: kind.__name__) for kind in kinds],
            "args": [part(item, str if len(args) == 1 else repr) for item in args],
            "attributes": {name: part(item) for name, item in attributes.items()},
            "members": [described(member) for member in members],
            "traceback": "".join(traceback.format_exception(error)),
        }

    def attempt(task: Any, latest_start: float) -> Any:
        if time.time() >= latest_start:
            return "late", None
        outputs = []
        for call in task:
            try:
                output = call()
            except Exception as error:
                return "described", described(error)
            try:
                # At once, before the next call can overwrite it.
                outputs.append(dumps(output, "distributed.protocol.pickle"))
            except Exception as error:
                return "unsendable", repr(error)
        return "pickled", outputs

    return attempt


# Pickle sends this one by name. Dask gets a nameless copy, which it sends whole, so that its
# workers need no irjax.
attempt = make_attempt("ray.cloudpickle", "joblib.externals.cloudpickle", "cloudpickle", "dill")
attempt.__qualname__ = "attempt"


def received(kind: str, content: Any) -> tuple[Any, Exception | None]:
    """The outputs or the exception in a worker's reply."""
    if kind == "described":
        return None, _rebuilt(content)
    if kind == "unsendable":
        raise _unsendable(f"pickled: {content}")
    try:
        return [pickle.loads(output) for output in content], None
    except Exception as error:
        raise _unsendable(f"unpickled: {error!r}") from error


def _unsendable(reason: str) -> TypeError:
    return TypeError(
        f"`executor` cannot send back what `fun` or `jac` returned, which cannot be {reason}. "
        "Return only picklable values, such as numbers, arrays and paths, in `aux` too; or use a "
        "`ThreadPoolExecutor`."
    )


class _Text(str):
    """Stands in for a part of an exception that could not be sent, and prints as that did."""

    def __repr__(self) -> str:
        return str(self)


def _loaded(data: bytes, text: str) -> Any:
    try:
        return pickle.loads(data)
    except Exception:
        return _Text(text)


def _rebuilt(parts: dict[str, Any]) -> Exception:
    error, message = _loaded(*parts["whole"]), parts["whole"][1]
    # Unpickling calls `__init__` with `args`, which may be a message that it then words again.
    if not (isinstance(error, Exception) and _message(error) == message):
        error = _without_init(parts)
    for name, part in parts["attributes"].items():
        with suppress(Exception):
            item = _loaded(*part)
            if not (isinstance(item, _Text) and hasattr(error, name)):
                object.__setattr__(error, name, item)
    if _message(error) is None:  # Its `__str__` needs an attribute that could not be sent.
        kind = type(error)
        own = {"__str__": lambda _: message, "__module__": kind.__module__, "__slots__": ()}
        with suppress(TypeError):
            object.__setattr__(error, "__class__", type(kind.__name__, (kind,), own))
    if error.__traceback__ is None:
        object.__setattr__(
            error, "__cause__", RuntimeError(f"In the worker:\n{parts['traceback']}")
        )
    return error


def _message(error: Exception) -> str | None:
    with suppress(Exception):
        return str(error)
    return None


def _without_init(parts: dict[str, Any]) -> Exception:
    """An instance of its own class or, if that is not to be had here, of the nearest base."""
    args = [_loaded(*part) for part in parts["args"]]
    if parts["members"]:
        args = [args[0], [_rebuilt(member) for member in parts["members"]]]
    named = f"{parts['kinds'][0][1]}: {parts['whole'][1]}"
    for part in parts["kinds"]:
        with suppress(Exception):
            kind = _loaded(*part)
            built_in = next(base for base in kind.__mro__ if base.__module__ == "builtins")
            error = built_in.__new__(kind, *args)
            built_in.__init__(error, *args)
            return error
        args = [named]
    return Exception(named)
