"""The history as the solver keeps it: one row an iteration, in a ring buffer of fixed size."""

from typing import NamedTuple

from jax import Array

from irjax._history import COLUMNS, History
from irjax._inputs.space import Space
from irjax_kernels import arrays as xp


class Ring(NamedTuple):
    """Rows packed in one matrix, so that a write is a single update in place."""

    rows: Array
    total: Array


def empty_ring(size: int, x: Array) -> Ring:
    return Ring(xp.full_like(x, xp.nan, shape=(size, len(COLUMNS) + 2 * len(x))), xp.int32(0))


def append(ring: Ring, flag: Array, x: Array, next_x: Array, **columns: Array) -> Ring:
    """Add a row in the lanes where `flag` holds."""
    rows, size = ring.rows, len(ring.rows)
    if size:
        scalars = xp.stack([columns[name].astype(x.dtype) for name in COLUMNS])
        # Writing out of range drops the row; a select would copy the whole buffer.
        index = xp.where(flag, ring.total % size, size)
        rows = xp.replace_row(rows, index, xp.concatenate([scalars, x, next_x]))
    return Ring(rows, ring.total + flag.astype(xp.int32))


def unpack(ring: Ring, space: Space, **constants: Array) -> History:
    """The history, with its points as flat vectors in the user's units."""
    length = xp.minimum(ring.total, len(ring.rows))
    dropped = ring.total - length
    rows = xp.roll(ring.rows, -dropped, axis=0) if len(ring.rows) else ring.rows
    columns = {name: rows[:, index] for index, name in enumerate(COLUMNS)}
    for name in COLUMNS:
        if name.endswith("level"):
            columns[name] = xp.where(xp.isnan(columns[name]), -1, columns[name]).astype(xp.int32)
    points = rows[:, len(COLUMNS) :].reshape(len(rows), 2, len(space.scale))
    x, next_x = (space.rows_to_flat(points[:, side]) for side in (0, 1))
    return History(
        **columns,
        **constants,
        x=x,
        next_x=next_x,
        length=length,
        dropped=dropped,
        scale=space.scale,
    )
