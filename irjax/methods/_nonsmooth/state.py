"""The state of a nonsmooth method, and the limits of its region.

The region is an ellipsoid over which the objective changes by about `variation` in every direction.
It grows thin across a kink and stays long along it, which is what lets a method follow one.
"""

import enum
from typing import Any, NamedTuple

from jax import Array

from irjax.methods._nonsmooth.line_search import LineSearch
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.directions import fold_in
from irjax_kernels.ellipsoid import confine
from irjax_kernels.linalg import dot
from irjax_kernels.records import quick_to_change

# Tuned. How many times its scale a variable may turn out to be.
_FARTHEST = 1e4


class Phase(enum.IntEnum):
    PROBE = 0  # Measure the noise, at the start.
    SAMPLE = 1  # Evaluate points of the region.
    SEARCH = 2  # Search the line that they show.
    REPROBE = 3  # Measure the noise again, at the end.
    POLL = 4  # Look along each variable for descent that the region has lost sight of.
    ESCAPE = 5  # Follow a poll that was lower.


@quick_to_change
class CycleState(NamedTuple):
    seed: Array
    draws: Array
    phase: Array
    attempt: Array  # How often this phase has been repeated.
    known: Array  # The values of this phase's points; NaN for those still to be evaluated.
    points: Array  # The last point asked for in each row of a request.
    line: LineSearch  # While sampling, the last search. While probing or polling, just the centre.

    axes: Array  # Of the region, one a row.
    growth: Array  # The factor by which it is to grow before the next request, or 0.
    limits: Array  # How far it may reach then.
    variation: Array  # 0 until the first sample sets it.
    slopes: Array  # The size of the gradient along each variable.
    noise: Array
    flat: Array  # Whether even the widest probe saw no change.
    kink_rise: Array  # What a negligible move does to f, by the last polls.
    cause: Array  # A `Cause`, should the last polls end in a stall.
    reference_value: Array  # The value from which the decrease on this level is counted.
    verdict: Array  # The `Verdict` on the last values.
    own: Any

    @property
    def key(self) -> Array:
        return fold_in(self.seed, self.draws)

    @property
    def pending(self) -> Array:
        return xp.isnan(self.known)

    def rounding(self, context: Context) -> Array:
        """How far the rounding of the value and of the point can put f off."""
        return xp.epsilon(self.noise) * (
            xp.abs(context.value) + dot(self.slopes, xp.abs(context.x))
        )

    def resolution(self, context: Context) -> Array:
        """The least change of the objective that means anything."""
        return xp.maximum(self.noise, self.rounding(context))

    def at(self, *phases: Phase) -> Array:
        return xp.isin(self.phase, *phases)

    def enter(self, phase: Any, wanted: Array) -> "CycleState":
        return self._replace(
            phase=xp.asarray(phase, xp.int32),
            attempt=xp.int32(0),
            known=xp.where(xp.pad(wanted, (0, len(self.known) - len(wanted))), xp.nan, self.known),
        )

    def search(self, line: LineSearch, phase: Phase = Phase.SEARCH) -> "CycleState":
        return self._replace(line=line).enter(phase, (line.decrease > 0)[None])


def reach_limits(context: Context) -> Array:
    """How far the region may reach. A start near 0 need not mean that a variable is small."""
    least = xp.maximum(xp.abs(context.x), xp.clip(1 / context.scale, 1, _FARTHEST))
    return _within_bounds(xp.maximum(least, context.size), context)


def first_reach(context: Context) -> Array:
    return _within_bounds(context.size, context)


def _within_bounds(reach: Array, context: Context) -> Array:
    if not context.bounded:
        return reach
    # A fixed variable is treated as one that has no effect.
    width = context.upper - context.lower
    return xp.minimum(reach, xp.where(width > 0, width / 2, 1))


def fit_region(state: CycleState, axes: Array, limits: Array) -> CycleState:
    axes = confine(axes, limits)
    return state._replace(axes=xp.where(xp.all(xp.isfinite(axes)), axes, state.axes / 2))
