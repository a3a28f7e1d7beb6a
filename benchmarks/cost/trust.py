"""Whether `success` can be trusted, on saddles, narrow valleys, misleading scales and plateaus."""

import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
from scipy import optimize

import irjax
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.referee import is_minimum
from benchmarks.harness.report import progress
from benchmarks.problems import plateaus
from benchmarks.problems.traps import FAMILIES, Trap

SEEDS = 50
METHODS = "model", "simplex-gradient", "dense-directions", "quasisecant", "gradient-sampling"
PEERS = "COBYQA", "Nelder-Mead", "L-BFGS-B"
KINDS = "values", "jac", "fit"  # What the objective gives: "fit" stands for its residuals.
LEVELS = 16, 128, 1024
BUDGET = 500  # in units of n + 1 evaluations, which is irjax's default


class Outcome(NamedTuple):
    success: bool
    minimum: bool
    cost: float


def main(quick: bool) -> Iterator[Table | Headline]:
    families, seeds = (FAMILIES[:2], 1) if quick else (FAMILIES, SEEDS)
    yield from _traps(families, seeds)
    yield _plateaus(seeds)


def _traps(families: tuple, seeds: int) -> Iterator[Table | Headline]:
    solvers = {name: (name, {}) for name in METHODS + PEERS}
    solvers["model, levels"] = "model", {"levels": True}
    solvers["model, float32"] = "model", {"dtype": np.float32}
    for kind in KINDS[1:]:
        solvers[kind] = "model", {"kind": kind}
        solvers[f"{kind}, float32"] = "model", {"kind": kind, "dtype": np.float32}
    totals = {label: Counter() for label in solvers}
    rows = []
    for family in families:
        progress(f"trust: {family.__name__}")
        rows.append([family.__name__.replace("_", " ")])
        for label, (name, options) in solvers.items():
            count = _count([run(name, draw(family, seed), **options) for seed in range(seeds)])
            totals[label] += count
            rows[-1].append(_cell(count))
    yield Table(
        f"{len(families)} families with {seeds} seeds each, on a budget of {BUDGET}(n + 1)",
        ("solver", "runs", "end at a minimum", "false successes"),
        [(label, n["runs"], _share(n), n["false"]) for label, n in totals.items() if n["runs"]],
    )
    yield Table(
        "Each family",
        ("family", *solvers),
        rows,
        "The share of runs that end at a minimum, and in bold the number of false successes.",
        folded=True,
    )
    own, fewest = totals["model"], min(totals[peer]["false"] for peer in PEERS)
    text = f"**{own['false']} in {own['runs']} runs**, against {fewest} or more"
    yield Headline("false_successes", text)


def _plateaus(seeds: int) -> Table:
    rows = []
    for family in plateaus.FAMILIES:
        progress(f"trust: {family.__name__}")
        for kind in KINDS:
            endings = [calibrate(draw(family, seed), kind) for seed in range(seeds)]
            rows.append((family.__name__.replace("_", " "), kind, *np.sum(endings, axis=0)))
    return Table(
        f"Calibrations whose cheap levels can run off, with {seeds} seeds each",
        ("family", "objective", "end at the minimum", "end on a plateau", "false successes"),
        rows,
    )


class Ending(NamedTuple):
    minimum: bool
    plateau: bool
    false_success: bool


def calibrate(problem: plateaus.Calibration, kind: str) -> Ending:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        result = solve_as(kind, problem, problem.x0, levels=plateaus.LEVELS)
        false = bool(result.success) and not problem.is_local_minimum(result.x)
        return Ending(problem.is_solved(result.x), problem.is_on_plateau(result.x), false)


def draw(family: Callable, seed: int) -> Trap | plateaus.Calibration:
    return family(np.random.default_rng([zlib.crc32(family.__name__.encode()), seed]))


def run(
    solver: str, trap: Trap, dtype=np.float64, levels: bool = False, kind: str = "values"
) -> Outcome | None:
    """None if the solver cannot take the problem's constraint, or the problem lacks that kind."""
    if trap.eq and solver not in ("model", "COBYQA"):
        return None
    if (kind == "jac" and trap.pieces) or (kind == "fit" and not trap.residuals):
        return None
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        if solver in PEERS:
            result = _run_peer(solver, trap)
        else:
            result = solve(solver, trap, dtype, levels, kind)
    cost = result.nfev if solver in PEERS else result.cost
    return Outcome(bool(result.success), is_minimum(trap, result.x), float(cost))


def solve(
    method: str, trap: Trap, dtype=np.float64, levels: bool = False, kind: str = "values"
) -> irjax.Result:
    """With `levels`, the cheap ones are shifted by up to 1/16 of each variable's size."""

    def shifted(fun):
        return lambda x, level: fun(x + np.asarray(trap.size * (1 / level - 1 / LEVELS[-1]), dtype))

    if levels:
        trap = replace(trap, fun=shifted(trap.fun), residuals=shifted(trap.residuals))
    return solve_as(
        kind,
        trap,
        trap.x0.astype(dtype),
        levels=LEVELS if levels else None,
        bounds=irjax.Bounds(trap.lower, trap.upper),
        constraints=trap.eq and irjax.Constraints(eq=trap.eq),
        method=method,
    )


def solve_as(kind: str, problem: Trap | plateaus.Calibration, x0, **options) -> irjax.Result:
    if kind == "fit":
        return irjax.least_squares(problem.residuals, x0, jit=False, **options)
    jac = {"values": None, "jac": partial(_gradient, problem.fun)}[kind]
    return irjax.minimize(problem.fun, x0, jac=jac, jit=False, **options)


def _gradient(fun: Callable, x: np.ndarray, *level) -> np.ndarray:
    """By a complex step, which is exact but for rounding in the precision of `x`."""
    # Far below every variable's size, and yet its product with a slope must not underflow.
    step = np.finfo(x.dtype).eps ** 2
    return np.array(
        [fun(x + 1j * step * e, *level).imag / step for e in np.eye(len(x), dtype=x.dtype)]
    )


def _run_peer(name: str, trap: Trap) -> optimize.OptimizeResult:
    """As a user would call it: with SciPy's defaults, but for the budget."""
    budget = BUDGET * (len(trap.x0) + 1)
    bounded = np.isfinite([trap.lower, trap.upper]).any()
    key = fingerprint(trap.x0, trap.fun(trap.x0), trap.fun(trap.x0 + 0.1), budget, version("scipy"))
    solve = partial(
        optimize.minimize,
        trap.fun,
        trap.x0,
        method=name,
        bounds=optimize.Bounds(trap.lower, trap.upper) if bounded else None,
        constraints=optimize.NonlinearConstraint(trap.eq, 0, 0) if trap.eq else (),
        options={"maxfun" if name == "L-BFGS-B" else "maxfev": budget, "maxiter": budget},
    )
    return cached(f"trust/{name}", key, solve)


def _count(outcomes: list[Outcome | None]) -> Counter:
    made = [each for each in outcomes if each]
    false = sum(each.success and not each.minimum for each in made)
    return Counter(runs=len(made), solved=sum(each.minimum for each in made), false=false)


def _share(count: Counter) -> str:
    return f"{count['solved'] / count['runs']:.0%}" if count["runs"] else ""


def _cell(count: Counter) -> str:
    return _share(count) + (f" **{count['false']}**" if count["false"] else "")
