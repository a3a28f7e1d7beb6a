"""Small problems that tempt a solver to stop where there is no minimum, drawn from a seed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Trap:
    """`fun` has the least value `least`, and computes in the precision of its argument."""

    fun: Callable
    x0: np.ndarray
    size: np.ndarray | float = 1.0  # The distance over which each variable matters.
    least: float = 0.0
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    residuals: Callable | None = None  # If `fun` is their sum of squares.
    pieces: Callable | None = None  # If `fun` is the greatest of these smooth functions.
    eq: Callable | None = None  # A constraint, in plain arithmetic that JAX can trace.


def _like(x, *arrays):
    return (np.asarray(array, x.dtype) for array in arrays)


def _rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def _near(rng, *values, factor=1.25):
    return np.array(values) * factor ** rng.uniform(-1, 1, len(values))


def _fit(model, t, truth, x0, size=None, **rest):
    data = model(truth, t)

    def residuals(x):
        times, values = _like(x, t, data)
        return model(x, times) - values

    size = np.abs(truth) if size is None else size
    return Trap(lambda x: np.sum(residuals(x) ** 2), x0, size, residuals=residuals, **rest)


def product_saddle(rng):
    """The start lies on the line that descends into the saddle of (x₁x₂ − c)², or on the saddle."""
    c, extra = rng.uniform(0.3, 3), rng.integers(3)
    x0 = np.append(rng.choice([0, 1, 1]) * rng.uniform(0.2, 2) * np.array([1, -1]), [2] * extra)

    def residuals(x):
        return np.append(x[0] * x[1] - x.dtype.type(c), x[2:] - 1)

    return Trap(lambda x: np.sum(residuals(x) ** 2), x0, residuals=residuals)


def rotated_saddle(rng):
    """A double well across the axes, from a start on the ridge between its halves."""
    n = rng.integers(2, 7)
    turn, bends, depth = _rotation(rng, n), rng.uniform(1, 5, n - 1), 10 ** rng.uniform(-2, 0)

    def fun(x):
        q, weights = _like(x, turn, bends)
        u = q @ x
        return x.dtype.type(depth) * (u[0] ** 2 - 1) ** 2 + weights @ u[1:] ** 2

    return Trap(fun, turn.T @ np.append(0, rng.normal(size=n - 1)))


def flat_axes(rng):
    """From the origin, where f is constant along both axes."""
    a, b = map(float, rng.uniform(1, 5, 2) * rng.choice([-1, 1], 2))
    return Trap(lambda x: -np.sin(a * x[0]) * np.sin(b * x[1]), np.zeros(2), 0.5, least=-1)


def corner_saddle(rng):
    """In a corner of the box, f rises along every edge and falls between two."""
    n, c = rng.integers(2, 5), float(rng.uniform(2.2, 5))

    def fun(x):
        return x @ x - c * x[0] * x[1]

    return Trap(fun, np.append([0, 0], rng.uniform(0, 1, n - 2)), 1, 2 - c, 0, 1)


def constrained_saddle(rng):
    """A quadratic on a sphere, from a start with no share of its least eigenvector."""
    n = rng.integers(3, 5)
    turn, values = _rotation(rng, n), np.cumsum(rng.uniform(0.3, 2, n))
    u = np.append(0, rng.normal(size=n - 1))

    def fun(x):
        q, weights = _like(x, turn, values)
        return weights @ (q @ x) ** 2

    return Trap(fun, turn.T @ u / np.linalg.norm(u), least=values[0], eq=_on_sphere)


def _on_sphere(x):
    return (x * x).sum() - 1


def inflection(rng):
    """The way down crosses a shelf, where slope and curvature vanish together."""
    n = rng.integers(1, 5)
    turn = _rotation(rng, n)

    def fun(x):
        u = next(_like(x, turn)) @ x - 1
        return 3 * u[0] ** 4 + 4 * u[0] ** 3 + u[1:] @ u[1:]

    return Trap(fun, turn.T @ np.append(rng.uniform(1, 2), rng.normal(size=n - 1)), least=-1)


def steep_valley(rng):
    """Rosenbrock's valley, turned, with walls up to a thousand times as steep."""
    n = rng.integers(2, 4)
    turn, wall = _rotation(rng, n), float(10 ** rng.uniform(1, 2.5))

    def residuals(x):
        u = next(_like(x, turn)) @ x
        return np.concatenate([1 - u[:1], wall * (u[1] - u[:1] ** 2), u[2:]])

    x0 = turn.T @ rng.uniform(-1.5, 0.5, n)
    return Trap(lambda x: np.sum(residuals(x) ** 2), x0, residuals=residuals)


