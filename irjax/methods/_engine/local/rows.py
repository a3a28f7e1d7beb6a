"""What the local models share whose evaluations are rows of `Outputs`."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from irjax._outputs import DERIVED, VALUE, Outputs
from irjax.methods._engine.local.values import FromValues
from irjax.methods._engine.state import EngineState, Phase
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp


@dataclass(frozen=True)
class FromRows(FromValues):
    outputs: Outputs

    has_rows: ClassVar[bool] = True

    @property
    def has_jac(self) -> bool:
        return self.outputs.jac is not None

    def value(self, row: Array) -> Array:
        return row[VALUE]

    def values(self, rows: Array) -> Array:
        return rows[:, VALUE]

    def row_at_entry(self, context: Context, derived: bool = False) -> tuple[Array, Array]:
        """The iteration's own evaluation of its point, and whether it has made one.

        If it must be `derived`, one without a derivative does not count.
        """
        assert context.lowest is not None
        x, row = (table[context.level] for table in context.lowest)
        return row, xp.all((x == context.x) & ((row[DERIVED] == 1) | (not derived)))

    def has_derivatives(self, state: EngineState) -> Array:
        return ~state.local.check.failed if self.has_jac else xp.false

    def wants_derivative(self, state: EngineState, context: Context) -> Array:
        return self.has_derivatives(state) & state.at(Phase.CENTRE, Phase.CHECK)

    def sizing_price(self, n: int) -> float:
        return self.outputs.price / (2 * n * self.outputs.least_price)
