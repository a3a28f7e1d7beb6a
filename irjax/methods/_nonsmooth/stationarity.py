"""The checks that a nonsmooth method makes before it claims a minimum.

A shrinking region proves nothing by itself: noise, a plateau, a jump or a wall of failures shrink
it too. A probe along a short line measures the noise, and a poll along each variable, at several
distances, looks for descent that the method's metric has lost sight of.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.directions import uneven
from irjax_kernels.linalg import dot
from irjax_kernels.noise import line_noise

# All the thresholds here are tuned.
CLEAR_OF_NOISE = 4.0  # A change is real from this many times the noise.
# A jump keeps this share of a rise at the next ring in, and stands this many times above the noise.
_JUMP_SHARE, _JUMP_ABOVE_NOISE = 0.7, 20
_FINEST_PROBE, _PROBE_GROWTH = 1e-11, 25
_INNER_RING, _INNER_RANGE = 30, (3e-5, 0.03)  # In units of `tol`, and its limits.
_PROBE_OFFSETS = np.array([1, 2.1, 2.9, 4.2, 5.0, 6.15, 6.9])
PROBE_POINTS = len(_PROBE_OFFSETS)
_WIDEST_PROBE = 0.05
_RINGS = 4
_OUTER_RING = 0.7
# Tried only for a variable that has shown no effect, in case its start hid its true size.
_FAR_RINGS = 1e3, 1e5, 1e7
_IS_NEAR = (np.arange(_RINGS + len(_FAR_RINGS)) < _RINGS)[:, None, None]
_SINGLE_ROUNDING = 4 * 2.0**-23
# A kink keeps this share of its slope at the next ring in. No one would miss the second move.
_KINK_SHARE, _UNMISSED_MOVE = 0.3, 1e-8


class Finding(NamedTuple):
    """The best poll that is clearly lower, if there is one, and whether f is well behaved here."""

    step: Array
    decrease: Array  # 0 if no poll is clearly lower.
    continuous: Array
    rounding: Array  # The most noise that single precision would explain.
    walled: Array  # Whether every poll on some side failed.
    kink_rise: Array  # What a negligible move does to f, by the kinks that are here.


def probe_points(centre: Array, widenings: Array, rows: Array, context: Context) -> Array:
    shares = 0.5 + 0.5 * uneven(len(centre) + 1)[1:]
    inward = xp.where(context.upper - centre >= centre - context.lower, 1, -1)
    rounding = 4 * xp.epsilon(centre) * xp.abs(centre)
    step = xp.maximum(_probe_spacing(widenings, centre) * context.size, rounding)
    offsets = xp.look_up(xp.asarray(_PROBE_OFFSETS, centre.dtype), rows)
    direction = xp.where(inward > 0, step, -step) * xp.asarray(shares, centre.dtype)
    return centre[None, :] + offsets[:, None] * direction[None, :]


def read_probe(values: Array, widenings: Array, context: Context) -> tuple[Array, Array, Array]:
    """The noise, whether the values were flat, and whether a wider probe is left to try."""
    rises = values[:PROBE_POINTS] - context.value
    flat = xp.sum((rises[1:] == rises[:-1]) & xp.isfinite(rises[1:])) >= PROBE_POINTS // 2
    noise = line_noise(xp.asarray(_PROBE_OFFSETS, rises.dtype), rises)
    return noise, flat, _probe_spacing(widenings, rises) < _WIDEST_PROBE


def _probe_spacing(widenings: Array, like: Array) -> Array:
    finest = max(4 * xp.epsilon(like), _FINEST_PROBE)
    return xp.minimum(finest * _PROBE_GROWTH ** widenings.astype(like.dtype), _WIDEST_PROBE)


def poll_count(n: int) -> int:
    return 2 * n * (_RINGS + len(_FAR_RINGS)) + 1


def poll_points(centre: Array, rows: Array, context: Context) -> Array:
    """Rings of polls along the variables. The last point is `centre`, put on the bounds near it."""
    n, last = len(centre), poll_count(len(centre)) - 1
    moves = xp.take(_moves(context).ravel(), rows)
    polls = centre[None, :] + xp.where(rows[:, None] % n == xp.arange(n)[None], moves[:, None], 0)
    return xp.where(rows[:, None] < last, polls, _snap(centre, context)[None, :])


def near_polls(context: Context) -> Array:
    """Which polls to evaluate first."""
    wanted = _new_polls(context) & _IS_NEAR
    return xp.append(wanted.ravel(), xp.any(_snap(context.x, context) != context.x))


def far_polls(value: Array, known: Array, noise: Array, context: Context) -> Array:
    """Which polls to evaluate next, given the `known` values of the first."""
    rises = known[: poll_count(len(context.x)) - 1].reshape(-1, 2, len(context.x))[:_RINGS] - value
    idle = xp.all((xp.abs(rises) <= CLEAR_OF_NOISE * noise) | xp.isinf(rises), axis=(0, 1))
    idle &= xp.any(xp.isfinite(rises[-1]), axis=0)
    return (_new_polls(context) & idle[None, None, :] & ~_IS_NEAR).ravel()


def _new_polls(context: Context) -> Array:
    """The polls that the bounds have not cut back to the ring before."""
    polls = _polls(context.x, context)
    return polls != xp.concatenate([xp.broadcast_to(context.x, polls[:1].shape), polls[:-1]])


def read_polls(centre: Array, value: Array, known: Array, noise: Array, c: Context) -> Finding:
    """Judge the `known` values of the polls around `centre`, where f is `value`."""
    n = len(centre)
    rises = known[: poll_count(n) - 1].reshape(-1, 2, n) - value
    steps = _polls(centre, c) - centre[None, None, :]
    far = xp.abs(steps) >= 0.5 * xp.abs(_moves(c)[:1])
    falls = xp.where(far & (rises < -CLEAR_OF_NOISE * noise), -rises, 0).ravel()
    best = xp.argmax(falls)
    step = xp.where(xp.arange(n) == best % n, steps.ravel()[best], 0)

    room = xp.abs(steps[1]) > 2 * xp.abs(steps[0])
    wall = xp.all(xp.isinf(rises), axis=0) & room
    jump = is_jump(rises[0], rises[1], noise) & room
    slopes = xp.abs(rises[:3] / steps[:3])
    inner, middle, outer = xp.max(xp.where(xp.isfinite(slopes), slopes, 0), axis=1)
    rounding = _SINGLE_ROUNDING * (xp.abs(value) + dot(outer, xp.abs(centre) + c.size))
    kinks = xp.where(is_kink(inner, middle), xp.minimum(inner, middle), 0)
    kink_rise = xp.minimum(_UNMISSED_MOVE, c.tol) * dot(kinks, c.size)
    return Finding(step, falls[best], ~xp.any(wall | jump), rounding, xp.any(wall), kink_rise)


def is_kink(inner: Array, outer: Array) -> Array:
    """The slope to a poll shrinks with its distance at a smooth minimum, and not at a kink."""
    return inner > _KINK_SHARE * outer


def is_jump(inner: Array, outer: Array, noise: Array) -> Array:
    """The rise of a continuous function shrinks with the distance, and that of a jump does not."""
    return xp.isfinite(inner) & (inner > xp.maximum(_JUMP_SHARE * outer, _JUMP_ABOVE_NOISE * noise))


def _moves(context: Context) -> Array:
    """The signed distances of the polls, by ring, side and variable."""
    dtype, inner = context.x.dtype, xp.clip(_INNER_RING * context.tol, *_INNER_RANGE)
    radii = inner * (_OUTER_RING / inner) ** np.linspace(0, 1, _RINGS, dtype=dtype)
    radii = xp.concatenate([radii, xp.asarray(_FAR_RINGS, dtype)])
    sides = xp.asarray([1, -1], dtype)
    return radii[:, None, None] * sides[None, :, None] * context.size[None, None, :]


def _polls(centre: Array, context: Context) -> Array:
    lower, upper = context.lower[None, None, :], context.upper[None, None, :]
    return xp.clip(centre[None, None, :] + _moves(context), lower, upper)


def _snap(x: Array, context: Context) -> Array:
    near = _moves(context)[0, 0]
    x = xp.where(x - context.lower < near, context.lower, x)
    return xp.where(context.upper - x < near, context.upper, x)
