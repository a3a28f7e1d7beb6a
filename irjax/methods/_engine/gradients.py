"""The local model from `jac`. Once that proves wrong, it is the model from values."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from irjax._outputs import DERIVED, HEADER, VALUE, Outputs
from irjax.methods._engine.curvature import Hessian
from irjax.methods._engine.derivative_check import Check, no_check
from irjax.methods._engine.state import Depth, EngineState
from irjax.methods._engine.stencil import Stencil
from irjax.methods._engine.values import FromValues, held_apart
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, select
from irjax_kernels.linalg import diagonal, matmul

# A variable is held by its bound if its slope does this many times what its curvature does.
_FIRMLY = 4


class Gradient(NamedTuple):
    gradient: Array
    own: Array
    known: Array  # Whether it is that of x, on this level.
    check: Check


@dataclass(frozen=True)
class FromRows(FromValues):
    """What the models share whose evaluations are rows of `Outputs`."""

    outputs: Outputs

    def value(self, row: Array) -> Array:
        return row[VALUE]

    def values(self, rows: Array) -> Array:
        return rows[:, VALUE]

    def has_derivatives(self, state: EngineState) -> Array:
        return ~state.local.check.failed if self.outputs.jac else xp.false

    def row_at_entry(self, context: Context) -> Array:
        """The iteration's own evaluation of its point, with an infinite value if it made none."""
        assert context.lowest is not None
        x, row = (table[context.level] for table in context.lowest)
        return xp.where(xp.all(x == context.x) | (xp.arange(len(row)) != VALUE), row, xp.inf)

    def slope_of(self, row: Array, direction: Array) -> Array:
        return xp.sum(row[HEADER:] * direction)


@dataclass(frozen=True)
class FromGradients(FromRows):
    def init(self, context: Context) -> Gradient:
        return Gradient(0 * context.x, 0 * context.x, xp.false, no_check(context))

    def enter(self, state: EngineState, context: Context) -> EngineState:
        local = state.local._replace(check=state.local.check._replace(done=xp.false))
        return self.arrive(state._replace(local=local), self.row_at_entry(context), state.x, context)

    def arrive(self, state: EngineState, row: Array, step: Array, context: Context) -> EngineState:
        gradient, check = row[HEADER:], state.local.check
        known = xp.isfinite(row[VALUE]) & (row[DERIVED] == 1)
        failed = check.failed | (known & ~xp.all(xp.isfinite(gradient)))
        return state._replace(local=Gradient(gradient, gradient, known, check._replace(failed=failed)))

    def lacks_centre(self, state: EngineState) -> Array:
        return self.has_derivatives(state) & ~state.local.known

    def exact_gradient(self, state: EngineState) -> Array:
        return state.local.gradient

    def prices(self, state: EngineState) -> tuple[Any, Any]:
        n, exact = len(state.x), self.has_derivatives(state)
        plain, zero = super().prices(state), xp.zeros_like(state.value)
        price = self.outputs.price
        return xp.where(exact, zero + 1, plain[0]), xp.where(exact, zero + n * price, plain[1])

    def turns(self, state: EngineState) -> Array:
        own = xp.where(state.measures(Depth.HESSIAN), 1, 0)
        exact = self.has_derivatives(state) & ~state.measures(Depth.SIZES)
        return xp.where(exact, own, super().turns(state))

    def gradient(self, state: EngineState, differenced: Array) -> Array:
        return xp.where(self.has_derivatives(state), state.local.gradient, differenced)

    def slopes(self, state: EngineState, made: Stencil, context: Context) -> tuple[Array, Array, Array]:
        def exact() -> tuple[Array, Array, Array]:
            own = made._replace(rows=state.curvature.rows)
            return own.rows, own.along(state.local.gradient), xp.ones_like(state.x)

        plain = super().slopes
        return choose(self.has_derivatives(state), exact, lambda: plain(state, made, context))

    def hessian(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Hessian:
        def exact() -> tuple[Array, Array, Array]:
            slopes, changes = made.along(state.local.gradient), rows[:, HEADER:] - state.local.gradient[None, :]
            changes = changes * made.rows[None, :] if made.rows.ndim == 1 else matmul(changes, made.rows.T)
            matrix = changes / made.ahead[:, None]
            firm = slopes * made.ahead > _FIRMLY * xp.abs(diagonal(matrix)) * made.ahead**2
            free = (made.ahead != 0) & ~((made.behind * made.ahead > 0) & firm)
            # What is not symmetric in it is error, of rounding or of a difference too long.
            skew = xp.where(free[:, None] & free[None, :], (matrix - matrix.T) / 2, 0)
            errors = xp.sqrt(xp.sum(xp.where(xp.isfinite(skew), skew * skew, 0), axis=1))
            errors += made.errors(self.rounding(state, context)) / 100
            whole = Hessian(made.rows, slopes, (matrix + matrix.T) / 2, errors, None)
            return held_apart(whole, free, context)[1:4]

        plain = super().hessian
        parts = choose(
            self.has_derivatives(state), exact, lambda: plain(state, made, rows, context)[1:4]
        )
        return Hessian(made.rows, *parts, xp.max(xp.abs(made.ahead)))
