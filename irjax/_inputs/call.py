"""The objective and its arguments as users give them, and what it returns."""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from irjax._inputs.trees import Skeleton, split
from irjax._levels import Levels, level_and_args


class Call(NamedTuple):
    """The objective and its arguments, with the arrays apart so that `jit` traces them."""

    arrays: list[Any]
    skeleton: Skeleton


def bind(fun: Any, args: Any, levels: Levels) -> Call:
    return Call(*split((fun, read_args(fun, args, levels))))


def read_args(fun: Any, args: Any, levels: Levels) -> tuple[Any, ...]:
    """`args` as a tuple, once it is clear that `fun` can take them."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {fun!r}. The order is minimize(fun, x0).")
    args = args if type(args) is tuple else (args,)
    names = "x", *level_and_args(levels, "level", [f"args[{i}]" for i in range(len(args))])
    try:
        signature = inspect.signature(fun, follow_wrapped=hasattr(fun, "lower"))
    except (TypeError, ValueError):
        return args
    try:
        signature.bind(*names)
    except TypeError as error:
        cure = (
            "With `levels`, its second argument is the level, and `args` follow."
            if "level" in names
            else "If it takes a level, pass `levels`; pass its other arguments in `args`."
        )
        raise TypeError(
            f"`fun` is called as fun({', '.join(names)}), but its signature is {signature}: "
            f"{error}. {cure}"
        ) from None
    return args


def read_output(output: Any, has_aux: bool) -> tuple[Any, Any]:
    """The scalar and the auxiliary data in what the objective returned."""
    aux = None
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
        output, aux = output
    if isinstance(output, float | np.floating):
        return output, aux
    if isinstance(output, tuple | list) and len(output) == 1:
        (output,) = output
    if output is None or isinstance(output, tuple | list | dict | str):
        raise TypeError(
            f"`fun` must return one number, got a {type(output).__name__}. "
            "To return (value, aux), pass `has_aux=True`."
        )
    value = output if isinstance(output, jax.Array) else np.asarray(output)
    if value.size != 1:
        raise ValueError(
            f"`fun` must return one number, got shape {value.shape}. "
            "Reduce it, for example with a sum of squares or a mean."
        )
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError("`fun` must return a real number. Take its real part or its modulus.")
    return value.reshape(()), aux
