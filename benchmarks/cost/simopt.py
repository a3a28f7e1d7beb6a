"""Five simulators of the SimOpt library, at their own budgets, against its ASTRO-DF solver.

simoptlib pins NumPy, so `make bench ARGS=simopt` gives it an environment of its own.
"""

import importlib.metadata
import importlib.util
import os
from collections.abc import Iterator

import numpy as np

import irjax
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.page import Table
from benchmarks.harness.report import progress

PROBLEMS = ("SAN-1", "FIXEDSAN-1", "SSCONT-1", "CNTNEWS-1", "PARAMESTI-1")
RUNS = 10
FRESH_REPLICATIONS = 1000

# SimOpt's conventions: stream 0 judges solutions, and run r of a solver draws from stream 3 + r.
JUDGING_STREAM = 0
FIRST_RUN_STREAM = 3


class Simulator:
    """The mean of a problem's first replications on one stream, as a value to minimise."""

    def __init__(self, problem, stream: int) -> None:
        from mrg32k3a.mrg32k3a import MRG32k3a

        self.problem = problem
        self.generators = [
            MRG32k3a(s_ss_sss_index=[stream, index, 0]) for index in range(problem.model.n_rngs)
        ]
        self.replications = 0

    def __call__(self, x, replications: int) -> float:
        from simopt.base import Solution

        solution = Solution(tuple(map(float, x)), self.problem)
        solution.attach_rngs(self.generators)
        self.problem.simulate(solution, replications)
        self.replications += replications
        return -self.problem.minmax[0] * float(solution.objectives_mean[0])


def ladder(budget: int, dimension: int) -> list[int]:
    """One rule for all problems: full precision leaves room for five stencils."""
    full = budget // (5 * (dimension + 1))
    return [full // 16, full // 4, full]


def solve_with_irjax(problem, run: int) -> np.ndarray:
    simulator = Simulator(problem, FIRST_RUN_STREAM + run)
    budget = problem.factors["budget"]
    levels = ladder(budget, problem.dim)
    result = irjax.minimize(
        simulator,
        np.array(problem.factors["initial_solution"], float),
        levels=levels,
        bounds=irjax.Bounds(np.array(problem.lower_bounds), np.array(problem.upper_bounds)),
        max_cost=budget / levels[-1],
        jit=False,
    )
    if simulator.replications > budget:
        raise RuntimeError(f"{simulator.replications} replications on a budget of {budget}")
    return result.x


def astro_df_values(problem, runs: int) -> np.ndarray:
    """ASTRO-DF's judged values on the same streams, computed once and kept on disk."""
    from simopt.experiment.run_solver import run_solver
    from simopt.solvers.astrodf import ASTRODF

    def compute() -> np.ndarray:
        solver = ASTRODF(fixed_factors={"use_gradients": False})
        table, _ = run_solver(solver, problem, runs, n_jobs=1)
        return np.array([judge(problem, x) for x in table.groupby("mrep")["solution"].last()])

    key = fingerprint(runs, FRESH_REPLICATIONS, importlib.metadata.version("simoptlib"))
    return cached(f"astro-df/{problem.name}", key, compute)


def judge(problem, x) -> float:
    return Simulator(problem, JUDGING_STREAM)(x, FRESH_REPLICATIONS)


def verdict(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Ahead or behind only where a signed-rank test over the paired runs says so at 5%."""
    from scipy.stats import wilcoxon

    if wilcoxon(ours, theirs).pvalue > 0.05:
        return "level"
    return "ahead" if np.median(ours - theirs) < 0 else "behind"


def main(quick: bool) -> Iterator[Table]:
    if importlib.util.find_spec("simopt") is None:
        progress("simopt: skipped, since it needs its own packages: make bench ARGS=simopt")
        return
    # The compiled generator gives the same numbers as the Python one, sooner.
    os.environ.setdefault("MRG32K3A_BACKEND", "rust")
    from simopt.directory import problem_directory

    names, runs = (("CNTNEWS-1",), 2) if quick else (PROBLEMS, RUNS)
    rows = []
    for name in names:
        problem = problem_directory[name]()
        theirs = astro_df_values(problem, runs)
        ours = np.array([judge(problem, solve_with_irjax(problem, run)) for run in range(runs)])
        medians = (f"{np.median(values):#.4g}" for values in (ours, theirs))
        rows.append([name, problem.dim, *medians, np.sum(ours < theirs), verdict(ours, theirs)])
    yield Table(
        "The value of each answer, to minimise",
        ["problem", "variables", "irjax", "ASTRO-DF", "runs won", "irjax is"],
        rows,
        f"Medians of {runs} runs, each judged on {FRESH_REPLICATIONS} fresh replications.",
    )
