"""What the objectives whose level counts samples or steps have in common."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irjax._inputs.numbers import is_raw_key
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


def sampled_levels(sizes: Any, name: str) -> Levels:
    """`counted_levels`, or pairs `(paths, steps)` whose cost is their product."""
    rows = sizes.tolist() if hasattr(sizes, "tolist") else sizes
    rows = list(rows) if isinstance(rows, Iterable) and not isinstance(rows, str) else rows
    if not (isinstance(rows, list) and any(np.ndim(row) for row in rows)):
        return counted_levels(rows, name)
    try:
        pairs = [(paths, steps) for paths, steps in np.array(rows, float).tolist()]
        whole = all(1 <= part <= _LARGEST_COUNT and not part % 1 for pair in pairs for part in pair)
        if whole:
            return Levels([(int(a), int(b)) for a, b in pairs], [a * b for a, b in pairs])
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"`{name}` must hold pairs (paths, steps) of whole numbers whose products increase, such "
        f"as [(256, 8), (1024, 16)], got {sizes!r}."
    )


def as_key(key: Any) -> Array:
    """A typed key from a key of either of JAX's styles or an integer seed."""
    shape, dtype = getattr(key, "shape", ()), getattr(key, "dtype", type(key))
    if hasattr(key, "dtype") or isinstance(key, int):
        if shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
            return key
        if shape == () and jnp.issubdtype(dtype, jnp.integer):
            return jax.random.key(key)
        if is_raw_key(key):
            default = jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape == shape
            other = "threefry2x32" if shape == (2,) else "rbg"
            return jax.random.wrap_key_data(key, impl=None if default else other)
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
