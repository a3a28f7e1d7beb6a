"""Measuring a ladder of levels before a long run."""

import numbers
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from irjax._compiled.evaluator import Evaluator
from irjax._compiled.objective import on_device, trace_objective
from irjax._constrained import Limits
from irjax._core.problem import Problem, read_problem, start, with_limits
from irjax._inputs.arguments import SolverOptions
from irjax._inputs.call import bind, read_args
from irjax._inputs.limits import finding_limits, has_failed
from irjax._inputs.outputs import CallStyle, read_returned
from irjax._levels import ONE_PRECISION, Levels, prices


@dataclass(frozen=True, repr=False)
class Comparison:
    """One entry a level. Printing it gives a table.

    Attributes:
        levels: The levels that were compared.
        seconds: The median time of one evaluation, compilation apart.
        offset: The mean difference from full precision. An offset alone does no harm.
        scatter: The standard deviation of that difference over the points.
        rank_correlation: Spearman's, with full precision: 1 if the points are ranked alike.
        failed: The share of the points whose value was not finite.
    """

    levels: Levels
    seconds: np.ndarray
    offset: np.ndarray
    scatter: np.ndarray
    rank_correlation: np.ndarray
    failed: np.ndarray

    def __repr__(self) -> str:
        names = ("seconds", "offset", "scatter", "rank_correlation", "failed")
        columns = {
            "level": list(map(str, self.levels.values)),
            "cost": [f"{price:.3g}" for price in prices(self.levels)],
            **{name: [f"{value:.3g}" for value in getattr(self, name)] for name in names},
        }
        texts = [[name, *cells] for name, cells in columns.items()]
        padded = [[cell.rjust(max(map(len, text))) for cell in text] for text in texts]
        return "\n".join("  ".join(line) for line in zip(*padded, strict=True))


def compare_levels(
    fun: Callable[..., Any],
    x0: Any,
    *,
    levels: Any = None,
    args: Any = (),
    bounds: Any = None,
    points: int = 12,
    spread: float = 0.2,
    jit: bool = True,
) -> Comparison:
    """Time each level, and compare it with full precision at the same points near `x0`.

    Args:
        fun: The objective, as for `minimize`. Of a `Constrained`, the value is compared.
        x0: The centre of the points.
        points: How many to evaluate at every level. They lie inside the bounds.
        spread: How far they lie from `x0` at most, relative to each variable's scale.

    The other arguments are those of `minimize`.

    Returns:
        A table to print. Its attributes `seconds`, `offset`, `scatter`, `rank_correlation` and
        `failed` are arrays with one entry a level.
    """
    if not isinstance(points, numbers.Integral) or points < 3:
        raise ValueError(f"`points` must be an integer, 3 or more, to be ranked; got {points!r}.")
    if not isinstance(spread, numbers.Real) or not 0 < float(spread) < np.inf:
        raise ValueError(f"`spread` must be a positive number such as 0.2, got {spread!r}.")
    options = SolverOptions(levels=levels, bounds=bounds, method="simplex-gradient")
    p = read_problem(x0, options, fun, on_host=not jit)
    ladder = p.settings.levels
    if ladder is ONE_PRECISION:
        raise ValueError("`levels` is missing. Give the levels to compare, cheapest first.")

    with np.errstate(all="ignore"):
        state = start(p)
        space, x = state.space, state.origin
        low, high = np.maximum(x - spread, space.lower), np.minimum(x + spread, space.upper)
        drawn = np.random.default_rng(0).uniform(low, high, (points, len(x))).astype(x.dtype)
        flats = space.rows_to_flat(drawn)

    values, seconds = np.empty((2, len(ladder), points))
    evaluate = _evaluator(fun, args, p, jit)
    for level, row in np.ndindex(values.shape):
        began = time.perf_counter()
        values[level, row] = evaluate(flats[row], level)
        seconds[level, row] = time.perf_counter() - began
    # The first call of each level may have compiled.
    median, failed = np.median(seconds[:, 1:], axis=1), np.mean(~np.isfinite(values), axis=1)
    offset, scatter, ranks = np.transpose([_agreement(row, values[-1]) for row in values])
    return Comparison(ladder, median, offset, scatter, ranks, failed)


def _evaluator(
    fun: Callable[..., Any], args: Any, problem: Problem, jit: bool
) -> Callable[[Any, int], float]:
    levels, layout = problem.settings.levels, problem.layout

    def adopt(limits: Limits) -> None:
        nonlocal problem
        problem = with_limits(problem, limits)

    if jit:
        call = bind(fun, args, levels, layout.dtype)
        objective = finding_limits(
            lambda: trace_objective(call, problem.settings, layout, CallStyle()), adopt
        )
        evaluator = Evaluator(on_device(objective), problem.settings, layout.size)
        return lambda flat, level: float(np.ravel(evaluator.output(flat, level)[0])[0])
    rest = read_args(fun, args, levels)

    def evaluate(flat: Any, level: int) -> float:
        output = fun(layout.unflatten(flat), levels.values[level], *rest)
        reading = finding_limits(
            lambda: read_returned(output, problem.settings.outputs, False, layout.dtype), adopt
        )
        failed = reading.limits is not None and has_failed(reading.limits)
        return np.nan if failed else float(reading.value)

    return evaluate


def _agreement(cheap: np.ndarray, full: np.ndarray) -> tuple[float, float, float]:
    # SciPy's statistics take most of a second to import, and little else needs them.
    from scipy.stats import spearmanr

    both = np.isfinite(cheap) & np.isfinite(full)
    if both.sum() < 2:
        return np.nan, np.nan, np.nan
    cheap, full = cheap[both], full[both]
    ranked = spearmanr(cheap, full).statistic if np.ptp(cheap) and np.ptp(full) else np.nan
    return np.mean(cheap - full), np.std(cheap - full), ranked
