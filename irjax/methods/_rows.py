"""Serving a list of pending points through requests of a fixed width."""

from jax import Array

from irjax_kernels import arrays as xp


def next_rows(pending: Array, width: int) -> tuple[Array, Array]:
    """The indices of the next `width` entries, from the first pending one, and which are wanted."""
    count = len(pending)
    if width >= count:
        return xp.minimum(xp.arange(width), count - 1), xp.pad(pending, (0, width - count))
    rows = xp.argmax(pending) + xp.arange(width)
    return xp.minimum(rows, count - 1), (rows < count) & pending[xp.minimum(rows, count - 1)]


def collect(pending: Array, known: Array, values: Array) -> Array:
    """Put the values that `next_rows` asked for into `known`."""
    count, width = len(pending), len(values)
    if width >= count:
        return xp.where(pending, values[:count], known)
    position = xp.arange(count) - xp.argmax(pending)
    return xp.where(pending & (position < width), values[xp.clip(position, 0, width - 1)], known)
