"""The local model from `jac`. Once that proves wrong, it is the model from values."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax import Array

from irjax._outputs import DERIVED, HEADER
from irjax.methods._engine.curvature.frame import Hessian
from irjax.methods._engine.local.derivative_check import Check, no_check
from irjax.methods._engine.local.rows import FromRows
from irjax.methods._engine.local.values import held_apart
from irjax.methods._engine.state import Depth, EngineState, Phase
from irjax.methods._engine.stencil import Stencil
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, once, select
from irjax_kernels.linalg import diagonal, dot, matmul, outer

# A cheap level's Hessian is worth this many full evaluations, times the root of n.
_WORTH = 1.1
# A trial is likely to be accepted unless it has backed away to this share of the model's step.
_LIKELY = 0.1
# A Newton step below this length is likely to be a level's only one.
_ONLY_STEP = 0.04


class Gradient(NamedTuple):
    gradient: Array
    known: Array  # Whether it is that of x, on this level.
    last: Array  # Whether the step under way is likely to be the level's last.
    centre: Array | None  # That of x on the level of the last Hessian, if there are cheaper ones.
    check: Check


@dataclass(frozen=True)
class FromGradients(FromRows):
    extrapolates: ClassVar[bool] = False

    def init(self, context: Context) -> Gradient:
        zeros = 0 * context.x
        centre = zeros if len(context.prices) > 1 else None
        return Gradient(zeros, xp.false, xp.false, centre, no_check(context))

    def enter(self, state: EngineState, context: Context) -> EngineState:
        local = state.local._replace(check=state.local.check._replace(done=xp.false))
        return state._replace(local=_read(local, *self.row_at_entry(context, derived=True)))

    def take_point(
        self, state: EngineState, row: Array, step: Array, arrives: Array, context: Context
    ) -> Gradient:
        local: Gradient = state.local
        if local.centre is not None:
            centre = xp.where(state.at(Phase.CENTRE), row[HEADER:], local.centre)
            local = local._replace(centre=centre)
        return select(arrives, _read(local, row, row[DERIVED] == 1), local)

    def lacks_centre(self, state: EngineState) -> Array:
        return self.has_derivatives(state) & ~state.local.known

    def proposed(self, state: EngineState, length: Array, context: Context) -> Gradient:
        only = (state.drift < xp.inf) & (state.gain == 0) & (length < _ONLY_STEP)
        local: Gradient = state.local
        return local._replace(last=only | (length < context.tol))

    def wants_derivative(self, state: EngineState, context: Context) -> Array:
        """A trial goes without, unless it is likely to be accepted and not to be the last."""
        likely = (state.multiple > _LIKELY) & (state.taken == 0)
        trial = state.at(Phase.SEARCH) & likely & ~state.local.last
        hessian = state.at(Phase.SURVEY) & state.measures(Depth.HESSIAN)
        other = state.at(Phase.CENTRE, Phase.CHECK, Phase.KICK, Phase.LEAP)
        return self.has_derivatives(state) & (trial | hessian | other)

    def exact_gradient(self, state: EngineState) -> Array:
        gradient: Array = state.local.gradient
        return gradient

    def slope_of(self, state: EngineState, row: Array, context: Context) -> Array:
        return dot(row[HEADER:], state.line.direction)

    def prices(self, state: EngineState) -> tuple[Any, Any]:
        own = 1, len(state.x) * self.outputs.price
        return self._exact_or(state, own[0], super().prices(state)[0]), self._exact_or(
            state, own[1], super().prices(state)[1]
        )

    def worth_of_hessian(self, state: EngineState) -> Any:
        return self._exact_or(state, _WORTH * len(state.x) ** 0.5, super().worth_of_hessian(state))

    def _exact_or(self, state: EngineState, exact: float, plain: float) -> Array:
        return xp.where(self.has_derivatives(state), xp.full_like(state.value, exact), plain)

    def turns(self, state: EngineState) -> Array:
        own = xp.where(state.measures(Depth.HESSIAN), 1, 0)
        exact = self.has_derivatives(state) & ~state.measures(Depth.SIZES)
        return xp.where(exact, own, super().turns(state))

    def gradient(self, state: EngineState, differenced: Array) -> Array:
        return xp.where(self.has_derivatives(state), state.local.gradient, differenced)

    def slopes(self, state: EngineState, made: Stencil) -> tuple[Array, Array, Array]:
        def exact() -> tuple[Array, Array, Array]:
            own = made._replace(rows=state.curvature.rows)
            return own.rows, own.along(state.local.gradient), xp.ones_like(state.x)

        plain = super().slopes
        return choose(self.has_derivatives(state), exact, lambda: plain(state, made))

    def hessian(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Hessian:
        def exact() -> Hessian:
            centre = state.local.gradient
            if state.centre is not None:
                centre = xp.where(state.borrowing(context), state.local.centre, centre)
            slopes, changes = made.along(state.local.gradient), rows[:, HEADER:] - centre[None, :]
            axes = made.rows.ndim == 1
            changes = changes * made.rows[None, :] if axes else matmul(changes, made.rows.T)
            matrix = changes / made.ahead[:, None]
            free = made.is_free(slopes, diagonal(matrix))
            # What is not symmetric in it is error, of rounding or of a difference too long.
            skew = xp.where(outer(free, free), (matrix - matrix.T) / 2, 0)
            errors = xp.sqrt(xp.sum(xp.where(xp.isfinite(skew), skew * skew, 0), axis=1))
            errors = once(errors + made.errors(self.rounding(state)) / 100)
            width = xp.max(xp.abs(made.ahead))
            whole = Hessian(made.rows, slopes, (matrix + matrix.T) / 2, errors, width)
            return held_apart(whole, free, context)

        plain = super().hessian
        return choose(self.has_derivatives(state), exact, lambda: plain(state, made, rows, context))


def _read(local: Gradient, row: Array, known: Array) -> Gradient:
    gradient, check = row[HEADER:], local.check
    failed = check.failed | (known & ~xp.all(xp.isfinite(gradient)))
    return Gradient(gradient, known, xp.false, local.centre, check._replace(failed=failed))
