"""A Gaussian process over points and levels, which predicts the score at full precision."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from irjax._search.space.metric import Metric
from irjax._search.space.search_space import SearchSpace

# Tuned. The medians of the log-normal priors, and the spread of their logarithms.
_LENGTH, _LEVEL_DECAY, _AMPLITUDE, _NOISE = 0.7, 1.0, 1.0, 0.02
_LENGTH_SPREAD, _OTHER_SPREAD = 0.6, 1.0
# Tuned. People put a range around the values that they expect to work. So before any evaluation
# its ends score this much worse than its middle, in deviations of the scores.
_ENDS = 0.15
_LEAST_NOISE = 1e-5
_MEAN_VARIANCE = 1.0  # Of the constant that each level has for itself.
_FIT_ITERATIONS = 12
_ROWS_IN_CACHE = 48


class Sample(NamedTuple):
    """Evaluations as the process sees them.

    Attributes:
        positions: Rows in the unit cube, NaN where a variable does not exist.
        depths: How far each is below full precision, from 0 to 1 in the logarithm of the price.
        scores: Standardised values; less is better.
    """

    positions: np.ndarray
    depths: np.ndarray
    scores: np.ndarray


class Surrogate:
    """A Matérn 5/2 kernel with a length for each variable, which decays from level to level."""

    def __init__(self, space: SearchSpace) -> None:
        self._metric, size = Metric(space), space.size
        lengths = np.full(size, _LENGTH * max(1, size / 8) ** 0.5)
        self._prior = np.log([*lengths, _LEVEL_DECAY, _AMPLITUDE, _NOISE])
        self._spreads = np.array([_LENGTH_SPREAD] * size + [_OTHER_SPREAD] * 3)
        self._logs, self._is_ordered = self._prior, ~space.is_choice

    def fit(self, sample: Sample) -> None:
        """Move the kernel's parameters towards their most probable values."""
        squares = self._metric.by_variable(sample.positions)
        gaps = np.abs(sample.depths[:, None] - sample.depths)
        self._logs = optimize.minimize(
            self._misfit,
            self._logs,
            args=(squares, gaps, sample.scores - self._prior_mean(sample.positions)),
            jac=True,
            method="L-BFGS-B",
            bounds=[(centre - 6, centre + 4) for centre in self._prior],
            options={"maxiter": _FIT_ITERATIONS, "ftol": 1e-4},
        ).x

    def condition(self, sample: Sample) -> None:
        covariance = self._kernel(sample.positions, sample.depths, *sample[:2])
        covariance += (np.exp(self._logs[-1]) + _LEAST_NOISE) * np.eye(len(covariance))
        self._sample, self._factor = sample, linalg.cholesky(covariance, lower=True)
        unexplained = sample.scores - self._prior_mean(sample.positions)
        self._weights = linalg.cho_solve((self._factor, True), unexplained)

    def anticipate(self, positions: np.ndarray, depths: np.ndarray) -> None:
        """Suppose that runs under way score as expected, so that no draw hopes for more there."""
        scores = self._kernel(positions, depths, *self._sample[:2]) @ self._weights
        scores += self._prior_mean(positions)
        parts = zip(self._sample, (positions, depths, scores), strict=True)
        self.condition(Sample(*map(np.concatenate, parts)))

    def mean(self, positions: np.ndarray) -> np.ndarray:
        """The expected score of each point at full precision, but for a constant.

        It only ranks candidates, of which there are many, so single precision will do.
        """
        decay, amplitude, _ = np.exp(self._logs[-3:])
        weights = amplitude * np.exp(-decay * np.abs(self._sample.depths)) * self._weights
        learnt = self._matern(positions, self._sample.positions, np.float32) @ np.float32(weights)
        return self._prior_mean(positions) + learnt

    def draw(
        self, positions: np.ndarray, count: int, spread: float, random: np.random.Generator
    ) -> np.ndarray:
        """Rows of joint draws at full precision, their deviations multiplied by `spread`."""
        top = np.zeros(len(positions))
        cross = self._kernel(positions, top, *self._sample[:2])
        known = linalg.solve_triangular(self._factor, cross.T, lower=True, check_finite=False)
        covariance = self._kernel(positions, top, positions, top) - known.T @ known
        factor = linalg.cholesky(covariance + _LEAST_NOISE * np.eye(len(top)), lower=True)
        mean = self._prior_mean(positions) + cross @ self._weights
        return mean + spread * random.standard_normal((count, len(top))) @ factor.T

    def _prior_mean(self, positions: np.ndarray) -> np.ndarray:
        """A bowl whose mean over each range is 0, so that it favours no branch."""
        offsets = 2 * np.clip(positions[:, self._is_ordered], 0, 1) - 1
        return _ENDS * np.nansum(offsets**2 - 1 / 3, axis=1)

    def _kernel(self, rows: Any, depths: Any, columns: Any, column_depths: Any) -> np.ndarray:
        decay, amplitude, _ = np.exp(self._logs[-3:])
        # There are few levels, so their part is computed once for each.
        own, index = np.unique(depths, return_inverse=True)
        gaps, kernel = np.abs(own[:, None] - column_depths), self._matern(rows, columns, np.float64)
        kernel *= (amplitude * np.exp(-decay * gaps))[index]
        kernel += (_MEAN_VARIANCE * (1 + (gaps == 0)))[index]
        return kernel

    def _matern(self, rows: np.ndarray, columns: np.ndarray, dtype: type) -> np.ndarray:
        kernel = self._metric.squares(rows, columns, np.exp(self._logs[:-3]) / 5**0.5, dtype)
        for first in range(0, len(rows), _ROWS_IN_CACHE):
            squares = kernel[first : first + _ROWS_IN_CACHE]
            r = np.sqrt(squares)
            squares[:] = (1 + r + squares / 3) * np.exp(-r)
        return kernel

    def _misfit(
        self, logs: np.ndarray, squares: np.ndarray, gaps: np.ndarray, scores: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The negative log posterior of the parameters, and its gradient."""
        *lengths, decay, amplitude, noise = np.exp(logs)
        weights, flat = np.array(lengths) ** -2.0, squares.reshape(len(squares), -1)
        r = np.sqrt(5 * weights @ flat).reshape(gaps.shape)
        envelope = amplitude * np.exp(-r - decay * gaps)
        shared = (1 + r + r * r / 3) * envelope
        covariance = shared + _MEAN_VARIANCE * (1 + (gaps == 0))
        factor = linalg.cho_factor(covariance + (noise + _LEAST_NOISE) * np.eye(len(r)), lower=True)
        inverse = linalg.cho_solve(factor, np.eye(len(r)))
        solved = inverse @ scores
        slope = (inverse - np.outer(solved, solved)) / 2
        by_length = 5 / 3 * weights * (flat @ (slope * (1 + r) * envelope).ravel())
        others = -decay * np.sum(slope * shared * gaps), np.sum(slope * shared)
        gradient = np.array([*by_length, *others, noise * np.trace(slope)])
        strays = (logs - self._prior) / self._spreads
        value = scores @ solved / 2 + np.sum(np.log(np.diag(factor[0]))) + strays @ strays / 2
        return value, gradient + strays / self._spreads
