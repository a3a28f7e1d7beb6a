"""Calibrations in which a small sample asks for a variance or a share of zero, drawn from a seed.

The parameter behind it, a logarithm, a `tanh` or a logit, then runs off to where it has no effect
on any level. The data are the model's own at full precision, so the least misfit is 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

LEVELS = 64, 256, 1024, 4096


@dataclass(frozen=True)
class Calibration:
    """`residuals(x, samples)` vanishes at `truth`. It takes complex `x`, for exact derivatives."""

    residuals: Callable
    x0: np.ndarray
    truth: np.ndarray

    def fun(self, x, samples=LEVELS[-1]):
        return np.sum(self.residuals(x, samples) ** 2)

    def is_solved(self, x) -> bool:
        return bool(self.fun(x) <= 1e-7 * self.fun(self.x0))

    def is_local_minimum(self, x) -> bool:
        """A few seeds have a second one. A plateau is none, even if the misfit falls towards it."""
        if self.is_solved(x) or self.is_on_plateau(x):
            return self.is_solved(x)
        polished = optimize.least_squares(self.residuals, x, "cs", gtol=1e-15, args=LEVELS[-1:])
        return bool(np.allclose(polished.x, x, atol=1e-2))

    def is_on_plateau(self, x) -> bool:
        """Whether some parameter has kept less than a hundredth of its effect at the minimum."""
        # Far enough out an effect overflows to NaN, which counts as none.
        return not np.all(self._effects(x) >= 0.01 * self._effects(self.truth))

    def _effects(self, x) -> np.ndarray:
        steps = 1e-20j * np.eye(len(x))
        return np.linalg.norm([self.residuals(x + h, LEVELS[-1]).imag for h in steps], axis=1)


def _calibration(statistics: Callable, truth: list, x0: list) -> Calibration:
    observed = statistics(np.array(truth), LEVELS[-1])
    return Calibration(lambda x, n: statistics(x, n) - observed, np.array(x0), np.array(truth))


def _shares(logits):
    weights = np.exp(logits - np.max(logits.real))
    return weights / weights.sum()


def _correlated(angle, normals, others):
    """Normals whose correlation with `normals` is tanh(angle)."""
    return np.tanh(angle) * normals + others / np.cosh(angle)


def smile(rng):
    """A volatility, its own volatility and their correlation, from options. By `exp`, `tanh`."""
    news, rest, late = rng.normal(size=(3, LEVELS[-1]))
    strikes, sides = np.array([[0.7, 0.85, 1.0, 1.15, 1.3], [-1, -1, 1, 1, 1]])[..., None]

    def log_prices(x, n):
        early, swing, mood = np.exp(x[0]), np.exp(x[1]), _correlated(x[2], news[:n], rest[:n])
        later = early * np.exp(swing * mood - swing**2 / 2)
        asset = np.exp(early * news[:n] + later * late[:n] - (early**2 + later**2) / 2)
        gains = sides * (asset - strikes)
        return np.log(np.mean(gains + np.sqrt(gains**2 + 1e-3), axis=1))

    return _calibration(log_prices, [-1.8, -0.9, -0.2], [-1.6, -1.0, 0.0])


def basket(rng):
    """Two assets' volatility and correlation, from options on one and on their sum. By `tanh`."""
    own, other = rng.normal(size=(2, LEVELS[-1]))
    strikes = np.array([[0.9], [1.1]])

    def prices(x, n):
        volatility, shocks = np.exp(x[0]), (own[:n], _correlated(x[1], own[:n], other[:n]))
        first, second = np.exp(volatility * np.array(shocks) - volatility**2 / 2)
        gains = np.concatenate([first - strikes, (first + second) / 2 - strikes])
        return np.mean(gains + np.sqrt(gains**2 + 0.01), axis=1)

    return _calibration(prices, [-1.2, 1.8], [-1.6, 0.8])


def mixture(rng):
    """The shares of three regimes and their common spread, from four moments. By softmax."""
    shocks, centres = rng.normal(size=(3, LEVELS[-1])), np.array([[-1.0], [0.0], [1.5]])

    def moments(x, n):
        draws = centres + np.exp(x[2]) * shocks[:, :n]
        squares = draws * draws
        powers = np.array([draws, squares, draws * squares / 3, squares * squares / 10])
        return powers.mean(axis=2) @ _shares(np.array([x[0], 0, x[1]]))

    return _calibration(moments, [-1.0, -1.0, 0.3], [0.0, 0.0, -0.5])


def random_walk(rng):
    """A walk's step, memory and noise of observation, from its autocovariances. By `exp`."""
    steps, noise = rng.normal(size=(2, 4, LEVELS[-1]))

    def autocovariances(x, n):
        spread, memory, blur = np.exp(x[0]), np.tanh(x[1]), np.exp(x[2])
        path = [spread * steps[0, :n]]
        for step in steps[1:, :n]:
            path.append(memory * path[-1] + spread * step)
        seen = np.array(path) + blur * noise[:, :n]
        return np.mean(seen * seen[0], axis=1)

    return _calibration(autocovariances, [0.0, 0.9, -1.0], [-0.5, 0.3, -0.3])


FAMILIES = smile, basket, mixture, random_walk
