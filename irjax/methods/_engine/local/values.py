"""The local model from values alone. Those from gradients and from residuals build on it."""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from irjax.methods._engine import noise as noises
from irjax.methods._engine.curvature.frame import Hessian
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

# A forward difference is this many times the root of the noise, a little above the optimum of 2,
# and any other is long enough to show curvature to a thousandth.
_FORWARD, _CURVED = 7, 70
# In noise beyond rounding, a hundredth must do: a wider stencil would span changes of curvature.
_CURVED_IN_NOISE = 20
# From the first multiple of the rounding, that stencil rises about as far as a bracket would. The
# bracket then rises by the second factor more.
_NARROWED, _BEYOND_STENCIL = 2.5, 20
# A stencil that measures curvature spans this share of the expected step.
_WIDE = 0.03
# It rises by at least the first multiple of f times the root of eps, and the second of the noise
# that f would have as a sum of squares.
_LEAST_RISE, _OVER_CANCELLED = 0.005, 100
# On a cheap level it spans a share of the level's whole move: the first on the cheapest, whose move
# is the way from the start. Over kinks it is wider by the last factor, and so averages them.
_OF_FIRST_MOVE, _OF_MOVE, _OVER_KINKS = 0.01, 0.03, 10
# A cheap level's Hessian is worth this share of a gradient at full precision.
_WORTH = 0.35


