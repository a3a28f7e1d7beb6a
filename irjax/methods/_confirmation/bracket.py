"""The cheap check of a minimum, for a method that has measured a whole Hessian nearby.

A Hessian misleads where it is weakest: off the floor of a curved valley, or from a cheaper level,
it overstates the curvature along the valley, and the step only seems short. So f is evaluated on
both sides in that direction. With negative curvature the same two points lead off the saddle.
"""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp

POINTS = 4
# Tuned. The factor by which a rise may differ from the expected one: with a cheaper level's
# Hessian, and where two steps are tried because kinks may have passed for curvature.
_AGREEMENT, _CLOSE_AGREEMENT = 2.5, 1.5


class Bracket(NamedTuple):
    """Two steps, each tried both ways, and the mean rise that is expected of each.

    That is 0 for a step that need not be tried, and negative along negative curvature.
    """

    steps: Array
    expected: Array

    @property
    def wanted(self) -> Array:
        tried = self.expected != 0
        return xp.concatenate([tried, tried])

    def offsets(self, rows: Array) -> Array:
        return xp.take(xp.concatenate([self.steps, -self.steps]), rows)


def no_bracket(x: Array) -> Bracket:
    return Bracket(xp.zeros_like(x, shape=(2, len(x))), xp.zeros_like(x, shape=2))


def bears_out(bracket: Bracket, rises: Array) -> Array:
    """A minimum lies between two higher points, and f bends there as the Hessian said."""
    ahead, behind = rises[:POINTS].reshape(2, 2)
    ratio = (ahead + behind) / (2 * bracket.expected)
    factor = xp.where(bracket.expected[1] == 0, _AGREEMENT, _CLOSE_AGREEMENT)
    agrees = (xp.minimum(ahead, behind) > 0) & (ratio > 1 / factor) & (ratio < factor)
    return xp.all(agrees | (bracket.expected == 0))
