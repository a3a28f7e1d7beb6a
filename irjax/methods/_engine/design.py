"""What is decided in Python, so that a call compiles only what it uses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jax import Array

from irjax.methods._engine.curvature.frame import Frame, FrameOfMany
from irjax.methods._engine.curvature.limited import Limited
from irjax.methods._engine.curvature.signed import Signed
from irjax.methods._engine.curvature.tangent import Tangent
from irjax.methods._engine.local.limits import FromLimits
from irjax.methods._engine.local.rows import FromRows
from irjax.methods._engine.local.values import FromValues
from irjax.methods._engine.state import EngineState
from irjax.methods._protocol import Context
from irjax.methods._stepper import MOST_WAVES
from irjax_kernels import arrays as xp

# A Hessian is worth its price at full precision up to the first n, and on a cheap level up to the
# second.
_SMALL, _MOST_PAIRED = 20, 200
# A survey with more entries than this is asked for in parts.
_MOST_ENTRIES = 2**22


def width(n: int) -> int:
    return max(1, min(n, _MOST_ENTRIES // n))


@dataclass(frozen=True)
class Design:
    """The kind of a solve.

    Attributes:
        local: The local model: from values, gradients, residuals or limits.
        constrained: Whether there are general constraints.
        is_dense: Whether the curvature is a whole matrix.
        borrows: Whether Hessians are measured ahead of need, on cheap levels if there are any.
        workers: How many evaluations take no longer than one.
    """

    n: int
    levels: int
    local: FromValues
    surrogate: Any = None
    constrained: bool = False
    is_dense: bool = True
    borrows: bool = True
    workers: int = 1

    @classmethod
    def of(cls, context: Context, local: FromValues, **more: Any) -> "Design":
        return cls(len(context.x), len(context.prices), local, workers=context._workers, **more)

    @cached_property
    def is_general(self) -> bool:
        """Whether a step is more than the minimum of a convex quadratic in a box."""
        return self.constrained or self.surrogate is not None or self.limits is not None

    @cached_property
    def limits(self) -> FromLimits | None:
        """The local model, if the objective returns limits."""
        return self.local if isinstance(self.local, FromLimits) else None

    @cached_property
    def revives(self) -> bool:
        """Whether a variable that has run on to a plateau is taken back towards the start."""
        return not self.constrained and self.limits is None

    @cached_property
    def is_small(self) -> bool:
        return self.n <= _SMALL

    @cached_property
    def has_many_slopes(self) -> bool:
        """Whether `jac` gives a gradient of more variables than are worth differencing."""
        return self.local.has_jac and not (self.is_small or self.local.always_curved or self.limits)

    @cached_property
    def ends_by_bfgs(self) -> bool:
        """Whether a descent in many variables may have to finish without a Hessian."""
        return self.has_many_slopes or not self.is_curved

    @cached_property
    def searches_straight(self) -> bool:
        """Whether a search keeps to its line, or else asks the model again after a failure."""
        return not (self.is_general or self.local.bends_steps)

    @cached_property
    def follows_kinks(self) -> bool:
        """See `kinks`. With `jac`, beginning afresh would lose sizes that no survey brings back."""
        return self.levels == 1 and self.searches_straight and not self.local.has_jac

    @cached_property
    def pairs(self) -> bool:
        """Whether surveys of pairs, or of gradients, measure Hessians."""
        affordable = self.is_small or (self.borrows and self.n <= _MOST_PAIRED)
        return self.is_dense and affordable and not self.local.always_curved

    @cached_property
    def is_curved(self) -> bool:
        """Whether any survey gives a Hessian."""
        return self.pairs or self.local.always_curved

    @cached_property
    def brackets(self) -> bool:
        """Whether a Hessian can vouch for a minimum."""
        return self.is_curved and not self.constrained and self.surrogate is None

    @cached_property
    def has_hessians(self) -> bool:
        """Whether such a Hessian can be afforded at full precision."""
        return self.brackets and (self.is_small or self.local.always_curved)

    @cached_property
    def goes_down(self) -> bool:
        """Whether a Hessian may be measured on a level below the current one."""
        return self.pairs and self.borrows and self.levels > 1

    @cached_property
    def width(self) -> int:
        return width(self.n)

    @cached_property
    def parts(self) -> int:
        return -(-self.n // self.width)

    @cached_property
    def guesses_surveys(self) -> bool:
        return self.parts == 1 and self.n <= MOST_WAVES * self.workers

    @cached_property
    def takes_gradient_first(self) -> bool:
        """Whether a gradient that came with a trial is carried over the Hessian that follows."""
        from_values = self.pairs and not (self.local.has_rows or self.is_general)
        return self.workers > 1 and self.levels > 1 and self.guesses_surveys and from_values

    def prices(self, state: EngineState, context: Context) -> tuple[Any, Any]:
        """Of a gradient and of a Hessian, in trials. With workers, that is the time they take."""
        gradient, hessian = self.local.prices(state)
        if context._can_guess is None:
            return gradient, hessian
        one = xp.ones_like(state.value)
        each = one
        if isinstance(self.local, FromRows):
            each = xp.where(self.local.has_derivatives(state), self.local.outputs.price, one)

        def time(cost: Any) -> Array:
            waves = -xp.floor(-cost / (each * self.workers))
            return xp.where(context._can_guess, xp.minimum(each * waves, cost), cost * one)

        return time(gradient), time(hessian)

    def has_free_gradients(self, state: EngineState, context: Context) -> Array:
        """Whether the differences at a point fit in one wave with it."""
        if context._can_guess is None or self.n >= self.workers:
            return xp.false
        return context._can_guess & ~self.local.has_derivatives(state)

    def place(self, request: Array) -> tuple[Array, Array | int]:
        """The turn that a survey's request belongs to, and its part of that."""
        return (request, 0) if self.parts == 1 else (request // self.parts, request % self.parts)

    def indices(self, part: Array | int) -> Array:
        return part * self.width + xp.arange(self.width)

    def curvature(self, spacing: Array) -> Any:
        if self.limits is not None:
            return Tangent.of(spacing, self.limits.limits.equalities)
        if self.is_general:
            return Signed.of(spacing, self.surrogate)
        if not self.is_dense:
            return Limited.of(spacing)
        return (FrameOfMany if self.has_many_slopes else Frame).of(spacing)
