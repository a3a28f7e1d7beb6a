"""The cheap check of a minimum, for a method that has measured a whole Hessian nearby.

A Hessian misleads where it is weakest: off the floor of a curved valley, or from a cheaper level,
it overstates the curvature along the valley, and the step only seems short. So f is evaluated a
little way off in that direction. With negative curvature, the same step leads off the saddle.
"""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp

POINTS = 4
# Tuned. The factor by which a rise may differ from the expected one.
_AGREEMENT = 2.0


class Bracket(NamedTuple):
    """Two steps, and the rise that is expected of each: negative for a way off a saddle.

    If the second expects none, only the first is tried, and only forwards.
    """

    steps: Array
    expected: Array

    @property
    def wanted(self) -> Array:
        first, second = self.expected != 0
        return xp.stack([first, second, second | (self.expected[0] < 0), second])

    def offsets(self, rows: Array) -> Array:
        return xp.take(xp.concatenate([self.steps, -self.steps]), rows)


def no_bracket(x: Array) -> Bracket:
    return Bracket(xp.zeros_like(x, shape=(2, len(x))), xp.zeros_like(x, shape=2))


def bears_out(bracket: Bracket, rises: Array) -> Array:
    """At a minimum f rises along every step, and by about as much as the Hessian said."""
    ratios = rises[:POINTS] / xp.concatenate([bracket.expected, bracket.expected])
    agrees = (rises[:POINTS] > 0) & (ratios > 1 / _AGREEMENT) & (ratios < _AGREEMENT)
    return xp.all(agrees | ~bracket.wanted)
