"""Progress, means and plots."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from benchmarks.harness.cache import ROOT


def progress(message: str) -> None:
    """Say what is going on, apart from the results on standard output."""
    print(message, file=sys.stderr, flush=True)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def panels(count: int, columns: int, size: tuple[float, float] = (4.6, 3.4)):
    """A figure and `count` axes, each of `size` inches."""
    from matplotlib.figure import Figure

    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def line_style(solver: str) -> dict:
    if solver == "irjax":
        return {"label": solver, "color": "black", "linewidth": 2.2, "zorder": 3}
    return {"label": solver, "linewidth": 1.2}


def draw_data_profile(axes, costs: Mapping[str, Sequence[float]], limit: float, title: str) -> None:
    """The share of problems solved against cost, given in units of n + 1 evaluations."""
    least = min(1.0, *(min(values) for values in costs.values()))
    grid = np.geomspace(0.8 * least, limit, 400)
    for solver, values in costs.items():
        axes.step(grid, np.mean(np.c_[values] <= grid, axis=0), where="post", **line_style(solver))
    axes.set(xscale="log", ylim=(0, 1.02), title=title, ylabel="share solved")
    axes.set_xlabel("cost, in n + 1 full evaluations")


def save(figure, name: str) -> None:
    """Write a figure to the manual's images, with the legend of its first panel."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False)
    path = ROOT / "docs" / "img" / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    progress(f"wrote {path.relative_to(ROOT)}")
