"""Checking a finished run against the conditions of Inexact Restoration."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from irjax._history import COLUMNS, History
from irjax._inputs.call import read_args
from irjax._inputs.outputs import Reading, read_returned
from irjax._inputs.trees import split
from irjax._levels import level_and_args
from irjax._outputs import Outputs
from irjax._result import Result
from irjax_kernels.lanes import is_traced


def audit(
    result: Result,
    fun: Callable[..., Any] | None = None,
    *,
    args: Any = (),
    has_aux: bool = False,
    beta: float | None = None,
) -> int:
    """Check every recorded iteration, and return how many there were.

    Args:
        result: What `minimize` or `study` returned. Batches are checked lane by lane.
        fun: If given, the recorded values are also compared with new evaluations, three an
            iteration. That needs one lane, and an objective that repeats its values.
        args: The `args` of the run.
        has_aux: The `has_aux` of the run.
        beta: If given, no restoration may raise f by more than `beta * h`.

    Raises:
        AssertionError: It names each condition that is broken, and the iterations that break it.
    """
    if not isinstance(result, Result) or is_traced(result):
        raise TypeError("`result` must be a finished `irjax.Result`. Call `audit` outside `jit`.")
    if result._evaluations is not None:
        raise ValueError("`result` is from `tune`, which keeps no iterations. See its `table()`.")
    history, lanes = result.history, np.shape(result.status)
    if history.theta.shape[-1] == 0:
        raise ValueError("`result` has no history to audit. Run again with `history=100`.")
    if fun is not None and lanes:
        raise ValueError("`fun` can be checked for one lane only. Pass one, such as `result.best`.")
    arrays, skeleton = split(history)
    arrays = [np.asarray(array) for array in arrays]
    faults = []
    for lane in np.ndindex(lanes):
        own = skeleton.fill([array[lane] for array in arrays])
        checks = _conditions(own, len(result.levels) - 1 if result._top is None else None, beta)
        if fun is not None:
            checks |= _values(own, fun, read_args(fun, args, result.levels), result, has_aux)
        for name, holds in checks.items():
            if not np.all(holds):
                broken = (np.flatnonzero(~holds) + own.dropped).tolist()
                faults.append(
                    f"{f'lane {list(lane)}: ' if lane else ''}{name}: iterations {broken}"
                )
    if faults:
        raise AssertionError("\n".join(["The history breaks these conditions:", *faults[:20]]))
    return int(np.sum(history.length))


def _conditions(history: History, top: int | None, beta: float | None) -> dict[str, np.ndarray]:
    """Without a `top`, `x_error` has moved it, and it is the level that restores to itself."""
    row = {name: np.asarray(getattr(history, name), float)[: history.length] for name in COLUMNS}
    f, restored_f, next_f = row["f"], row["restored_f"], row["next_f"]
    theta, r, eps = row["theta"], float(history.r), 8 * np.finfo(history.theta.dtype).eps
    broken = [np.asarray(column, float)[: history.length] for column in _infeasibilities(history)]
    # The solver has compared the sums, which their two parts give only up to rounding.
    slip = eps * sum(np.abs(part) for part in (f, restored_f, next_f, *broken)) if broken else 0
    if broken:
        f, restored_f, next_f = f + broken[0], restored_f + broken[1], next_f + broken[2]
    if history.noise is not None:
        next_f = next_f - np.nan_to_num(np.asarray(history.noise, float)[: history.length])
    h, restored_h, next_h = row["h"], row["restored_h"], row["next_h"]
    required = (1 - r) / 2 * (restored_h - h)

    def merit_falls(new_f: np.ndarray, new_h: np.ndarray) -> np.ndarray:
        rounding = eps * (theta * np.abs(new_f - f) + h) + theta * slip
        return theta * (new_f - f) + (1 - theta) * (new_h - h) <= required + rounding

    full = row["restored_level"] if top is None else top
    decrease = float(history.alpha) * row["step"] ** int(history.power)
    checks = {
        "restoration (h falls by the factor r)": restored_h <= r * h,
        "h (zero at full precision only)": (h == 0) == (row["level"] == full),
        "penalty range (0 < theta < 1)": (theta > 0) & (theta < 1),
        "penalty order (theta never rises)": np.diff(theta, prepend=1) <= 0,
        "penalty update": merit_falls(restored_f, restored_h),
        "descent": restored_f - next_f + slip >= (1 - eps) * decrease,
        "merit": merit_falls(next_f, next_h),
        "cost (never falls)": np.diff(row["cost"], prepend=0) >= 0,
    }
    if broken:
        checks["infeasibility (never negative)"] = np.min(broken, axis=0) >= 0
    if beta is not None:
        within = restored_f - f <= beta * h * (1 + eps) + slip
        checks[f"beta = {beta} (the run needs {history.beta})"] = within
    return checks


def _infeasibilities(history: History) -> list[Any]:
    columns = history.infeasibility, history.restored_infeasibility, history.next_infeasibility
    return [column for column in columns if column is not None]


def _values(
    history: History, fun: Callable[..., Any], args: tuple[Any, ...], result: Result, has_aux: bool
) -> dict[str, np.ndarray]:
    levels, outputs = result.levels, result._outputs or Outputs()
    unit = 1.0 if history.unit is None else float(history.unit)

    def evaluate(points: Any, row: int, level: Any) -> Reading:
        x = jax.tree.map(lambda leaf: leaf[row] if isinstance(leaf, np.ndarray) else leaf, points)
        rest = level_and_args(levels, levels.values[level], args)
        output = fun(x, *rest)
        with np.errstate(all="ignore"):
            return read_returned(output, outputs, has_aux, history.f.dtype)

    def value_of(reading: Reading) -> float:
        if unit == 1:
            return float(reading.value)
        in_unit = replace(outputs, loss_scale=outputs.loss_scale / unit)
        return float(in_unit.total(np.asarray(reading.residuals, float) / unit))

    checks, eps = {}, np.finfo(history.theta.dtype).eps
    for name, points, indices in (
        ("f", history.x, history.level),
        ("restored_f", history.x, history.restored_level),
        ("next_f", history.next_x, history.next_level),
    ):
        recorded = np.asarray(getattr(history, name))[: history.length]
        readings = [evaluate(points, row, indices[row]) for row in range(history.length)]
        again = list(map(value_of, readings))
        # Compiled and plain arithmetic round differently, most of all where terms cancel.
        floor = 100 * eps * np.nanmax(np.abs(history.f), initial=0)
        checks[f"{name} (as `fun` gives it)"] = np.isclose(recorded, again, eps**0.5, floor)
        if outputs.limits is not None and readings:
            sides = np.array([outputs.limits.to_sides(np.asarray(r.limits)) for r in readings])
            broken = np.any(sides > eps**0.5 * np.maximum(np.abs(sides).max(axis=0), 1), axis=1)
            column = name.removesuffix("f") + "infeasibility"
            charged = np.asarray(getattr(history, column))[: history.length] > 0
            checks[f"{column} (charged where a limit is broken)"] = charged | ~broken
    return checks
