"""The cost of an answer on objectives with kinks, for every method and two peers."""

import contextlib
import inspect
import math
from collections.abc import Iterator, Sequence

import numpy as np

import irjax
from benchmarks.harness import peers
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.page import Table, cell
from benchmarks.harness.record import BudgetSpent, Recorder, Run, charged
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.problems.kinks import CLASSICAL, Problem, cvar

SEEDS = 3
FINE_TAU, ROUGH_TAU = 1e-4, 1e-2
METHODS = "quasisecant", "gradient-sampling", "dense-directions", "model"
PEERS = "CMA-ES", "Nelder-Mead"
ONE_LEVEL = " (one level)"

Results = dict[str, list[tuple[Problem, Run]]]


def main(quick: bool) -> Iterator[Table]:
    methods = METHODS[:1] if quick else METHODS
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

    yield _summary(results, methods)
    for tau in FINE_TAU, ROUGH_TAU:
        yield _cost_table(results, [*methods, *PEERS], tau)
    yield _whole_runs(results, methods)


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


def _summary(results: dict[str, Results], methods: Sequence[str]) -> Table:
    def saving(method: str, other: str) -> float | str:
        ratios = [
            _mean_cost(runs[other], FINE_TAU) / _mean_cost(runs[method], FINE_TAU)
            for runs in results.values()
            if other in runs
        ]
        return geometric_mean(ratios) if ratios else ""

    rows = []
    for method in methods:
        runs = [pair for each in results.values() for pair in each[method]]
        reached = sum(map(math.isfinite, _costs(runs, FINE_TAU)))
        savings = (saving(method, other) for other in (*PEERS, method + ONE_LEVEL))
        successes = sum(run.status == "converged" for _, run in runs)
        rows.append((method, f"{reached} of {len(runs)}", *savings, f"{successes} of {len(runs)}"))
    header = "reach τ", *(f"than {peer}" for peer in PEERS), "than without levels, on CVaR"
    return Table("Times cheaper to τ = 1e-4", ("method", *header, "report success"), rows)


def _cost_table(results: dict[str, Results], solvers: list[str], tau: float) -> Table:
    def entry(runs):
        failures = sum(map(math.isinf, _costs(runs, tau)))
        if failures == len(runs):
            return math.inf
        return cell(_mean_cost(runs, tau)) + (f" ({failures} failed)" if failures else "")

    rows = []
    for name, runs in results.items():
        rows.append((name, *(entry(runs[solver]) for solver in solvers)))
        if solvers[0] + ONE_LEVEL in runs:
            alone = (runs.get(solver + ONE_LEVEL, runs[solver]) for solver in solvers)
            rows.append((name + ONE_LEVEL, *map(entry, alone)))
    return Table(
        f"Each problem: cost to τ = {tau:g}",
        ("problem", *solvers),
        rows,
        "Geometric means over seeds, in full evaluations; n = 10. The budget is 500(n + 1), and a "
        "failure counts as twice that. The peers run once a problem, at full precision.",
        folded=True,
    )


def _whole_runs(results: dict[str, Results], methods: Sequence[str]) -> Table:
    def entry(runs):
        total = cell(geometric_mean(run.total for _, run in runs))
        gap = max(_gap(problem, run.answer) for problem, run in runs)
        return f"{total}; {sum(run.status == 'converged' for _, run in runs)}; {max(gap, 0):.0e}"

    return Table(
        "Each problem: whole runs at the default tolerance",
        ("problem", *methods),
        [(name, *(entry(runs[method]) for method in methods)) for name, runs in results.items()],
        "Each cell: the cost; how many runs reported success; the worst final τ.",
        folded=True,
    )
