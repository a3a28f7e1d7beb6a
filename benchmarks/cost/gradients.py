"""`minimize` with `jac` against L-BFGS-B on the same gradients, at the same price."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from importlib.metadata import version

import jax
import numpy as np
from scipy import optimize

import irjax
from benchmarks.harness import savings
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.case import Case
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.record import BudgetSpent, Run
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.problems import HELD_OUT, TUNING, dynamics

INSTANCES, TAU, PRICE = 3, 1e-6, 3
OWN, PEERS = ("a function", "True"), ("L-BFGS-B", "L-BFGS-B, scaled")


def main(quick: bool) -> Iterator[Table | Headline]:
    rows, instances = [], 1 if quick else INSTANCES
    for build in [dynamics.throw] if quick else TUNING + HELD_OUT:
        progress(f"gradients: {build.__name__}")
        costs, whole, converged = [], [], 0
        for seed in range(instances):
            case = Case(build, seed)
            runs = [*(run(name, case) for name in OWN), *(peer_run(name, case) for name in PEERS)]
            own, returned, *peers = (case.cost_to(each, TAU) for each in runs)
            costs.append((own, returned, min(peers), min(peers) / own, min(peers) / returned))
            whole.append(runs[0].total)
            converged += runs[0].status == "converged"
        label = savings.label(build.__name__, build in HELD_OUT)
        means = map(geometric_mean, zip(*costs, strict=True))
        rows.append((label, case.n, *means, geometric_mean(whole), f"{converged} of {instances}"))
    apart, returned = ({row[0]: row[column] for row in rows} for column in (5, 6))
    yield Table(
        "The saving over L-BFGS-B, to τ = 1e-6",
        savings.HEADER,
        [savings.summary("`jac` a function", apart), savings.summary("`jac=True`", returned)],
    )
    yield Table(
        "Each problem: cost to τ = 1e-6",
        ("problem", "n", "`jac` a function", "`jac=True`", "L-BFGS-B", "peer / function")
        + ("peer / `True`", "whole run", "converged"),
        rows,
        folded=True,
    )
    yield Headline("gradient", savings.headline(apart.values()))


@functools.cache
def _with_gradient(fun: Callable) -> Callable:
    def both(x, *rest):
        try:
            return jax.value_and_grad(fun)(x, *rest)
        except ValueError:  # A loop that runs to a tolerance has no reverse mode.
            return fun(x, *rest), jax.jacfwd(fun)(x, *rest)

    return both


def run(solver: str, case: Case) -> Run:
    problem, compiled = case.problem, case.compiled(_with_gradient(case.problem.fun))
    recorder = case.recorder(case.objective())

    def both(x, level=None):
        rung = recorder.charge(level, PRICE)
        value, gradient = compiled(x, recorder.levels[rung])
        recorder.note(x, rung, case.factor * value)
        return case.factor * value, case.factor * gradient

    def gradient(x, level):
        # The value at this point has just been charged, and noted too early by this much.
        recorder.charge(level, PRICE - 1)
        recorder.calls[-1] = (*recorder.calls[-1][:3], recorder.spent)
        return case.factor * compiled(x, level)[1]

    if solver in OWN:
        fun, jac = (both, True) if solver == "True" else (recorder, gradient)
        options = {"levels": case.levels, "bounds": case.bounds(), "max_cost": case.budget}
        result = irjax.minimize(fun, problem.x0, jac=jac, jit=False, **options)
        return recorder.run(irjax.Status(int(result.status)).name.lower())

    size = np.broadcast_to(problem.size if "scaled" in solver else 1.0, case.n)

    def scaled(z):
        value, gradient = both(z * size)
        return value / case.factor, gradient * size / case.factor

    with contextlib.suppress(BudgetSpent):
        bounds = optimize.Bounds(problem.lower / size, problem.upper / size)
        options = {"ftol": 0, "gtol": 0}
        optimize.minimize(
            scaled, problem.x0 / size, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    return recorder.run()


def peer_run(solver: str, case: Case) -> Run:
    label = f"gradients/{case.name}-{case.seed}-{solver.replace(', ', '-')}"
    return cached(label, fingerprint(case.key, version("scipy")), lambda: run(solver, case))
