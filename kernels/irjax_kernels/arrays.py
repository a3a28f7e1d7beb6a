"""The array functions of the solver, which import this module as `xp`.

Each runs in `jax.numpy` if one of its arguments is JAX's, and otherwise in NumPy. So one source
serves a trace and the host, and the arrays at hand decide which. Four things need care:

- A function without an array argument gives a NumPy constant. Make large arrays with `full_like`.
- NumPy widens float32 beside an integer array, so cast integers before they meet floats.
- A NumPy constant cannot be indexed by a traced value. Use `take`.
- NumPy warns of NaN and overflow. Drivers on the host turn that off with `np.errstate`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Function = Callable[..., Any]

# Looking a type up here is ten times quicker than `isinstance(a, jax.Array)`.
_HOST_TYPES = frozenset({np.ndarray, *np.sctypeDict.values(), bool, int, float, type(None)})

inf, nan, finfo = np.inf, np.nan, jnp.finfo
bool_: Any = np.bool_
int32: Any = np.int32
uint32: Any = np.uint32
zeros: Function = np.zeros
ones: Function = np.ones
full: Function = np.full


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of `arrays` is JAX's, and else NumPy."""
    for array in arrays:
        if type(array) not in _HOST_TYPES and isinstance(array, jax.Array):
            return jnp
    return np


def _either(name: str, on_host: Function | None = None) -> Function:
    in_jax, in_numpy = getattr(jnp, name), on_host or getattr(np, name)

    def function(*arguments: Any, **options: Any) -> Any:
        return (in_numpy if namespace(*arguments) is np else in_jax)(*arguments, **options)

    function.__name__ = name
    return function


def _reduction(name: str, operation: np.ufunc) -> Function:
    """Calls the reduction itself, which on small arrays is quicker than NumPy's wrapper."""
    return _either(name, lambda a, axis=None, **options: operation.reduce(a, axis, **options))


def _joining(name: str) -> Function:
    return lambda arrays, **options: getattr(namespace(*arrays), name)(arrays, **options)


def _where(condition: Any, a: Any, b: Any) -> Any:
    """Python's numbers stay weak, as in JAX, and the many choices between scalars are quick."""
    if type(condition) is not np.bool_:
        chosen = np.where(condition, a, b)[()]
        return chosen.astype(np.int32) if isinstance(a, int) and isinstance(b, int) else chosen
    chosen = a if condition else b
    if type(a) is type(b) and isinstance(a, float | np.generic):
        return chosen
    if isinstance(a, int | np.int32) and isinstance(b, int | np.int32):
        return np.int32(chosen)
    return np.where(condition, a, b)[()]


def _pad(vector: Any, widths: tuple[int, int]) -> Any:
    padded = np.zeros(widths[0] + len(vector) + widths[1], vector.dtype)
    padded[widths[0] : widths[0] + len(vector)] = vector
    return padded


abs = _either("abs")
all = _reduction("all", np.logical_and)
any = _reduction("any", np.logical_or)
append = _either("append")
argmax = _either("argmax", lambda a: a.argmax())
argmin = _either("argmin", lambda a: a.argmin())
argsort = _either("argsort", lambda a: a.argsort(kind="stable"))
asarray = _either("asarray", lambda a, dtype=None: np.asarray(a, dtype)[()])
broadcast_to = _either("broadcast_to")
clip = _either("clip", lambda a, low, high: np.minimum(np.maximum(a, low), high))
concatenate = _joining("concatenate")
cos = _either("cos")
exp = _either("exp")
fmin = _either("fmin")
full_like = _either("full_like", lambda *a, **options: np.full_like(*a, **options)[()])
isfinite = _either("isfinite")
isinf = _either("isinf")
isnan = _either("isnan")
ldexp = _either("ldexp")
log = _either("log")
log2 = _either("log2")
max = _reduction("max", np.maximum)
maximum = _either("maximum")
mean = _either("mean")
min = _reduction("min", np.minimum)
minimum = _either("minimum")
nan_to_num = _either("nan_to_num")
pad = _either("pad", _pad)
prod = _reduction("prod", np.multiply)
roll = _either("roll")
round = _either("round")
sign = _either("sign")
sqrt = _either("sqrt")
stack = _joining("stack")
std = _either("std")
sum = _reduction("sum", np.add)
where = _either("where", _where)


def zeros_like(a: Any, **options: Any) -> Any:
    return full_like(a, 0, **options)


def ones_like(a: Any, **options: Any) -> Any:
    return full_like(a, 1, **options)


def arange(count: int) -> Any:
    return np.arange(count, dtype=np.int32)


def take(table: Any, index: Any) -> Any:
    """`table[index]`, where an index beyond either end takes the entry at that end."""
    return namespace(table, index).take(table, index, axis=0, mode="clip")


def replace_row(array: Any, index: Any, row: Any) -> Any:
    """A copy of `array` with `row` at `index`. An index past the end changes nothing."""
    if namespace(array, index, row) is jnp:
        return jnp.asarray(array).at[index].set(row, mode="drop")
    array = array.copy()
    array[index : index + 1] = row
    return array


def rounded(a: Any) -> Any:
    """`a`, really rounded to its dtype. XLA would otherwise simplify `(x + s) - x` to `s`."""
    return a if namespace(a) is np else jax.lax.optimization_barrier(a)
