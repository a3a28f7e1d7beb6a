"""The state of a smooth method."""

import enum
from typing import Any, NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._smooth.compass import Compass
from irjax.methods._smooth.line_search import LineSearch
from irjax.methods._smooth.probe import Probe
from irjax.methods._smooth.stencil import Stencil
from irjax_kernels import arrays as xp


class Phase(enum.IntEnum):
    """`PLAN` and `PROPOSE` pass at once, and the others wait for values."""

    PLAN = 0  # Choose a probe or a stencil.
    PROBE = 1  # Measure the noise.
    STENCIL = 2  # Measure a gradient, and perhaps curvature.
    PROPOSE = 3  # Minimise the model.
    SEARCH = 4  # Try its minimiser.
    EXTRAPOLATE = 5  # Try the point to which the last levels' minima lead.
    COMPASS = 6  # Try steps along the axes, without a gradient.


class StencilPlan(NamedTuple):
    """What the next stencil measures."""

    level: Array
    last_round: Array  # 0 for one-sided differences, 1 for central ones, more for a Hessian.
    rise: Array  # The stencil's points should raise the model by about half of this.


class Noise(NamedTuple):
    """What is known of the objective's noise beyond rounding."""

    estimate: Array
    initial: Array  # At the start. What later probes see may be kinks, which dearer levels shed.
    next_probe: Array  # The relative length of the probe to take next, or -1 for none.
    up_to_date: Array  # Whether `estimate` was probed on the scale of the present steps.
    seeking_kinks: Array  # Whether the next probe looks for kinks, and not for noise.
    straight: Array  # Whether the first probe found next to no curvature.
    rough: Array  # Whether kinks or jumps have been met.


class Progress(NamedTuple):
    """Lengths are relative to each variable's size, and decreases are those of the objective."""

    trust_radius: Array
    drift: Array  # How far the point has moved since curvature was measured.
    last_length: Array
    last_decrease: Array
    level_decrease: Array
    earlier_level_decrease: Array
    total_decrease: Array
    level_start: Array  # Where the previous level ended.
    level_shift: Array  # How far that level moved the point.


class SmoothState(NamedTuple):
    phase: Array
    curvature: Any  # The method's own.
    probe: Probe
    stencil: Stencil
    search: LineSearch
    compass: Compass
    noise: Noise
    progress: Progress

    gradient: Array
    gradient_x: Array  # Where `gradient` was measured.
    has_secant: Array  # Whether the next gradient and this one tell the curvature between them.
    complete: Array  # Whether every row of the gradient's stencil had a value.

    has_curvature: Array  # Whether curvature has been measured, and is more than a guess.
    remeasure: Array  # Whether the next stencil must measure curvature anew.
    rechecks: Array  # After failed searches here: 1 if noise was measured anew, 2 if curvature too.
    least_size: Array  # Of each variable, where its start understated it.

    def at(self, *phases: Phase) -> Array:
        return xp.isin(self.phase, *phases)

    def size(self, context: Context) -> Array:
        return xp.maximum(context.size, self.least_size)

    def active_bounds(self, context: Context) -> Array:
        """The variables that the gradient pushes against a bound."""
        return context.x == xp.where(self.gradient > 0, context.lower, context.upper)
