"""The coordinates that the solver works in: flat, scaled, and logarithmic where asked."""

from typing import Any, NamedTuple

import jax
from jax import Array

from irjax._inputs.layout import Layout
from irjax_kernels import arrays as xp


@jax.custom_jvp
def _corrected(exact: Array, corrected: Array) -> Array:
    """`corrected`, with the derivative of `exact`. Clipping would halve it on a bound."""
    return corrected


_corrected.defjvp(lambda primals, tangents: (primals[1], tangents[0]))


class Space(NamedTuple):
    """`lower` and `upper` are in solver coordinates, `user_lower` and `user_upper` are not.

    Without bounds the latter two are None, and nothing is compiled for the former.
    """

    layout: Layout
    scale: Array
    least_size: Array
    log: Array | None
    lower: Array
    upper: Array
    user_lower: Array | None
    user_upper: Array | None

    @property
    def bounded(self) -> bool:
        return self.user_lower is not None

    def clip(self, x: Array) -> Array:
        """A point, or rows of points, moved inside the bounds."""
        if not self.bounded:
            return x
        lower, upper = (side if x.ndim == 1 else side[None] for side in (self.lower, self.upper))
        return xp.clip(x, lower, upper)

    def to_flat(self, x: Array) -> Array:
        """One point in the user's units, inside the user's bounds whatever the rounding."""
        flat = inside = x * self.scale
        if not self.bounded:
            return flat
        if self.log is not None:
            flat = xp.where(self.log, xp.exp(xp.where(self.log, flat, 0)), flat)
            inside = xp.where(x <= self.lower, self.user_lower, flat)
            inside = xp.where(x >= self.upper, self.user_upper, inside)
        inside = xp.clip(inside, self.user_lower, self.user_upper)
        return _corrected(flat, inside) if isinstance(flat, jax.Array) else inside

    def rows_to_flat(self, points: Array) -> Any:
        in_jax = isinstance(points, jax.Array)
        return jax.vmap(self.to_flat)(points) if in_jax else self.to_flat(points)

    def from_flat(self, flat: Any) -> Array:
        """The inverse of `to_flat`, exact but for the rounding of logarithms."""
        x = flat if self.log is None else xp.where(self.log, xp.log(flat), flat)
        return self.clip(x / self.scale)

    def pull_back(self, points: Array, gradients: Array) -> Array:
        """The `gradients` at `points` in solver coordinates, from the user's units."""
        return gradients * self.stretch(points)

    def stretch(self, points: Array) -> Array:
        """The derivative of the user's variables by the solver's, at each of `points`."""
        scale = xp.broadcast_to(self.scale, points.shape)
        if self.log is None:
            return scale
        return xp.where(self.log[None, :], scale * self.rows_to_flat(points), scale)

    def to_user(self, x: Array) -> Any:
        return self.layout.unflatten(self.to_flat(x))

    def is_a_point(self) -> Array:
        """Whether the bounds fix every variable."""
        return xp.all(self.lower == self.upper) if self.bounded else xp.false

    def size(self, x: Array) -> Array:
        """What `tol` is relative to, unless a method measures otherwise."""
        size = xp.maximum(xp.abs(x), self.least_size)
        if not self.bounded:
            return size
        return xp.where(self.lower < self.upper, xp.minimum(size, self.upper - self.lower), 1)


def create_space(
    layout: Layout,
    x0: Array,
    box: tuple[Array, Array] | None,
    log: Array | None,
    scale: Array | None,
) -> tuple[Space, Array]:
    """The space around `x0`, and `x0` in it, moved inside the `box`."""
    if box is None:
        free = xp.full(x0.shape, xp.inf, x0.dtype)
        given = scale if scale is not None else xp.where(_is_zero(x0), 1, xp.abs(x0))
        scale, least_size = _scale_and_least_size(given)
        return Space(layout, scale, least_size, None, -free, free, None, None), x0 / scale
    lower, upper = box
    if log is not None:
        lower = xp.where(log, xp.maximum(lower, xp.finfo(x0.dtype).tiny), lower)
    x, low, high = xp.clip(x0, lower, upper), lower, upper
    if log is not None:
        x, low, high = (xp.where(log, xp.log(a), a) for a in (x, low, high))
    given = scale if scale is not None else _typical_size(x, low, high, log)
    scale, least_size = _scale_and_least_size(given)
    return Space(layout, scale, least_size, log, low / scale, high / scale, lower, upper), x / scale


def _scale_and_least_size(size: Array) -> tuple[Array, Array]:
    # A power of two scales without rounding, so starts and bounds come back exactly.
    typical = xp.ldexp(xp.ones_like(size), xp.round(xp.log2(size)).astype(xp.int32))
    # Should a tiny start belong to a variable of size 1, its coordinate must not overflow.
    scale = xp.maximum(typical, xp.epsilon(size))
    # A start far above 1 must not loosen `tol` for good.
    return scale, xp.minimum(typical, 1) / scale


def _is_zero(x: Array) -> Array:
    """An entry this small is a zero that went through some arithmetic."""
    return xp.abs(x) < xp.finfo(x.dtype).tiny ** 0.5


def _typical_size(x: Array, lower: Array, upper: Array, log: Array | None) -> Array:
    width = upper - lower
    # In a box around the origin, a start near the origin says nothing about size.
    around_origin = (lower < 0) & (upper > 0) & xp.isfinite(width)
    size = xp.where(_is_zero(x) | around_origin, xp.maximum(xp.abs(x), 1), xp.abs(x))
    if log is not None:
        size = xp.where(log, xp.where(width < 50, xp.maximum(width / 4, 1), 1), size)
    return xp.where(width > 0, xp.minimum(size, width), 1)
