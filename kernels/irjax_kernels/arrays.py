"""The array functions of the solver, which import this module as `xp`.

Each runs in `jax.numpy` if one of its arguments is JAX's, and otherwise in NumPy. So one source
serves a trace and the host, and the arrays at hand decide which. Four things need care:

- A function without an array argument gives a NumPy constant. Make large arrays with `full_like`.
- NumPy widens float32 beside an integer array, so cast integers before they meet floats.
- A NumPy constant cannot be indexed by a traced value. Use `take`.
- NumPy warns of NaN and overflow. Drivers on the host turn that off with `np.errstate`.

The solver's arrays are small, so on the host its time is the overhead of these calls. The commonest
have short cuts for scalars and vectors, which give what NumPy would.
"""

import builtins
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Function = Callable[..., Any]

# Looking a type up here is ten times quicker than `isinstance(a, jax.Array)`.
HOST_TYPES = frozenset({np.ndarray, *np.sctypeDict.values(), bool, int, float, type(None)})
_REALS = frozenset({np.float32, np.float64})
_SCALARS = _REALS | {np.int32}
_TRUTHS = np.False_, np.True_
# Codes and small counts are looked up, since making a NumPy scalar takes ten times longer.
_SMALL = {number: np.int32(number) for number in range(-1, 64)}
_WHOLE = int, np.int32
_EPSILONS = {np.dtype(np.float32): 2.0**-23, np.dtype(np.float64): 2.0**-52}

inf, nan, finfo = np.inf, np.nan, np.finfo
true: Any = np.True_
false: Any = np.False_
int32: Any = np.int32
uint32: Any = np.uint32
zeros: Function = np.zeros
ones: Function = np.ones
full: Function = np.full


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of `arrays` is JAX's, and else NumPy."""
    for array in arrays:
        if type(array) not in HOST_TYPES and isinstance(array, jax.Array):
            return jnp
    return np


def _either(name: str, on_host: Function | None = None) -> Function:
    in_jax, in_numpy = getattr(jnp, name), on_host or getattr(np, name)

    def function(*arguments: Any, **options: Any) -> Any:
        return (in_numpy if namespace(*arguments) is np else in_jax)(*arguments, **options)

    return function


def _elementwise(name: str) -> Function:
    in_jax, in_numpy = getattr(jnp, name), getattr(np, name)
    return lambda a: in_numpy(a) if type(a) in HOST_TYPES else in_jax(a)


def _predicate(name: str) -> Function:
    of_array, of_real = _elementwise(name), getattr(math, name)
    return lambda a: _TRUTHS[of_real(a)] if type(a) in _REALS else of_array(a)


def _extremum(name: str, beats: Function) -> Function:
    in_jax, in_numpy = getattr(jnp, name), getattr(np, name)

    def function(a: Any, b: Any) -> Any:
        first, second = type(a), type(b)
        if first is second:
            if first is np.ndarray:
                return in_numpy(a, b)
            if first in _SCALARS:
                return b if beats(b, a) or b != b else a
        if first in _SCALARS and second is int or first in _REALS and second is float:
            return first(b) if beats(b, a) or b != b else a
        return in_numpy(a, b) if first in HOST_TYPES and second in HOST_TYPES else in_jax(a, b)

    return function


def _reduction(name: str, operation: np.ufunc, of_vector: Function | None = None) -> Function:
    in_jax, reduce = getattr(jnp, name), operation.reduce

    def function(a: Any, axis: Any = None, **options: Any) -> Any:
        if type(a) not in HOST_TYPES:
            return in_jax(a, axis, **options)
        if of_vector and a.ndim == 1 and len(a) and not options:
            return of_vector(a)
        return reduce(a, axis, **options)

    return function


def _as_int32(number: Any) -> Any:
    return _SMALL[number] if number in _SMALL else np.int32(number)


