"""Random directions and points, one a row, from a seed of two 32-bit words.

`jax.random` would compile, and NumPy's generators cannot be traced. A hash of a counter does
neither, and draws the same numbers on the host and on a device.
"""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.linalg import row_norms

_STREAMS = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)  # The digits of the golden ratio.
_ROUNDS = (np.uint32(16), np.uint32(0x85EBCA6B)), (np.uint32(13), np.uint32(0xC2B2AE35))
_LAST_SHIFT = np.uint32(16)


def uneven(count: int) -> np.ndarray:
    """Fixed numbers in [0, 1) in no simple ratio, for a direction that no symmetry can hide."""
    return np.arange(count) * 0.618034 % 1


def two_words(key: Array) -> Array:
    """A seed from a JAX key of any kind, or from its data."""
    words = jax.random.key_data(key) if key.dtype != xp.uint32 else key
    # An `rbg` key repeats its two words, which a plain exclusive or would cancel.
    return functools.reduce(lambda a, b: _mix(a + _STREAMS) ^ b, words.reshape(-1, 2))


def fold_in(seed: Array, count: Array) -> Array:
    """Another seed for each `count`."""
    return _mix(seed ^ _mix(count.astype(xp.uint32) + _STREAMS))


def normal(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normal numbers, by the transform of Box and Muller."""
    counter = xp.namespace(seed).arange(2 * math.prod(shape), dtype=xp.uint32)
    bits = _mix(_mix(counter + seed[0]) ^ seed[1]).reshape(2, *shape)
    radial, angular = ((bits >> 9).astype(dtype) + 0.5) / 2**23
    return xp.sqrt(-2 * xp.log(radial)) * xp.cos(2 * math.pi * angular)


def orthonormal_directions(seed: Array, n: int, dtype: Any) -> Array:
    """A basis whose lines are uniform on the sphere, so that a sequence of them is dense in it."""
    return xp.namespace(seed).linalg.qr(normal(seed, (n, n), dtype))[0]


def points_in_ball(seed: Array, count: int, n: int, dtype: Any) -> Array:
    """Points uniform in the unit ball."""
    # Dropping two coordinates of a point uniform on a sphere leaves one uniform in the ball.
    points = normal(seed, (count, n + 2), dtype)
    return (points / row_norms(points))[:, :n]


def _mix(words: Array) -> Array:
    """A bijection in which every bit depends on all: that of Appleby's MurmurHash3."""
    for shift, factor in _ROUNDS:
        words = (words ^ (words >> shift)) * factor
    return words ^ (words >> _LAST_SHIFT)