@dataclass(frozen=True)
class FromValues:
    # Whether an evaluation is a row of `Outputs`.
    has_rows: ClassVar[bool] = False
    # Whether a failed trial calls for another direction, and not only for a shorter step.
    bends_steps: ClassVar[bool] = False
    # Whether every survey gives a Hessian.
    always_curved: ClassVar[bool] = False
    # Whether a guess at the next level's minimum is cheap beside a step of its own.
    extrapolates: ClassVar[bool] = True
    # The factor by which the true curvature may exceed that of its Hessian at a minimum.
    most_curvature: ClassVar[float] = 2

    @property
    def has_jac(self) -> bool:
        return False

    # What it keeps of points.

    def init(self, context: Context) -> Any:
        return None

    def value(self, row: Array) -> Array:
        return row

    def values(self, rows: Array) -> Array:
        return rows

    def decrease(self, state: EngineState, row: Array) -> Array:
        return state.value - self.value(row)

    def rises(self, state: EngineState, rows: Array, context: Context) -> Array:
        """Of a turn of the survey, above the value of x on its level."""
        centre = state.value
        if state.centre is not None:
            centre = xp.where(state.borrowing(context), state.centre, centre)
        return self.values(rows) - centre

    def enter(self, state: EngineState, context: Context) -> EngineState:
        return state

    def take_point(
        self, state: EngineState, row: Array, step: Array, arrives: Array, context: Context
    ) -> Any:
        """`state.local` after the `row` at `step` from x. If it `arrives`, x is to move there."""
        return state.local

    def lacks_centre(self, state: EngineState) -> Array:
        """Whether the next survey needs more of x than its value."""
        return xp.false

    def is_stale(self, state: EngineState, context: Context) -> Array:
        """Whether the gradient is only a guess, on which no verdict can rest."""
        return xp.false

    def is_good_for_more(self, state: EngineState) -> Array:
        """Whether, after a good step, it can propose another without a survey."""
        return xp.false

    def is_bent(self, state: EngineState) -> Array:
        """Whether the trial that has just failed has taught it a better direction."""
        return xp.false

    def is_linear(self, state: EngineState) -> Array:
        """Whether no variable has shown a bend, so that a long step can meet no wall."""
        return xp.false

    def sizes(self, state: EngineState, context: Context) -> Array:
        """`state.sizes` after a survey."""
        return state.sizes

    def size_for_kick(self, state: EngineState, context: Context) -> Array:
        return context.size

    # Derivatives.

    def has_derivatives(self, state: EngineState) -> Array:
        return xp.false

    def proposed(self, state: EngineState, length: Array, context: Context) -> Any:
        """`state.local` once the model has proposed a step of this `length`."""
        return state.local

    def without_unused(self, state: EngineState, direction: Array) -> Array:
        """`direction`, less the variables that are known to have no effect."""
        return direction

    def wants_derivative(self, state: EngineState, context: Context) -> Array:
        return xp.false

    def exact_gradient(self, state: EngineState) -> Array:
        raise NotImplementedError

    def slope_of(self, state: EngineState, row: Array, context: Context) -> Array:
        """The slope along the line, at the trial that gave `row`."""
        raise NotImplementedError

    def sizing_price(self, n: int) -> float:
        """That of the dearest level on which sizing by differences is cheap beside a derivative."""
        raise NotImplementedError

    # Prices and noise.

    def prices(self, state: EngineState) -> tuple[Any, Any]:
        """Of a gradient, and of a Hessian, in trials."""
        n = len(state.x)
        return n + 1, n * hessian_turns(n)

    def worth_of_hessian(self, state: EngineState) -> Any:
        """What a cheap level's Hessian saves on the dearer ones, in full evaluations."""
        return _WORTH * (len(state.x) + 1)

    def noise(self, state: EngineState) -> Array:
        return xp.maximum(self.rounding(state), state.noise)

    def rounding(self, state: EngineState) -> Array:
        return noises.rounding(state)

    # Surveys.

    def turns(self, state: EngineState) -> Array:
        central = xp.where(state.measures(Depth.HESSIAN), hessian_turns(len(state.x)), 2)
        return xp.where(state.measures(Depth.NOTHING, Depth.FORWARD), state.depth, central)

    def surveys_frame(self, state: EngineState) -> bool:
        """Whether the rows of its stencil are a matrix."""
        return bool(state.curvature.rows.ndim == 2)

    def stencil(self, state: EngineState, context: Context) -> Stencil:
        """Rows along which the model rises equally, so that errors matter equally in all."""
        width, size = xp.sqrt(2 * self._rise(state, context)), context.size

        def widths(rows: Array) -> Array:
            lengths = rows / size if rows.ndim == 1 else frame.lengths(rows, size)
            return xp.minimum(width, WIDEST / lengths)

        rows = state.curvature.basis(widths(state.curvature.rows), context)
        return fitted(rows, widths(rows), state.x, context)

    def _rise(self, state: EngineState, context: Context) -> Array:
        """Of the model at the points of a stencil."""
        noise, eps = self.noise(state), xp.epsilon(state.x)
        narrow = xp.maximum(_FORWARD**2 * noise, eps**0.5 * state.expected) / 2
        rounding = self.rounding(state)
        if state.centre is not None:
            rounded = 2 * eps * xp.abs(state.centre)
            rounding = xp.where(state.borrowing(context), xp.maximum(rounding, rounded), rounding)
        # Terms that cancel, as in a sum of squares near 0, round far worse than f itself.
        cancelled = _OVER_CANCELLED * xp.sqrt(state.slip * state.unit)
        least = xp.maximum(_LEAST_RISE * eps**0.5 * state.unit, cancelled)
        if len(context.prices) > 1:
            share = xp.where(
                context.level == 0, _OF_FIRST_MOVE**2, xp.full_like(noise, _OF_MOVE**2)
            )
            share *= xp.look_up(context.prices, context.level)
            share *= xp.look_up(1 / context.prices, state.source)
            share = xp.where(state.kinked, _OVER_KINKS**2 * share, share)
            cheap = state.measures(Depth.HESSIAN) & (state.source < context._last)
            least = xp.where(cheap, share * xp.maximum(state.gain, state.expected), least)
        curved = xp.maximum(_CURVED**2 * rounding, _CURVED_IN_NOISE**2 * noise) / 2
        wide = xp.maximum(xp.maximum(curved, _WIDE**2 * state.expected), least)
        return xp.where(state.measures(Depth.FORWARD), narrow, wide)

    def noise_for_bracket(self, state: EngineState) -> Array:
        """A bracket on the scale of the Hessian's stencil could not refute it, so it is longer."""
        noise = self.noise(state)
        narrowed = state.noise > _NARROWED * self.rounding(state)
        return xp.where(narrowed & (not self.always_curved), _BEYOND_STENCIL * noise, noise)

    def record(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Any:
        """`state.local` after a turn."""
        return state.local

    def finish(self, state: EngineState, made: Stencil, evaluated: Array, context: Context) -> Any:
        """`state.local` after the last turn."""
        return state.local

    def gradient(self, state: EngineState, differenced: Array) -> Array:
        """After sizing, which has `differenced` f."""
        return differenced

    def slopes(self, state: EngineState, made: Stencil) -> tuple[Array, Array, Array]:
        """The rows, the slopes along them, and how to stretch them to curvature 1."""
        noise = self.noise(state)
        slopes, bends = slopes_and_bends(made, state.rises, state.turn > 0, noise)
        stretch = 1 / xp.sqrt(xp.maximum(xp.abs(bends), made.errors(noise)))
        stretch = xp.where(state.measures(Depth.CENTRAL) & xp.isfinite(stretch), stretch, 1)
        return made.rows, slopes, stretch

    def hessian(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Hessian:
        noise = self.noise(state)
        slopes, bends = slopes_and_bends(made, state.rises, xp.true, noise)
        matrix, width = second_differences(made, state.rises, bends), xp.max(xp.abs(made.ahead))
        whole = Hessian(made.rows, slopes, matrix, made.errors(noise), width)
        return held_apart(whole, made.paired(state.rises), context)


def held_apart(hessian: Hessian, free: Array, context: Context) -> Hessian:
    """The curvature of a variable that a bound holds has no say in whether x is a minimum."""
    if not context.bounded:
        return hessian
    matrix = xp.where(outer(free, free), hessian.matrix, identity(hessian.matrix))
    return hessian._replace(matrix=matrix, errors=xp.where(free, hessian.errors, 0))
