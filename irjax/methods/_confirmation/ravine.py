"""Leaps along a narrow curved valley, in which a method's own steps must stay tiny.

A straight step soon climbs the valley's wall. So when the method crawls, the point leaps on along
its recent path, uphill, and the method brings it back to the floor further down. This is the ravine
method of Gelfand and Tsetlin (1961).
"""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select
from irjax_kernels.linalg import dot
from irjax_kernels.stencil import three_point

# All the thresholds here are tuned.
# A stretch of the path has this many moves, and one more for each variable.
_MOVES = 5
# Two stretches show a crawl if their cosine, and the ratio of their lengths, are above these.
_ALIGNED, _STEADY = 0.9, 0.5
# Relative lengths: a stretch below the first is a crawl, and no leap is longer than the second.
_CRAWL, _LONGEST = 0.1, 0.5
# A leap is this many times the last stretch.
_REACH = 3.0
# A variable that has changed by less than this factor is taken to change geometrically.
_GEOMETRIC = 30
_MOST_MISSES = 2


class Path(NamedTuple):
    """The present stretch of the method's path, and the one that led to its start."""

    start: Array
    start_value: Array
    last: Array
    last_decrease: Array
    moves: Array
    misses: Array  # Leaps in a row that landed higher.

    def after(self, x: Array, value: Array) -> "Path":
        """The next stretch. It starts at the lower end of this one, as if come from the other."""
        missed, this, other = value >= self.start_value, (self.start, self.start_value), (x, value)
        (low, low_value), (high, high_value) = select(missed, (this, other), (other, this))
        misses = xp.where(missed, self.misses + 1, 0)
        return Path(low, low_value, low - high, high_value - low_value, xp.int32(0), misses)


def begin_path(x: Array, value: Array) -> Path:
    zero = xp.int32(0)
    return Path(x, value, 0 * x, xp.zeros_like(value), moves=zero, misses=zero)


def is_stretch_over(path: Path, patience: int) -> Array:
    return path.moves >= patience * (_MOVES + len(path.start))


def is_crawling(path: Path, x: Array, size: Array) -> Array:
    """A method that is converging slows down, and one that is searching turns."""
    new, old = (x - path.start) / size, path.last / size
    new_length, old_length = xp.sqrt(dot(new, new)), xp.sqrt(dot(old, old))
    aligned = dot(new, old) > _ALIGNED * new_length * old_length
    return aligned & (new_length > _STEADY * old_length) & (xp.max(xp.abs(new)) < _CRAWL)


def is_worth_leaping(path: Path, x: Array, target: Array, context: Context) -> Array:
    """A valley joins points that are a little way apart. The last of it is left to the method."""
    stretch, leap = (xp.max(xp.abs(x - end) / context.size) for end in (path.start, target))
    aimed = xp.minimum(leap, xp.max(xp.abs(target - path.start) / context.size))
    return (aimed > context.tol**0.75) & (stretch < 2 * _LONGEST) & (path.misses < _MOST_MISSES)


def leap_target(path: Path, x: Array, value: Array, size: Array, interpolate: Array) -> Array:
    """Where the floor is lowest by the parabola through the ends of the two stretches.

    The way there is straight in the logarithms, which follows a variable across decades.
    """
    stretch, rise = (x - path.start) / size, value - path.start_value
    earlier = -dot(path.last / size, stretch) / dot(stretch, stretch)
    slope, bend = three_point(earlier, path.last_decrease, xp.ones_like(rise), rise)
    farthest = 1 + xp.minimum(_REACH, _LONGEST / xp.max(xp.abs(stretch)))
    lowest = -slope / bend
    convex = interpolate & (bend > 0) & xp.isfinite(lowest)
    multiple = xp.where(convex, xp.clip(lowest, -1, farthest), xp.where(rise < 0, farthest, -1))
    ratio = x / path.start
    geometric = (ratio > 1 / _GEOMETRIC) & (ratio < _GEOMETRIC)
    along = path.start * xp.where(geometric, ratio, 1) ** multiple
    return xp.where(geometric, along, path.start + multiple * stretch * size)
