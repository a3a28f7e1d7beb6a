"""Other derivative-free solvers, behind one call: `solve(name, fun, start, tol)`.

They work on variables divided by their typical sizes and on values divided by the first one, so
one first step and one tolerance suit every problem. Their own budgets are left wide open: the
recorder ends a run that has spent the benchmark's.
"""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import nlopt
import numpy as np
import scipy.optimize

from benchmarks.harness.cache import fingerprint
from benchmarks.harness.record import BudgetSpent

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import cma

_UNLIMITED = 10**8


@dataclass(frozen=True)
class Start:
    """Where a peer starts. `step` is its first step, as a share of each variable's `size`."""

    x0: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    size: np.ndarray | float = 1.0
    step: float = 0.25
    eps: float = float(np.finfo(float).eps)  # the precision of the objective's arithmetic
    normalise: bool = True


def _bobyqa(fun, z0, lower, upper, start, tol):
    solver = nlopt.opt(nlopt.LN_BOBYQA, len(z0))
    stopped = []

    def objective(z, _):
        # An exception cannot cross NLopt's C code intact.
        try:
            return fun(z)
        except BudgetSpent as error:
            stopped.append(error)
            solver.force_stop()
            return 0.0

    solver.set_min_objective(objective)
    solver.set_lower_bounds(lower)
    solver.set_upper_bounds(upper)
    solver.set_initial_step(_first_steps(lower, upper, start))
    solver.set_xtol_abs(tol)
    with contextlib.suppress(nlopt.RoundoffLimited, nlopt.ForcedStop):
        solver.optimize(z0)
    if stopped:
        raise stopped[0]


def _cobyqa(fun, z0, lower, upper, start, tol):
    radii = {"initial_tr_radius": start.step, "final_tr_radius": min(tol, start.step)}
    _scipy("COBYQA", fun, z0, lower, upper, maxfev=_UNLIMITED, **radii)


def _nelder_mead(fun, z0, lower, upper, start, tol):
    steps = _first_steps(lower, upper, start)
    simplex = np.vstack([z0, z0 + np.diag(np.where(z0 + steps > upper, -steps, steps))])
    options = {"initial_simplex": simplex, "adaptive": len(z0) > 4, "xatol": tol, "fatol": np.inf}
    _scipy("Nelder-Mead", fun, z0, lower, upper, maxfev=_UNLIMITED, **options)


def _lbfgsb(fun, z0, lower, upper, start, tol):
    # It has no test on steps. Near a minimum a step of `tol` changes the value by its square.
    options = {"eps": math.sqrt(start.eps), "ftol": tol**2, "gtol": 0, "maxcor": max(10, len(z0))}
    _scipy("L-BFGS-B", fun, z0, lower, upper, maxfun=_UNLIMITED, **options)


def _cma(fun, z0, lower, upper, start, tol):
    options = {"tolx": tol, "tolfun": 0, "tolfunhist": 0, "seed": 1, "verbose": -9, "verb_log": 0}
    if np.isfinite([lower, upper]).any():
        options["bounds"] = [list(lower), list(upper)]
    options["CMA_stds"] = _first_steps(lower, upper, start)
    strategy = cma.CMAEvolutionStrategy(z0, 1.0, options)
    fun(z0)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, [fun(z) for z in points])


def _scipy(method, fun, z0, lower, upper, **options):
    bounds = scipy.optimize.Bounds(lower, upper) if np.isfinite([lower, upper]).any() else None
    options["maxiter"] = _UNLIMITED
    scipy.optimize.minimize(fun, z0, method=method, bounds=bounds, options=options)


def _first_steps(lower, upper, start):
    return np.minimum(start.step, (upper - lower) / 4)


PEERS = {
    "BOBYQA": _bobyqa,
    "COBYQA": _cobyqa,
    "Nelder-Mead": _nelder_mead,
    "L-BFGS-B": _lbfgsb,
    "CMA-ES": _cma,
}
# Part of the key of every cached run of a peer.
SETUP = fingerprint(Path(__file__).read_text(), *map(version, ("nlopt", "scipy", "cma")))


def solve(name: str, fun: Callable, start: Start, tol: float) -> tuple[np.ndarray, str]:
    """Run a peer until its steps fall below `tol`. Returns its best point and why it ended."""
    x0, lower, upper, size = np.broadcast_arrays(start.x0, start.lower, start.upper, start.size)
    free = lower < upper
    best, least, unit, worst = x0, math.inf, None, 0.0

    def scaled(z):
        nonlocal best, least, unit, worst
        x = x0.copy()
        x[free] = z * size[free]
        x = np.clip(x, lower, upper)
        value = float(fun(x))
        if not math.isfinite(value):
            # Most peers break on NaN. A value above all others makes them step back instead.
            return 2 * worst + 1
        if value < least:
            best, least = x, value
        unit = unit or (abs(value) if start.normalise else 0.0) or 1.0
        worst = max(worst, value / unit)
        return value / unit

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            PEERS[name](scaled, *((v / size)[free] for v in (x0, lower, upper)), start, tol)
        except BudgetSpent:
            return best, "budget"
    return best, "stopped"
