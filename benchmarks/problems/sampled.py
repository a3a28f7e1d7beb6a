"""Sample means whose true minimiser is known, for the error bars."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import irjax


@dataclass(frozen=True)
class Sampled:
    sample: Callable
    x0: list[float]
    minimiser: np.ndarray
    of_mean: Callable | None = None
    fits: bool = False
    options: dict = field(default_factory=dict)

    def solve(self, key, sizes, **options) -> irjax.Result:
        objective = irjax.MonteCarlo(self.sample, sizes, key=key, of_mean=self.of_mean)
        call = irjax.least_squares if self.fits else irjax.minimize
        return call(objective, self.x0, **self.options | options)


def logistic() -> Sampled:
    """A smooth mean: the likelihood of a logistic regression on correlated features."""
    truth = np.array([1.0, -2.0, 0.5, 0.3])
    mixing = np.tril(np.full((4, 4), 0.7))

    def sample(x, key):
        draws = jax.random.normal(key, (5,))
        features = mixing @ draws[:4]
        label = jnp.sign(jax.nn.sigmoid(features @ truth) - jax.scipy.stats.norm.cdf(draws[4]))
        return jnp.logaddexp(0, -label * (features @ x))

    return Sampled(sample, [0.1] * 4, truth)


def newsvendor() -> Sampled:
    """A mean of kinks, far from the origin: the best order is a quantile of demand."""

    def sample(x, key):
        demand = 100 + 5 * jax.random.normal(key)
        return jnp.sum(jnp.maximum(x - demand, 0) + 4 * jnp.maximum(demand - x, 0))

    return Sampled(sample, [80.0], np.array([100 + 5 * stats.norm.ppf(0.8)]))


def median_regression() -> Sampled:
    """Kinks in three variables."""
    truth = np.array([2.0, -1.0, 0.5])

    def sample(x, key):
        first, second = jax.random.split(key)
        u, v = jax.random.normal(first, (2,))
        return jnp.abs(jnp.array([1, u, 0.6 * u + v]) @ (x - truth) + jax.random.logistic(second))

    return Sampled(sample, [1.0, 1.0, 1.0], truth)


def _lognormal_moments(x, key):
    draw = jnp.exp(x[0] + x[1] * jax.random.normal(key))
    return jnp.array([draw**0.5, draw, 1 / draw])


def _moment_gaps(mean):
    powers = np.array([0.5, 1, -1])
    return mean - np.exp(0.5 * powers + (0.4 * powers) ** 2 / 2)


def moments() -> Sampled:
    """A fit by simulated moments, with a spread on a log scale."""
    bounds = irjax.Bounds([None, 1e-3], [None, 3], log=[False, True])
    truth = np.array([0.5, 0.4])
    return Sampled(_lognormal_moments, [0.1, 0.2], truth, _moment_gaps, True, {"bounds": bounds})


def option_misfit() -> Sampled:
    """A scalar `of_mean` over kinked payoffs: Black and Scholes's forward and volatility."""
    strikes, truth = np.array([0.8, 1.0, 1.2, 1.4]), np.array([1.05, 0.3])
    high = np.log(truth[0] / strikes) / truth[1] + truth[1] / 2
    quotes = truth[0] * stats.norm.cdf(high) - strikes * stats.norm.cdf(high - truth[1])

    def sample(x, key):
        price = x[0] * jnp.exp(x[1] * jax.random.normal(key) - x[1] ** 2 / 2)
        return jnp.maximum(price - strikes, 0)

    return Sampled(sample, [1.0, 0.2], truth, lambda mean: jnp.sum((mean / quotes - 1) ** 2))


def portfolio() -> Sampled:
    """Exponential utility of normal returns, with weights that sum to 1 and one that is barred."""
    returns, spreads = np.array([0.1, 0.06, 0.04, -0.1]), np.array([0.25, 0.15, 0.1, 0.2])
    aversion, held = 4.0, slice(3)
    precision = 1 / (aversion * spreads[held] ** 2)
    level = (precision @ returns[held] - 1) / precision.sum()
    truth = np.append(precision * (returns[held] - level), 0)

    def sample(x, key):
        return jnp.exp(-aversion * x @ (returns + spreads * jax.random.normal(key, (4,))))

    limits = {"bounds": irjax.Bounds(0, 1), "constraints": irjax.Constraints(lambda x: x.sum() - 1)}
    return Sampled(sample, [0.25] * 4, truth, options=limits)


def poisson() -> Sampled:
    """A Poisson regression of six variables on overdispersed data, so that Σ is not H."""
    truth = np.array([1.0, 0.5, -0.3, 0.2, 0.0, -0.6])

    def sample(x, key):
        draws = jax.random.uniform(key, (6,), minval=-1, maxval=1)
        features = draws.at[0].set(1)
        observed = jnp.exp(features @ truth) * (1 + draws[0] * jnp.abs(draws[1]))
        return jnp.exp(features @ x) - observed * (features @ x)

    return Sampled(sample, [0.1] * 6, truth)


def shortfall() -> Sampled:
    """Rockafellar and Uryasev's expected shortfall of a hedged loss: its level and its hedge."""

    def sample(x, key):
        market, own = jax.random.normal(key, (2,))
        return x[0] + jnp.maximum((0.8 - x[1]) * market + 0.6 * own - x[0], 0) / 0.1

    return Sampled(sample, [1.0, 0.2], np.array([0.6 * stats.norm.ppf(0.9), 0.8]))


TUNING = logistic, newsvendor, median_regression, moments, option_misfit, portfolio
HELD_OUT = poisson, shortfall
