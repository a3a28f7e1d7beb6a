"""Digests of a call, which are the same in every process and every release.

Unequal digests show that a checkpoint belongs to another call. Equal ones prove nothing, since they
cannot see all that an objective reads; `probes` checks that.
"""

import dataclasses
import dis
import functools
import hashlib
import numbers
import os
import types
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from irjax._core.problem import Problem
from irjax._core.settings import Settings
from irjax._inputs.trees import as_numeric, flatten, is_key
from irjax._outputs import Outputs


def describe_problem(problems: Problem, fun: Any, args: Any) -> dict[str, Any]:
    """What must not change between runs that share a checkpoint, by the name of its argument.

    `problems` has a leading axis of lanes, and `fun` and `args` hold the values of all lanes.
    """
    return {
        "lanes": len(problems.x0),
        "variables": problems.layout.size,
        "dtype": problems.layout.dtype.name,
        "levels": [_name(value) for value in problems.settings.levels.values],
        "x0": _digest(problems.x0),
        "bounds": _digest((problems.lower, problems.upper, problems.log)),
        "scale": _digest(problems.scale),
        "args": _digest(args),
        "fun": _digest([leaf for leaf in jax.tree.leaves(fun) if not callable(leaf)]),
        "loss": _describe_fit(problems.settings.outputs),
    }


def describe_space(outline: Any) -> str:
    """That of a search, from its `SearchSpace.outline`."""
    return _digest(outline)


def describe_settings(problems: Problem, chosen: list[Settings], fun: Any, *switches: Any) -> str:
    """What else decides a result, the budget aside. Evaluations outlive a change in these.

    `chosen` holds the settings of each group of lanes, and `fun` is the first lane's.
    """
    levels = problems.settings.levels
    parts = []
    for s in chosen:
        method = getattr(s.method, "fallback", s.method)  # A result stands with or without `jac`.
        parts.append(list(_outline((method, s.constraints, s.trial_level, s.history))))
    own = list(_outline(fun)) if not jax.tree_util.all_leaves([fun]) else None
    options = (problems.tol, problems.alpha, problems.key, levels.cost, levels.error)
    wanted = () if problems.x_error is None else (problems.x_error,)
    workers = () if problems.settings.workers == 1 else ("workers", problems.settings.workers)
    return _digest((parts, options, switches, own, *wanted, *workers))


def describe_options(problems: Problem, chosen: list[Settings]) -> dict[str, str]:
    """Each option that decides a result, by name. `chosen` holds the settings of each group."""
    levels = problems.settings.levels
    options = {
        name: getattr(problems, name) for name in ("tol", "max_cost", "alpha", "key", "x_error")
    }
    for name in ("method", "constraints", "trial_level", "history"):
        options[name] = [list(_outline(getattr(settings, name))) for settings in chosen]
    options["levels.cost"] = levels.cost, levels.error
    return {name: _digest(value) for name, value in options.items()}


def _describe_fit(outputs: Outputs) -> list[Any] | None:
    """A fit's values depend on its loss, and the layout of its rows on whether it has a `jac`."""
    return [outputs.loss, outputs.loss_scale, outputs.jac is not None] if outputs.fits else None


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in flatten(tree)[0]:
        array = jax.random.key_data(leaf) if is_key(leaf) else as_numeric(leaf)
        if array is None:
            digest.update(_name(leaf).encode())
        else:
            array = np.asarray(array)
            widest = {"i": "<i8", "u": "<i8", "c": "<c16"}.get(array.dtype.kind, "<f8")
            digest.update(array.astype(widest).tobytes())
        digest.update(b";")
    return digest.hexdigest()[:16]


def _name(value: Any) -> str:
    """A name without a memory address."""
    if isinstance(value, tuple):
        return f"({', '.join(map(_name, value))})"
    if value is None or isinstance(value, str | bytes | numbers.Number | os.PathLike):
        return str(value)
    return getattr(value, "__qualname__", type(value).__qualname__)


def _outline(value: Any, depth: int = 10) -> Iterator[Any]:
    """The code and the data in `value`, through containers, wrappers and closures."""
    parts: Any = ()
    if isinstance(value, types.CodeType):
        yield value.co_code
        parts = (value.co_names, value.co_consts)
    elif isinstance(value, types.FunctionType):
        # Our own code is left out, so that a new release still takes an old file's results.
        if not str(value.__module__).startswith("irjax."):
            parts = (value.__code__, value.__defaults__, *_constants(value))
    elif isinstance(value, types.MethodType):
        parts = (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        parts = (value.func, value.args, *value.keywords.values())
    elif hasattr(value, "__wrapped__"):
        parts = (value.__wrapped__,)
    elif isinstance(value, list | tuple):
        parts = value
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield type(value).__name__
        given = [(field, getattr(value, field.name, None)) for field in dataclasses.fields(value)]
        parts = [(field.name, now) for field, now in given if now is not field.default]
    elif callable(value) and hasattr(value, "__dict__") and not isinstance(value, type):
        parts = (type(value).__call__, *_unchanged(vars(value), type(value).__call__))
    else:
        yield value
    for part in parts if depth else ():
        yield from _outline(part, depth - 1)


def _constants(function: types.FunctionType) -> list[Any]:
    code = function.__code__
    named = {name: function.__globals__.get(name) for name in _names(code)}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            named[name] = cell.cell_contents
    return _unchanged(named, function)


def _names(code: types.CodeType) -> list[str]:
    inner = [part for part in code.co_consts if isinstance(part, types.CodeType)]
    return [*code.co_names, *(name for part in inner for name in _names(part))]


def _unchanged(named: dict[str, Any], function: Any) -> list[Any]:
    """The values that a call leaves alone. Simulators count and log their calls in the others."""
    steps = dis.get_instructions(function) if isinstance(function, types.FunctionType) else ()
    assigned = [step.argval for step in steps if step.opname.startswith("STORE")]

    def lasting(value: Any) -> bool:
        if isinstance(value, types.FunctionType):
            return value.__module__ == getattr(function, "__module__", None)
        data = numbers.Number | str | tuple | np.ndarray | jax.Array
        return isinstance(value, data) or dataclasses.is_dataclass(value)

    return [value for name, value in named.items() if name not in assigned and lasting(value)]
