"""A picture of one run."""

from typing import TYPE_CHECKING

import numpy as np

from irjax._inspect.search_plot import draw_search
from irjax._levels import ONE_PRECISION
from irjax._result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: Result) -> "Figure":
    """Draw a run's values against cost, coloured by level, above its h and theta.

    Values are shown as their distance from `result.fun`. Each iteration has a hollow marker for
    its restoration, at the cost when it began, and a filled one for its end.

    After `tune`, it draws every value against cost and against each variable. Needs matplotlib.
    """
    try:
        from matplotlib import colormaps, pyplot
    except ImportError:
        raise ImportError("`irjax.plot` needs matplotlib: `pip install matplotlib`.") from None
    if result._evaluations is not None:
        return draw_search(result, pyplot.figure(layout="constrained"))
    history, count = result.history, len(result.levels)
    if np.ndim(result.status):
        raise ValueError("`result` is a batch. Plot one lane, such as `result.best`.")
    if history.length == 0:
        raise ValueError("`result` records no iteration. Raise `history` or `max_cost`.")

    def column(name: str) -> np.ndarray:
        return np.asarray(getattr(history, name))[: int(history.length)]

    ends = column("cost")
    first = ends[0] if history.dropped else result.levels.cost[0] / result.levels.cost[-1]
    starts, best = np.concatenate([[first], ends[:-1]]), float(result.fun)
    restored, reached = column("restored_f") - best, column("next_f") - best
    figure, (top, middle, bottom) = pyplot.subplots(
        3, 1, sharex=True, height_ratios=(3, 1, 1), figsize=(7.5, 6.5), layout="constrained"
    )

    path = np.column_stack([starts, ends]).ravel(), np.column_stack([restored, reached]).ravel()
    top.plot(*path, color="0.8", zorder=1)
    for level, colour in enumerate(colormaps["viridis"](np.linspace(0.9, 0, count))):
        begun, ended = column("restored_level") == level, column("next_level") == level
        if begun.any() or ended.any():
            top.scatter(starts[begun], restored[begun], 110, facecolor="none", edgecolor=colour)
            top.scatter(
                ends[ended], reached[ended], color=colour, label=result.levels.values[level]
            )
    gaps = np.abs(path[1][path[1] != 0])
    if gaps.size:
        top.set_yscale(
            "symlog", linthresh=10 ** np.floor(np.log10(max(gaps.min(), 1e-8 * gaps.max())))
        )
    if result.levels != ONE_PRECISION:
        top.legend(title="level")
    top.set(ylabel=f"value − {best:.6g}", title=str(result.message).split(".")[0])

    edges, h = np.append(starts, ends[-1]), column("h")
    middle.stairs(h, edges, baseline=None)
    if h.max() > 0:
        middle.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(h[h > 0].min())))
    middle.set(ylabel="imprecision h")
    bottom.stairs(column("theta"), edges, baseline=None)
    bottom.set(ylabel="penalty θ", ylim=(0, 1), xlabel="cost, in full-precision evaluations")
    bottom.set_xscale("log" if count > 1 else "linear")
    return figure
