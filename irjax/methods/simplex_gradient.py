"""The simplex-gradient method: difference slopes along the axes, and no linear algebra."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from irjax.methods._descent import WIDEST, SlopeMethod
from irjax.methods._memory import Memory
from irjax.methods._protocol import Context
from irjax.methods._search import Trial, length_of
from irjax.methods._stencil import Reach
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select
from irjax_kernels.linalg import dot
from irjax_kernels.secant import DenseInverse, LimitedInverse, inverse_of

# A stencil with more entries than this is asked for in parts.
_MAX_ENTRIES = 2**22


class Curvature(NamedTuple):
    diagonal: Array
    inverse: DenseInverse | LimitedInverse
    spacing: Array  # Of the current stencil.


@dataclass(frozen=True)
class SimplexGradient(SlopeMethod):
    """Steps `s = -g / (2 sigma)` along a simplex gradient `g`, in a metric learnt by BFGS.

    It solves no linear system, and beyond 100 variables its memory is linear in n. Choose it for
    large n, or for large batches of cheap problems. It takes no curvature from cheap levels, so it
    spends more at full precision than `Model`.
    """

    def width(self, n: int) -> int:
        return max(1, min(n, _MAX_ENTRIES // n))

    def _initial_curvature(self, diagonal: Array, context: Context) -> Curvature:
        return Curvature(diagonal, inverse_of(diagonal), xp.ones_like(diagonal))

    def _diagonal(self, curvature: Curvature) -> Array:
        return curvature.diagonal

    def _frame(
        self, state: Memory, context: Context, rise: Array
    ) -> tuple[Curvature, Reach, Array]:
        above, below, size = (
            context.upper - context.x,
            context.x - context.lower,
            state.size(context),
        )
        longest = xp.minimum(WIDEST * size, xp.maximum(above, below))
        spacing = xp.minimum(xp.sqrt(rise) / xp.sqrt(state.curvature.diagonal), longest)
        spacing = xp.where(longest > 0, spacing, 1)
        reach = Reach(above / spacing, below / spacing, spacing)
        return state.curvature._replace(spacing=spacing), reach, spacing / size

    def _displacements(self, state: Memory, rows: Array) -> Array:
        steps = state.stencil.multiples * state.curvature.spacing
        return xp.where(rows[:, None] == xp.arange(len(steps))[None, :], steps[None, :], 0)

    def _slope(self, state: Memory, context: Context) -> Array:
        stencil, (diagonal, _, spacing) = state.stencil, state.curvature
        step = (context.x + stencil.first * spacing) - context.x
        one_sided = stencil.first_rises / step - xp.where(state.surveyed, diagonal * step / 2, 0)
        one_sided = xp.where(stencil.first_rises == 0, 0, one_sided)
        slope = xp.where(xp.isfinite(stencil.slopes), stencil.tilted_slopes() / spacing, one_sided)
        return xp.where(xp.isfinite(slope), slope, 0)

    def _absorb(self, state: Memory, context: Context) -> Curvature:
        diagonal, inverse, spacing = state.curvature
        along = state.stencil.bounded_curvatures(diagonal * spacing * spacing)
        diagonal = along / spacing / spacing
        # Where the objective is nearly linear, this keeps the first step to the variable's size.
        fresh = inverse_of(xp.maximum(diagonal, xp.abs(state.slope) / state.size(context)))
        return Curvature(diagonal, select(state.thorough, fresh, inverse), spacing)

    def _learn(self, state: Memory, context: Context, slope: Array) -> Curvature:
        step, inverse = context.x - state.slope_x, state.curvature.inverse
        change = xp.where(step == 0, 0, slope - state.slope)
        # Without curvature along the step, pretend to a little, so that the next step is longer.
        least, seen = -1e-2 * dot(step, state.slope), dot(step, change)
        old = xp.where(step == 0, 0, state.slope)
        change = xp.where(seen > least, change, -0.1 * old)
        learnt = select(dot(step, change) > 0, inverse.update(step, change), inverse)
        return state.curvature._replace(inverse=learnt)

    def _minimise(self, state: Memory, context: Context) -> Trial:
        x, slope, size = context.x, state.slope, state.size(context)
        room = xp.where(slope > 0, x - context.lower, context.upper - x)
        # Variables that press on a near bound move alone, or the clipped step need not descend.
        alone = (room <= 1e-3 * size) & (room * state.curvature.diagonal <= xp.abs(slope))
        together = state.curvature.inverse.apply(xp.where(alone, 0, slope))
        step = -xp.where(alone, slope / state.curvature.diagonal, together)
        step = xp.where(alone, xp.clip(step, -2 * room, 2 * room), step)
        cut = xp.minimum(1, state.search.radius / length_of(step, size))
        trial = xp.clip(x + cut * step, context.lower, context.upper)
        fall = dot(slope, x - trial)
        return Trial(trial, fall, fall * cut)
