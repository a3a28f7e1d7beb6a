"""The state of the engine, and the scales that follow from it."""

import enum
from typing import Any, NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp


class Phase(enum.IntEnum):
    """The first ask for the point `x + multiple * direction`, and the rest for a survey."""

    SEARCH = 0  # A trial of the line search.
    CENTRE = 1  # The residuals or the derivative at x.
    PROBE = 2  # A short line of points, which shows the noise.
    CHECK = 3  # A comparison of `jac` with differences.
    BRACKET = 4  # A point beside a supposed minimum, at which f must rise as predicted.
    KICK = 5  # A point from which the descent must return to that minimum.
    LEAP = 6  # A point further along a valley.
    SURVEY = 7


class Depth(enum.IntEnum):
    """How much a survey measures."""

    NOTHING = 0  # The last model proposes another step.
    FORWARD = 1
    CENTRAL = 2
    HESSIAN = 3
    SIZES = 4  # Central differences along the axes, which forget the curvature.


class Line(NamedTuple):
    """The model predicts a decrease of `linear t - quadratic t² / 2` at `t * direction`."""

    direction: Array
    linear: Array
    quadratic: Array


class EngineState(NamedTuple):
    phase: Array
    x: Array  # After a kick, this is not the iteration's point.
    value: Array
    origin: Array
    sizes: Array  # Those that were measured; 0 for the rest.
    curvature: Any  # With the last gradient.
    local: Any  # What the local model keeps of residuals and derivatives.

    depth: Array
    turn: Array
    rises: Array  # Of f above `value`, one row a turn.
    complete: Array  # Whether every row of the last survey had a value.

    line: Line
    multiple: Array  # Of the direction, from x to the next point; 0 if none is wanted.
    taken: Array  # How much of the direction x has moved since the last gradient.
    decrease: Array  # By that move.
    promise: Array  # Of the search's first trial.
    tries: Array  # Points of this line, or rounds of sizing.
    radius: Array

    expected: Array  # The decrease that sets the width of the next survey.
    gain: Array  # On this level.
    fall: Array  # On all levels.
    failures: Array  # Searches that failed since the last that went well.
    noise: Array  # What has been seen beyond rounding.
    probe: Array

    drift: Array  # From a Hessian that can vouch for a minimum; infinite without one.
    entry: Array | None  # Where the last level ended,
    shift: Array | None  # and how far it moved the minimum.
    source: Array  # The level of the last Hessian, or of the one under way.
    centre: Array  # The value of x there.
    rough: Array
    lowest: Array
    gradients: Array  # Taken since the last Hessian, on this level.
    hessians: Array  # Measured on this level, near x.
    steps: Array  # Of this stretch of the path.
    leaping: Array  # Whether it began with a leap.
    kicks: Array  # From `home`, since a point was last found clearly below it.
    home: Array
    home_value: Array
    slack: Array  # A value this close to `home_value` is the same.

    def at(self, *phases: Phase) -> Array:
        return xp.isin(self.phase, *phases)

    def measures(self, *depths: Depth) -> Array:
        return xp.isin(self.depth, *depths)

    def size(self, context: Context) -> Array:
        """The distance over which each variable matters, to which lengths are relative."""
        moved = xp.minimum(xp.abs(self.x), xp.abs(self.x - self.origin))
        size = xp.where(self.sizes > 0, xp.maximum(self.sizes, moved), context.size)
        if not context.bounded:
            return size
        width = context.upper - context.lower
        return xp.where(width > 0, xp.minimum(size, width), 1)

    @property
    def unit(self) -> Array:
        """A scale of f that neither a constant term nor a far start inflates."""
        return xp.minimum(xp.abs(self.value), self.fall)

    def borrowing(self, context: Context) -> Array:
        """Whether the survey under way is on a cheaper level."""
        return self.measures(Depth.HESSIAN) & (self.source < context.level)

    def surveying(self, depth: Depth | Array) -> "EngineState":
        none = xp.int32(0)
        depth = xp.asarray(depth, xp.int32)
        return self._replace(phase=xp.int32(Phase.SURVEY), depth=depth, turn=none, tries=none)

    def along(self, phase: Phase, direction: Array, multiple: Array | float) -> "EngineState":
        """Ask for the first point on a line of which the model predicts nothing."""
        return self._replace(
            phase=xp.int32(phase),
            line=self.line._replace(direction=direction),
            multiple=multiple + xp.zeros_like(self.value),
            taken=xp.zeros_like(self.value),
            tries=xp.int32(0),
        )


def length_of(step: Array, size: Array) -> Array:
    return xp.max(xp.abs(step) / size)


def turned_inwards(step: Array, x: Array, context: Context) -> Array:
    """`step`, with each variable going the other way if a bound is in its way."""
    if not context.bounded:
        return step
    low, high = context.lower - x, context.upper - x
    ahead, behind = xp.clip(step, low, high), xp.clip(-step, low, high)
    return xp.where(xp.abs(ahead) >= xp.abs(behind), ahead, behind)
