"""What the smooth methods become when the objective gives gradients, residuals or limits."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from irjax._outputs import Outputs
from irjax.methods._engine.ahead import guesses
from irjax.methods._engine.design import Design, width
from irjax.methods._engine.engine import Engine
from irjax.methods._engine.local.covariance import covariance
from irjax.methods._engine.local.gradients import FromGradients
from irjax.methods._engine.local.limits import FromLimits
from irjax.methods._engine.local.residuals import FromResiduals
from irjax.methods._engine.local.squares import as_plain_fit
from irjax.methods._engine.state import EngineState
from irjax.methods._protocol import Context
from irjax.methods.model import Model
from irjax_kernels import arrays as xp

_DENSE_UP_TO = 200
# Of the Hessians of all the limits together.
_MOST_ENTRIES = 2**26


@dataclass(frozen=True)
class GaussNewton(Engine):
    outputs: Outputs

    takes_constraints: ClassVar[bool] = True
    _reads_rows: ClassVar[bool] = True

    def width(self, n: int) -> int:
        return Model().width(n)

    def _room(self, n: int, workers: int) -> int:
        return guesses.room(n, 2, workers)

    def _design(self, context: Context) -> Design:
        local, constrained = FromResiduals(self.outputs), context.constraints is not None
        return Design.of(context, local, constrained=constrained)

    def covariance(self, state: EngineState, context: Context, masked: int) -> Array:
        return covariance(state, FromResiduals(self.outputs), context, masked)


@dataclass(frozen=True)
class QuasiNewton(Engine):
    """`fallback` is the method that was asked for."""

    outputs: Outputs
    fallback: Engine
    constrained: bool

    takes_constraints: ClassVar[bool] = True
    _reads_rows: ClassVar[bool] = True
    # A step costs too little beside the climb back.
    _comes_down: ClassVar[bool] = False

    def width(self, n: int) -> int:
        return self.fallback.width(n) if self.constrained else width(n)

    def _design(self, context: Context) -> Design:
        n, local = len(context.x), FromGradients(self.outputs)
        dense = self.constrained or n <= _DENSE_UP_TO
        return Design.of(context, local, constrained=self.constrained, is_dense=dense)


@dataclass(frozen=True)
class WithLimits(Engine):
    outputs: Outputs

    takes_constraints: ClassVar[bool] = True
    _reads_rows: ClassVar[bool] = True

    def width(self, n: int) -> int:
        limits = self.outputs.limits
        assert limits is not None
        if (1 + limits.sides) * n * n > _MOST_ENTRIES:
            raise ValueError(
                f"`fun` returns {limits.size:,} limits on {n:,} variables, too many to keep a "
                "Hessian of each. Merge limits, for instance with `jax.nn.logsumexp`."
            )
        return Model().width(n)

    def _design(self, context: Context) -> Design:
        local, constrained = FromLimits(self.outputs), context.constraints is not None
        return Design.of(context, local, constrained=constrained)

    def covariance(self, state: EngineState, context: Context, masked: int) -> Array:
        """That of a fit, unless a limit holds it."""
        assert self.outputs.limits is not None
        matrix = covariance(*as_plain_fit(state, self.outputs, context), context, masked)
        held = xp.any(state.local.penalty.multipliers[1:] > 0) | (
            self.outputs.limits.equalities > 0
        )
        return xp.where(held, xp.nan, matrix)
