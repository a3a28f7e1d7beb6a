"""A picture of one run: how its error fell, where its cost went, and where it ended."""

from typing import TYPE_CHECKING

import numpy as np

from irjax._inspect.answer_plot import draw_intervals, draw_limits, intervals_height, limits_height
from irjax._inspect.search_plot import draw_search
from irjax._inspect.style import COST_LABEL, level_colours, title
from irjax._levels import ONE_PRECISION, prices
from irjax._result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure


def plot(result: Result) -> "Figure":
    """Draw how a run's error fell as cost was spent, and each level's share of that cost.

    The error is the decrease that the run had still to make. Each step's decrease is measured on
    one level, so offsets between levels do not show. At full precision the error is exactly the
    value less `result.fun`; on cheaper levels it is an estimate of that. With limits it
    includes the penalty for breaking them.

    A run that has error bars or limits gets a panel for each.

    After `tune`, it draws every value against cost and against each variable.

    Args:
        result: One run, with a history. Of a batch, pass one lane, such as `result.best`.

    Returns:
        A matplotlib figure. matplotlib must be installed.
    """
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("`irjax.plot` needs matplotlib: `pip install matplotlib`.") from None
    if result._evaluations is not None:
        return draw_search(result, pyplot.figure(layout="constrained"))
    if np.ndim(result.status):
        raise ValueError("`result` is a batch. Plot one lane, such as `result.best`.")
    if result.history.length == 0:
        raise ValueError("`result` records no iteration. Raise `history` or `max_cost`.")

    shares_height = 0 if result.levels == ONE_PRECISION else 0.9 + 0.25 * len(result.levels)
    heights = {
        _draw_errors: 3.6,
        _draw_shares: shares_height,
        draw_intervals: intervals_height(result),
        draw_limits: limits_height(result),
    }
    heights = {draw: height for draw, height in heights.items() if height}
    figure = pyplot.figure(figsize=(7.5, 0.4 + sum(heights.values())), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=[*heights.values()], squeeze=False)
    for draw, part in zip(heights, parts.flat, strict=True):
        draw(part, result)
    figure.suptitle(
        f"{title(result)}: value {float(result.fun):.6g}, cost {float(result.cost):.3g}"
    )
    return figure


def _draw_errors(figure: "SubFigure", result: Result) -> None:
    """A stretch of line for each iteration, in the colour of the level on which it ended."""
    axes, (cost, error) = figure.subplots(), _error_curve(result)
    ended = _column(result, "next_level")[1 if result.history.dropped else 0 :]
    for level, colour in enumerate(level_colours(len(result.levels))):
        rows = np.flatnonzero(ended == level)
        if rows.size:
            # A gap after each stretch, since the run may leave a level and come back to it.
            x, y = (np.c_[a[rows], a[rows + 1], np.nan * rows].ravel() for a in (cost, error))
            style = {"color": colour, "linewidth": 2.5, "markersize": 4, "clip_on": False}
            label = None if result.levels == ONE_PRECISION else _name(result, level)
            axes.plot(x, y, "o-", label=label, **style)
    if np.any(error > 0):
        least = max(error[error > 0].min(), 1e-16 * error[0])
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    axes.set_ylim(0, 3 * error[0] or 1)
    axes.set_xlim(cost[0], max(float(result.cost), np.nextafter(cost[0], np.inf)))
    axes.set(title="How the error fell", xlabel=COST_LABEL, ylabel="decrease still to come")
    axes.spines[["top", "right"]].set_visible(False)
    has_error = result.standard_error is not None and 0 < result.standard_error < np.inf
    if has_error:
        label = "below the value's standard error"
        axes.axhspan(0, float(np.asarray(result.standard_error)), color="0.92", label=label)
    if has_error or (axes.lines and result.levels != ONE_PRECISION):
        axes.legend(loc="upper right", frameon=False)


def _error_curve(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The cost and the error at the start, if that is recorded, and after each iteration."""
    level, restored, ended = (_column(result, f"{n}level") for n in ("", "restored_", "next_"))
    unit = 1.0 if result.history.unit is None else float(result.history.unit)
    f, restored_f, next_f = (unit * unit * _merit(result, n) for n in ("", "restored_", "next_"))
    # A step that ends on a cheap level is judged one level up, by the next restoration.
    checked = np.append(restored[1:] == restored[:-1], False)
    with np.errstate(invalid="ignore"):
        gains = np.select(
            [ended == restored, checked, ended == level],
            [restored_f - next_f, restored_f - np.roll(restored_f, -1), f - next_f],
        )
        unrecorded = next_f[-1] - float(result.fun) if ended[-1] == len(result.levels) - 1 else 0
    gains = np.nan_to_num(np.append(gains, unrecorded), posinf=0).clip(0)
    cost, error = np.append(0, _column(result, "cost")), np.cumsum(gains[::-1])[::-1]
    return (cost[1:], error[1:]) if result.history.dropped else (cost, error)


def _draw_shares(figure: "SubFigure", result: Result) -> None:
    axes = figure.subplots()
    counts = weights = np.asarray(result.nfev)
    if result._outputs is not None and result._outputs.jac:
        dear = counts if result._outputs.jac == "returned" else np.asarray(result.njev)
        weights = counts + (result._outputs.price - 1) * dear
    spent, levels = weights * prices(result.levels), range(len(counts))
    names = [_name(result, level) for level in levels]
    bars = axes.barh(levels, 100 * spent / spent.sum(), color=level_colours(len(counts)))
    labels = [f"{count:,} evaluation{'s' * (count != 1)}" for count in counts.tolist()]
    axes.bar_label(bars, labels, padding=4)
    axes.set_yticks(levels, names)
    axes.set_xticks(range(0, 101, 25))
    axes.set(title="Where the cost went", xlabel="share of the cost, in %", xlim=(0, 125))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)


def _merit(result: Result, prefix: str) -> np.ndarray:
    """A step that raises f to meet a limit is a gain too."""
    f, is_limited = _column(result, f"{prefix}f"), result.history.infeasibility is not None
    return f + _column(result, f"{prefix}infeasibility") if is_limited else f


def _column(result: Result, name: str) -> np.ndarray:
    return np.asarray(getattr(result.history, name), float)[: int(result.history.length)]


def _name(result: Result, level: int) -> str:
    return f"level {result.levels.values[level]}" + " (full)" * (level == len(result.levels) - 1)
