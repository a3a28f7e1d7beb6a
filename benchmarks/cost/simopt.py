"""Simulators of the SimOpt library, at their own budgets, against its own solvers.

simoptlib pins NumPy, so `make bench ARGS=simopt` gives it an environment of its own.
"""

import importlib.metadata
import importlib.util
import os
from collections.abc import Callable, Iterator

import numpy as np

import irjax
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.page import Table
from benchmarks.harness.report import progress

PROBLEMS = ("SAN-1", "FIXEDSAN-1", "SSCONT-1", "CNTNEWS-1", "PARAMESTI-1")
RUNS = 10
# The runs of all its continuous problems with stochastic constraints. The last is slow to simulate.
WITH_LIMITS = {"SAN-2": RUNS, "CONTAM-2": RUNS, "FACSIZE-1": RUNS, "CHESS-1": 3}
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

    def simulate(self, x, replications: int):
        from simopt.base import Solution

        solution = Solution(tuple(map(float, x)), self.problem)
        solution.attach_rngs(self.generators)
        self.problem.simulate(solution, replications)
        self.replications += replications
        return solution

    def value(self, solution) -> float:
        return -self.problem.minmax[0] * float(solution.objectives_mean[0])

    def __call__(self, x, replications: int) -> float | irjax.Constrained:
        solution = self.simulate(x, replications)
        if self.problem.n_stochastic_constraints:
            return irjax.Constrained(self.value(solution), solution.stoch_constraints_mean)
        return self.value(solution)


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


def peer_results(name: str, problem, runs: int, score: Callable, **factors) -> np.ndarray:
    """The scores of a SimOpt solver's answers on the same streams, computed once."""
    from simopt.directory import solver_directory
    from simopt.experiment.run_solver import run_solver

    def compute() -> np.ndarray:
        solver = solver_directory[name](fixed_factors=factors)
        table, _ = run_solver(solver, problem, runs, n_jobs=1)
        return np.array([score(problem, x) for x in table.groupby("mrep")["solution"].last()])

    key = fingerprint(runs, FRESH_REPLICATIONS, factors, importlib.metadata.version("simoptlib"))
    return cached(f"simopt/{name}-{problem.name}", key, compute)


def judge(problem, x) -> float:
    return Simulator(problem, JUDGING_STREAM)(x, FRESH_REPLICATIONS)


def judge_limits(problem, x) -> tuple[float, float, bool]:
    """The value, the worst limit, and whether each holds to within two standard errors."""
    simulator = Simulator(problem, JUDGING_STREAM)
    solution = simulator.simulate(x, FRESH_REPLICATIONS)
    limits, errors = solution.stoch_constraints_mean, solution.stoch_constraints_stderr
    return simulator.value(solution), limits.max(), np.all(limits <= 2 * errors)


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
    yield _without_limits(*((("CNTNEWS-1",), 2) if quick else (PROBLEMS, RUNS)))
    yield _with_limits({"FACSIZE-1": 2} if quick else WITH_LIMITS)


def _without_limits(names: tuple[str, ...], runs: int) -> Table:
    from simopt.directory import problem_directory

    rows = []
    for name in names:
        problem = problem_directory[name]()
        theirs = peer_results("ASTRODF", problem, runs, judge, use_gradients=False)
        ours = np.array([judge(problem, solve_with_irjax(problem, run)) for run in range(runs)])
        medians = (f"{np.median(values):#.4g}" for values in (ours, theirs))
        rows.append([name, problem.dim, *medians, np.sum(ours < theirs), verdict(ours, theirs)])
    return Table(
        "The value of each answer, to minimise",
        ["problem", "variables", "irjax", "ASTRO-DF", "runs won", "irjax is"],
        rows,
        f"Medians of {runs} runs, each judged on {FRESH_REPLICATIONS} fresh replications.",
    )


def _with_limits(problems: dict[str, int]) -> Table:
    from simopt.directory import problem_directory

    rows = []
    for name, runs in problems.items():
        progress(f"simopt: {name}")
        problem = problem_directory[name]()
        answers = [solve_with_irjax(problem, run) for run in range(runs)]
        results = {
            "irjax": np.array([judge_limits(problem, x) for x in answers]),
            "random search": peer_results("RNDSRCH", problem, runs, judge_limits),
        }
        if name == "SAN-2":  # No other gives the gradients of its limits, which FCSA needs.
            results["FCSA"] = peer_results("FCSA", problem, runs, judge_limits)
        start = judge_limits(problem, problem.factors["initial_solution"])
        rows.append([name, problem.dim, "the start", f"{start[0]:#.4g}", f"{start[1]:.2g}", ""])
        for solver, scores in results.items():
            value, worst, _ = np.median(scores, axis=0)
            feasible = f"{scores[:, 2].sum():.0f} of {runs}"
            rows.append(["", "", solver, f"{value:#.4g}", f"{worst:.2g}", feasible])
    return Table(
        "With stochastic constraints",
        ["problem", "variables", "solver", "value", "worst limit", "feasible runs"],
        rows,
        "Medians of the runs. A limit holds if it is at most 0, and a run is feasible if none "
        f"is more than two standard errors above that on {FRESH_REPLICATIONS} fresh replications.",
    )
