"""Wall time where a full evaluation takes 10 ms or more: compiled irjax against the peers."""

import math
import time
from collections.abc import Iterator

import jax

import irjax
from benchmarks.harness import peers
from benchmarks.harness.case import ACCURACY_FLOOR, Case
from benchmarks.harness.page import Table
from benchmarks.harness.record import BudgetSpent
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.harness.timing import compile_timed, timed
from benchmarks.problems import dynamics, samples, simulation

TAU = 1e-6
# Each with the number of levels that makes a full evaluation slow enough.
_PROBLEMS = (
    (samples.logistic, 8),
    (simulation.stochastic_volatility, 7),
    (dynamics.predator_prey, 8),
)
_TOLERANCES = 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-8


def main(quick: bool) -> Iterator[Table]:
    rows = []
    for build, rungs in [(dynamics.predator_prey, 4)] if quick else _PROBLEMS:
        progress(f"walltime: {build.__name__}")
        with jax.enable_x64(True):
            rows.append(_measure(Case(build, 0, rungs=rungs), repeats=1 if quick else 3))
    mean, whole = (geometric_mean(row[column] for row in rows) for column in (-2, -1))
    yield Table(
        "Seconds to τ = 1e-6, compilation apart",
        ("problem", "one evaluation", "irjax compiles", "irjax", "fastest peer", "its time")
        + ("times faster", "at default tol"),
        rows,
        f"Geometric mean: {mean:.3g} times faster, and {whole:.3g} at the default `tol`. "
        "irjax runs to its own stop, at the loosest `tol` that reaches τ; a peer's clock stops "
        "the moment it gets there. In the last column the peer has to match irjax's answer, down "
        f"to a gap of {ACCURACY_FLOOR:.0e}.",
    )


def _measure(case: Case, repeats: int) -> tuple:
    problem, least = case.problem, case.truth(case.reference)
    target, floor = (least + tau * (case.first - least) for tau in (TAU, ACCURACY_FLOOR))
    args = jax.device_put(problem.args)

    def solve(x0, args, tol):
        options = {"levels": case.levels, "bounds": case.bounds(), "max_cost": case.budget}
        return irjax.minimize(problem.fun, x0, args=args, tol=tol, **options).x

    compiling, default = compile_timed(solve, problem.x0, args, None)
    whole, x = timed(lambda: default(problem.x0, args, None), repeats)
    matched = max(case.truth(x), floor)
    own = whole if matched <= target else math.inf
    _, loose = compile_timed(solve, problem.x0, args, _TOLERANCES[0])
    for tol in _TOLERANCES:
        if case.truth(loose(problem.x0, args, tol)) <= target:
            own = min(own, timed(lambda tol=tol: loose(problem.x0, args, tol), repeats)[0])
            break

    times, patience = {}, math.inf
    for name in peers.PEERS:
        times[name] = _arrivals(name, case, (target, matched), patience)
        patience = min(patience, max(times[name]))
    fastest = min(times, key=lambda name: times[name][0])
    theirs, to_match = times[fastest][0], min(pair[1] for pair in times.values())
    evaluation, _ = timed(lambda: case.truth(problem.x0), 5)
    return case.name, evaluation, compiling, own, fastest, theirs, theirs / own, to_match / whole


def _arrivals(name: str, case: Case, targets: tuple[float, ...], patience: float) -> list[float]:
    """When a peer first reaches each target. It is stopped once another peer has been faster."""
    recorder, arrivals = case.recorder(case.objective()), [math.inf] * len(targets)
    start = time.perf_counter()

    def fun(x):
        value = recorder(x)
        elapsed = time.perf_counter() - start
        for index, target in enumerate(targets):
            if value <= target:
                arrivals[index] = min(arrivals[index], elapsed)
        if value <= min(targets) or elapsed > patience:
            raise BudgetSpent
        return value

    peers.solve(name, fun, case.start(), tol=1e-10)
    return arrivals
