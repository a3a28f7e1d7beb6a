"""The line search of the nonsmooth methods, which needs values alone."""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp

# All the thresholds here are tuned.
_RETREAT_RANGE = 0.1, 0.5  # The factors by which a trial that failed is shortened.
_SUFFICIENT = 1e-3  # The share of the promised decrease that makes a step a success.
_STEEP = 0.6  # The share above which a longer step is worth trying.
_FAILURE_COST = 0.3  # A failed evaluation says less than a rise, so it uses up less of a try.


class LineSearch(NamedTuple):
    """A search from `start` along `direction`, whose whole length promises `decrease`."""

    start: Array
    value: Array
    direction: Array
    decrease: Array
    length: Array  # Of the next trial.
    taken: Array  # The length of the best success, or 0.
    bend: Array  # The shortest length known to lie past a bend or a kink, or 0.
    tries: Array  # Used up by trials that were not a success.

    def point(self, length: Array, context: Context) -> Array:
        return inside(self.start + length * self.direction, context)


def inside(points: Array, context: Context) -> Array:
    """A point, or rows of points, moved inside the bounds."""
    if not context.bounded:
        return points
    if points.ndim == 1:
        return xp.clip(points, context.lower, context.upper)
    return xp.clip(points, context.lower[None, :], context.upper[None, :])


def line_at_rest(context: Context) -> LineSearch:
    zero = xp.zeros_like(context.value)
    return _untried(context.x, context.value, xp.zeros_like(context.x), decrease=zero, length=zero)


def begin_line(
    start: Array, value: Array, direction: Array, decrease: Array, reach: Array
) -> LineSearch:
    """A search whose first trial moves no variable by more than twice its `reach`."""
    usable = xp.all(xp.isfinite(direction)) & (decrease > 0)
    direction = xp.where(usable, direction, 0)
    length = 2 / xp.maximum(2, xp.max(xp.abs(direction) / reach))
    return _untried(start, value, direction, xp.where(usable, decrease, 0), length)


def _untried(
    start: Array, value: Array, direction: Array, decrease: Array, length: Array
) -> LineSearch:
    zero = xp.zeros_like(value)
    return LineSearch(start, value, direction, decrease, length, taken=zero, bend=zero, tries=zero)


def follow_line(
    line: LineSearch, value: Array, best: Array, retreats: int
) -> tuple[LineSearch, Array]:
    """Take the `value` of a trial, given the `best` before it. Also says if the search is over."""
    decrease, promised = line.value - value, line.length * line.decrease
    success = (value < best) & (decrease > _SUFFICIENT * promised)
    steep, finite = success & (decrease > _STEEP * promised), xp.isfinite(value)
    tries = line.tries + xp.where(success, 0.0, xp.where(finite, 1.0, _FAILURE_COST))
    longer = steep & (line.tries == 0)
    shorter = ~success & (line.taken == 0) & (tries <= retreats) & (promised > 0)
    parabola = xp.where(
        finite, xp.clip(promised / (2 * (promised - decrease)), *_RETREAT_RANGE), 0.5
    )
    line = line._replace(
        length=line.length * xp.where(longer, 2, xp.where(shorter, parabola, 1)),
        taken=xp.where(success, line.length, line.taken),
        bend=xp.where(finite & ~steep, line.length, line.bend),
        tries=tries,
    )
    return line, ~longer & ~shorter
