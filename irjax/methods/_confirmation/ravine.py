"""When a nonsmooth method leaps along a valley, as `irjax.methods._leaps` describes."""

from typing import NamedTuple

from jax import Array

from irjax.methods._leaps import CRAWL, LONGEST, STEPS, along_path, farthest
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select
from irjax_kernels.linalg import dot
from irjax_kernels.stencil import three_point

# All the thresholds here are tuned.
# Two stretches show a crawl if their cosine, and the ratio of their lengths, are above these.
_ALIGNED, _STEADY = 0.9, 0.5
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
    return path.moves >= patience * (STEPS + len(path.start))


def is_crawling(path: Path, x: Array, size: Array) -> Array:
    """A method that is converging slows down, and one that is searching turns."""
    new, old = (x - path.start) / size, path.last / size
    new_length, old_length = xp.sqrt(dot(new, new)), xp.sqrt(dot(old, old))
    aligned = dot(new, old) > _ALIGNED * new_length * old_length
    return aligned & (new_length > _STEADY * old_length) & (xp.max(xp.abs(new)) < CRAWL)


def is_worth_leaping(path: Path, x: Array, target: Array, context: Context) -> Array:
    """A valley joins points that are a little way apart. The last of it is left to the method."""
    stretch, leap = (xp.max(xp.abs(x - end) / context.size) for end in (path.start, target))
    aimed = xp.minimum(leap, xp.max(xp.abs(target - path.start) / context.size))
    return (aimed > context.tol**0.75) & (stretch < 2 * LONGEST) & (path.misses < _MOST_MISSES)


def leap_target(path: Path, x: Array, value: Array, size: Array, interpolate: Array) -> Array:
    """Where the floor is lowest by the parabola through the ends of the two stretches."""
    stretch, rise = (x - path.start) / size, value - path.start_value
    earlier = -dot(path.last / size, stretch) / dot(stretch, stretch)
    slope, bend = three_point(earlier, path.last_decrease, xp.ones_like(rise), rise)
    most = farthest(xp.max(xp.abs(stretch)))
    lowest = -slope / bend
    convex = interpolate & (bend > 0) & xp.isfinite(lowest)
    multiple = xp.where(convex, xp.clip(lowest, -1, most), xp.where(rise < 0, most, -1))
    return along_path(path.start, x, multiple)
