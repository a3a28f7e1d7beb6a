"""Run the examples and draw the manual's figures: `python -m examples.plots [name ...]`."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import irjax
from examples import (
    beam,
    cluster,
    dam_break,
    digits,
    heston,
    lynx_hare,
    mixed_logit,
    penalties,
    shallow_water,
)


def draw_progress(axes, result, unit: str, label: str) -> None:
    """The value after each iteration, coloured by the level at which it was measured."""
    history = result.history
    axes.plot(history.cost, history.next_f, color="lightgrey")
    for index, value in enumerate(result.levels.values):
        rows = np.asarray(history.next_level == index)
        if rows.any():
            axes.plot(history.cost[rows], history.next_f[rows], "o", ms=4, label=f"{value} {unit}")
    axes.plot(result.cost, result.fun, "k*", ms=9, label="result")
    axes.set(xscale="log", xlabel="cost, in full evaluations", ylabel=label)
    axes.legend()


def panels(rows: int, columns: int):
    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns).ravel()


def draw_mixed_logit(result, exact, value) -> Figure:
    figure, (left, right) = panels(1, 2)
    draw_progress(left, result, "draws", "negative log-likelihood")
    left.axhline(value, color="grey", linestyle=":")  # The autodiff fit.
    names = list(mixed_logit.START)
    right.plot([exact[name] for name in names], names, "o", fillstyle="none", ms=11, c="grey")
    right.plot([result.x[name] for name in names], names, "k.")
    right.legend(["autodiff", "irjax"])
    right.set(xlabel="coefficient")
    return figure


def draw_heston(result) -> Figure:
    figure, (left, right) = panels(1, 2)
    draw_progress(left, result, "paths and steps", "mean square error, in bp²")
    quotes = heston.exact_prices(heston.TRUE)
    fitted = heston.exact_prices({name: float(value) for name, value in result.x.items()})
    for index, expiry in enumerate(heston.EXPIRIES):
        right.plot(heston.STRIKES, quotes[index], "o", color=f"C{index}")
        right.plot(heston.STRIKES, fitted[index], color=f"C{index}", label=f"expiry {expiry}")
    right.set(xlabel="strike", ylabel="price: quotes (dots) and fit (lines)")
    right.legend()
    return figure


def draw_dam_break(fit, bobyqa_values, barrier) -> Figure:
    figure, (ritter, progress, fronts, flood) = panels(2, 2)
    cells = fit.levels.values[-1]

    def centres(count):
        return (np.arange(count) + 0.5) * shallow_water.LENGTH / count

    for count in (fit.levels.values[0], cells):
        flow, _, _ = shallow_water.simulate(2 * shallow_water.share_left_of(6.0, count), 4.0)
        ritter.plot(centres(count), flow.depth, label=f"{count} cells")
    exact = 2 * np.clip((2 - (centres(cells) - 6) / 4) / 3, 0, 1) ** 2
    ritter.plot(centres(cells), exact, "k:", label="Ritter's solution")
    ritter.set(xlabel="distance", ylabel="depth", title="Check")

    best = np.minimum.accumulate(bobyqa_values)
    progress.step(np.arange(len(best)) + 1, best, "k", where="post", label=f"BOBYQA, {cells} cells")
    draw_progress(progress, fit, "cells", "mean square error of the front")
    progress.set(yscale="log", title="Calibration")
    progress.legend(loc="upper left", fontsize="small")

    times = np.linspace(0, 9.5, 200)
    fronts.plot(times, dam_break.front(fit.x, cells, times), "k", label="model")
    fronts.plot(*dam_break.measurements(2.25), "o", label="2.25 in, fitted")
    fronts.plot(*dam_break.measurements(1.125), "s", label="1.125 in, held out")
    fronts.set(xlabel="time", ylabel="front", title="Martin and Moyce's columns")

    bed = dam_break.embankment(barrier.x, cells)
    for time in (4.0, 8.0, 30.0):
        flow, _, _ = shallow_water.simulate(dam_break.column(cells), time, fit.x["friction"], bed)
        flood.plot(centres(cells), bed + flow.depth, label=f"time {time:g}")
    flood.fill_between(centres(cells), bed, color="tan", zorder=3)
    flood.set(xlabel="distance", ylabel="height of the surface", title="Barrier")
    for axes in (ritter, fronts, flood):
        axes.legend()
    return figure


def draw_beam(result) -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    outline, stresses, sags = figure.subplots(3, sharex=True)
    outline.fill_between(beam.KNOTS, -result.x, color="tan", label="answer")
    outline.fill_between(beam.KNOTS, -beam.START, fc="none", ec="grey", ls="--", label="start")
    supports = np.array([0, beam.PIER, beam.LENGTH])
    outline.plot(supports, -np.interp(supports, beam.KNOTS, result.x) - 0.06, "k^", ms=11)
    outline.set(ylabel="below the deck, m", ylim=(-1.1, 0.05))
    outline.legend(loc="lower left", ncols=2)
    for depths, style in (beam.START, {"c": "grey", "ls": "--"}), (result.x, {"c": "k"}):
        _, stress, sag = beam.analyse(depths, result.levels.values[-1])
        stresses.plot(beam.STATIONS, stress / 1e6, **style)
        sags.plot(beam.STATIONS, 1e3 * sag, **style)
    allowed = {"stress": np.array([-1e-6, 1e-6]) * beam.STRESS, "sag": 1e3 * beam.SAG}
    for axes, name in (stresses, "stress"), (sags, "sag"):
        answer = axes.lines[-1].get_xydata()
        binding = answer[np.asarray(result.multipliers.ineq[name]) > 0]
        axes.hlines(allowed[name], 0, beam.LENGTH, color="C3", linewidth=1, label="limit")
        axes.plot(*binding.T, "o", color="C3", label="binding")
    stresses.set(ylabel="bending stress, MPa")
    sags.legend(loc="lower right")
    sags.set(xlabel="distance, m", ylabel="sag, mm")
    sags.invert_yaxis()
    return figure


def draw_penalties(log_penalties, errors) -> Figure:
    figure, (left, right) = panels(1, 2)
    left.plot(errors - errors[0], label=["validation rows", "test rows"])
    left.set(xlabel="steps of Adam, one solve each", ylabel="change in the error")
    left.legend()
    right.plot(np.exp(log_penalties), penalties.NAMES, "ko")
    right.axvline(np.exp(penalties.START[0]), color="grey", linestyle=":")
    right.set(xscale="log", xlabel="penalty; the start is dotted")
    return figure


def draw_cluster(runs) -> Figure:
    """Each run as a bar, in the first row that is free."""
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    parts = figure.subplots(len(runs), sharex=True, sharey=True)
    for axes, (workers, (_, times)) in zip(parts, runs.items(), strict=True):
        free_from = np.zeros(len(times))
        for start, stop in sorted(times.tolist()):
            row = np.argmax(free_from <= start)
            free_from[row] = stop
            axes.barh(row + 1, stop - start, left=start, color="C0")
        axes.set(title=f"workers={workers}", ylabel="runs at once")
    parts[-1].set(xlabel="seconds")
    return figure


EXAMPLES = {
    "run": lambda: irjax.plot(lynx_hare.main()),
    "mixed_logit": lambda: draw_mixed_logit(*mixed_logit.main()),
    "heston": lambda: draw_heston(heston.main()),
    "digits": lambda: irjax.plot(digits.main()[0]),
    "beam": lambda: draw_beam(beam.main()),
    "beam_run": lambda: irjax.plot(beam.main()),
    "penalties": lambda: draw_penalties(*penalties.main()),
    "cluster": lambda: draw_cluster(cluster.main()),
    "dam_break": lambda: draw_dam_break(*dam_break.main()),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXAMPLES:
        EXAMPLES[name]().savefig(Path(__file__).parents[1] / "docs" / "img" / f"{name}.png", dpi=90)
