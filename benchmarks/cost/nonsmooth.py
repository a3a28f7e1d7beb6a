"""The cost of an answer on objectives with kinks, for every method and two peers."""

import contextlib
import inspect
import math

import numpy as np

import irjax
from benchmarks.harness import peers, report
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.record import BudgetSpent, Recorder, Run, charged
from benchmarks.harness.report import geometric_mean, print_table, progress, verdict
from benchmarks.problems.kinks import CLASSICAL, Problem, cvar

SEEDS = 3
FINE_TAU, ROUGH_TAU = 1e-4, 1e-2
# Each nonsmooth method, and the accuracy that it must reach on every problem.
TARGETS = {"quasisecant": FINE_TAU, "gradient-sampling": FINE_TAU, "dense-directions": ROUGH_TAU}
PEERS = "CMA-ES", "Nelder-Mead"
SMOOTH = "model"
ONE_LEVEL = " (one level)"

Results = dict[str, list[tuple[Problem, Run]]]


def main(quick: bool) -> None:
    methods = ["quasisecant"] if quick else [*TARGETS, SMOOTH]
    seeds = range(1 if quick else SEEDS)
    groups = [[problem] * len(seeds) for problem in (CLASSICAL[2:4] if quick else CLASSICAL)]
    if not quick:
        groups.append([cvar(seed) for seed in seeds])

    results: dict[str, Results] = {}
    for group in groups:
        progress(f"nonsmooth: {group[0].name}")
        runs = results[group[0].name] = {}
        for peer in PEERS:
            runs[peer] = [(problem, _run_peer(peer, problem)) for problem in group]
        for method in methods:
            runs[method] = [(each, _run(method, each, seed)) for seed, each in enumerate(group)]
            if group[0].levels:
                runs[method + ONE_LEVEL] = [
                    (each, _run_on_one_level(method, each, seed)) for seed, each in enumerate(group)
                ]

    print("## Objectives with kinks\n")
    _print_targets(results, [method for method in methods if method in TARGETS])
    for tau in FINE_TAU, ROUGH_TAU:
        _print_costs(results, [*methods, *PEERS], tau)
    _print_whole_runs(results, methods)


def _budget(problem: Problem) -> int:
    return 500 * (len(problem.x0) + 1)


class _UntilSolved(Recorder):
    """Ends a run at full precision once it is as accurate as is ever compared."""

    def __init__(self, problem: Problem):
        super().__init__(problem.fun, _budget(problem))
        self.target = _target(problem, FINE_TAU)

    def __call__(self, x):
        if self.calls and self.calls[-1][2] <= self.target:
            raise BudgetSpent
        return super().__call__(x)


def _run(method: str, problem: Problem, seed: int) -> Run:
    levels = problem.levels
    recorder = Recorder(problem.fun, _budget(problem), *([levels, levels] if levels else []))
    result = irjax.minimize(recorder, problem.x0, levels=levels, method=method, key=seed, jit=False)
    return recorder.run("converged" if result.success else "", result.x)


def _run_on_one_level(method: str, problem: Problem, seed: int) -> Run:
    recorder = _UntilSolved(problem)
    with contextlib.suppress(BudgetSpent):
        irjax.minimize(recorder, problem.x0, method=method, key=seed, jit=False)
    return recorder.run()


def _run_peer(name: str, problem: Problem) -> Run:
    def run() -> Run:
        recorder, size = _UntilSolved(problem), np.abs(problem.x0)
        peers.solve(name, recorder, peers.Start(problem.x0, size=size), 1e-8)
        return recorder.run()

    source = inspect.getsource(problem.fun)
    key = fingerprint(peers.SETUP, source, problem.x0, _target(problem, FINE_TAU))
    return cached(f"nonsmooth/{problem.name}-{name}", key, run)


def _target(problem: Problem, tau: float) -> float:
    return problem.least + tau * (problem.fun(problem.x0) - problem.least)


def _gap(problem: Problem, value: float) -> float:
    return (value - problem.least) / (problem.fun(problem.x0) - problem.least)


def _costs(runs: list[tuple[Problem, Run]], tau: float) -> list[float]:
    return [run.cost_to(_target(problem, tau)) for problem, run in runs]


def _mean_cost(runs: list[tuple[Problem, Run]], tau: float) -> float:
    return geometric_mean(charged(cost, _budget(runs[0][0])) for cost in _costs(runs, tau))


def _print_targets(results: dict[str, Results], methods: list[str]) -> None:
    rows = []
    for method in methods:
        tau = TARGETS[method]
        costs = [cost for runs in results.values() for cost in _costs(runs[method], tau)]
        solved = sum(map(math.isfinite, costs))
        label = f"{method}: runs that reach τ = {tau:g}"
        rows.append((label, f"{solved} of {len(costs)}", "all", verdict(solved == len(costs))))
    for peer in PEERS:
        saving = geometric_mean(
            _mean_cost(runs[peer], FINE_TAU)
            / min(_mean_cost(runs[name], FINE_TAU) for name in methods)
            for runs in results.values()
        )
        label = f"best method: times cheaper than {peer} to τ = {FINE_TAU:g}"
        rows.append((label, saving, "> 1", verdict(saving > 1)))
    for name, runs in results.items():
        for method in (method for method in methods if method + ONE_LEVEL in runs):
            tau = TARGETS[method]
            saving = _mean_cost(runs[method + ONE_LEVEL], tau) / _mean_cost(runs[method], tau)
            label = f"{method}: times cheaper with levels on {name} to τ = {tau:g}"
            rows.append((label, saving, "≥ 3", verdict(saving >= 3)))
    print_table("Summary", ("", "figure", "target", ""), rows)


def _print_costs(results: dict[str, Results], solvers: list[str], tau: float) -> None:
    def cell(runs):
        failures = sum(map(math.isinf, _costs(runs, tau)))
        if failures == len(runs):
            return math.inf
        return report.cell(_mean_cost(runs, tau)) + (f" ({failures} failed)" if failures else "")

    rows = []
    for name, runs in results.items():
        rows.append((name, *(cell(runs[solver]) for solver in solvers)))
        if solvers[0] + ONE_LEVEL in runs:
            alone = (runs.get(solver + ONE_LEVEL, runs[solver]) for solver in solvers)
            rows.append((name + ONE_LEVEL, *map(cell, alone)))
    print_table(
        f"Cost to τ = {tau:g}",
        ("problem", *solvers),
        rows,
        "Geometric means over seeds, in full evaluations; n = 10. The budget is 500(n + 1), and a "
        "failure counts as twice that. The peers run once a problem, at full precision.",
    )


def _print_whole_runs(results: dict[str, Results], methods: list[str]) -> None:
    def cell(runs):
        total = report.cell(geometric_mean(run.total for _, run in runs))
        gap = max(_gap(problem, run.answer) for problem, run in runs)
        return f"{total}; {sum(run.status == 'converged' for _, run in runs)}; {max(gap, 0):.0e}"

    print_table(
        "Whole runs at the default tolerance",
        ("problem", *methods),
        [(name, *(cell(runs[method]) for method in methods)) for name, runs in results.items()],
        "Each cell: the cost; how many runs reported success; the worst final τ.",
    )
