"""A picture of a global search."""

from typing import TYPE_CHECKING, Any

import numpy as np

from irjax._inspect.style import COST_LABEL, level_colours, title
from irjax._levels import ONE_PRECISION
from irjax._result import Result
from irjax._search.space.labels import in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 4
_SHOWN = 0.9  # Scores above this quantile lie on the upper edge, or they would flatten the rest.


def draw_search(result: Result, figure: "Figure") -> "Figure":
    """Every score against the cost so far, and below that against each variable."""
    table = result.table()
    if not np.isfinite(table["fun"]).any():
        raise ValueError("`result` has no finite value to draw. Look at `result.table()`.")
    names = list(table)[list(table).index("phase") + 1 :]
    names = [name for name in names if _exists(table[name]).any()]
    columns = min(len(names), _COLUMNS)
    rows = -(-len(names) // columns)
    figure.set_size_inches(9, 3.8 + 1.9 * rows)
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[2, *[1] * rows])

    top, cost = figure.add_subplot(grid[0, :]), np.cumsum(table["cost"])
    _scatter(top, cost, result)
    full = _at_level(result, -1)
    feasible = table.get("feasible", np.ones_like(full))
    best = np.fmin.accumulate(np.where(feasible, table["fun"], np.nan)[full])
    top.step(cost[full], best, "k", where="post", linewidth=1, label="best at full precision")
    low, high = np.nanmin(table["fun"]), _ceiling(table["fun"])
    top.set_yscale("log" if 0 < 10 * low < high else "linear")
    top.set(xlabel=COST_LABEL, ylabel="value")
    top.set_title(title(result))
    top.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    for index, name in enumerate(names):
        axes = figure.add_subplot(grid[1 + index // columns, index % columns], sharey=top)
        _draw_variable(axes, table[name], result)
        axes.set_xlabel(name)
        axes.tick_params("y", which="both", labelleft=index % columns == 0)
    return figure


def _draw_variable(axes: "Axes", column: np.ndarray, result: Result) -> None:
    if column.dtype.kind not in "if":
        exists = _exists(column)
        words = [in_words(value) for value in column[exists]]
        column = np.full(len(column), np.nan)
        labels, column[exists] = np.unique(words, return_inverse=True)
        axes.set_xticks(range(len(labels)), [label[:16] for label in labels])
        axes.set_xlim(-0.5, len(labels) - 0.5)
    elif 0 < 30 * np.nanmin(column) < np.nanmax(column):
        axes.set_xscale("log")
    _scatter(axes, column, result)


def _exists(column: np.ndarray) -> np.ndarray:
    """A variable of another branch is NaN."""
    return np.array([not (isinstance(value, float) and np.isnan(value)) for value in column], bool)


def _scatter(axes: "Axes", places: np.ndarray, result: Result) -> None:
    values = result.table()["fun"]
    ceiling, failed = _ceiling(values), np.isnan(values)
    shown = np.fmin(values, ceiling)

    def mark(rows: np.ndarray, label: str, **style: Any) -> None:
        if (rows := rows & ~np.isnan(places)).any():
            axes.scatter(places[rows], shown[rows], label=label, **({"s": 14} | style))

    levels, feasible = result.levels, result.table().get("feasible", ~failed)
    for index, colour in enumerate(level_colours(len(levels))):
        label = "evaluation" if levels == ONE_PRECISION else f"level {levels.values[index]}"
        mark(_at_level(result, index) & (values <= ceiling) & feasible, label, color=colour)
    mark((values <= ceiling) & ~feasible, "breaks a limit", color="none", edgecolor="0.6")
    mark(values > ceiling, "off the scale", color="0.7", marker="^")
    mark(failed, "failed", color="tab:red", marker="x")
    is_answer = _at_level(result, -1) & (values == result.fun)
    is_answer &= feasible | ~np.any(is_answer & feasible)
    is_answer &= np.cumsum(is_answer) == 1
    mark(is_answer, "result", s=130, color="tab:orange", edgecolor="k", marker="*", zorder=3)


def _at_level(result: Result, index: int) -> np.ndarray:
    level = result.levels.values[index]
    return np.array([np.array_equal(own, level) for own in result.table()["level"]], bool)


def _ceiling(values: np.ndarray) -> float:
    return float(np.nanquantile(values, _SHOWN, method="higher"))
