"""Slopes and curvatures from values along the rows of a stencil."""

from jax import Array

from irjax_kernels import arrays as xp


def three_point(a: Array, rise_a: Array, b: Array, rise_b: Array) -> tuple[Array, Array]:
    """The slope and curvature at 0 of the parabola through (0, 0), (a, rise_a) and (b, rise_b)."""
    curvature = 2 * (rise_a / a - rise_b / b) / (a - b)
    return rise_a / a - curvature * a / 2, curvature


def room_along(directions: Array, below: Array, above: Array) -> Array:
    """The largest multiple of each row of `directions` that stays within `[-below, above]`."""
    room = xp.where(directions > 0, above[None, :], below[None, :])
    return xp.min(xp.where(directions == 0, xp.inf, room / xp.abs(directions)), axis=1)
