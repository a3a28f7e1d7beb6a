"""`least_squares` against solvers that see the residuals too."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version

import numpy as np
from scipy import optimize

import irjax
from benchmarks.harness import savings
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.case import Case
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.record import BudgetSpent, Recorder, Run
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.problems import nist
from benchmarks.problems.residuals import HELD_OUT, TUNING

INSTANCES, TAU = 3, 1e-6
PEERS, LADDER = ("DFO-LS", "SciPy"), "SciPy on each level"
GRADIENTS, ONE_PRECISION_TAU = 25, 1e-5  # The budget at one precision, in n + 1 evaluations.


def main(quick: bool) -> Iterator[Table | Headline]:
    problems = list((TUNING | HELD_OUT).items())
    yield from _with_levels(problems[4:5] if quick else problems, 1 if quick else INSTANCES)
    yield _at_one_precision(3 if quick else None)
    if quick:
        progress("fits: NIST skipped, since importing sif2jax takes over a minute")
    else:
        yield _nist_regressions()


def recording(recorder: Recorder, residuals: Callable) -> Callable:
    def recorded(x, level=None):
        rung = recorder.charge(level)
        found = residuals(x, recorder.levels[rung])
        recorder.note(x, rung, found @ found)
        return found

    return recorded


def run(solver: str, case: Case, form: Callable) -> Run:
    compiled, problem = case.compiled(form), case.problem
    recorder = case.recorder(case.objective())
    fun = recording(recorder, lambda x, level: case.factor**0.5 * compiled(x, level))
    if solver == "irjax":
        options = {"levels": case.levels, "bounds": case.bounds(), "max_cost": case.budget}
        result = irjax.least_squares(fun, problem.x0, jit=False, **options)
        assert np.isclose(result.fun, case.truth(result.x), rtol=1e-9), "Not this problem's form."
        return recorder.run(irjax.Status(int(result.status)).name.lower())
    size, lower, upper = np.broadcast_arrays(
        problem.size, problem.lower, problem.upper, problem.x0
    )[:3]
    x, unit = problem.x0, case.first**0.5
    for level in case.levels.values if solver == LADDER else [None]:
        # A cheap level needs no more than a rough answer.
        tol = 1e-4 if level not in (None, case.levels.values[-1]) else 1e-12
        x = size * _run_peer(
            solver,
            lambda z, at=level: fun(z * size, at) / unit,
            x / size,
            lower / size,
            upper / size,
            tol,
        )
    return recorder.run()


def _run_peer(name: str, fun: Callable, x0, lower, upper, tol: float) -> np.ndarray:
    """Each goes on until the budget ends it, or until it can do no more."""
    quietly = warnings.catch_warnings(action="ignore")
    with quietly, np.errstate(all="ignore"), contextlib.suppress(BudgetSpent):
        if name != "DFO-LS":
            tolerances = {"ftol": tol, "xtol": tol, "gtol": None, "max_nfev": 10**6}
            return optimize.least_squares(fun, x0, bounds=(lower, upper), **tolerances).x
        import dfols

        bounds = np.maximum(lower, -1e20), np.minimum(upper, 1e20)
        radius = min(0.1 * max(np.max(np.abs(x0)), 1), np.min(upper - lower) / 2.1)
        np.random.seed(0)
        options = {"rhobeg": radius, "maxfun": 10**6, "user_params": {"model.abs_tol": 1e-30}}
        return dfols.solve(fun, x0, bounds=bounds, **options).x
    return x0


def peer_run(solver: str, case: Case, form: Callable) -> Run:
    key = fingerprint(case.key, version("scipy"), version("DFO-LS"))
    label = f"fits/{case.name}-{case.seed}-{solver.replace(' ', '-')}"
    return cached(label, key, lambda: run(solver, case, form))


def _with_levels(problems: list, instances: int) -> Iterator[Table | Headline]:
    rows, with_failures = [], set()
    for build, form in problems:
        progress(f"fits: {build.__name__}")
        costs, whole, converged = [], [], 0
        for seed in range(instances):
            case = Case(build, seed)
            runs = [run("irjax", case, form), *(peer_run(p, case, form) for p in (*PEERS, LADDER))]
            own, *peers, ladder = (case.cost_to(each, TAU) for each in runs)
            costs.append((own, *peers, ladder, min(peers) / own, ladder / own))
            whole.append(runs[0].total)
            converged += runs[0].status == "converged"
        label = savings.label(build.__name__, build in HELD_OUT)
        if max(max(each[1:4]) for each in costs) > case.budget:
            with_failures.add(label)
        means = map(geometric_mean, zip(*costs, strict=True))
        rows.append((label, case.n, *means, geometric_mean(whole), f"{converged} of {instances}"))
    peer, ladder = ({row[0]: row[column] for row in rows} for column in (6, 7))

    def without_failures(part: dict[str, float]) -> dict[str, float]:
        return {label: part[label] for label in part if label not in with_failures}

    summaries = []
    for title, part in ("than the better peer", peer), (f"than {LADDER}", ladder):
        summaries.append(savings.summary(title, part))
        if fair := without_failures(part):
            summaries.append(savings.summary("the same, where no peer fails", fair))
    yield Table("The saving, to τ = 1e-6", savings.HEADER, summaries)
    yield Table(
        "Each problem: cost to τ = 1e-6",
        ("problem", "n", "irjax", *PEERS, LADDER, "better peer / irjax", "ladder / irjax")
        + ("irjax's whole run", "converged"),
        rows,
        f"A peer fails a run on: {', '.join(sorted(with_failures)) or 'none'}.",
        folded=True,
    )
    # A peer that finds another local minimum would flatter the mean.
    yield Headline("fit", savings.headline((without_failures(peer) or peer).values()))


def more_wild() -> dict[str, tuple[Callable, np.ndarray, float]]:
    """The residuals, the start and the least value of each of Moré and Wild's problems."""
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    return {
        name: (each["fun"], np.asarray(each["start_x"], float), each["solution_criterion"])
        for name, each in MORE_WILD_PROBLEMS.items()
        if len(each["start_x"]) <= 12  # The package adds one of 100 variables to the published 53.
    }


