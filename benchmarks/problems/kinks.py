"""Objectives with kinks, in ten variables, whose least values are known.

The classical ones, with their starts, are from Haarala, Miettinen and Mäkelä, "New limited memory
bundle method for large-scale nonsmooth optimization" (2004).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from benchmarks.harness.cache import cached, fingerprint

N = 10
_HILBERT = scipy.linalg.hilbert(N)
_TAIL = 1 / 16
_SCENARIOS = 256, 1024, 4096, 16384, 65536


@dataclass(frozen=True)
class Problem:
    """`fun(x)` is at full precision. With `levels`, it also takes one as its second argument."""

    name: str
    fun: Callable
    x0: np.ndarray
    least: float
    levels: tuple[int, ...] | None = None


def _maxq(x):
    return np.max(x**2)


def _mxhilb(x):
    return np.max(np.abs(_HILBERT @ x))


def _chained_lq(x):
    a, b = x[:-1], x[1:]
    return np.sum(-a - b + np.maximum(0, a**2 + b**2 - 1))


def _chained_cb3(x):
    a, b = x[:-1], x[1:]
    with np.errstate(over="ignore"):
        return np.sum(np.max([a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * np.exp(b - a)], axis=0))


def _crescent_pieces(x):
    a, b = x[:-1], x[1:]
    bowl = a**2 + (b - 1) ** 2
    return np.array([bowl + b - 1, -bowl + b + 1])


def _chained_crescent_1(x):
    return np.max(np.sum(_crescent_pieces(x), axis=1))


def _chained_crescent_2(x):
    return np.sum(np.max(_crescent_pieces(x), axis=0))


_INDEX = np.arange(1.0, N + 1)
CLASSICAL = (
    Problem("MAXQ", _maxq, np.where(_INDEX <= N / 2, _INDEX, -_INDEX), 0),
    Problem("MXHILB", _mxhilb, np.ones(N), 0),
    Problem("chained LQ", _chained_lq, np.full(N, -0.5), -(N - 1) * math.sqrt(2)),
    Problem("chained CB3 I", _chained_cb3, np.full(N, 2.0), 2 * (N - 1)),
    Problem("chained crescent I", _chained_crescent_1, np.where(_INDEX % 2, -1.5, 2), 0),
    Problem("chained crescent II", _chained_crescent_2, np.where(_INDEX % 2, -1.5, 2), 0),
)


def cvar(seed: int) -> Problem:
    """The mean of a portfolio's worst sixteenth of losses, from equal weights.

    Eleven assets have heavy-tailed returns with three common factors. The last weight makes the
    sum 1, and the level is the number of scenarios.
    """
    rng, rows = np.random.default_rng(seed), _SCENARIOS[-1]
    loadings = rng.normal([[0.1], [0], [0]], 0.05, (3, N + 1))
    own = rng.standard_t(5, (rows, N + 1)) * rng.uniform(0.03, 0.2, N + 1)
    losses = -(rng.uniform(0.02, 0.09, N + 1) + rng.standard_t(5, (rows, 3)) @ loadings + own)
    base, excess = losses[:, -1].copy(), np.asfortranarray(losses[:, :-1] - losses[:, -1:])

    def fun(weights, scenarios=rows):
        cut = scenarios - round(_TAIL * scenarios)
        return np.mean(np.partition(base[:scenarios] + excess[:scenarios] @ weights, cut)[cut:])

    def least() -> float:
        # The dual linear program: the worst reweighting of scenarios that no weights can exploit.
        balance, limit = np.vstack([excess.T, np.ones(rows)]), 1 / (_TAIL * rows)
        totals = np.append(np.zeros(N), 1 / limit)
        return -limit * scipy.optimize.linprog(-base, A_eq=balance, b_eq=totals, bounds=(0, 1)).fun

    value = cached("nonsmooth/cvar-least", fingerprint(losses, _TAIL), least)
    return Problem("CVaR", fun, np.full(N, 1 / (N + 1)), value, _SCENARIOS)
