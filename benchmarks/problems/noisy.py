"""Objectives that draw new random numbers at every call. Their means are known in closed form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, stats

SHOTS = 16, 64, 256, 1024


@dataclass(frozen=True)
class Noisy:
    """`draw(x, level, rng)` is one call, and `mean(x)` its expectation at full precision."""

    draw: Callable
    mean: Callable
    x0: np.ndarray
    levels: tuple[int, ...] | None = None
    bounds: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def budget(self) -> int:
        return (25 if self.levels else 100) * (len(self.x0) + 1)

    @cached_property
    def minimiser(self) -> np.ndarray:
        box = self.bounds and optimize.Bounds(*self.bounds)
        return optimize.minimize(self.mean, self.x0, jac="3-point", bounds=box, tol=1e-14).x

    def excess(self, x) -> float:
        return float(self.mean(np.asarray(x, float)) - self.mean(self.minimiser))

    def unseeded(self, seed: int) -> Callable:
        """The objective as a user has it: equal points give different values."""
        rng = np.random.default_rng([seed, len(self.x0)])
        return lambda x, level=None: float(self.draw(np.asarray(x, float), level, rng))


def _rotation(n: int) -> np.ndarray:
    return stats.ortho_group.rvs(n, random_state=n)


def _measured(mean: Callable, x0, deviation: float, **more) -> Noisy:
    """With normal noise, which falls with the root of the level if there are any."""

    def draw(x, level, rng):
        return mean(x) + deviation * (SHOTS[-1] / (level or SHOTS[-1])) ** 0.5 * rng.normal()

    return Noisy(draw, mean, np.array(x0, float), **more)


def rosenbrock():
    return _measured(optimize.rosen, [-1.2, 1], 0.1)


def walls():
    """Exponential on one side of each direction, and straight on the other."""
    axes = np.array([1, 2, 3, 5])[:, None] * _rotation(4)

    def mean(x):
        z = np.minimum(axes @ (x - 0.5), 300)
        return np.sum(np.exp(z) - z)

    return _measured(mean, np.ones(4), 0.1)


def heavy_tails():
    """Curvatures 300 times apart, in Student's noise with three degrees of freedom."""
    axes = np.geomspace(0.5, 8.7, 8)[:, None] * _rotation(8)

    def mean(x):
        return np.sum(np.sqrt(1 + (axes @ (x - 1)) ** 2))

    return Noisy(lambda x, _, rng: mean(x) + 0.05 * rng.standard_t(3), mean, np.zeros(8))


def decay():
    """The misfit of a decay that is measured anew each time, so the noise grows with the misfit."""
    t, error = np.linspace(0, 4, 20), 0.05

    def gap(x):
        return x[0] * np.exp(-np.clip(x[1], -20, 20) * t) + x[2] - 2 * np.exp(-1.3 * t) - 0.5

    def draw(x, _, rng):
        return np.sum((gap(x) + error * rng.normal(size=len(t))) ** 2)

    return Noisy(draw, lambda x: np.sum(gap(x) ** 2) + len(t) * error**2, np.array([1.0, 0.6, 1]))


def springs():
    """A chain of stiffening springs under a load."""

    def mean(x):
        stretch = np.diff(x, prepend=0, append=0)
        return np.sum(stretch**2 + stretch**4) - 0.15 * np.sum(x)

    return _measured(mean, np.zeros(16), 0.02)


def _spin_energy(n: int, neighbours: tuple[int, ...], field: float) -> Noisy:
    """An Ising ring in a transverse field, of qubits turned by one angle each, from shots."""

    def terms(x):
        z = np.cos(x)
        return np.concatenate([*(z * np.roll(z, k) for k in neighbours), np.sin(x)])

    weights = -np.concatenate([*(np.full(n, 1 / k) for k in neighbours), np.full(n, field)])
    weights *= np.random.default_rng(n).uniform(0.6, 1.4, len(weights))

    def draw(x, shots, rng):
        return weights @ (2 * rng.binomial(shots, (1 + terms(x)) / 2) / shots - 1)

    x0 = np.random.default_rng(n + 1).uniform(-0.3, 1.2, n)
    return Noisy(draw, lambda x: weights @ terms(x), x0, SHOTS)


def circuit():
    return _spin_energy(12, (1,), 1.2)


def banana():
    """A curved valley, averaged over fresh samples."""

    def mean(x):
        return np.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return _measured(mean, np.zeros(5), 0.05, levels=SHOTS)


