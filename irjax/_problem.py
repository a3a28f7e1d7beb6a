"""The arguments that describe a problem, checked and read into arrays."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from irjax._bounds import read_bounds
from irjax._constraints import read_constraints
from irjax._layout import Layout, read_start
from irjax._levels import as_levels
from irjax._restoration import stay_until_exhausted
from irjax._space import create_space
from irjax._state import Settings, State, initial_state
from irjax._status import Status
from irjax._trees import is_key, is_traced, namespace
from irjax.methods._registry import read_method
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select


class Problem(NamedTuple):
    """Everything but the objective. All leaves are traced, so new values compile nothing."""

    settings: Settings
    layout: Layout
    x0: Any
    lower: Any
    upper: Any
    log: Any
    scale: Any
    tol: Any
    max_cost: Any
    alpha: Any
    key: Any  # Its data.


def read_problem(
    x0: Any,
    *,
    levels: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    method: Any = "model",
    max_cost: Any = None,
    tol: Any = None,
    key: Any = None,
    scale: Any = None,
    alpha: Any = None,
    trial_level: Any = None,
    history: int = 100,
    on_host: bool = False,
) -> Problem:
    layout, flat = read_start(x0, on_host)
    n, dtype = layout.size, layout.dtype
    constraints = read_constraints(constraints, n)
    method = read_method(method, constraints is not None)
    method.width(n)  # A method refuses here if the problem is too large for it.
    if not isinstance(history, numbers.Integral) or history < 0:
        raise ValueError(f"`history` must be a number of rows, 0 or more, got {history!r}.")
    if trial_level is not None and not callable(trial_level):
        raise TypeError(
            f"`trial_level` must be a function of a `LevelChoice`, got {trial_level!r}."
        )
    rule = trial_level or stay_until_exhausted
    settings = Settings(as_levels(levels), method, constraints, rule, int(history))
    lower, upper, log = read_bounds(bounds, layout)
    if log is not None and not is_traced((flat, lower, log)):
        _check_positive_start(np.maximum(flat, lower)[log])
    return Problem(
        settings,
        layout,
        flat,
        lower,
        upper,
        log,
        scale=_read_scale(scale, layout),
        tol=_read_number(tol, "tol", 1e-5 if dtype == np.float64 else 1e-4, dtype, zero=True),
        max_cost=_read_number(max_cost, "max_cost", 500 * (n + 1), dtype),
        alpha=_read_number(alpha, "alpha", np.nan, dtype),
        key=_read_key(key),
    )


def start(p: Problem) -> State:
    """The state before the first request. Traced input that is invalid ends the run at once."""
    ordered = (p.lower <= p.upper) & (p.lower < xp.inf) & (p.upper > -xp.inf)
    lower, upper = xp.where(ordered, p.lower, 0), xp.where(ordered, p.upper, 0)
    # An idle lane of a `vmap` is still evaluated with the others, so it needs a harmless point.
    x0 = xp.where(xp.isfinite(p.x0), p.x0, 1)
    space, x = create_space(p.layout, x0, lower, upper, p.log, p.scale)
    valid = xp.all(ordered & xp.isfinite(p.x0)) & (p.max_cost > 0) & (p.tol >= 0)
    valid &= p.scale is None or xp.all(p.scale > 0)
    key = xp.zeros_like(x, shape=2, dtype=xp.uint32) if p.key is None else p.key
    state = initial_state(p.settings, space, x, p.tol, p.max_cost, p.alpha, key)
    return select(valid, state, state.finish(Status.INVALID_INPUT))


def key_data(keys: Any) -> Any:
    """The words of JAX keys of either style, or of seeds, without compiling anything."""
    if is_key(keys):
        words = jax.random.key_data(keys)
        return words if is_traced(words) else np.asarray(words)
    if is_traced(keys):
        return jax.random.key_data(jax.random.key(keys))
    seeds = np.asarray(keys).astype(np.int64)
    high = seeds >> 32 if jax.config.read("jax_enable_x64") else np.zeros_like(seeds)
    return np.stack([high, seeds], axis=-1).astype(np.uint32)


def _check_positive_start(start: np.ndarray) -> None:
    if np.any(start <= 0):
        raise ValueError(
            "`x0` must be positive where `bounds.log` is set. Start those variables above 0."
        )


def _read_number(value: Any, name: str, default: float, dtype: np.dtype, zero: bool = False) -> Any:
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


def _read_scale(scale: Any, layout: Layout) -> Any:
    if scale is None:
        return None
    arrays = layout.spread(scale, "scale")
    flat = None if any(array is None for array in arrays) else layout.flatten(arrays)
    if flat is None or not (is_traced(flat) or np.all(np.isfinite(flat) & (flat > 0))):
        raise ValueError(f"`scale` must be positive and finite for every variable, got {scale!r}.")
    return flat


def _read_key(key: Any) -> Any:
    dtype, shape = getattr(key, "dtype", np.dtype(object)), getattr(key, "shape", None)
    if key is None:
        return None
    if shape == (2,) and dtype == np.uint32:
        return namespace(key).asarray(key)
    seed = isinstance(key, numbers.Integral) or (shape == () and jnp.issubdtype(dtype, jnp.integer))
    if seed or (shape == () and is_key(key)):
        return key_data(key)
    raise TypeError(f"`key` must be one JAX key or a seed, got {key!r}. Use `jax.random.key(0)`.")
