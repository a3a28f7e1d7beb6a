"""Problems and checks that several test files share, and with them their compilations."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import rosen

METHODS = ["model", "simplex-gradient", "dense-directions", "quasisecant", "gradient-sampling"]
SMOOTH_METHODS = METHODS[:2]
LEVELS = (4, 32, 256)
VALLEY_LEVELS = (16, 64, 256, 1024, 4096)


def bowl(x, level, center, bias, unit, xp=jnp):
    """Convex, with its minimum 1 at `center` at full precision. Cheap levels are off by `bias`."""
    error = bias * (1 / level - 1 / LEVELS[-1])
    d = x - center - error
    return unit * (xp.sqrt(1 + d[0] ** 2 + 3 * (d[0] - d[1]) ** 2) + 0.1 * d[1] ** 4 + error)


def numpy_bowl(x, level, *args):
    return bowl(x, level, *args, xp=np)


def pitted_valley(x, level):
    """Rosenbrock's. All cheap levels have a narrow pit at its usual start, which holds a run."""
    pit = 100 * np.exp(-400 * np.sum((x - (-1.2, 1)) ** 2))
    return rosen(x + 1 / level) - pit * (level < VALLEY_LEVELS[-1])


class Logged:
    """A plain Python objective that remembers its calls."""

    def __init__(self, fun):
        self.fun, self.points, self.rest, self.values = fun, [], [], []

    def __call__(self, x, *rest):
        self.points.append(np.array(x))
        self.rest.append(rest)
        self.values.append(self.fun(x, *rest))
        return self.values[-1]

    def count(self, levels):
        return [sum(rest[0] == level for rest in self.rest) for level in levels]
