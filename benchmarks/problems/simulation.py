"""Simulated likelihoods and option models. The level is the number of draws or paths."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import irjax
from benchmarks.problems.base import Problem, fourfold, guess


def _mixed_logit_loss(x, draws, normals, advantage):
    tastes = x[:3, None] + x[3:, None] * normals[:, :, :draws]  # person, attribute, draw
    utility = sum(advantage[:, :, k, None] * tastes[:, None, k] for k in range(3))
    likelihood = jnp.mean(jnp.prod(jax.nn.sigmoid(utility), axis=1), axis=1)
    return -jnp.mean(jnp.log(likelihood))


def mixed_logit(rng):
    """Means and spreads of three random tastes, from a panel of binary choices."""
    levels, people, choices = fourfold(2, 5), 60, 10
    tastes = rng.normal([1.0, -0.8, 0.5], [1.2, 1.0, 1.4], (people, 3))
    attributes = rng.normal(size=(people, choices, 3))
    utility = np.einsum("pck,pk->pc", attributes, tastes) + rng.logistic(size=(people, choices))
    args = rng.normal(size=(people, 3, levels.values[-1])), attributes * np.sign(utility)[..., None]
    x0 = np.concatenate([rng.normal(0, 0.3, 3), rng.uniform(0.3, 0.7, 3)])
    return Problem(_mixed_logit_loss, x0, levels, args, lower=np.repeat([-np.inf, 0.0], 3))


def _random_effects_loss(x, draws, normals, features, counts):
    log_rate = features @ x[:-1]
    effect = jnp.exp(x[-1]) * normals[:, :draws]
    given_effect = counts.sum(1)[:, None] * effect - jnp.exp(log_rate).sum(1)[:, None] * jnp.exp(
        effect
    )
    marginal = jax.nn.logsumexp(given_effect, axis=1) - np.log(draws).item()
    return -jnp.mean((counts * log_rate).sum(1) + marginal)


def random_effects(rng):
    """A Poisson panel with a normal effect for each group, integrated out by simulation."""
    levels, groups, visits = fourfold(4, 5), 80, 4
    features = rng.normal(size=(groups, visits, 4))
    features[..., 0] = 1
    log_rate = features @ rng.normal(0.2, 0.3, 4) + rng.normal(0, 0.7, (groups, 1))
    counts = rng.poisson(np.exp(log_rate)).astype(float)
    args = rng.normal(size=(groups, levels.values[-1])), features, counts
    return Problem(_random_effects_loss, rng.normal(0, 0.3, 5), levels, args)


def _option_prices(log_spot):
    """Out-of-the-money prices, by strike, from the log prices of the paths at one maturity."""
    strikes = jnp.array([0.8, 0.9, 1.0, 1.1, 1.2])[:, None]
    spot = jnp.exp(log_spot)
    return jnp.mean(jax.nn.relu(jnp.where(strikes < 1, strikes - spot, spot - strikes)), axis=1)


def _simulate_quarters(step, state, normals):
    """Prices at four quarterly maturities. `normals` is (quarter, step, factor, path)."""

    def quarter(state, inputs):
        index, shocks = inputs
        state, _ = lax.scan(lambda state, z: (step(state, z, index), None), state, shocks)
        return state, _option_prices(state[0])

    return lax.scan(quarter, state, (jnp.arange(4), normals))[1]


def _scott_prices(x, paths, normals):
    initial, long_run, vol_of_vol, correlation = x
    dt = 0.25 / normals.shape[1]

    def step(state, z, _):
        log_spot, log_volatility = state
        deviation = jnp.exp(log_volatility) * dt**0.5
        shock = correlation * z[0] + jnp.sqrt(1 - correlation**2) * z[1]
        log_volatility += (jnp.log(long_run) - log_volatility) * dt + vol_of_vol * dt**0.5 * z[0]
        return log_spot - deviation**2 / 2 + deviation * shock, log_volatility

    start = jnp.zeros(paths), jnp.full(paths, jnp.log(initial))
    return _simulate_quarters(step, start, normals[..., :paths])


def _scott_loss(x, paths, normals, quotes):
    return jnp.sum((_scott_prices(x, paths, normals) - quotes) ** 2)


def stochastic_volatility(rng, rungs=5):
    """Scott's model, whose log volatility reverts to a mean, calibrated to 20 option quotes."""
    levels = fourfold(64, rungs)
    paths, truth = levels.values[-1], np.array([0.2, 0.28, 0.9, -0.5])
    draws = rng.normal(size=(2, 4, 3, 2, paths))
    # Antithetic pairs in the price's own shock: its sampling error would add a spurious minimum.
    draws[..., 1::2] = draws[..., ::2] * np.array([[1], [-1]])
    normals, market = draws
    quotes = np.asarray(_scott_prices(truth, paths, market)) * rng.normal(1, 0.01, (4, 5))
    x0 = guess(rng, truth, 0.5)
    lower, upper = np.array([0.02, 0.02, 0.05, -0.99]), np.array([1.0, 1.0, 2.5, 0.99])
    return Problem(_scott_loss, x0, levels, (normals, quotes), np.abs(x0), lower, upper)


def _local_volatility_prices(x, level, normals):
    paths, steps = level
    dt = 0.25 / steps

    def step(state, z, quarter):
        (log_spot,) = state
        volatility = x[quarter] * (1 + x[4 + quarter] * log_spot / jnp.sqrt(1 + 4 * log_spot**2))
        return (log_spot - volatility**2 * dt / 2 + volatility * dt**0.5 * z[0],)

    # Coarse steps add up the fine increments, so that all levels follow the same paths.
    fine = normals[..., :paths].reshape(4, steps, -1, 1, paths)
    return _simulate_quarters(step, (jnp.zeros(paths),), fine.sum(2) / fine.shape[2] ** 0.5)


def _local_volatility_loss(x, level, normals, quotes):
    return jnp.sum((_local_volatility_prices(x, level, normals) - quotes) ** 2)


def local_volatility(rng):
    """A volatility and a skew for each quarter. A level is a (paths, steps) pair."""
    values = (64, 1), (256, 1), (512, 2), (2048, 2), (4096, 4), (8192, 8)
    levels = irjax.Levels(values, cost=[paths * steps for paths, steps in values])
    truth = np.concatenate([rng.uniform(0.2, 0.3, 4), rng.uniform(-1.0, -0.5, 4)])
    normals, market = rng.normal(size=(2, 4, 8, 1, 8192))
    quotes = np.asarray(_local_volatility_prices(jnp.asarray(truth), values[-1], market))
    x0 = np.repeat([rng.uniform(0.33, 0.4), 0.0], 4)
    size, lower, upper = np.repeat([[0.3, 1.0], [0.05, -1.9], [1.0, 1.9]], 4, axis=1)
    return Problem(_local_volatility_loss, x0, levels, (normals, quotes), size, lower, upper)
