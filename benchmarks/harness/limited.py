"""Solvers and a referee for a function whose outputs are a value and its limits.

The outputs are one vector: the value, then the inequalities, then the equalities.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np
from scipy import optimize

from benchmarks.harness.cache import fingerprint
from benchmarks.harness.peers import Start
from benchmarks.harness.record import BudgetSpent

PEERS = "COBYQA", "COBYLA", "SLSQP"
SETUP = fingerprint(Path(__file__).read_text(), version("scipy"))
_UNLIMITED = 10**6
_NEIGHBOURHOOD = 0.05  # in sizes
_EXACT = 1e-9  # A limit that is met to this is met, and one this near is active.


def violations(outputs: np.ndarray, inequalities: int) -> np.ndarray:
    limits = outputs[1:]
    return np.r_[np.maximum(limits[:inequalities], 0), np.abs(limits[inequalities:])]


def _constraints(fun: Callable, size: int, inequalities: int, jacobian=None) -> list[dict]:
    def part(kind, rows):
        slopes = {"jac": lambda z: -jacobian(z)[rows]} if jacobian else {}
        return {"type": kind, "fun": lambda z: -fun(z)[rows], **slopes}

    parts = {"ineq": np.arange(1, 1 + inequalities), "eq": np.arange(1 + inequalities, size)}
    return [part(kind, rows) for kind, rows in parts.items() if rows.size]


def _once(fun: Callable) -> Callable:
    """SciPy asks for the value and each kind of limit apart, but a point is paid for once."""
    known = functools.cache(lambda z: fun(np.array(z)))
    return lambda z: known(tuple(z))


@contextlib.contextmanager
def _quiet():
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def solve(
    name: str, inequalities: int, fun: Callable, start: Start, tol: float
) -> tuple[np.ndarray, str]:
    """Like `peers.solve`, for outputs that are scaled already."""
    x0, lower, upper, size = np.broadcast_arrays(start.x0, start.lower, start.upper, start.size)
    scaled, last = _once(lambda z: fun(z * size)), [x0 / size]
    options = {
        "COBYQA": {
            "initial_tr_radius": start.step,
            "final_tr_radius": tol,
            "maxfev": _UNLIMITED,
        },
        "COBYLA": {"rhobeg": start.step, "tol": tol},
        # It has no test on steps. Near a minimum a step of `tol` changes the value by its square.
        "SLSQP": {"eps": math.sqrt(start.eps), "ftol": tol**2},
    }[name]
    try:
        with _quiet():
            found = optimize.minimize(
                lambda z: scaled(z)[0],
                last[0],
                method=name,
                bounds=optimize.Bounds(lower / size, upper / size),
                constraints=_constraints(scaled, len(scaled(last[0])), inequalities),
                callback=lambda z: last.append(np.array(z)),
                options={"maxiter": _UNLIMITED, **options},
            )
        z, status = found.x, "stopped"
    except BudgetSpent:
        z, status = last[-1], "budget"
    return np.clip(z * size, lower, upper), status


@dataclass(frozen=True)
class Referee:
    """Knows what no contestant does: the exact Jacobian. Its outputs are of order one."""

    outputs: Callable
    jacobian: Callable
    inequalities: int
    lower: np.ndarray | float
    upper: np.ndarray | float
    size: np.ndarray

    def violation(self, x: np.ndarray) -> float:
        return float(np.max(violations(self.outputs(x), self.inequalities), initial=0))

    def descend(self, x: np.ndarray, box: tuple | None = None) -> np.ndarray:
        """SLSQP with exact gradients, started again from its own answer to polish it."""
        size, (lower, upper) = self.size, box or (self.lower, self.upper)
        fun = _once(lambda z: self.outputs(z * size))
        jacobian = _once(lambda z: self.jacobian(z * size) * size)
        z = np.clip(x, lower, upper) / size
        for ftol in 1e-12, 1e-15:
            with _quiet():
                z = optimize.minimize(
                    lambda z: fun(z)[0],
                    z,
                    jac=lambda z: jacobian(z)[0],
                    method="SLSQP",
                    bounds=optimize.Bounds(lower / size, upper / size),
                    constraints=_constraints(fun, len(fun(z)), self.inequalities, jacobian),
                    options={"ftol": ftol, "maxiter": 200},
                ).x
        return z * size

    def multipliers(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The multipliers' magnitudes at a minimum, and the slope that they leave unexplained."""
        limits, slopes = self.outputs(x)[1:], self.jacobian(x) * self.size
        equal = np.arange(len(limits)) >= self.inequalities
        active, axes, margin = equal | (limits > -_EXACT), np.eye(len(x)), _EXACT * self.size
        normals = np.vstack(
            [
                slopes[1:] * active[:, None],
                -slopes[1:] * equal[:, None],
                -axes[x < self.lower + margin],
                axes[x > self.upper - margin],
            ]
        )
        weights, residual = optimize.nnls(normals.T, -slopes[0])
        return np.abs(np.subtract(*weights[: 2 * len(limits)].reshape(2, -1))), residual

    def fault(self, x: np.ndarray, feasible: float, close: float) -> str:
        """Why `x` is no solution, if a limit is broken or a feasible neighbour is `close` lower."""
        if not self.violation(x) <= feasible:
            return "infeasible"
        reach = _NEIGHBOURHOOD * self.size
        box = np.maximum(self.lower, x - reach), np.minimum(self.upper, x + reach)
        # SLSQP would stay on a saddle too, so it also starts beside the point.
        offsets = np.random.default_rng(0).uniform(-0.1, 0.1, (2, len(x))) * reach
        for y in (self.descend(start, box) for start in (x, *(x + offsets))):
            if self.violation(y) <= _EXACT and self.outputs(y)[0] < self.outputs(x)[0] - close:
                return "no minimum"
        return ""
