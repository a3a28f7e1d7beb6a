"""One precision: the CUTEst problems with 2 to 12 variables, unconstrained and bounded.

`python -m benchmarks.cost.cutest NAME ...` runs the problems whose names start so.
"""

import math
import sys
from collections.abc import Iterator

import jax
import numpy as np

import irjax
from benchmarks.harness import peers, report
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.record import Recorder, Run
from benchmarks.harness.report import progress
from benchmarks.problems.sif import SifProblem, load_compiled

TAU = 1e-5
BUDGETS = 25, 100  # in units of n + 1 evaluations
# Dividing variables by their starting sizes helps on some problems and hurts on others, so the
# strongest peers run both ways.
_SETUPS = [(name, False) for name in peers.PEERS] + [
    (name, True) for name in ("BOBYQA", "COBYQA", "L-BFGS-B")
]


def main(quick: bool, names: tuple[str, ...] = ()) -> Iterator[Table | Headline]:
    if quick:
        progress("cutest: skipped, since importing sif2jax takes over a minute")
        return
    problems = [
        p for p in load_compiled("unconstrained", "bounded") if p.name.startswith(names or "")
    ]
    costs: dict[str, list[float]] = {}
    rows = []
    for problem in problems:
        with jax.enable_x64(True):
            runs = {_label(*setup): _run_peer(problem, *setup) for setup in _SETUPS}
            own = runs["irjax"] = _run_irjax(problem)
            first = float(problem.fun(problem.x0))
        n, least = len(problem.x0), min(run.least for run in runs.values())
        spent = {
            name: run.cost_to(least + TAU * (first - least)) / (n + 1) for name, run in runs.items()
        }
        for name, cost in spent.items():
            costs.setdefault(name, []).append(cost)
        own_cost = spent.pop("irjax")
        best = min(spent, key=spent.__getitem__)
        gap = (own.least - least) / (first - least) if least < first else 0.0
        progress(f"cutest: {problem.name:10} irjax {own_cost:5.1f}, {best} {spent[best]:.1f}")
        if names or math.isinf(own_cost):
            solved = sum(map(math.isfinite, spent.values()))
            ending = own.total / (n + 1), f"{gap:.0e}", own.status
            rows.append((problem.name, n, own_cost, *ending, best, spent[best], solved))

    yield from _shares(costs)
    yield Table(
        "The chosen problems" if names else "The problems that irjax misses",
        ("problem", "n", "cost", "stopped at", "gap", "status", "best peer", "its cost", "solvers"),
        rows,
        f"Costs are in n + 1 evaluations. The last column counts the {len(_SETUPS)} peers' "
        "setups that solve the problem.",
        folded=not names,
    )
    if not names:
        figure, (axes,) = report.panels(1, 1, size=(11, 4.5))
        report.draw_data_profile(axes, costs, BUDGETS[-1], f"{len(problems)} problems, τ = 1e-5")
        report.save(figure, "cutest-profile")


def _shares(costs: dict[str, list[float]]) -> Iterator[Table | Headline]:
    shares = {name: np.mean(np.c_[values] <= BUDGETS, axis=0) for name, values in costs.items()}
    rows = [(name, *(f"{part:.1%}" for part in share)) for name, share in shares.items()]
    count = len(costs["irjax"])
    yield Table(
        f"Share of {count} problems solved to τ = 1e-5",
        ("solver", *(f"within {budget}(n + 1)" for budget in BUDGETS)),
        rows,
        "The optimal value of a problem is the least that any solver found. A scaled peer works "
        "on the variables divided by their starting sizes.",
    )
    own, best = shares.pop("irjax")[-1], max(share[-1] for share in shares.values())
    yield Headline("one_precision", f"**{own:.0%}** of {count}, against {best:.0%}")


def _label(name: str, scaled: bool) -> str:
    return f"{name}, scaled" if scaled else name


def _recorder(problem: SifProblem) -> Recorder:
    return Recorder(lambda x: float(problem.fun(x)), BUDGETS[-1] * (len(problem.x0) + 1))


def _run_irjax(problem: SifProblem) -> Run:
    recorder = _recorder(problem)
    bounded = np.isfinite([problem.lower, problem.upper]).any()
    bounds = irjax.Bounds(problem.lower, problem.upper) if bounded else None
    result = irjax.minimize(
        recorder, problem.x0, bounds=bounds, max_cost=recorder.budget, jit=False
    )
    return recorder.run(irjax.Status(int(result.status)).name.lower())


def _run_peer(problem: SifProblem, name: str, scaled: bool) -> Run:
    x0, bounds = problem.x0, (problem.lower, problem.upper)
    if scaled:
        start = peers.Start(x0, *bounds, size=np.where(x0 == 0, 1, np.abs(x0)), normalise=False)
    else:
        start = peers.Start(x0, *bounds, step=1.0, normalise=False)

    def run() -> Run:
        recorder = _recorder(problem)
        return recorder.run(peers.solve(name, recorder, start, tol=1e-10)[1])

    key = fingerprint(start, float(problem.fun(x0)), BUDGETS[-1], peers.SETUP)
    return cached(f"cutest/{problem.name}-{name}", key, run)


if __name__ == "__main__":
    print(*main(False, tuple(sys.argv[1:])), sep="\n\n")
