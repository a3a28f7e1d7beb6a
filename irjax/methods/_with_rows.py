"""What the smooth methods become when the objective gives gradients or residuals."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from irjax._outputs import Outputs
from irjax.methods._engine.covariance import covariance
from irjax.methods._engine.design import Design, width
from irjax.methods._engine.engine import Engine
from irjax.methods._engine.gradients import FromGradients
from irjax.methods._engine.residuals import FromResiduals
from irjax.methods._engine.state import EngineState
from irjax.methods._protocol import Context
from irjax.methods.model import Model

_DENSE_UP_TO = 200


@dataclass(frozen=True)
class GaussNewton(Engine):
    outputs: Outputs

    takes_constraints: ClassVar[bool] = True
    _reads_rows: ClassVar[bool] = True

    def width(self, n: int) -> int:
        return Model().width(n)

    def _design(self, context: Context) -> Design:
        general = context.constraints is not None
        return Design(len(context.x), FromResiduals(self.outputs), None, general, True, borrows=True)

    def covariance(self, state: EngineState, context: Context) -> Array:
        return covariance(state, FromResiduals(self.outputs), context)


@dataclass(frozen=True)
class QuasiNewton(Engine):
    """`fallback` is the method that was asked for."""

    outputs: Outputs
    fallback: Engine
    constrained: bool

    takes_constraints: ClassVar[bool] = True
    _reads_rows: ClassVar[bool] = True

    def width(self, n: int) -> int:
        return self.fallback.width(n) if self.constrained else width(n)

    def _design(self, context: Context) -> Design:
        n, general = len(context.x), self.constrained
        dense = general or n <= _DENSE_UP_TO
        return Design(n, FromGradients(self.outputs), None, general, dense, borrows=True)
