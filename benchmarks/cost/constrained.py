"""General constraints: Hock-Schittkowski problems from sif2jax, against SciPy's COBYQA.

irjax runs twice: with the constraints as formulas, and as outputs of the objective.
"""

import math
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import irjax
from benchmarks.harness.limited import Referee, violations
from benchmarks.harness.page import Table
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.problems.sif import SifProblem, load

TAU = 1e-6
FEASIBLE = 1e-6
CLEARLY = 1e-5  # By how much a success must be infeasible, or above a neighbour, to be false.
BUDGET = 200  # in units of n + 1 evaluations
SOLVERS = "irjax, formulas", "irjax, outputs", "COBYQA"


class Count(NamedTuple):
    to_solution: float
    whole: int
    status: str
    fault: str  # what is wrong with a success


class Contest:
    """One problem. `outputs(x)` is one vector: the value, the inequalities, the equalities."""

    def __init__(self, problem: SifProblem, inequalities: int, outputs, jacobian) -> None:
        self.problem, self.inequalities = problem, inequalities
        self.outputs, self.jacobian = _numpy(outputs), _numpy(jacobian)
        self.budget = BUDGET * (len(problem.x0) + 1)

    def formulas(self) -> Count:
        problem = self.problem
        return self._irjax(lambda outputs: outputs[0], irjax.Constraints(problem.eq, problem.ineq))

    def as_outputs(self) -> Count:
        def returned(outputs):
            return irjax.Constrained(outputs[0], *np.split(outputs[1:], [self.inequalities]))

        return self._irjax(returned, None)

    def _irjax(self, returned: Callable, constraints) -> Count:
        problem, hits = self.problem, []
        result = irjax.minimize(
            lambda x: returned(self._counted(x, hits)),
            problem.x0,
            bounds=irjax.Bounds(problem.lower, problem.upper),
            constraints=constraints,
            max_cost=self.budget,
            jit=False,
        )
        status = irjax.Status(int(result.status)).name.lower()
        return self._count(hits, status, np.asarray(result.x))

    def cobyqa(self) -> Count:
        problem, hits = self.problem, []

        def side(rows: slice, low: float) -> list:
            constraint = optimize.NonlinearConstraint(lambda x: self.outputs(x)[rows], low, 0)
            return [constraint] if self.outputs(problem.x0)[rows].size else []

        split = 1 + self.inequalities
        result = optimize.minimize(
            lambda x: self._counted(x, hits)[0],
            problem.x0,
            method="COBYQA",
            bounds=optimize.Bounds(problem.lower, problem.upper),
            constraints=side(slice(split, None), 0) + side(slice(1, split), -np.inf),
            options={"maxfev": self.budget},
        )
        return self._count(hits, "converged" if result.success else "failed", result.x)

    def _counted(self, x: np.ndarray, hits: list[bool]) -> np.ndarray:
        outputs, least = self.outputs(x), self.problem.published
        close = outputs[0] <= least + TAU * max(1, abs(least))
        hits.append(close and np.all(violations(outputs, self.inequalities) <= FEASIBLE))
        return outputs

    def _count(self, hits: list[bool], status: str, x: np.ndarray) -> Count:
        fault = self.referee(x).fault(x, CLEARLY, CLEARLY) if status == "converged" else ""
        return Count(hits.index(True) + 1 if any(hits) else math.inf, len(hits), status, fault)

    def referee(self, x: np.ndarray) -> Referee:
        """Near `x`, with values relative to max(1, |f|) and the constraints as they are."""
        outputs = self.outputs(x)
        units = np.r_[max(1, abs(outputs[0])), np.ones(len(outputs) - 1)]
        return Referee(
            lambda x: self.outputs(x) / units,
            lambda x: self.jacobian(x) / units[:, None],
            self.inequalities,
            self.problem.lower,
            self.problem.upper,
            np.maximum(np.abs(x), 1),
        )


@dataclass(frozen=True)
class Row:
    name: str
    n: int
    counts: tuple[Count, ...]  # in the order of `SOLVERS`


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
        ("problem", "n", *SOLVERS),
        [(row.name, row.n, *map(_cell, row.counts)) for row in rows],
        f"Solved means a point that violates no constraint by more than {FEASIBLE} and whose value "
        f"is within {TAU} max(1, |f*|) of the published f*. A run reports success unless its "
        "status is given.",
        folded=True,
    )


def summary(rows: list[Row]) -> Table:
    def solved(count: Count) -> bool:
        return math.isfinite(count.to_solution)

    columns = list(zip(*(row.counts for row in rows), strict=True))
    common = [row.counts for row in rows if all(map(solved, row.counts))]
    shared = list(zip(*common, strict=True))
    return Table(
        f"{len(rows)} problems; geometric means over the {len(common)} that all solve",
        ("measure", *SOLVERS),
        [
            ("solved", *(sum(map(solved, column)) for column in columns)),
            (
                "evaluations to the solution",
                *(geometric_mean(c.to_solution for c in s) for s in shared),
            ),
            ("evaluations in the whole run", *(geometric_mean(c.whole for c in s) for s in shared)),
            ("false successes", *(sum(bool(c.fault) for c in column) for column in columns)),
        ],
    )


def _cell(count: Count) -> str:
    found = count.to_solution if math.isfinite(count.to_solution) else "unsolved"
    remark = f"false: {count.fault}" if count.fault else count.status
    return f"{found}, {count.whole}" + f" ({remark})" * (remark != "converged")


def compare(problem: SifProblem) -> Row:
    parts = [jax.jit(part) for part in (problem.fun, problem.ineq, problem.eq) if part]

    def outputs(x, xp=np):
        return xp.concatenate([xp.ravel(part(x)) for part in parts])

    inequalities = jax.eval_shape(problem.ineq, problem.x0).size if problem.ineq else 0
    jacobian = jax.jit(jax.jacfwd(lambda x: outputs(x, jnp)))
    contest = Contest(problem, inequalities, outputs, jacobian)
    counts = contest.formulas(), contest.as_outputs(), contest.cobyqa()
    progress(f"constrained: {problem.name:6} {'; '.join(map(_cell, counts))}")
    return Row(problem.name, len(problem.x0), counts)


def _chosen(problem: SifProblem) -> bool:
    """Every third of the collection by number, and three classics. Each needs a compilation."""
    number = re.fullmatch(r"HS(\d+)", problem.name)
    general = problem.published is not None and (problem.eq or problem.ineq)
    return bool(number and general and (int(number[1]) % 3 == 0 or int(number[1]) in (35, 71)))


def _numpy(function):
    return lambda x: np.asarray(function(np.asarray(x, float)))


if __name__ == "__main__":
    print(*main(False, tuple(sys.argv[1:])), sep="\n\n")