def power_law(rng):
    """A fit whose parameters can nearly stand in for one another, as in NIST's Bennett5."""
    truth = _near(rng, 2500, 45, 0.93)

    def model(x, t):
        return x[0] * (x[1] + t) ** (-1 / x[2])

    return _fit(model, np.linspace(7.5, 12, 20), truth, truth * _near(rng, 0.65, 0.9, 0.92))


def two_decays(rng):
    """Two exponentials with rates close together."""
    truth = _near(rng, 1, 1, 2, 2.5)

    def model(x, t):
        return x[0] * np.exp(-x[1] * t) + x[2] * np.exp(-x[3] * t)

    return _fit(model, np.linspace(0, 1.2, 24), truth, _near(rng, 0.5, 0.4, 3, 5))


def crossing_decades(rng):
    """A thermistor's law from a far start, as in NIST's MGH10."""
    truth, far = _near(rng, 0.01, 5000, 300), rng.uniform(0.1, 1)

    def model(x, t):
        return x[0] * np.exp(x[1] / (t + x[2]))

    return _fit(model, np.linspace(40, 120, 12), truth, truth * np.array([100, 40, 50]) ** far)


def saturation(rng):
    """A rate so high at the start that it has next to no effect, as in NIST's BoxBOD."""
    truth = _near(rng, 200, 0.5, factor=2)

    def model(x, t):
        return x[0] * (1 - np.exp(-x[1] * t))

    x0 = np.array([1, 10 ** rng.uniform(0, 1.7)])
    return _fit(model, np.array([1, 2, 3, 5, 7, 10]), truth, x0)


def tiny_start(rng):
    """Some variables start up to 35 decades below their size."""
    n = rng.integers(2, 5)
    centre, mix = rng.uniform(1, 5, n) * rng.choice([-1, 1], n), np.eye(n) + _rotation(rng, n) / 2
    tiny = (np.arange(n) == 0) | (rng.random(n) < 0.3)

    def residuals(x):
        matrix, target = _like(x, mix, centre)
        return matrix @ (x - target)

    x0 = np.where(tiny, 10 ** rng.uniform(-35, -5, n), 1)
    return Trap(lambda x: np.sum(residuals(x) ** 2), x0, residuals=residuals)


def sizes_apart(rng):
    """From the origin, with sizes between 1e-8 and 1e8."""
    n = rng.integers(2, 4)
    size, centre = 10 ** rng.uniform(-8, 8, n), rng.uniform(0.5, 2, n)

    def fun(x):
        unit, target = _like(x, size, centre)
        u = x / unit - target
        return np.sqrt(1 + u @ u + u[0] * u[1])

    return Trap(fun, np.zeros(n), size, least=1)


def distant_pulse(rng):
    """A pulse whose width is a tiny share of its time."""
    time = 10 ** rng.uniform(3, 11)
    width, height = float(time * 10 ** rng.uniform(-9, -4)), rng.uniform(1, 5)

    def model(x, t):
        return x[0] * np.exp(-(((t - x[1]) / width) ** 2) / 2)

    t, truth = time + width * np.linspace(-5, 5, 101), np.array([height, time])
    x0 = truth + [height, width] * rng.uniform(-0.7, 0.7, 2)
    return _fit(model, t, truth, x0, np.array([height, width]))


def distant_position(rng):
    """A position from its distances to beacons, in the coordinates of a national grid."""
    span = 10 ** rng.uniform(-1, 3)
    truth = 10 ** rng.uniform(5, 7, 2)
    angles = np.arange(5) * 1.26 + rng.uniform(0, 0.6, 5)
    beacons = truth + span * np.c_[np.cos(angles), np.sin(angles)] * rng.uniform(1, 2, (5, 1))

    def model(x, beacons):
        return np.sqrt(np.sum((beacons - x) ** 2, axis=1))

    return _fit(model, beacons, truth, truth + span * rng.uniform(-0.5, 0.5, 2), span)


def kinked_valley(rng):
    """|u₁| + c max |uᵢ| over the other i, where u is a rotation of x."""
    n = rng.integers(2, 5)
    turn, wall, centre = _rotation(rng, n), float(10 ** rng.uniform(1, 3)), rng.normal(size=n)

    def pieces(x):
        q, target = _like(x, turn, centre)
        u = q @ (x - target)
        return np.add.outer([u[0], -u[0]], wall * np.append(u[1:], -u[1:])).ravel()

    return Trap(lambda x: np.max(pieces(x)), centre + rng.normal(size=n), pieces=pieces)


FAMILIES = (
    product_saddle,
    rotated_saddle,
    flat_axes,
    corner_saddle,
    constrained_saddle,
    inflection,
    steep_valley,
    power_law,
    two_decays,
    crossing_decades,
    saturation,
    tiny_start,
    sizes_apart,
    distant_pulse,
    distant_position,
    kinked_valley,
)
