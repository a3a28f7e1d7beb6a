"""The calls behind the checkpoints and results in data/2226c80: one of each kind that it had."""

import numpy as np

import irjax
from tests.support.stored_problems import CENTRES, LEVELS, X0, solve, study, valley

CENTRE = CENTRES[0]
SPACE = {
    "rate": irjax.Real(1e-4, 1, log=True),
    "width": irjax.Integer(1, 20),
    "rule": irjax.Choice(["sgd", "adam"]),
}
SEARCH_BUDGET = 12


def residuals(x, level, centre):
    """Their sum of squares is `valley`."""
    y = x - centre + 1 / level
    return np.concatenate([10**0.5 * (y[1:] - y[:-1] ** 2), 1 - y[:-1], [1]])


def jacobian(x, level, centre):
    y, own, following = x - centre + 1 / level, np.eye(2, 3), np.eye(2, 3, 1)
    return np.vstack([10**0.5 * (following - 2 * y * own), -own, np.zeros(3)])


def gradient(x, level, centre):
    return 2 * residuals(x, level, centre) @ jacobian(x, level, centre)


def ridge(x):
    return 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2


def score(x, level):
    misses = np.log10(x["rate"] / 0.01) ** 2 + (x["width"] - 7) ** 2 / 50
    return misses + (x["rule"] == "sgd") + 1 / level


def fit(fun=residuals, **options):
    return irjax.least_squares(fun, X0, levels=LEVELS, args=(CENTRE,), jit=False, **options)


def tune(fun=score, **options):
    return irjax.tune(fun, SPACE, levels=LEVELS, max_cost=SEARCH_BUDGET, jit=False, **options)


# Each is an objective, and the call that takes it.
SOLVES = {
    "solve": (valley, lambda fun, **options: solve(fun, jit=False, **options)),
    "jac": (valley, lambda fun, **options: solve(fun, jac=gradient, jit=False, **options)),
    "fit": (residuals, fit),
    "fit_jac": (residuals, lambda fun, **options: fit(fun, jac=jacobian, **options)),
    "study": (valley, lambda fun, **options: study(fun, jit=False, **options)),
}
CALLS = SOLVES | {"tune": (score, tune)}
