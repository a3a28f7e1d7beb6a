"""What the objectives whose level counts samples or steps have in common."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irjax._inputs.trees import Skeleton, split, watching_statics
from irjax._levels import Levels
from irjax_kernels.directions import two_words

# Counts are int32, and the fresh samples of a standard error are numbered after the others.
_LARGEST_COUNT = 2_000_000_000


def counted_levels(counts: Any, name: str) -> Levels:
    """Traced levels from increasing whole numbers, which may be written like 1e6."""
    try:
        values = Levels([counts] if isinstance(counts, int | float | np.number) else counts).values
    except (TypeError, ValueError):
        values = ()
    if not values or values[-1] > _LARGEST_COUNT or any(value % 1 for value in values):
        raise ValueError(
            f"`{name}` must hold increasing whole numbers from 1 to {_LARGEST_COUNT:,}, such as "
            f"(100, 400, 1600), got {counts!r}."
        )
    return Levels(map(int, values), traced=True)


def as_key(key: Any) -> Array:
    """A typed key from a key of either of JAX's styles or an integer seed."""
    shape, dtype = getattr(key, "shape", ()), getattr(key, "dtype", type(key))
    if hasattr(key, "dtype") or isinstance(key, int):
        if shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
            return key
        if shape == () and jnp.issubdtype(dtype, jnp.integer):
            return jax.random.key(key)
        if shape in ((2,), (4,)) and dtype == jnp.uint32:
            return jax.random.wrap_key_data(key, impl="threefry2x32" if shape == (2,) else "rbg")
    raise TypeError(
        f"`key` must be one JAX random key or an integer seed, got {key!r}. "
        "Pass `jax.random.key(0)`; for many keys, build the objective under `jax.vmap`."
    )


def is_batchable(key: Array) -> bool:
    """Whether `vmap` over such keys draws what each would alone. XLA's generators do not."""
    return "rbg" not in str(jax.random.key_impl(key))


def as_batchable(key: Array) -> Array:
    if is_batchable(key):
        return key
    return jax.random.wrap_key_data(two_words(key), impl="threefry2x32")


def require_function(function: Any, name: str, signature: str) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function `{signature}`, got {function!r}.")


def jit_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` that, like `minimize`, holds strings, switches and functions in `args` static."""

    @jax.jit
    def compiled(arrays: list[Any], skeleton: Skeleton) -> Any:
        return function(*skeleton.fill(arrays))

    return functools.wraps(function)(lambda *arguments: compiled(*split(arguments)))


def called_by_users(method: Callable[..., Any]) -> Callable[..., Any]:
    """Let a compiled method notice objects in its arguments that have changed in place."""

    @functools.wraps(method)
    def call(self: Any, *arguments: Any) -> Any:
        with watching_statics(arguments):
            return method(self, *arguments)

    return call
