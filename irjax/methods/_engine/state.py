"""The state of the engine, and the scales that follow from it."""

import enum
from typing import Any, NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import once
from irjax_kernels.records import quick_to_change

# Relative to each variable's size: the first step's radius, and the least after a jump.
FIRST_RADIUS, RADIUS_AFTER_JUMP = 1.0, 0.3
SIDES = 3  # Of a bracket.


class Phase(enum.IntEnum):
    """All but the last ask for the one point `x + multiple * direction`."""

    SEARCH = 0  # A trial of the line search.
    CENTRE = 1  # What a survey needs of x itself: residuals, a derivative, or a cheaper value.
    PROBE = 2  # A short line of points, which shows the noise.
    CHECK = 3  # A comparison of `jac` with differences.
    BRACKET = 4  # A point beside a supposed minimum, at which f must rise as predicted.
    KICK = 5  # A point from which the descent begins afresh.
    LEAP = 6  # A point further along a valley, or along the minima of successive levels.
    SURVEY = 7


class Depth(enum.IntEnum):
    """How much a survey measures."""

    NOTHING = 0  # The last model proposes another step.
    FORWARD = 1
    CENTRAL = 2
    HESSIAN = 3
    SIZES = 4  # Central differences along the axes, which forget the curvature.


class Event(enum.IntEnum):
    """What a point has brought about."""

    NONE = 0
    END = 1  # The descent is over.
    SIDE_HOLDS = 2  # One side of a bracket has risen as predicted, and another is due.
    BRACKETED = 3
    RETURN = 4  # The descent from a kick has come back.


class Line(NamedTuple):
    """A step, with the decrease that the model predicts of it: to first order, and in all."""

    direction: Array
    linear: Array
    promise: Array


class Trial(NamedTuple):
    """An evaluated point. If it was `accepted`, x is already there."""

    row: Array
    value: Array
    decrease: Array
    accepted: Array
    below: Array  # Whether it is of a cheaper level.


class Planned(NamedTuple):
    """The lengths for which workers have evaluated points ahead. They stand in for similar ones."""

    widths: Array  # Of a stencil.
    multiples: Array  # Of the sides of a bracket.
    early: Array  # How far a gradient is that `early_gradient` has put before a Hessian.


@quick_to_change
class EngineState(NamedTuple):
    """Lengths are relative to the size of each variable."""

    phase: Array
    x: Array  # After a kick or a leap, this is not the iteration's point.
    value: Array
    origin: Array
    odd_start: Array | None  # Whether a derivative cannot stand in for measuring the sizes.
    sizes: Array  # Those that were measured; 0 for the rest.
    curvature: Any  # With the last gradient.
    local: Any  # What the local model keeps of residuals and derivatives.

    # The survey.
    depth: Array
    turn: Array
    rises: Array  # Of f above its value at x, one row a turn.
    complete: Array  # Whether every row had a value.

    # The line search.
    line: Line
    multiple: Array  # Of the direction, from x to the next point; 0 if none is wanted.
    taken: Array  # How much of the direction x has moved since the last gradient,
    decrease: Array  # and with what result.
    missed: Array  # The multiple of the last trial that failed,
    missed_by: Array  # and how far f rose there.
    tries: Array  # Points of this line, or rounds of sizing.
    radius: Array

    # Progress.
    expected: Array  # The decrease that sets the width of the next survey.
    gain: Array  # On this level.
    fall: Array  # On all levels.
    failures: Array  # Searches that failed since the last that went well.
    slip: Array  # How far the rounding of x can put f off.
    noise: Array  # What has been seen beyond rounding.
    probe: Array
    kinked: Array  # Whether a search has failed on a cheap level.
    kinks: Array | None  # See `kinks`: the searches for which one still counts as near.

    # The last Hessian.
    source: Array  # Its level.
    least_source: Array  # Cheaper levels have proved misleading.
    centre: Array | None  # The value of x on that level; NaN until it is known.
    drift: Array  # From where it was measured; infinite if it cannot vouch for a minimum.
    gradients: Array  # Taken since.
    hessians: Array  # Measured on this level, near x.

    # The point that a kick or a leap has left.
    home: Array
    home_value: Array
    kicks: Array  # Since a point was last found clearly below home.
    revived: Array  # Whether the first of them was a way off a plateau, and so no test.
    flat: Array  # Whether the tests land on a plateau, and still do if a way off it was taken.
    returns: Array
    slack: Array  # A value this close to `home_value` is the same.
    grain: Array  # The least `slip` that has been seen there, or along the axes beside it.
    steps: Array  # Of this stretch of the path.
    leaping: Array  # Whether the stretch began with a leap.
    dead_ends: Array  # Descents at full precision that got stuck, and were kicked on.

    # With three levels or more: where the last one ended, and how far it moved the minimum.
    entry: Array | None
    shift: Array | None

    planned: Planned | None = None

    def at(self, *phases: Phase) -> Array:
        return xp.isin(self.phase, *phases)

    def measures(self, *depths: Depth) -> Array:
        return xp.isin(self.depth, *depths)

    def sized(self, context: Context) -> Context:
        """`context` at this x, where each `size` is the distance over which a variable matters."""
        moved = xp.minimum(xp.abs(self.x), xp.abs(self.x - self.origin))
        least = context.size if context.least_size is None else context.least_size
        guess = xp.maximum(xp.abs(self.x), least)
        size = xp.where(self.sizes > 0, xp.maximum(self.sizes, moved), guess)
        if context.bounded:
            width = context.upper - context.lower
            size = xp.where(width > 0, xp.minimum(size, width), 1)
        return context._at(self.x, once(size))

    @property
    def unit(self) -> Array:
        """A scale of f that neither a constant term nor a far start inflates."""
        return xp.minimum(xp.abs(self.value), self.fall)

    @property
    def tests(self) -> Array:
        """The kicks that have tested home."""
        return xp.where(self.kicks > 0, self.kicks - self.revived.astype(xp.int32), 0)

    def borrowing(self, context: Context) -> Array:
        """Whether the survey under way is on a cheaper level."""
        if self.centre is None:
            return xp.false
        return self.measures(Depth.HESSIAN) & (self.source < context.level)

    def surveying(self, depth: Depth | Array) -> "EngineState":
        none, depth = xp.int32(0), xp.asarray(depth, xp.int32)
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

    def after_jump(self, decrease: Array) -> "EngineState":
        """x has made a move that the model did not propose."""
        return self._replace(
            expected=xp.abs(decrease),
            radius=xp.maximum(self.radius, RADIUS_AFTER_JUMP),
            failures=xp.int32(0),
            hessians=xp.int32(0),
            drift=self.drift + xp.inf,
        )


Outcome = tuple[EngineState, Array]  # With an `Event`.


def quietly(state: EngineState) -> Outcome:
    return state, xp.int32(Event.NONE)


def length_of(step: Array, size: Array) -> Array:
    return xp.max(xp.abs(step) / size)


def turned_inwards(step: Array, x: Array, context: Context) -> Array:
    """`step`, with each variable going the other way if a bound is in its way."""
    if not context.bounded:
        return step
    low, high = context.lower - x, context.upper - x
    ahead, behind = xp.clip(step, low, high), xp.clip(-step, low, high)
    return xp.where(xp.abs(ahead) >= xp.abs(behind), ahead, behind)
