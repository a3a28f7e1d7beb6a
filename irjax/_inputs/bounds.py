"""Bounds as users write them, read into flat vectors."""

import numbers
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from irjax._inputs.labels import by_label, is_labelled, pairs_by_label
from irjax._inputs.layout import Layout
from irjax._warning import warn
from irjax_kernels.lanes import is_traced, namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bounds:
    """A box that the objective is never called outside of.

    Args:
        lower: A scalar or a pytree like `x0`. None or minus infinity leaves a variable free.
        upper: Likewise. A variable is fixed where `lower == upper`.
        log: True, or a pytree of bools like `x0`, for positive variables to search on a log scale.
            The objective, the bounds and the result stay in the user's units.
    """

    lower: Any = None
    upper: Any = None
    log: Any = None


def read_bounds(bounds: Any, layout: Layout, x0: Any, fits: bool) -> tuple[Any, Any, Any]:
    """Flat `lower` and `upper`, and the mask of log-scale variables or None."""
    if isinstance(bounds, Bounds):
        bounds = Bounds(
            **{k: by_label(side, x0, f"bounds.{k}") for k, side in vars(bounds).items()}
        )
    else:
        labelled = is_labelled(bounds)
        given = pairs_by_label(bounds, x0) if labelled else bounds
        bounds = _as_bounds(given, layout, x0, fits and not labelled)
    lows = _filled(layout.spread(bounds.lower, "bounds.lower"), layout, -np.inf)
    highs = _filled(layout.spread(bounds.upper, "bounds.upper"), layout, np.inf)
    if not is_traced((lows, highs)):
        _check_order(lows, highs)
    sides = [_round_inwards(*leaf) for leaf in zip(lows, highs, layout.dtypes, strict=True)]
    lower, upper = (layout.flatten(list(side)) for side in zip(*sides, strict=True))
    if bounds.log is None or bounds.log is False:
        return lower, upper, None
    log = layout.flatten(_filled(layout.spread(bounds.log, "bounds.log"), layout, 0)) > 0
    if not is_traced((lower, log)) and np.any(log & np.isfinite(lower) & (lower < 0)):
        raise ValueError(
            "`bounds.log` marks a variable whose lower bound is negative. "
            "Give it a positive lower bound, or leave it on a linear scale."
        )
    return lower, upper, log


def _as_bounds(bounds: Any, layout: Layout, x0: Any, fits: bool) -> Bounds:
    """SciPy's `minimize` takes (min, max) pairs, and its `least_squares` takes (lower, upper)."""
    if bounds is None:
        return Bounds()
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _from_flat(bounds.lb, bounds.ub, layout)
    cure = "Write `irjax.Bounds(lower, upper)`."
    rows = bounds.tolist() if hasattr(bounds, "tolist") and not is_traced(bounds) else bounds
    if not isinstance(rows, list | tuple):
        raise TypeError(f"`bounds` cannot be read from {bounds!r}. {cure}")
    if _is_pair(rows):
        return Bounds(*rows)
    pairs = len(rows) in (1, layout.size) and all(map(_is_pair, rows))
    if pairs and not (len(rows) == 2 and _means_sides(bounds, rows, fits)):
        return _from_flat([row[0] for row in rows], [row[1] for row in rows], layout)
    if len(rows) == 2 and all(isinstance(side, dict) or is_labelled(side) for side in rows):
        return Bounds(*(by_label(side, x0, "bounds") for side in rows))
    if len(rows) == 2 and all(np.shape(side) in ((), (1,), (layout.size,)) for side in rows):
        return _from_flat(rows[0], rows[1], layout)
    raise ValueError(
        f"`bounds={bounds!r}` does not fit {layout.size} variables. {cure} "
        "A list with one (min, max) tuple for each variable also works."
    )


