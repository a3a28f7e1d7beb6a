"""The state of a smooth method."""

from typing import Any, NamedTuple

from jax import Array

from irjax.methods._poll import Poll
from irjax.methods._probe import Probe
from irjax.methods._protocol import Context
from irjax.methods._search import Search
from irjax.methods._stencil import Stencil
from irjax_kernels import arrays as xp

# The stages. PLAN and PROPOSE pass at once; the others wait for values.
PLAN, PROBE, MEASURE, PROPOSE, SEARCH, GUESS, POLL = range(7)


class Plan(NamedTuple):
    """What the next stencil measures."""

    level: Array
    last_round: Array
    rise: Array  # The stencil's points should raise the model by about half of this.


class Noise(NamedTuple):
    """What is known of the objective's noise beyond rounding."""

    seen: Array
    first: Array  # At the start. What later probes see may be kinks, which dearer levels shed.
    due: Array  # The relative length of the probe to take next, or -1 for none.
    fresh: Array  # Whether `seen` was probed at this scale and has not been outgrown.
    testing: Array  # Whether that probe looks for kinks, and not for noise.
    straight: Array  # Whether the first probe found next to no curvature.
    rough: Array  # Whether kinks or jumps have been met.
    swept_value: Array  # The value at which the method last started over with a wide stencil.


class Progress(NamedTuple):
    radius: Array
    drift: Array  # How far the point has moved since curvature was measured.
    last_length: Array
    last_gain: Array
    level_gain: Array
    earlier_level_gain: Array
    total_gain: Array
    level_start: Array  # Where the previous level ended.
    level_shift: Array  # How far that level moved the point.


class Memory(NamedTuple):
    stage: Array
    curvature: Any  # The method's own.
    probe: Probe
    stencil: Stencil
    search: Search
    poll: Poll
    noise: Noise
    progress: Progress

    slope: Array
    slope_x: Array  # Where `slope` was measured.
    comparable: Array  # Whether the next slope and this one tell the curvature between them.
    complete: Array  # Whether every row of the slope's stencil had a value.

    surveyed: Array  # Whether curvature has been measured, and is more than a guess.
    thorough: Array  # Whether the next stencil must measure curvature anew.
    doubts: Array  # After failed searches here: 1 if noise was measured anew, 2 if curvature too.
    reach: Array  # The least size of each variable, where its start understated it.

    def size(self, context: Context) -> Array:
        return xp.maximum(context.size, self.reach)

    def pressed(self, context: Context) -> Array:
        """The variables that the slope pushes against a bound."""
        return context.x == xp.where(self.slope > 0, context.lower, context.upper)