def solves(solver: str, residuals: Callable, x0: np.ndarray, least: float) -> bool:
    recorder = Recorder(None, GRADIENTS * (len(x0) + 1))
    fun = recording(recorder, lambda x, _: np.asarray(residuals(x)))
    if solver == "irjax":
        with np.errstate(all="ignore"):
            irjax.least_squares(fun, x0, jit=False, max_cost=recorder.budget)
    else:
        _run_peer(solver, fun, x0, np.full_like(x0, -np.inf), np.full_like(x0, np.inf), 1e-12)
    return recorder.run().least <= least + ONE_PRECISION_TAU * (recorder.calls[0][2] - least)


def _at_one_precision(most: int | None) -> Table:
    progress("fits: Moré and Wild")
    problems, solvers = list(more_wild().values())[:most], ("irjax", *PEERS)
    counts = [sum(solves(solver, *problem) for problem in problems) for solver in solvers]
    return Table(
        f"Of Moré and Wild's {len(problems)} problems, those solved to τ = 1e-5 within 25(n + 1)",
        solvers,
        [counts],
    )


def regress(solver: str, residuals: Callable, x0: np.ndarray, least: float) -> tuple[bool, bool]:
    """Whether a call with the defaults finds the least value, and whether it reports success."""
    fit = partial(irjax.least_squares, jit=False) if solver == "irjax" else optimize.least_squares
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        result = fit(residuals, x0)
    # Lanczos1 has no noise, so no relative test can hold there.
    solved = np.sum(residuals(result.x) ** 2) <= (1 + 1e-4) * least + 1e-14
    return bool(solved), bool(result.success)


def _nist_regressions() -> Table:
    progress("fits: NIST")
    problems, rows = nist.regressions(), []
    for solver in "irjax", "SciPy":
        runs = {name: regress(solver, *problem) for name, problem in problems.items()}
        missed = {name: success for name, (solved, success) in runs.items() if not solved}
        names = ", ".join(f"**{name}**" if false else name for name, false in missed.items())
        rows.append((solver, len(runs) - len(missed), sum(missed.values()), names))
    return Table(
        f"NIST's nonlinear regressions: {len(problems)} runs at default settings",
        ("solver", "solved", "false successes", "missed"),
        rows,
        "The number after a name is that of the start. False successes are in bold.",
    )
