"""General constraints: Hock-Schittkowski problems from sif2jax, against SciPy's COBYQA."""

import math
import re
import sys
from collections.abc import Iterator

import jax
import numpy as np
from scipy import optimize

import irjax
from benchmarks.harness.page import Table
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.problems.sif import SifProblem, load

TAU = 1e-6
FEASIBLE = 1e-6
BUDGET = 200  # in units of n + 1 evaluations


def main(quick: bool, names: tuple[str, ...] = ()) -> Iterator[Table]:
    if quick:
        progress("constrained: skipped, since importing sif2jax takes over a minute")
        return
    problems = [p for p in load("constrained") if p.name in names or not names and _chosen(p)]
    with jax.enable_x64(True):
        rows = [compare(problem) for problem in problems]
    yield summary(rows)
    yield Table(
        "Each problem: evaluations to the solution, and in the whole run",
        ("problem", "n", "irjax", "COBYQA", "irjax, whole", "COBYQA, whole", "status"),
        rows,
        f"Solved means a point that violates no constraint by more than {FEASIBLE} and whose value "
        f"is within {TAU} max(1, |f*|) of the published f*.",
        folded=True,
    )


def summary(rows: list[tuple]) -> Table:
    solved = [sum(math.isfinite(row[column]) for row in rows) for column in (2, 3)]
    both = [row for row in rows if math.isfinite(row[2] + row[3])]
    means = [geometric_mean(row[column] for row in both) for column in (2, 3, 4, 5)]
    return Table(
        f"{len(rows)} problems; geometric means over the {len(both)} that both solve",
        ("measure", "irjax", "COBYQA"),
        [
            ("solved", *solved),
            ("evaluations to the solution", *means[:2]),
            ("evaluations in the whole run", *means[2:]),
        ],
    )


def compare(problem: SifProblem) -> tuple:
    fun, eq, ineq = (f and jax.jit(f) for f in (problem.fun, problem.eq, problem.ineq))
    n, hits = len(problem.x0), []

    def counted(x: np.ndarray) -> float:
        value = float(fun(x))
        violations = [np.abs(eq(x)) if eq else 0, ineq(x) if ineq else 0]
        close = value <= problem.published + TAU * max(1, abs(problem.published))
        hits.append(close and all(np.all(v <= FEASIBLE) for v in violations))
        return value

    def counts() -> tuple[float, int]:
        found = (hits.index(True) + 1 if any(hits) else math.inf), len(hits)
        hits.clear()
        return found

    result = irjax.minimize(
        counted,
        problem.x0,
        bounds=irjax.Bounds(problem.lower, problem.upper),
        constraints=irjax.Constraints(problem.eq, problem.ineq),
        max_cost=BUDGET * (n + 1),
        jit=False,
    )
    own = counts()
    sides = [(eq, 0), (ineq, -np.inf)]
    optimize.minimize(
        counted,
        problem.x0,
        method="COBYQA",
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=[optimize.NonlinearConstraint(_numpy(c), low, 0) for c, low in sides if c],
        options={"maxfev": BUDGET * (n + 1)},
    )
    peer, status = counts(), irjax.Status(int(result.status)).name.lower()
    progress(f"constrained: {problem.name:6} irjax {own}, COBYQA {peer}, {status}")
    return problem.name, n, own[0], peer[0], own[1], peer[1], status


def _chosen(problem: SifProblem) -> bool:
    """Every third of the collection by number, and three classics. Each needs a compilation."""
    number = re.fullmatch(r"HS(\d+)", problem.name)
    general = problem.published is not None and (problem.eq or problem.ineq)
    return bool(number and general and (int(number[1]) % 3 == 0 or int(number[1]) in (35, 71)))


def _numpy(function):
    return lambda x: np.asarray(function(x))


if __name__ == "__main__":
    print(*main(False, tuple(sys.argv[1:])), sep="\n\n")
