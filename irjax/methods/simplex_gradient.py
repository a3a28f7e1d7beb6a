"""The simplex-gradient method: differences along the axes, and no linear algebra."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import MOST_VARIABLES, Context, check_size
from irjax.methods._smooth.cycle import WIDEST_ROW, SmoothMethod
from irjax.methods._smooth.line_search import Trial
from irjax.methods._smooth.projected_step import projected_trial
from irjax.methods._smooth.state import SmoothState
from irjax.methods._smooth.stencil import Reach
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select
from irjax_kernels.linalg import dot
from irjax_kernels.secant import DenseInverse, LimitedInverse, inverse_of

# A stencil with more entries than this is asked for in parts.
_MAX_ENTRIES = 2**22
# Tuned. A secant whose gradient changed by less than the first share is given the second.
_NO_CURVATURE, _PRETENDED = 1e-2, 0.1


class Curvature(NamedTuple):
    diagonal: Array
    inverse: DenseInverse | LimitedInverse
    spacing: Array  # Of the current stencil.


@dataclass(frozen=True)
class SimplexGradient(SmoothMethod):
    """Steps `s = -g / (2 sigma)` along a simplex gradient `g`, in a metric learnt by BFGS.

    It solves no linear system, and beyond 100 variables its memory is linear in n. Choose it for
    large n, or for large batches of cheap problems. It takes no curvature from cheap levels, so it
    spends more at full precision than `Model`.
    """

    def width(self, n: int) -> int:
        check_size("simplex-gradient", n, MOST_VARIABLES, "needs n evaluations for each step")
        return max(1, min(n, _MAX_ENTRIES // n))

    def _initial_curvature(self, diagonal: Array, context: Context) -> Curvature:
        return Curvature(diagonal, inverse_of(diagonal), xp.ones_like(diagonal))

    def _diagonal(self, curvature: Curvature) -> Array:
        return curvature.diagonal

    def _frame(
        self, state: SmoothState, context: Context, rise: Array
    ) -> tuple[Curvature, Reach, Array]:
        above, below = context.upper - context.x, context.x - context.lower
        size = state.size(context)
        longest = xp.minimum(WIDEST_ROW * size, xp.maximum(above, below))
        spacing = xp.minimum(xp.sqrt(rise) / xp.sqrt(state.curvature.diagonal), longest)
        spacing = xp.where(longest > 0, spacing, 1)
        reach = Reach(above / spacing, below / spacing, spacing)
        return state.curvature._replace(spacing=spacing), reach, spacing / size

    def _displacements(self, state: SmoothState, rows: Array) -> Array:
        steps = state.stencil.multiples * state.curvature.spacing
        return xp.where(rows[:, None] == xp.arange(len(steps))[None, :], steps[None, :], 0)

    def _gradient(self, state: SmoothState, context: Context) -> Array:
        stencil, (diagonal, _, spacing) = state.stencil, state.curvature
        step = (context.x + stencil.first * spacing) - context.x
        one_sided = stencil.first_rises / step - xp.where(
            state.has_curvature, diagonal * step / 2, 0
        )
        one_sided = xp.where(stencil.first_rises == 0, 0, one_sided)
        gradient = xp.where(xp.isfinite(stencil.slopes), stencil.slopes / spacing, one_sided)
        return xp.where(xp.isfinite(gradient), gradient, 0)

    def _absorb(self, state: SmoothState, context: Context) -> Curvature:
        diagonal, inverse, spacing = state.curvature
        along = state.stencil.bounded_curvatures(diagonal * spacing * spacing)
        diagonal = along / spacing / spacing
        # Where the objective is nearly linear, this keeps the first step to the variable's size.
        fresh = inverse_of(xp.maximum(diagonal, xp.abs(state.gradient) / state.size(context)))
        return Curvature(diagonal, select(state.remeasure, fresh, inverse), spacing)

    def _learn(self, state: SmoothState, context: Context, gradient: Array) -> Curvature:
        step, inverse = context.x - state.gradient_x, state.curvature.inverse
        change = xp.where(step == 0, 0, gradient - state.gradient)
        # Without curvature along the step, pretend to a little, so that the next step is longer.
        least, seen = -_NO_CURVATURE * dot(step, state.gradient), dot(step, change)
        old = xp.where(step == 0, 0, state.gradient)
        change = xp.where(seen > least, change, -_PRETENDED * old)
        learnt = select(dot(step, change) > 0, inverse.update(step, change), inverse)
        return state.curvature._replace(inverse=learnt)

    def _minimise(self, state: SmoothState, context: Context) -> Trial:
        diagonal, inverse, _ = state.curvature
        size, radius = state.size(context), state.search.radius
        return projected_trial(state.gradient, inverse, diagonal, size, radius, context)
