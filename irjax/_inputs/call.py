"""The objective and its arguments as users give them."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from irjax._inputs.data import as_jax_takes
from irjax._inputs.trees import NOT_TRACEABLE, Skeleton, is_key, split
from irjax._levels import Levels, level_and_args
from irjax_kernels.lanes import is_traced


class Call(NamedTuple):
    """The objective and its arguments, with the arrays apart so that `jit` traces them."""

    arrays: list[Any]
    skeleton: Skeleton


def bind(fun: Any, args: Any, levels: Levels, dtype: np.dtype) -> Call:
    """The call of a JAX objective whose variables have `dtype`."""
    arrays, skeleton = split(as_jax_takes(read_args(fun, args, levels), "args"))
    args = skeleton.fill([_weakened(array, dtype) for array in arrays])
    return Call(*split((as_jax_takes(fun, "fun"), args)))


@contextmanager
def naming_untraceable(name: str) -> Iterator[None]:
    try:
        yield
    except NOT_TRACEABLE as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX: it uses NumPy, `math` or Python control flow on a "
            "traced value. Pass `jit=False` to call it as ordinary Python, or write it with "
            "`jax.numpy`. Numbers in `args` are traced too: close over those that set a shape."
        ) from error


def read_args(fun: Any, args: Any, levels: Levels, unpack: bool = False) -> tuple[Any, ...]:
    """`args` as a tuple, once it is clear that `fun` can take them.

    A named tuple is one argument or several, whichever `fun` takes. If both fit, `unpack` decides.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {fun!r}. The order is minimize(fun, x0).")
    readings = [args if type(args) is tuple else (args,)]
    if isinstance(args, tuple) and type(args) is not tuple:
        readings.insert(0 if unpack else 1, tuple(args))
    misfits = [_misfit(fun, len(reading), levels) for reading in readings]
    if None not in misfits:
        raise TypeError(misfits[0])
    return readings[misfits.index(None)]


def can_take(fun: Any, args: Any, levels: Levels) -> bool:
    return _misfit(fun, len(args) if isinstance(args, tuple) else 1, levels) is None


def _misfit(fun: Any, count: int, levels: Levels) -> str | None:
    """Why `fun` cannot take `count` further arguments, if its signature shows that."""
    names = "x", *level_and_args(levels, "level", [f"args[{i}]" for i in range(count)])
    try:
        signature = inspect.signature(fun, follow_wrapped=hasattr(fun, "lower"))
    except (TypeError, ValueError):
        return None
    try:
        signature.bind(*names)
    except TypeError as error:
        cure = (
            "With `levels`, its second argument is the level, and `args` follow."
            if "level" in names
            else "If it takes a level, pass `levels`; pass its other arguments in `args`."
        )
        called = f"fun({', '.join(names)})"
        return f"`fun` is called as {called}, but its signature is {signature}: {error}. {cure}"
    return None


def _weakened(array: Any, dtype: np.dtype) -> Any:
    """A scalar as the Python number that computes the same, so that both share a compilation."""
    if getattr(array, "shape", None) != () or is_traced(array) or is_key(array):
        return array
    kind = jax.dtypes.canonicalize_dtype(array.dtype)
    if kind == jax.dtypes.canonicalize_dtype(int):
        return np.asarray(array).astype(kind).item()
    return array.item() if kind == dtype == jax.dtypes.canonicalize_dtype(float) else array
