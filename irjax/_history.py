"""The record of a run: one row an iteration, in a buffer of fixed size."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
from jax import Array

from irjax._space import Space
from irjax_kernels import arrays as xp


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class History:
    """The last iterations of a run, oldest first. Only the first `length` rows are filled.

    Each iteration starts at `(x, level)`, restores to `(x, restored_level)`, tries `trial_level`
    and ends at `(next_x, next_level)`. Levels are indices; unfilled rows hold NaN or -1.

    Attributes:
        cost: The cost spent when the iteration ended.
        f: The value at the start; `restored_f` and `next_f` are the other two.
        h: The imprecision at the start; `restored_h` and `next_h` are the other two.
        theta: The penalty parameter after its update.
        step: The length of `(next_x - x) / scale`, in logarithms for log-scale variables.
        length: The number of filled rows.
        dropped: The number of earlier iterations that no longer fit.
        r: The factor by which every restoration at least reduces h.
        alpha: The coefficient of `step ** power` in the descent condition.
        beta: The least bound on the rise of f in a restoration, per unit of h, that held.
        scale: The scale of each variable, as a flat vector.
    """

    cost: Array
    level: Array
    restored_level: Array
    trial_level: Array
    next_level: Array
    f: Array
    restored_f: Array
    next_f: Array
    h: Array
    restored_h: Array
    next_h: Array
    theta: Array
    step: Array
    x: Any
    next_x: Any
    length: Array
    dropped: Array
    r: Array
    alpha: Array
    power: Array
    beta: Array
    scale: Array


COLUMNS = tuple(field.name for field in fields(History))[:13]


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