def where(condition: Any, a: Any, b: Any) -> Any:
    """Python's numbers stay weak, as in JAX."""
    kind, first, second = type(condition), type(a), type(b)
    if kind is np.ndarray:
        has_array = first is np.ndarray or second is np.ndarray
        if has_array and condition.ndim and first in HOST_TYPES and second in HOST_TYPES:
            return np.where(condition, a, b)
    elif kind is np.bool_:
        if first is second and (first in _SCALARS or first is float):
            return a if condition else b
        if first in _REALS and (second is int or second is float):
            return a if condition else first(b)
        if second in _REALS and (first is int or first is float):
            return second(a) if condition else b
        if first is second is np.ndarray and a.shape == b.shape and a.dtype is b.dtype:
            return a if condition else b
        if isinstance(a, _WHOLE) and isinstance(b, _WHOLE):
            return _as_int32(operator.index(a if condition else b))
    on_host = kind in HOST_TYPES and first in HOST_TYPES and second in HOST_TYPES
    if not on_host and namespace(condition, a, b) is jnp:
        return jnp.where(condition, a, b)
    chosen = np.where(condition, a, b)
    if isinstance(a, int) and isinstance(b, int):
        chosen = chosen.astype(np.int32)
    return chosen if chosen.ndim else chosen[()]


def clip(a: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(a, low), high)


def full_like(a: Any, fill: Any, shape: Any = None, dtype: Any = None) -> Any:
    if type(a) in _REALS and type(fill) in (int, float) and shape is None and dtype is None:
        return type(a)(fill)
    if namespace(a, fill) is jnp:
        return jnp.full_like(a, fill, dtype, shape)
    filled = np.empty(a.shape if shape is None else shape, dtype or a.dtype)
    filled[...] = fill
    return filled if filled.ndim else filled[()]


def asarray(a: Any, dtype: Any = None) -> Any:
    if type(a) is dtype:
        return a
    if dtype is np.int32 and isinstance(a, int):
        return _as_int32(a)
    return np.asarray(a, dtype)[()] if namespace(a) is np else jnp.asarray(a, dtype)


def concatenate(arrays: Any, axis: int = 0) -> Any:
    return namespace(*arrays).concatenate(arrays, axis=axis)


def stack(arrays: Any, axis: int = 0) -> Any:
    if namespace(*arrays) is jnp:
        return jnp.stack(arrays, axis=axis)
    return np.stack(arrays, axis=axis) if axis else np.array(arrays)


def _roll(a: Any, shift: Any, axis: int | None = None) -> Any:
    if not a.size or (axis != 0 and a.ndim != 1):
        return np.roll(a, shift, axis)
    cut = -int(shift) % len(a)
    return np.concatenate((a[cut:], a[:cut]))


def _pad(vector: Any, widths: tuple[int, int]) -> Any:
    if widths == (0, 0):
        return vector
    padded = np.zeros(widths[0] + len(vector) + widths[1], vector.dtype)
    padded[widths[0] : widths[0] + len(vector)] = vector
    return padded


abs: Function = builtins.abs
all = _reduction("all", np.logical_and, lambda a: a[a.argmin()])
any = _reduction("any", np.logical_or, lambda a: a[a.argmax()])
append = _either("append")
broadcast_to = _either("broadcast_to", lambda a, shape: full_like(a, a, shape))
cos = _elementwise("cos")
exp = _elementwise("exp")
floor = _elementwise("floor")
fmax = _either("fmax")
fmin = _either("fmin")
hypot = _either("hypot")
isfinite = _predicate("isfinite")
isinf = _predicate("isinf")
isnan = _predicate("isnan")
ldexp = _either("ldexp")
log = _elementwise("log")
log2 = _elementwise("log2")
max = _reduction("max", np.maximum, lambda a: a[a.argmax()])
maximum = _extremum("maximum", operator.gt)
mean = _either("mean", lambda a, axis=None, **kept: sum(a, axis, **kept) / a.shape[axis or 0])
min = _reduction("min", np.minimum, lambda a: a[a.argmin()])
minimum = _extremum("minimum", operator.lt)
nan_to_num = _either("nan_to_num", lambda a: a if all(isfinite(a)) else np.nan_to_num(a))
pad = _either("pad", _pad)
prod = _reduction("prod", np.multiply)
roll = _either("roll", _roll)
round = _either("round")
sign = _elementwise("sign")
sqrt = _elementwise("sqrt")
std = _either("std")
sum = _reduction("sum", np.add)


