"""Long curved valleys and far starts, where most of the cost is the way to the minimum."""

import jax.numpy as jnp
import numpy as np

from benchmarks.problems.base import Problem, fourfold, guess
from benchmarks.problems.integration import euler, integrate, midpoint


def _chain(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _shifted_chain(x, level):
    return _chain(x + 1 / level)


def rosenbrock(rng):
    """Rosenbrock's chain from near its usual start. Each level is shifted by 1 / level."""
    x0 = np.array([-1.2, 1, -1.2, 1]) + rng.normal(0, 0.02, 4)
    return Problem(_shifted_chain, x0, fourfold(16, 5), ())


def _banana_loss(x, draws, normals):
    jitter = 0.05 * normals[:draws]
    walls = x[1:] - (1 + jitter[:, :-1]) * x[:-1] ** 2
    return jnp.mean(jnp.sum(30 * walls**2 + (1 + 6 * jitter[:, 1:] - x[:-1]) ** 2, axis=1))


def banana(rng):
    """A bent valley whose bend and lowest point are random, averaged over draws."""
    levels, n = fourfold(16, 6), 3
    x0 = np.array([-1.2, 1.2, 1.2]) * rng.uniform(0.9, 1.1, n)
    return Problem(_banana_loss, x0, levels, (rng.normal(size=(levels.values[-1], n)),))


def _two_decays(x, time):
    return x[0] * jnp.exp(-x[1] * time) + x[2] * jnp.exp(-x[3] * time)


def _decays_loss(x, rows, time, signal):
    return jnp.mean((_two_decays(x, time[:rows]) - signal[:rows]) ** 2)


def decays(rng):
    """Two exponentials with similar rates, fitted to a sample of noisy readings."""
    levels, truth = fourfold(32, 6), np.array([3.0, 0.5, 5.0, 1.8])
    time = rng.uniform(0, 4, levels.values[-1])
    signal = np.asarray(_two_decays(truth, time)) + rng.normal(0, 0.2, time.shape)
    x0 = np.array([0.7, 0.1, 1.5, 6.0]) * rng.uniform(0.7, 1.4, 4)
    return Problem(_decays_loss, x0, levels, (time, signal), x0, 0.0)


def _yields(x, steps):
    """Of A and B in A → B → C, in a vessel that warms up. Rates follow Arrhenius's law."""

    def field(y, coldness):
        forming, decaying = x[0] * jnp.exp(-x[1] * coldness), x[2] * jnp.exp(-x[3] * coldness)
        return -forming * y[0], forming * y[0] - decaying * y[1]

    coldness = jnp.linspace(1.3, 0.7, 20)
    return integrate(euler, field, jnp.array([1.0, 0.0]), coldness, 0.25, steps)


def _kinetics_loss(x, steps, observed):
    return jnp.mean((_yields(x, steps) - observed) ** 2)


def kinetics(rng):
    """A rate's factor and its activation energy trade off along a curve. By Euler's method."""
    truth = np.array([12.0, 2.5, 9.0, 3.2])
    observed = np.asarray(_yields(truth, 1024)) + rng.normal(0, 0.002, (20, 2))
    x0 = np.array([1.0, 0.6, 0.8, 1.0]) * rng.uniform(0.7, 1.4, 4)
    return Problem(_kinetics_loss, x0, fourfold(1, 5), (observed,), x0, 0.0)


def _cases(x, steps):
    contact, recovery, seeded, reported = x

    def field(y, _):
        infections = contact * y[0] * y[1]
        return -infections, infections - recovery * y[1]

    start = jnp.stack([1 - seeded, seeded])
    return reported * integrate(midpoint, field, start, jnp.zeros(16), 1.5, steps)[:, 1]


def _epidemic_loss(x, steps, observed):
    return jnp.mean((_cases(x, steps) - observed) ** 2)


def epidemic(rng):
    """An SIR model seen through an unknown reporting rate, by the midpoint rule."""
    truth = np.array([0.7, 0.25, 0.01, 0.3])
    observed = np.asarray(_cases(truth, 512)) + rng.normal(0, 0.001, 16)
    x0 = np.array([0.35, 0.12, 0.05, 0.1]) * rng.uniform(0.8, 1.25, 4)
    upper = np.array([3.0, 2.0, 0.5, 1.0])
    return Problem(_epidemic_loss, x0, fourfold(1, 5), (observed,), x0, truth / 100, upper)


def _reaction_rate(x, substrate):
    return x[0] * substrate / (x[1] + substrate + substrate**2 / x[2]) + x[3]


def _enzyme_loss(x, rows, substrate, rate):
    return jnp.mean((_reaction_rate(x, substrate[:rows]) - rate[:rows]) ** 2)


def enzyme(rng):
    """Haldane's rate law, whose three constants nearly cancel, fitted to a sample of assays."""
    levels, truth = fourfold(32, 6), np.array([20.0, 4.0, 1.5, 0.5])
    substrate = rng.uniform(0, 8, levels.values[-1])
    rate = np.asarray(_reaction_rate(truth, substrate)) + rng.normal(0, 0.15, substrate.shape)
    x0 = guess(rng, np.array([3.0, 0.4, 12.0, 0.5]), 0.4)
    return Problem(_enzyme_loss, x0, levels, (substrate, rate), x0, 1e-3)
