"""The cost of an answer on problems with real levels of precision, against the peers."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import report, savings
from benchmarks.harness.case import ACCURACY_FLOOR, LADDER, Case
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.harness.score import Score, score
from benchmarks.problems import HELD_OUT, TUNING, dynamics, samples, valleys

INSTANCES = 3
TAU = 1e-6
ROUGH_TAU = 1e-3
_QUICK = dynamics.throw, samples.unshuffled
_HELD_OUT_NAMES = {build.__name__ for build in HELD_OUT}
_VALLEY_NAMES = {b.__name__ for b in TUNING + HELD_OUT if b.__module__ == valleys.__name__}


def main(quick: bool) -> Iterator[Table | Headline]:
    double, single = [], []
    for build in _QUICK if quick else TUNING + HELD_OUT:
        progress(f"levels: {build.__name__}")
        for seed in range(1 if quick else INSTANCES):
            case = Case(build, seed)
            for scores, dtype in (double, np.float64), (single, np.float32):
                scores.append(score(case, case.run_irjax(dtype)[0], dtype))

    yield _summary(double, single)
    yield _costs("Each problem: cost to τ = 1e-6", double, TAU)
    yield _costs("Each problem: cost to τ = 1e-3", double, ROUGH_TAU)
    yield _costs("Each problem: cost to τ = 1e-3 in float32", single, ROUGH_TAU)
    yield _whole_runs(double)
    yield Headline("simulation", savings.headline(_savings(double, TAU).values()))
    yield Headline("whole_runs", savings.headline(_savings(double, None).values()))
    yield Headline("ladder", savings.headline(_savings(double, ROUGH_TAU, LADDER).values()))
    if not quick:
        _plot_profiles(double, single)
        _plot_errors([each for each in double if each.seed == 0])


def _savings(scores: list[Score], tau: float | None, solver: str | None = None) -> dict[str, float]:
    """Each problem's saving over `solver` or the best peer; without `tau`, that of whole runs."""
    return {
        label: geometric_mean(s.saving(tau, solver) if tau else s.whole_run_saving() for s in runs)
        for label, runs in _by_problem(scores).items()
    }


def _summary(double: list[Score], single: list[Score]) -> Table:
    views = (
        ("τ = 1e-6", double, TAU),
        ("τ = 1e-6, in valleys", [each for each in double if each.name in _VALLEY_NAMES], TAU),
        ("τ = 1e-6, elsewhere", [each for each in double if each.name not in _VALLEY_NAMES], TAU),
        ("τ = 1e-3", double, ROUGH_TAU),
        ("τ = 1e-3, float32", single, ROUGH_TAU),
    )
    rows = [
        savings.summary(f"than the {solver or 'best peer'}, {title}", _savings(scores, tau, solver))
        for solver in (None, LADDER)
        for title, scores, tau in views
        if scores
    ]
    rows.append(savings.summary("than the best peer, whole runs", _savings(double, None)))
    unsolved = [
        sum(math.isinf(each.cost("irjax", tau)) for each in scores)
        for scores, tau in ((double, TAU), (single, ROUGH_TAU))
    ]
    note = (
        f"Of {len(double)} runs, irjax fails {unsolved[0]} at τ = 1e-6, and {unsolved[1]} at 1e-3 "
        "in float32."
    )
    return Table("The saving", savings.HEADER, rows, note)


def _by_problem(scores: list[Score]) -> dict[str, list[Score]]:
    groups: dict[str, list[Score]] = {}
    for each in scores:
        label = savings.label(each.name, each.name in _HELD_OUT_NAMES)
        groups.setdefault(label, []).append(each)
    return groups


def _costs(title: str, scores: list[Score], tau: float) -> Table:
    def cost(group, solver):
        return savings.mean_cost([each.cost(solver, tau) for each in group], group[0].budget)

    def saving(group, solver=None):
        return savings.marked(geometric_mean(each.saving(tau, solver) for each in group))

    solvers = "irjax", LADDER, *scores[0].peers
    return Table(
        title,
        ("problem", "n", *solvers, "best peer / irjax", "ladder / irjax"),
        [
            (label, group[0].n, *(cost(group, solver) for solver in solvers))
            + (saving(group), saving(group, LADDER))
            for label, group in _by_problem(scores).items()
        ],
        "In full evaluations. † marks a held-out problem, and bold a loss.",
        folded=True,
    )


def _whole_runs(scores: list[Score]) -> Table:
    return Table(
        "Each problem: whole runs at the default tolerance",
        ("problem", "converged", "worst final gap", "irjax", "best peer", "best peer / irjax"),
        [
            (
                label,
                f"{sum(each.own.status == 'converged' for each in group)} of {len(group)}",
                f"{max(each.gap(each.own.answer) for each in group):.0e}",
                geometric_mean(each.own.total for each in group),
                geometric_mean(each.peer_whole_run().total for each in group),
                geometric_mean(each.whole_run_saving() for each in group),
            )
            for label, group in _by_problem(scores).items()
        ],
        "Each solver runs to its own stop. The peer gets the tolerance at which it matches irjax's "
        f"final gap most cheaply, and need never go below a gap of {ACCURACY_FLOOR:.0e}.",
        folded=True,
    )


def _plot_profiles(double: list[Score], single: list[Score]) -> None:
    figure, axes = report.panels(3, 3)
    views = (
        (double, TAU, "τ = 1e-6"),
        (double, ROUGH_TAU, "τ = 1e-3"),
        (single, ROUGH_TAU, "τ = 1e-3, float32"),
    )
    for panel, (scores, tau, title) in zip(axes, views, strict=True):
        costs = {name: [s.cost(name, tau) / (s.n + 1) for s in scores] for name in scores[0].runs}
        report.draw_data_profile(panel, costs, 200, title)
    report.save(figure, "levels-profiles")


def _plot_errors(scores: list[Score]) -> None:
    figure, axes = report.panels(len(scores), 4, size=(3.3, 2.4))
    for panel, (label, (each,)) in zip(axes, _by_problem(scores).items(), strict=True):
        for solver, runs in each.runs.items():
            run = runs[-1]
            gaps = np.maximum(each.gap(run.values), ACCURACY_FLOOR)
            panel.step(run.costs, gaps, where="post", **report.line_style(solver))
        panel.axhline(TAU, color="grey", linestyle=":")
        panel.set(title=f"{label}, n = {each.n}", xscale="log", yscale="log")
        panel.set(xlim=(0.05, each.budget), ylim=(ACCURACY_FLOOR, 10))
    figure.supylabel("gap at full precision, against cost in full evaluations")
    report.save(figure, "levels-errors")
