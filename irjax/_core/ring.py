"""The history as the solver keeps it: one row an iteration, in a ring buffer of fixed size."""

from typing import Any, NamedTuple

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
    # With limits, the penalties that go with the three values.
    infeasibility: Array | None = None
    restored_infeasibility: Array | None = None
    next_infeasibility: Array | None = None


_PENALTIES = 3
_SCALARS = len(Row._fields) - 3 - _PENALTIES


class Ring(NamedTuple):
    """Rows packed in one matrix, so that a write is a single update in place.

    A spare row takes the writes of the lanes that add none, since a select would copy the matrix.
    """

    rows: Array
    total: Array


def empty_ring(size: int, x: Array, has_extra: bool, has_limits: bool) -> Ring:
    shape = size + 1, 2 * len(x) + _SCALARS + has_extra + _PENALTIES * has_limits
    return Ring(xp.full_like(x, xp.nan, shape=shape), xp.int32(0))


def append(ring: Ring, row: Row, flag: Array) -> Ring:
    """Add `row` in the lanes where `flag` holds."""
    rows, size = ring.rows, len(ring.rows) - 1
    if size:
        scalars = xp.vector([entry.astype(rows.dtype) for entry in row[2:] if entry is not None])
        index = xp.where(flag, ring.total % size, size)
        rows = xp.write_row(rows, index, xp.concatenate([row.x, row.next_x, scalars]))
    return Ring(rows, ring.total + flag.astype(xp.int32))


def unpack(ring: Ring, n: int) -> tuple[Row, Array]:
    """The columns, oldest row first and NaN where unfilled, and how many rows are filled."""
    rows, size = ring.rows, len(ring.rows) - 1
    length = xp.minimum(ring.total, size)
    rows = xp.take(rows, (xp.arange(size) + (ring.total - length)) % size) if size else rows[:0]
    scalars: list[Any] = [rows[:, index] for index in range(2 * n, rows.shape[1])]
    if len(scalars) == _SCALARS + _PENALTIES:
        scalars.insert(_SCALARS, None)
    return Row(rows[:, :n], rows[:, n : 2 * n], *scalars), length
