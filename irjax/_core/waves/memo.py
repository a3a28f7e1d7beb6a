"""The evaluations of the last few waves.

A query is answered from here only at the very same point and level. So a wrong guess costs an
evaluation, and can never mislead the solver.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from irjax.methods._stepper import Plan
from irjax_kernels import arrays as xp

_EMPTY = -1
_MULTIPLIER = 0x9E3779B1  # Knuth's, for hashing.


class Memo(NamedTuple):
    """The newest rows come first."""

    points: Array
    rows: Array  # As the objective gave them.
    tags: Array  # Twice the level, and one more with a derivative.
    is_settled: Array  # Whether the open query has had its last wave.
    waited: Array  # By all requests so far, in the time of one evaluation at full precision.

    @classmethod
    def empty(cls, x: Array, size: int, shape: tuple[int, ...]) -> "Memo":
        points, rows = (xp.zeros_like(x, shape=(size, *each)) for each in (x.shape, shape))
        tags = xp.full(size, _EMPTY, xp.int32)
        return cls(points, rows, tags, xp.false, xp.zeros_like(x, shape=()))

    def find(self, points: Array, plan: Plan) -> tuple[Array, Array]:
        """Whether each point has been evaluated as `plan` asks, and where its row is."""
        tag = _tag(plan)
        fitting = (self.tags == tag) | (self.tags == (tag | 1))
        same = fitting[None, :] & (_digests(points)[:, None] == _digests(self.points)[None, :])
        last = xp.int32(len(self.tags) - 1)
        places = xp.min(xp.where(same, xp.arange(len(self.tags))[None, :], last), axis=1)
        equal = xp.all(xp.take(self.points, places) == points, axis=1)
        return equal & xp.take(fitting, places), places

    def with_wave(self, points: Array, rows: Array, kept: Array, plan: Plan) -> "Memo":
        new = points, rows, xp.where(kept, _tag(plan), xp.int32(_EMPTY))
        points, rows, tags = (
            xp.concatenate([first, rest[: -len(first)]])
            for first, rest in zip(new, self[:3], strict=True)
        )
        return self._replace(points=points, rows=rows, tags=tags)

    def after_query(self) -> "Memo":
        """A failure is told once, so that a point which is asked for again is tried again."""
        tags = xp.where(has_value(self.rows), self.tags, xp.int32(_EMPTY))
        return self._replace(tags=tags, is_settled=xp.false)

    def levels(self) -> Array:
        """Of each row, or -1."""
        return self.tags >> 1


def has_value(rows: Array) -> Array:
    return (rows if rows.ndim == 1 else rows[:, 0]) < xp.inf


def _tag(plan: Plan) -> Array:
    return 2 * plan.level + plan.derivative.astype(xp.int32)


def _digests(points: Array) -> Array:
    """Of their bits. To compare all points with all would take n times as long."""
    words = (np.ascontiguousarray(points) if xp.namespace(points) is np else points).view(np.uint32)
    weights = np.cumprod(np.full(words.shape[1], _MULTIPLIER, np.uint32), dtype=np.uint32)
    return xp.sum((words ^ (words >> 16)) * weights[None, :], axis=1, dtype=np.uint32)
