"""What every problem with levels consists of."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import irjax


@dataclass(frozen=True)
class Problem:
    """Minimise `fun(x, level, *args)` at the last level.

    `size` is the typical size of each variable. Only the peers are told it.
    """

    fun: Callable
    x0: np.ndarray
    levels: irjax.Levels
    args: tuple
    size: np.ndarray | float = 1.0
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf


def fourfold(cheapest: int, count: int) -> irjax.Levels:
    return irjax.Levels([cheapest * 4**k for k in range(count)])


def guess(rng: np.random.Generator, truth: np.ndarray, spread: float) -> np.ndarray:
    """A start that is off by a factor between exp(spread / 2) and exp(spread), either way."""
    signs = rng.choice([-1, 1], truth.shape)
    return truth * np.exp(signs * spread * rng.uniform(0.5, 1, truth.shape))