def _means_sides(bounds: Any, rows: Any, fits: bool) -> bool:
    """Whether two pairs for two variables are (lower, upper). Warns where that is in doubt."""
    listed = isinstance(bounds, list) and all(isinstance(row, tuple) for row in bounds)
    if is_traced(rows) or (listed and not fits):
        return fits and not listed
    ends = np.array([[np.nan if end is None else end for end in row] for row in rows], float)
    if np.any(ends[0] >= ends[1]):
        return False
    if np.any(ends[:, 0] > ends[:, 1]):
        return True
    # Pairs that fix both variables leave nothing to solve.
    fixed, usual = np.all(ends[:, 0] == ends[:, 1]), fits and not listed
    sides = bool(fixed or usual)
    if not (fixed and usual):
        taken = "(lower, upper)" if sides else "one (min, max) pair for each variable"
        warn(
            f"`bounds={bounds!r}` is ambiguous for two variables, and is read as {taken}. "
            "Write `irjax.Bounds(lower, upper)`."
        )
    return sides


def _is_pair(row: Any) -> bool:
    row = row.tolist() if hasattr(row, "tolist") and not is_traced(row) else row
    return (
        isinstance(row, list | tuple)
        and len(row) == 2
        and all(
            end is None or isinstance(end, numbers.Real) or getattr(end, "shape", None) == ()
            for end in row
        )
    )


def _from_flat(lower: Any, upper: Any, layout: Layout) -> Bounds:
    def as_tree(side: Any, free: float) -> Any:
        entries = side if is_traced(side) and np.ndim(side) else namespace(side).ravel(side)
        ends = [free if end is None or end is np.ma.masked else end for end in entries]
        if len(ends) not in (1, layout.size):
            raise ValueError(
                f"`bounds` has {len(ends)} entries for {layout.size} variables. Give one each."
            )
        xp = namespace(ends)
        flat = xp.broadcast_to(xp.asarray(ends, float), (layout.size,))
        exact = Layout(layout.skeleton, layout.shapes, (flat.dtype,) * len(layout.shapes))
        return exact.unflatten(flat)

    return Bounds(as_tree(lower, -np.inf), as_tree(upper, np.inf))


def _filled(arrays: list[Any], layout: Layout, default: float) -> list[Any]:
    filled = []
    for array, shape in zip(arrays, layout.shapes, strict=True):
        if array is None:
            array = np.full(shape, default)
        filled.append(array.filled(default) if np.ma.isMaskedArray(array) else array)
    return filled


def _check_order(lows: list[Any], highs: list[Any]) -> None:
    lower, upper = (np.concatenate([np.ravel(a) for a in side]) for side in (lows, highs))
    bad = np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))
    if bad.size:
        raise ValueError(
            f"`bounds` needs lower <= upper, but variable {bad[0]} has lower = {lower[bad[0]]} and "
            f"upper = {upper[bad[0]]}. Swap them, and use None or infinity for a free side."
        )


def _round_inwards(low: Any, high: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """The bounds in `dtype`. Plain rounding could put them just outside the user's."""

    def inwards(end: Any, sign: float) -> tuple[Any, Any]:
        xp = namespace(end)
        with np.errstate(over="ignore"):
            near = xp.asarray(end).astype(dtype)
        if end.dtype == dtype:
            return near, near
        outside = sign * near.astype(float) < sign * end.astype(float)
        # `nextafter` has no derivative, so it only supplies the distance.
        fixed = jax.lax.stop_gradient(near) if is_traced(near) else near
        fixed = xp.where(xp.isfinite(fixed), fixed, xp.zeros_like(fixed))
        with np.errstate(under="ignore"):
            gap = xp.nextafter(fixed, xp.asarray(sign * np.inf, dtype)) - fixed
        return near, xp.where(outside, near + gap, near)

    (near_low, inner_low), (near_high, inner_high) = inwards(low, 1.0), inwards(high, -1.0)
    xp = namespace(low, high)
    fits = inner_low <= inner_high
    return xp.where(fits, inner_low, near_low), xp.where(fits, inner_high, near_high)
