"""The cost of an answer on problems with real levels of precision, against the peers."""

import math

import numpy as np

from benchmarks.harness import report
from benchmarks.harness.case import ACCURACY_FLOOR, LADDER, Case
from benchmarks.harness.record import charged
from benchmarks.harness.report import geometric_mean, print_table, progress, verdict
from benchmarks.harness.score import Score, score
from benchmarks.problems import HELD_OUT, TUNING, dynamics, samples, valleys

INSTANCES = 3
TAU = 1e-6
ROUGH_TAU = 1e-3
_QUICK = dynamics.throw, samples.unshuffled
_HELD_OUT_NAMES = {build.__name__ for build in HELD_OUT}
_VALLEY_NAMES = {b.__name__ for b in TUNING + HELD_OUT if b.__module__ == valleys.__name__}


def main(quick: bool) -> None:
    double, single = [], []
    for build in _QUICK if quick else TUNING + HELD_OUT:
        progress(f"levels: {build.__name__}")
        for seed in range(1 if quick else INSTANCES):
            case = Case(build, seed)
            for scores, dtype in (double, np.float64), (single, np.float32):
                scores.append(score(case, case.run_irjax(dtype)[0], dtype))

    print("## Problems with levels\n")
    if quick:
        print("A quick run of two problems. The targets are for the full set.\n")
    _print_targets(double, single)
    _print_costs("Cost to τ = 1e-6", double, TAU)
    _print_whole_runs(double)
    _print_costs("Cost to τ = 1e-3", double, ROUGH_TAU)
    _print_costs("Cost to τ = 1e-3 in float32", single, ROUGH_TAU)
    if not quick:
        _plot_profiles(double, single)
        _plot_errors([each for each in double if each.seed == 0])


def _print_targets(double: list[Score], single: list[Score]) -> None:
    def row(label, scores, measure, summary=geometric_mean, least=None, most=None):
        held_out = [each for each in scores if each.name in _HELD_OUT_NAMES]
        tuning = [each for each in scores if each.name not in _HELD_OUT_NAMES]
        figures = [
            summary([geometric_mean(map(measure, runs)) for runs in _by_problem(group).values()])
            if group
            else ""
            for group in (tuning, held_out, scores)
        ]
        if least and scores:
            return label, *figures, f"≥ {least}", verdict(figures[-1] >= least)
        return label, *figures, *((f"≤ {most}", verdict(figures[-1] <= most)) if most else ("", ""))

    def saving(tau, solver=None):
        return lambda each: each.saving(tau, solver)

    def excess(solver=None):
        return lambda each: 1 / each.saving(TAU, solver)

    valley = [each for each in double if each.name in _VALLEY_NAMES]
    others = [each for each in double if each.name not in _VALLEY_NAMES]
    rows = [
        row("τ = 1e-6, valleys: times cheaper than the best peer", valley, saving(TAU), least=15),
        row("τ = 1e-6, valleys: than the hand ladder", valley, saving(TAU, LADDER), least=2),
        row("τ = 1e-6, the others: than the best peer", others, saving(TAU), least=6),
        row("τ = 1e-6, the others: than the hand ladder", others, saving(TAU, LADDER), least=3),
        row("τ = 1e-6, all: than the best peer", double, saving(TAU)),
        row("τ = 1e-6, all: than the hand ladder", double, saving(TAU, LADDER)),
        row("worst problem: cost over the best peer's", double, excess(), max, most=1.5),
        row("worst problem: cost over the hand ladder's", double, excess(LADDER), max, most=1.5),
        row("whole run: times cheaper than the best peer", double, Score.whole_run_saving, least=4),
    ]
    for label, scores in ("τ = 1e-3", double), ("τ = 1e-3, float32", single):
        rows += [
            row(f"{label}: than the best peer", scores, saving(ROUGH_TAU)),
            row(f"{label}: than the hand ladder", scores, saving(ROUGH_TAU, LADDER)),
        ]
    unsolved = [
        sum(math.isinf(each.cost("irjax", tau)) for each in scores)
        for scores, tau in ((double, TAU), (single, ROUGH_TAU))
    ]
    print_table(
        "Summary",
        ("", "tuning", "held out", "all", "target", ""),
        rows,
        f"Geometric means over {len(double)} runs. The best peer is chosen anew for each run. "
        "The budget is 200(n + 1) full evaluations, and a failure counts as twice that. "
        f"irjax fails {unsolved[0]} runs at τ = 1e-6, and {unsolved[1]} at 1e-3 in float32.",
    )


def _by_problem(scores: list[Score]) -> dict[str, list[Score]]:
    groups: dict[str, list[Score]] = {}
    for each in scores:
        label = each.name.replace("_", " ") + (" †" if each.name in _HELD_OUT_NAMES else "")
        groups.setdefault(label, []).append(each)
    return groups


def _print_costs(title: str, scores: list[Score], tau: float) -> None:
    def cost(group, solver):
        costs = [each.cost(solver, tau) for each in group]
        mean = geometric_mean(charged(cost, group[0].budget) for cost in costs)
        failures = sum(map(math.isinf, costs))
        if failures == len(costs):
            return math.inf
        return report.cell(mean) + (f" ({failures} failed)" if failures else "")

    def saving(group, solver=None):
        mean = geometric_mean(each.saving(tau, solver) for each in group)
        return mean if mean >= 1 else f"**{mean:.2g}**"

    solvers = "irjax", LADDER, *scores[0].peers
    print_table(
        title,
        ("problem", "n", *solvers, "best peer / irjax", "ladder / irjax"),
        [
            (label, group[0].n, *(cost(group, solver) for solver in solvers))
            + (saving(group), saving(group, LADDER))
            for label, group in _by_problem(scores).items()
        ],
        "In full evaluations. † marks a held-out problem, and bold a loss.",
    )


def _print_whole_runs(scores: list[Score]) -> None:
    print_table(
        "Whole runs at the default tolerance",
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
