"""Reading the limits of a `Constrained`, and holding every call to the shape of the first."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from irjax._constrained import Constrained, Limits, name_of
from irjax._inputs.leaves import is_complex, is_numbers, is_table, unmasked
from irjax._inputs.trees import replicated
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import is_traced, namespace

T = TypeVar("T")

SOMETIMES_BARE = (
    "`fun` returns a `Constrained` in one call and a bare value in another. Return the same "
    "limits at every point, level and lane, or NaN if the simulation has failed."
)


class LimitsFound(TypeError):
    """The objective has limits that the call was not prepared for. Drivers then prepare again."""

    def __init__(self, limits: Limits) -> None:
        super().__init__(
            "`fun` returns a `Constrained`, which this call cannot take. Use `irjax.minimize`, "
            "`irjax.least_squares` or `irjax.study`, or return its `value` alone."
        )
        self.limits = limits

    def __reduce__(self) -> tuple[Any, ...]:
        return LimitsFound, (self.limits,)


def finding_limits(read: Callable[[], T], adopt: Callable[[Limits], None]) -> T:
    """`read()`, once more after `adopt` if it comes upon limits."""
    try:
        return read()
    except LimitsFound as found:
        limits = found.limits
    adopt(limits)
    return read()


def read_limits(output: Constrained, dtype: np.dtype) -> tuple[Limits, Any]:
    """Their shape, and a flat copy of them."""
    paths, structure = jax.tree.flatten_with_path((output.ineq, output.eq), is_leaf=is_table)
    arrays = [_as_array(path, leaf) for path, leaf in paths]
    below = sum(a.size for (path, _), a in zip(paths, arrays, strict=True) if not path[0].idx)
    flat = xp.concatenate([np.zeros(0, dtype), *(a.ravel().astype(dtype) for a in arrays)])
    return Limits(structure, tuple(a.shape for a in arrays), below), flat


def has_failed(*outputs: Any) -> bool:
    """Whether it is known now that one of them is NaN or plus infinity."""
    return any(not is_traced(a) and not np.all(np.asarray(a) < np.inf) for a in outputs)


def changed(before: Limits, now: Limits) -> ValueError:
    """The error for limits of another shape."""
    was, has = dict(before.leaves), dict(now.leaves)
    name = next((name for name in was | has if was.get(name) != has.get(name)), None)
    if name is None:
        what = f"`(ineq, eq)` was {before.structure} and is now {now.structure}"
    else:
        first, second = (
            f"of shape {shapes[name]}" if name in shapes else "missing" for shapes in (was, has)
        )
        what = f"`{name}` was {first} and is now {second}"
    return ValueError(
        f"The limits that `fun` returns have changed: {what}. Return the same limits at every "
        "point, level and lane. Reduce those of a grid to a fixed number, or give -1 for an "
        "inequality that does not apply."
    )


def _as_array(path: Any, leaf: Any) -> Any:
    array = None
    if is_numbers(leaf):
        if is_table(leaf):
            leaf = jax.tree.map(lambda entry: unmasked(entry, np.nan), leaf)
        array = replicated(namespace(leaf).asarray(unmasked(leaf, np.nan)))
    if isinstance(leaf, bool) or (array is not None and array.dtype == bool):
        raise TypeError(
            f"`fun` returns a truth value as the limit `{name_of(path)}`. Return by how much it is "
            "broken: for `a <= b` or `a == b`, that is `a - b`."
        )
    if array is None:
        raise TypeError(
            f"The limits that `fun` returns must be arrays, but `{name_of(path)}` is {leaf!r}. "
            "Return their values at `x`. For other output, pass `has_aux=True`."
        )
    if is_complex(array):
        raise TypeError(
            f"The limit `{name_of(path)}` that `fun` returns is complex. Take its modulus, or give "
            "its real and imaginary parts."
        )
    return array
