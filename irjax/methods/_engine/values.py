"""The local model from values alone: what to ask for, and the gradient and Hessian that follow.

`gradients` and `residuals` build on it.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from irjax.methods._engine import noise as noises
from irjax.methods._engine.curvature import Hessian
from irjax.methods._engine.state import Depth, EngineState
from irjax.methods._engine.stencil import (
    WIDEST,
    Stencil,
    fitted,
    hessian_turns,
    second_differences,
    slopes_and_bends,
)
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import frame
from irjax_kernels.linalg import identity, outer

# A forward difference is this many times the root of the noise, near the optimum of 2, and any
# other is long enough to show curvature to a thousandth.
_FORWARD, _CURVED = 7, 70
# A stencil that measures curvature spans this share of the expected step.
import os
_WIDE = float(os.environ.get('WD',0.03))
# On the cheapest level, whose gain is mostly the way from the start, it spans this share of that.
import os
_FIRST_LEVEL = float(os.environ.get('W0',0.01))
_W1=float(os.environ.get('W1',0.03))
_RW=float(os.environ.get('RW',10))


@dataclass(frozen=True)
class FromValues:
    # Whether a failed trial calls for another direction, and not only for a shorter step.
    bends_steps: ClassVar[bool] = False
    # Whether every survey gives a Hessian.
    always_curved: ClassVar[bool] = False

    def init(self, context: Context) -> Any:
        return None

    def value(self, row: Array) -> Array:
        return row

    def values(self, rows: Array) -> Array:
        return rows

    def enter(self, state: EngineState, context: Context) -> EngineState:
        return state

    def arrive(self, state: EngineState, row: Array, step: Array, context: Context) -> EngineState:
        """x has moved by `step`, to the point of `row`."""
        return state

    def miss(self, state: EngineState, row: Array, step: Array, context: Context) -> EngineState:
        """The trial at `step` from x has failed."""
        return state

    def lacks_centre(self, state: EngineState) -> Array:
        """Whether the next survey needs more of x than its value."""
        return xp.false

    def has_derivatives(self, state: EngineState) -> Array:
        return xp.false

    def is_stale(self, state: EngineState, context: Context) -> Array:
        """Whether the gradient is only a guess, on which no verdict can rest."""
        return xp.false

    def prices(self, state: EngineState) -> tuple[Any, Any]:
        """Of a gradient, and of a Hessian, in trials."""
        n = len(state.x)
        return n + 1, n * hessian_turns(n)

    def noise(self, state: EngineState, context: Context) -> Array:
        return xp.maximum(self.rounding(state, context), state.noise)

    def rounding(self, state: EngineState, context: Context) -> Array:
        return noises.rounding(state, context)

    def turns(self, state: EngineState) -> Array:
        central = xp.where(state.measures(Depth.HESSIAN), hessian_turns(len(state.x)), 2)
        return xp.where(state.measures(Depth.NOTHING, Depth.FORWARD), state.depth, central)

    def stencil(self, state: EngineState, context: Context) -> Stencil:
        """Rows along which the model rises equally, so that errors matter equally in all."""
        noise, eps, size = self.noise(state, context), xp.epsilon(state.x), state.size(context)
        narrow = xp.maximum(_FORWARD**2 * noise, eps**0.5 * state.expected)
        # On a cheap level a Hessian is as wide as the level's move, and so averages small kinks.
        share = xp.where(context.level == 0, _FIRST_LEVEL**2, _W1**2) * xp.where(state.rough, _RW**2, 1)
        share = share * context.prices[context.level] / context.prices[state.source]
        cheap = state.measures(Depth.HESSIAN) & (state.source < len(context.prices) - 1)
        noise = xp.where(state.borrowing(context), xp.maximum(noise, 2 * eps * xp.abs(state.centre)), noise)
        wide = xp.maximum(_CURVED**2 * noise, 2 * _WIDE**2 * state.expected)
        wide = xp.maximum(wide, xp.where(cheap, 2 * share * xp.maximum(state.gain, state.expected), 0.01 * eps**0.5 * state.unit))
        width = xp.sqrt(xp.where(state.measures(Depth.FORWARD), narrow, wide))

        def widths(rows: Array) -> Array:
            lengths = rows / size if rows.ndim == 1 else frame.lengths(rows, size)
            return xp.minimum(width, WIDEST / lengths)

        rows = state.curvature.basis(widths(state.curvature.rows), state.x, context)
        return fitted(rows, widths(rows), state.x, context)

    def record(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Any:
        """What it keeps of a turn, besides the rises of f."""
        return state.local

    def finish(self, state: EngineState, made: Stencil, evaluated: Array) -> Any:
        """The same after the last turn."""
        return state.local

    def gradient(self, state: EngineState, differenced: Array) -> Array:
        """After sizing, which has `differenced` f."""
        return differenced

    def slopes(self, state: EngineState, made: Stencil, context: Context) -> tuple[Array, Array, Array]:
        """The rows, the slopes along them, and how to stretch them to curvature 1."""
        noise = self.noise(state, context)
        slopes, bends = slopes_and_bends(made, state.rises, state.turn > 0, noise)
        stretch = 1 / xp.sqrt(xp.maximum(xp.abs(bends), made.errors(noise)))
        stretch = xp.where(state.measures(Depth.CENTRAL) & xp.isfinite(stretch), stretch, 1)
        return made.rows, slopes, stretch

    def hessian(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Hessian:
        noise = self.noise(state, context)
        slopes, bends = slopes_and_bends(made, state.rises, xp.true, noise)
        matrix, errors = second_differences(made, state.rises, bends), made.errors(noise)
        return held_apart(Hessian(made.rows, slopes, matrix, errors, xp.max(xp.abs(made.ahead))), made.paired(state.rises), context)


def held_apart(hessian: Hessian, free: Array, context: Context) -> Hessian:
    """The curvature of a variable that a bound holds has no say in whether x is a minimum."""
    if not context.bounded:
        return hessian
    matrix = xp.where(outer(free, free), hessian.matrix, identity(hessian.matrix))
    return hessian._replace(matrix=matrix, errors=xp.where(free, hessian.errors, 0))
