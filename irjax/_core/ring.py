"""The history as the solver keeps it: one row an iteration, in a ring buffer of fixed size."""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp


class Row(NamedTuple):
    """What an iteration adds. The other columns of a `History` follow from these."""

    x: Array
    next_x: Array
    cost: Array
    level: Array
    restored_level: Array
    trial_level: Array
    next_level: Array
    f: Array
    restored_f: Array
    next_f: Array
    theta: Array
    # The top, where `x_error` changes it, or else the allowance for noise, where there is one.
    extra: Array | None = None


_SCALARS = len(Row._fields) - 3


class Ring(NamedTuple):
    """Rows packed in one matrix, so that a write is a single update in place.

    A spare row takes the writes of the lanes that add none, since a select would copy the matrix.
    """

    rows: Array
    total: Array


def empty_ring(size: int, x: Array, has_extra: bool) -> Ring:
    shape = size + 1, 2 * len(x) + _SCALARS + has_extra
    return Ring(xp.full_like(x, xp.nan, shape=shape), xp.int32(0))


def append(ring: Ring, row: Row, flag: Array) -> Ring:
    """Add `row` in the lanes where `flag` holds."""
    rows, size = ring.rows, len(ring.rows) - 1
    if size:
        scalars = xp.vector([entry.astype(rows.dtype) for entry in row[2:] if entry is not None])
        index = xp.where(flag, ring.total % size, size)
        rows = xp.write_row(rows, index, xp.concatenate([row.x, row.next_x, scalars]))
    return Ring(rows, ring.total + flag.astype(xp.int32))


def unpack(ring: Ring) -> tuple[Row, Array]:
    """The columns, oldest row first and NaN where unfilled, and how many rows are filled."""
    rows, size = ring.rows, len(ring.rows) - 1
    length, n = xp.minimum(ring.total, size), (rows.shape[1] - _SCALARS) // 2
    rows = xp.take(rows, (xp.arange(size) + (ring.total - length)) % size) if size else rows[:0]
    scalars = (rows[:, 2 * n + index] for index in range(rows.shape[1] - 2 * n))
    return Row(rows[:, :n], rows[:, n : 2 * n], *scalars), length
