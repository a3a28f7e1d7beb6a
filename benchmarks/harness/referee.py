"""Whether a point is a local minimum, in the judgement of solvers that know more than values."""

import numpy as np
from scipy import optimize

from benchmarks.problems.traps import Trap

# The half-widths of two boxes around the point, in sizes: its own accuracy, and its neighbourhood.
_OWN = {"float64": 1e-3, "float32": 2e-2}
_NEIGHBOURHOOD = 0.2
_HUGE = 1e50  # Stands for a residual that overflows, which SciPy cannot take.


def is_minimum(trap: Trap, x: np.ndarray) -> bool:
    """False if f is clearly lower in the neighbourhood of `x` than anywhere within its accuracy.

    Clearly means by more than rounding in the precision of `x` can hide.
    """
    precise = x.astype(float)
    with np.errstate(all="ignore"):
        value, clear = trap.fun(precise), _rounding(trap, x)
        if not value - trap.least > clear:
            return bool(np.isfinite(value))
        own = np.maximum(_OWN[x.dtype.name] * trap.size, 4 * np.spacing(np.abs(x)))
        near = _least_within(trap, precise, own)
        if near - trap.least <= clear:
            return True
        return bool(_least_within(trap, precise, _NEIGHBOURHOOD * trap.size) >= near - clear)


def _rounding(trap: Trap, x: np.ndarray) -> float:
    """Ten times what rounding the point, and computing in its precision, does to f."""
    eps, value = np.finfo(x.dtype).eps, trap.fun(x.astype(float))
    steps = np.random.default_rng(0).uniform(-2, 2, (8, len(x))) * np.spacing(np.abs(x))
    errors = [abs(trap.fun((x + step).astype(x.dtype)) - value) for step in steps]
    unit = min(abs(trap.fun(trap.x0) - trap.least), 1)
    return 10 * (np.nanmax(errors) + 10 * eps * abs(value)) + 1e-14 * unit


def _least_within(trap: Trap, x: np.ndarray, reach: np.ndarray) -> float:
    reach = np.broadcast_to(reach, x.shape)
    box = optimize.Bounds(
        np.maximum((trap.lower - x) / reach, -1), np.minimum((trap.upper - x) / reach, 1)
    )
    # The solvers would stay on a saddle too, so they start beside the point.
    starts = np.random.default_rng(0).uniform(box.lb, box.ub, (2, len(x))) / 10
    found = [x + reach * _descend(trap, lambda z: x + reach * z, z0, box) for z0 in starts]
    feasible = [y for y in found if trap.eq is None or abs(trap.eq(y)) < 1e-12]
    return np.nanmin([trap.fun(y) for y in (x, *feasible)])


def _descend(trap: Trap, place, z0: np.ndarray, box: optimize.Bounds) -> np.ndarray:
    if trap.residuals and np.all(np.isfinite(trap.residuals(place(z0)))):
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": None, "max_nfev": 300}
        # A step of 1 is the whole box, and the offset keeps differences from shrinking at 0.
        shifted = optimize.Bounds(box.lb + 2, box.ub + 2)
        fit = optimize.least_squares(
            lambda z: np.nan_to_num(trap.residuals(place(z - 2)), nan=_HUGE).clip(-_HUGE, _HUGE),
            z0 + 2,
            "3-point",
            shifted,
            diff_step=1e-4,
            **tight,
        )
        return fit.x - 2
    options = {"method": "SLSQP", "jac": "3-point", "options": {"ftol": 1e-16, "maxiter": 200}}
    if trap.pieces:
        under = {"type": "ineq", "fun": lambda z: z[-1] - trap.pieces(place(z[:-1]))}
        bounds = [*zip(box.lb, box.ub, strict=True), (None, None)]
        z0 = np.append(z0, trap.fun(place(z0)))
        lifted = optimize.minimize(lambda z: z[-1], z0, bounds=bounds, constraints=under, **options)
        return lifted.x[:-1]
    equal = [{"type": "eq", "fun": lambda z: trap.eq(place(z))}] if trap.eq else []
    unit = max(trap.fun(place(z0)) - trap.least, np.finfo(float).tiny)

    def gap(z):
        return (trap.fun(place(z)) - trap.least) / unit

    return optimize.minimize(gap, z0, bounds=box, constraints=equal, **options).x
