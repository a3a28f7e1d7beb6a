"""Leaps along a narrow curved valley, in which a method's own steps must stay tiny.

A straight step soon climbs the valley's wall. So when a method crawls, the point leaps on along its
recent path, uphill, and the method brings it back to the floor further down. This is the ravine
method of Gelfand and Tsetlin (1961). Lengths are relative, and the thresholds are tuned.
"""

from jax import Array

from irjax_kernels import arrays as xp

# A stretch of the path has this many steps, and one more for each variable.
STEPS = 5
# A stretch below the first length is a crawl, and no leap is longer than the second.
CRAWL, LONGEST = 0.1, 0.5
# A leap is this many times the last stretch.
_REACH = 3
# A variable that has changed by less than this factor is taken to change geometrically.
_GEOMETRIC = 30


def farthest(stretch: Array) -> Array:
    """Where a full leap ends after a `stretch` of this length, in multiples of it."""
    return 1 + xp.minimum(_REACH, LONGEST / stretch)


def along_path(start: Array, end: Array, multiple: Array) -> Array:
    """Straight in the logarithms, which follows a variable across decades."""
    before, after = xp.abs(start), xp.sign(start) * end
    geometric = (_GEOMETRIC * after > before) & (after < _GEOMETRIC * before)
    along = start * xp.where(geometric, end / start, 1) ** multiple
    return xp.where(geometric, along, start + multiple * (end - start))
