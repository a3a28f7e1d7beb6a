"""Averages over the rows of a data set. The level is the number of rows used."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.base import Problem, fourfold, guess


def _features(rng, rows, n, correlation):
    """An intercept and n - 1 standard features, each correlated with its neighbours."""
    lags = np.abs(np.subtract.outer(np.arange(n - 1), np.arange(n - 1)))
    mixed = rng.normal(size=(rows, n - 1)) @ np.linalg.cholesky(correlation**lags).T
    return np.column_stack([np.ones(rows), mixed])


def _labels(rng, scores):
    return np.where(scores + rng.logistic(size=scores.shape) > 0, 1.0, -1.0)


def _logistic_loss(w, rows, features, labels):
    margins = labels[:rows] * (features[:rows] @ w)
    return jnp.mean(jax.nn.softplus(-margins)) + 1e-4 * w @ w


def logistic(rng, rungs=6):
    """Logistic regression on correlated features."""
    levels, n = fourfold(64, rungs), 10
    features = _features(rng, levels.values[-1], n, 0.7)
    labels = _labels(rng, features @ rng.normal(0, 0.7, n))
    return Problem(_logistic_loss, rng.normal(0, 0.5, n), levels, (features, labels))


def _poisson_loss(w, rows, features, counts):
    log_rate = features[:rows] @ w
    return jnp.mean(jnp.exp(log_rate) - counts[:rows] * log_rate)


def poisson(rng):
    """Poisson regression from zero, on features whose spreads differ up to tenfold."""
    levels, n = fourfold(128, 5), 20
    spread = 10 ** rng.uniform(-0.5, 0.5, n)
    features = _features(rng, levels.values[-1], n, 0.5) * spread
    counts = rng.poisson(np.exp(features @ (rng.normal(0, 0.2, n) / spread))).astype(float)
    return Problem(_poisson_loss, np.zeros(n), levels, (features, counts), size=1 / spread)


def _disutility(weights, scenarios, returns):
    return jnp.mean(jnp.exp(-4 * (returns[:scenarios] @ weights)))


def portfolio(rng):
    """Long-only holdings of 30 assets under exponential utility. Some end on their bound."""
    levels, n = fourfold(64, 5), 30
    rows = levels.values[-1]
    loadings = rng.normal([[0.08], [0], [0]], 0.04, (3, n))
    own = rng.normal(size=(rows, n)) * rng.uniform(0.15, 0.35, n)
    returns = rng.uniform(0.02, 0.09, n) + rng.normal(size=(rows, 3)) @ loadings + own
    return Problem(_disutility, np.full(n, 1 / n), levels, (returns,), 0.1, 0.0, 0.5)


def _hill_curve(x, log_dose):
    base, effect, midpoint, slope = x
    return base + effect * jax.nn.sigmoid(slope * (log_dose - jnp.log(midpoint)))


def _hill_loss(x, rows, log_dose, response):
    return jnp.mean((_hill_curve(x, log_dose[:rows]) - response[:rows]) ** 2)


def dose_response(rng):
    """A Hill curve in laboratory units: the sizes of the variables differ by 1e9."""
    levels = fourfold(64, 6)
    truth = np.array([200.0, 1500.0, 2e-6, 1.4])
    log_dose = np.log(10) * rng.uniform(-7.5, -4.5, levels.values[-1])
    response = np.asarray(_hill_curve(truth, log_dose)) + rng.normal(0, 150, log_dose.shape)
    x0 = guess(rng, truth, 0.9)
    return Problem(_hill_loss, x0, levels, (log_dose, response), x0, 1e-3 * truth)


def _pinball_loss(w, rows, features, response):
    residual = response[:rows] - features[:rows] @ w
    return jnp.mean(jnp.maximum(0.8 * residual, -0.2 * residual))


def quantile(rng):
    """Nonsmooth: regression of the 80% quantile, with heavy tails and uneven spread."""
    levels, n = fourfold(64, 6), 6
    features = _features(rng, levels.values[-1], n, 0.5)
    noise = rng.standard_t(4, len(features)) * np.exp(0.3 * features[:, 1])
    response = features @ rng.normal(size=n) + noise
    return Problem(_pinball_loss, rng.normal(size=n), levels, (features, response))


def _hinge_loss(w, rows, features, labels):
    return jnp.mean(jax.nn.relu(1 - labels[:rows] * (features[:rows] @ w))) + 1e-3 * w @ w


def hinge(rng):
    """Nonsmooth: a linear support vector machine."""
    levels, n = fourfold(64, 6), 8
    features = _features(rng, levels.values[-1], n, 0.6)
    labels = _labels(rng, features @ rng.normal(size=n))
    return Problem(_hinge_loss, rng.normal(0, 0.5, n), levels, (features, labels))


def unshuffled(rng):
    """Misleading: the file starts with a small group in which every effect is reversed."""
    levels, n = fourfold(64, 6), 5
    features = _features(rng, levels.values[-1], n, 0.6)
    group = np.where(np.arange(len(features)) < 3000, -1.5, 1.0)
    labels = _labels(rng, group * (features @ rng.normal(size=n)))
    return Problem(_logistic_loss, rng.normal(0, 0.5, n), levels, (features, labels))
