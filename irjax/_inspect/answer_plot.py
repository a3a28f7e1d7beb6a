"""Pictures of where a run ended: the error bars of its variables, and its limits."""

import math
from typing import TYPE_CHECKING

import numpy as np

from irjax._constrained import Limits
from irjax._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

_NORMAL_95 = 1.96
_MOST_VARIABLES, _MOST_LIMITS, _COLUMNS = 20, 6, 3
_WIDEST = 100  # In % of the value. A wider interval holds 0.


def intervals_height(result: Result) -> float:
    """In inches, as `limits_height` is, and 0 if there is nothing to draw."""
    errors = [error for _, error in result._estimates().values()]
    return 0 if np.isnan(errors).all() else 0.9 + 0.25 * min(len(errors), _MOST_VARIABLES)


def draw_intervals(figure: "SubFigure", result: Result) -> None:
    """Each relative to its value, since the variables have no common unit."""
    estimates = result._estimates()
    names, (values, errors) = list(estimates), np.array(list(estimates.values()), float).T
    with np.errstate(all="ignore"):
        widths = np.where(errors == 0, 0, 100 * _NORMAL_95 * errors / np.abs(values))
    shown = np.sort(np.argsort(-widths, kind="stable")[:_MOST_VARIABLES])
    labels = [f"{names[i]} = {values[i]:.4g} {_in_words(errors[i])}" for i in shown]
    axes, rows, widths = figure.subplots(), np.arange(len(shown)), widths[shown]
    axes.errorbar(0 * rows, rows, xerr=np.minimum(widths, 2 * _WIDEST), fmt="o", capsize=3)
    axes.set_yticks(rows, labels)
    reach = min(1.1 * np.nanmax(widths), _WIDEST) or 1
    part = f": the {len(shown)} least certain of {len(names):,}" * (len(shown) < len(names))
    axes.set(title=f"Error bars{part}", xlabel="95% interval, in % of the value")
    axes.set(xlim=(-reach, reach), ylim=(len(shown) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)


def _in_words(error: float) -> str:
    if np.isfinite(error):
        return f"± {error:.2g}"
    return "(on a bound)" if np.isnan(error) else "(not determined)"


def limits_height(result: Result) -> float:
    count = len(_filled_leaves(result._limits)) if result._limits else 0
    return count and 0.6 + 1.8 * math.ceil(min(count, _MOST_LIMITS) / _COLUMNS)


def draw_limits(figure: "SubFigure", result: Result) -> None:
    """A panel for each array of limits, in its own unit. Of many, those that bind are kept."""
    assert result._limits is not None
    leaves, values = _filled_leaves(result._limits), np.asarray(result._limit_values)
    broken = np.arange(len(values)) == int(result._broken)
    multipliers = 0 * values if result._multipliers is None else np.asarray(result._multipliers)
    binding = (np.abs(multipliers) > 0) & ~broken
    marks = (
        ("other", ~(binding | broken), {"color": "0.45", "marker": "."}),
        ("binding", binding, {"color": "tab:orange", "marker": "o"}),
        ("most broken", broken, {"color": "tab:red", "marker": "X"}),
    )
    ranked = sorted(leaves, key=lambda n: (not broken[leaves[n]].any(), ~binding[leaves[n]].any()))
    names = [name for name in leaves if name in ranked[:_MOST_LIMITS]]
    columns, handles = min(len(names), _COLUMNS), {}
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(math.ceil(len(names) / columns), columns, place)
        for label, marked, style in marks:
            if (rows := leaves[name][marked[leaves[name]]]).size:
                errors = result._limit_errors
                widths = None if errors is None else _NORMAL_95 * np.asarray(errors)[rows]
                entries = rows - leaves[name][0]
                handles[label] = axes.errorbar(entries, values[rows], widths, ls="", **style)
        _finish_limit(axes, name, len(leaves[name]))
    part = f": {len(names)} of {len(leaves):,}" * (len(names) < len(leaves))
    figure.suptitle(f"The limits at the answer{part}")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)


def _finish_limit(axes: "Axes", name: str, entries: int) -> None:
    axes.axhline(0, color="tab:red", linewidth=1)
    if name.startswith("ineq"):
        low, high = axes.get_ylim()
        high = max(high, (high - low) / 6)
        axes.axhspan(0, high, color="tab:red", alpha=0.08, linewidth=0)
        axes.set_ylim(low, high)
    axes.set_title(name, fontsize="medium")
    axes.locator_params("x", integer=True, nbins=5)
    axes.xaxis.set_visible(entries > 1)
    axes.spines[["top", "right"]].set_visible(False)


def _filled_leaves(limits: Limits) -> dict[str, np.ndarray]:
    """Each array's places among the flat limits, by its name."""
    sizes = [math.prod(shape) for _, shape in limits.leaves]
    parts = zip(limits.leaves, np.cumsum(sizes), sizes, strict=True)
    return {name: np.arange(end - size, end) for (name, _), end, size in parts if size}