def portfolio():
    """The exponential disutility of normal returns, whose noise grows steeply with the stakes."""
    rng = np.random.default_rng(10)
    root, gain = np.eye(10) * 0.4 + rng.normal(0, 0.08, (10, 10)), rng.uniform(0, 0.08, 10)

    def draw(x, samples, rng):
        losses = np.linalg.norm(root @ x) * rng.normal(size=samples) - gain @ x
        return np.mean(np.exp(np.minimum(losses, 300)))

    def mean(x):
        return np.exp(min(np.sum((root @ x) ** 2) / 2 - gain @ x, 300))

    return Noisy(draw, mean, np.zeros(10), SHOTS)


def euler():
    """A mean-reverting process, in as many Euler steps as the root of the level."""
    times = np.array([0.25, 0.5, 1, 2])

    def moments(x, level):
        steps = round(level**0.5)
        keep = (1 - np.exp(min(x[0], 2)) * times / steps) ** steps
        return np.concatenate([x[1] + (x[2] - x[1]) * keep, 2 * keep])

    data = moments([0.3, 1.0, -1.0], SHOTS[-1])

    def misfit(x, level=SHOTS[-1]):
        return np.sum((moments(x, level) - data) ** 2)

    def draw(x, level, rng):
        return misfit(x, level) + 0.3 / level**0.5 * rng.normal()

    return Noisy(draw, misfit, np.array([-0.3, 0.4, -0.4]), SHOTS)


def coarse_grid():
    """A cheap level moves the minimum, and is no noisier."""
    axes, shift = np.linspace(1, 3, 8)[:, None] * _rotation(8), np.cos(np.arange(8))

    def mean(x, level=SHOTS[-1]):
        z = axes @ (x - 1 - 8 / level * shift)
        return np.sum(np.logaddexp(z, -2 * z))

    return Noisy(lambda x, k, rng: mean(x, k) + 0.03 * rng.normal(), mean, np.zeros(8), SHOTS)


def helix():
    """Fletcher and Powell's helical valley."""

    def mean(x):
        turn = np.arctan2(x[1], x[0]) / (2 * np.pi)
        return 100 * ((x[2] - 10 * turn) ** 2 + (np.hypot(x[0], x[1]) - 1) ** 2) + x[2] ** 2

    return _measured(mean, [0.3, 1, 1], 0.2)


def staffing():
    """Waiting against wages at six desks, in a box that holds two of them."""
    arrivals, wages = np.linspace(0.3, 0.8, 6), np.array([0.1, 1, 2, 0.5, 0.15, 3])

    def mean(x):
        return np.sum(arrivals / (x - arrivals) + wages * x)

    def draw(x, _, rng):
        return mean(x) * (1 + 0.01 * rng.normal())

    return Noisy(draw, mean, np.full(6, 1.5), bounds=(arrivals + 0.05, np.full(6, 2.0)))


def long_circuit():
    return _spin_energy(24, (1, 3), 1.5)


def newsvendor():
    """Four goods with normal demand, averaged over fresh days."""
    over, under, demand = np.array([1, 1, 2, 0.5]), np.array([4, 2, 1, 5]), np.array([1, 2, 3, 1.5])

    def draw(x, days, rng):
        left = x - demand - 0.5 * rng.normal(size=(days, 4))
        return np.mean(np.maximum(over * left, -under * left)) * 4

    def mean(x):
        z = (x - demand) / 0.5
        short = 0.5 * (stats.norm.pdf(z) - z * stats.norm.sf(z))
        return np.sum(over * (x - demand) + (over + under) * short)

    return Noisy(draw, mean, np.ones(4), SHOTS)


def short_training():
    """A loss over six logarithms, of which a short run prefers larger ones. Its noise is skewed."""
    axes = np.linspace(0.6, 2, 6)[:, None] * _rotation(6)

    def mean(x, level=SHOTS[-1]):
        z = np.minimum(axes @ (x + 1 - 3 / level**0.5), 300)
        return 4 / level**0.5 + np.sum(np.exp(z) - z - 1) / 6

    def draw(x, level, rng):
        return mean(x, level) + 0.05 / level**0.25 * (rng.exponential() - 1)

    return Noisy(draw, mean, np.zeros(6), SHOTS)


TUNING = (
    *(rosenbrock, walls, heavy_tails, decay, springs),
    *(circuit, banana, portfolio, euler, coarse_grid),
)
HELD_OUT = helix, staffing, long_circuit, newsvendor, short_training