def argmax(a: Any) -> Any:
    """In JAX an int32, like every other index, since strict promotion mixes no widths."""
    return a.argmax() if type(a) in HOST_TYPES else jnp.argmax(a).astype(np.int32)


def argsort(a: Any) -> Any:
    """Stable, so that the host and a device agree."""
    return namespace(a).argsort(a, stable=True).astype(np.int32)


def argmin(a: Any) -> Any:
    return a.argmin() if type(a) in HOST_TYPES else jnp.argmin(a).astype(np.int32)


def zeros_like(a: Any, shape: Any = None, dtype: Any = None) -> Any:
    """On the host, a large array takes no memory until it is written to."""
    if type(a) is not np.ndarray:
        return full_like(a, 0, shape, dtype)
    zeros = np.zeros(a.shape if shape is None else shape, dtype or a.dtype)
    return zeros if zeros.ndim else zeros[()]


def ones_like(a: Any, **options: Any) -> Any:
    return full_like(a, 1, **options)


@functools.lru_cache(64)
def arange(count: int) -> Any:
    indices = np.arange(count, dtype=np.int32)
    indices.flags.writeable = False
    return indices


def count(flags: Any) -> Any:
    """How many of `flags` hold."""
    if type(flags) is np.ndarray:
        return _as_int32(int(np.count_nonzero(flags)))
    return jnp.sum(flags, dtype=np.int32)


def one_hot(length: int, index: Any, count: Any) -> Any:
    """Zeros, but for an int32 `count` at `index`, which may be out of range."""
    if type(count) is np.int32 and type(index) in _WHOLE and 0 <= index < length:
        counts = np.zeros(length, np.int32)
        counts[index] = count
        return counts
    return where(arange(length) == index, count, 0)


def finite_or(a: Any, other: Any) -> Any:
    """`a`, with the entries of `other` for those that are not finite."""
    finite = isfinite(a)
    return a if type(finite) is np.ndarray and finite.all() else where(finite, a, other)


def isin(code: Any, *members: int) -> Any:
    """Whether a scalar is one of the `members` of an enum, with which NumPy compares slowly."""
    if type(code) is np.int32 or isinstance(code, int):
        return _TRUTHS[operator.index(code) in members]
    return functools.reduce(operator.or_, (code == int(member) for member in members))


def epsilon(like: Any) -> float:
    """The machine epsilon of an array's dtype, as a Python number, which widens nothing."""
    return _EPSILONS[like.dtype]


def take(table: Any, index: Any) -> Any:
    """`table[index]`, where an index beyond either end takes the entry at that end."""
    if namespace(table, index) is np:
        return table.take(index, axis=0, mode="clip")
    return jnp.take(table, index, axis=0, mode="clip")


def look_up(table: Any, index: Any) -> Any:
    """`take` from a short vector. As a chain of selects, it fuses with whatever uses it."""
    if type(index) is np.int32 and type(table) is np.ndarray and 0 <= index < len(table):
        return table[index]
    if namespace(table, index) is np:
        return table.take(index, mode="clip")
    entry = jnp.full(jnp.shape(index), table[0])
    for position in range(1, len(table)):
        entry = jnp.where(index >= position, table[position], entry)
    return entry


def vector(scalars: list[Any]) -> Any:
    """`stack`, in one kernel. XLA would give each entry of a long concatenation its own."""
    if namespace(*scalars) is np:
        return np.array(scalars)
    return jax.lax.select_n(arange(len(scalars)), *(jnp.full(len(scalars), a) for a in scalars))


def replace_row(array: Any, index: Any, row: Any) -> Any:
    """A copy of `array` with `row` at `index`. An index past the end changes nothing."""
    if namespace(array, index, row) is jnp:
        return jnp.asarray(array).at[index].set(row, mode="drop")
    array = array.copy()
    array[index : index + 1] = row
    return array


def write_row(array: Any, index: Any, row: Any) -> Any:
    """`replace_row` for an index that is in range, which takes one kernel and not three."""
    if namespace(array, index, row) is np:
        return replace_row(array, index, row)
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def rounded(a: Any) -> Any:
    """`a`, really rounded to its dtype. XLA would otherwise simplify `(x + s) - x` to `s`."""
    return a if namespace(a) is np else jax.lax.optimization_barrier(a)
