"""What a run with `x_error` remembers, and how finely it solves a level."""

from typing import NamedTuple

from jax import Array

from irjax._inputs.space import Space
from irjax_kernels import arrays as xp

# The solver's own error would spoil a move of the minimum, so it is held to this share of one.
_OF_A_MOVE = 0.3
# A level is solved to its own sampling error, but one cheaper than this can afford to be thorough.
_CHEAP = 1 / 16
# Longer steps say too little of what is left.
_LOOSEST_TOL = 0.03


class Accuracy(NamedTuple):
    """Points are in solver coordinates, and NaN until they are known."""

    wanted: Array  # In the user's units.
    top: Array  # The level that counts as full precision.
    needed: Array  # The first that is expected to give the error wanted.
    due: Array  # Whether a level has ended, and is yet to be assessed.
    level: Array  # The dearest that has ended,
    x: Array  # and where.
    earlier_level: Array
    earlier_x: Array
    earlier_move: Array
    shortfall: Array  # The error on `level`, over the one wanted.
    covariance: Array | None  # If there are samples: that of x, times their number.
    measured_level: Array
    cost: Array  # Of measuring it.

    @classmethod
    def at_first(cls, wanted: Array, last: int) -> "Accuracy":
        top, none, unknown = xp.int32(last), xp.int32(-1), xp.full_like(wanted, xp.nan)
        zero, ends = xp.zeros_like(wanted, shape=()), (none, unknown, none, unknown, unknown)
        return cls(wanted, top, top, xp.false, *ends, zero + xp.nan, None, none - 1, zero)

    def tolerance(self, space: Space, size: Array, x: Array, price: Array) -> Array:
        """Relative to `size`, on a level whose `price` is that share of the top's.

        It bounds the method's estimate of its largest error, which is several times the usual one.
        """
        tol = xp.min(self.wanted / space.stretch(x[None])[0] / size)
        if self.covariance is None:
            return xp.minimum(_OF_A_MOVE * tol, _LOOSEST_TOL)
        return xp.minimum(tol / xp.sqrt(xp.maximum(price, _CHEAP)), _LOOSEST_TOL)
