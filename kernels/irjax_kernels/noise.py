"""The noise in a function's values, from a few of them along a line.

High-order differences cancel a smooth function and leave its noise, as in Moré and Wild,
"Estimating computational noise" (2011). Divided differences allow uneven offsets.
"""

import numpy as np
from jax import Array

from irjax_kernels import arrays as xp


def line_noise(offsets: Array, values: Array, order: int = 4) -> Array:
    """The standard deviation of the noise in `values`. Those that are not finite are left out."""
    windows = np.arange(len(offsets) - order)[:, None] + np.arange(order + 1)[None, :]
    nodes, heights = offsets[windows], values[windows]
    gaps = nodes[:, :, None] - nodes[:, None, :]
    weights = 1 / xp.prod(xp.where(np.eye(order + 1, dtype=bool)[None], 1, gaps), axis=2)
    sizes = xp.abs(xp.sum(weights * heights, axis=1)) / xp.sqrt(xp.sum(weights**2, axis=1))
    # The largest of a few overlapping differences is near one deviation, and errs on the safe side.
    return xp.max(xp.where(xp.isfinite(sizes), sizes, 0))


def difference_weights(offsets: np.ndarray, order: int) -> np.ndarray:
    """Rows of unit length, each of which takes one such difference of the values at `offsets`."""
    weights = np.zeros((len(offsets) - order, len(offsets)))
    for first, row in enumerate(weights):
        nodes = offsets[first : first + order + 1]
        gaps = nodes[:, None] - nodes[None, :] + np.eye(order + 1)
        row[first : first + order + 1] = 1 / gaps.prod(axis=1)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)
