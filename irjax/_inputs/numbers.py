"""The arguments that are numbers, scales or keys."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._inputs.layout import Layout
from irjax._inputs.trees import is_key
from irjax_kernels.lanes import is_traced, namespace


def key_data(keys: Any) -> Any:
    """The words of JAX keys of either style, or of seeds, without compiling anything."""
    if is_key(keys):
        return in_pairs(jax.random.key_data(keys))
    if is_traced(keys):
        return key_data(jax.random.key(keys))
    seeds = np.asarray(keys).astype(np.int64)
    high = seeds >> 32 if jax.config.read("jax_enable_x64") else np.zeros_like(seeds)
    return np.stack([high, seeds], axis=-1).astype(np.uint32)


def in_pairs(words: Any) -> Any:
    """The solver mixes a key's words two by two, and some generators' keys have only one."""
    xp = namespace(words)
    return xp.asarray(words) if words.shape[-1] > 1 else xp.concatenate([words, words], axis=-1)


def is_raw_key(key: Any) -> bool:
    """Whether `key` is one key of JAX's old style, from any generator."""
    return getattr(key, "shape", None) in ((1,), (2,), (4,)) and key.dtype == np.uint32


def read_number(value: Any, name: str, default: float, dtype: np.dtype, zero: bool = False) -> Any:
    if value is None:
        return np.asarray(default, dtype)
    array = namespace(value).asarray(value)
    if array.shape != () or array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be one number, got {value!r}. To vary it, use `jax.vmap`.")
    if is_traced(array):
        return array.astype(dtype)
    if not (array >= 0 if zero else array > 0):
        least = "0 or more" if zero else "positive"
        raise ValueError(f"`{name}` must be {least}, got {value!r}. Leave it out for the default.")
    return np.asarray(min(float(array), float(np.finfo(dtype).max)), dtype)


def read_scale(scale: Any, layout: Layout) -> Any:
    if scale is None:
        return None
    arrays = layout.spread(scale, "scale")
    missing = any(array is None or np.ma.is_masked(array) for array in arrays)
    flat = None if missing else layout.flatten(arrays)
    if flat is None or not (is_traced(flat) or np.all(np.isfinite(flat) & (flat > 0))):
        raise ValueError(f"`scale` must be positive and finite for every variable, got {scale!r}.")
    return flat


def read_x_error(x_error: Any, layout: Layout) -> Any:
    """Flat, and infinite for a variable whose error does not matter."""
    if x_error is None:
        return None
    pairs = zip(layout.spread(x_error, "x_error"), layout.shapes, strict=True)
    arrays = [np.full(shape, np.inf) if array is None else array for array, shape in pairs]
    flat = layout.flatten([a.filled(np.inf) if np.ma.isMaskedArray(a) else a for a in arrays])
    if not (is_traced(flat) or np.all(flat > 0)):
        raise ValueError(
            f"`x_error` must be positive, got {x_error!r}. Use None for a variable whose error "
            "does not matter."
        )
    return flat


def read_key(key: Any) -> Any:
    dtype, shape = getattr(key, "dtype", np.dtype(object)), getattr(key, "shape", None)
    if key is None:
        return None
    if is_raw_key(key):
        return in_pairs(key)
    seed = isinstance(key, numbers.Integral) or (shape == () and jnp.issubdtype(dtype, jnp.integer))
    if seed or (shape == () and is_key(key)):
        return key_data(key)
    raise TypeError(f"`key` must be one JAX key or a seed, got {key!r}. Use `jax.random.key(0)`.")


def read_count(value: Any, name: str) -> int | None:
    if value is not None and not (isinstance(value, numbers.Integral) and int(value) > 0):
        raise ValueError(f"`{name}` must be a positive integer or None, got {value!r}.")
    return None if value is None else int(value)
