"""The local model from residuals: Gauss and Newton's, with the term that they leave out.

The Jacobian is carried from step to step by Broyden's update, and from level to level, for as long
as that pays. The other term, the residuals times their second derivatives, is learnt from
successive Jacobians and used while it predicts better, after Dennis, Gay and Welsch (1981).
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax import Array

from irjax._outputs import COUNT, DERIVED, VALUE
from irjax.methods._engine.curvature import Hessian
from irjax.methods._engine.derivative_check import Check, no_check
from irjax.methods._engine.gradients import FromRows
from irjax.methods._engine.state import Depth, EngineState, length_of
from irjax.methods._engine.stencil import WIDEST, Stencil, fitted
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked
from irjax_kernels.linalg import diagonal_matrix, dot, matmul, matvec, outer, row_norms

# An outlier keeps this share of the curvature that reweighting would give it.
_LEAST_BEND = 0.1
# A Jacobian serves a verdict within this many times `tol`.
_CURRENT = 30
# The errors of a Jacobian are taken this many times over.
_DAMPING = 3


class Fit(NamedTuple):
    """Jacobians have a row for each variable."""

    residuals: Array
    count: Array  # Of the residuals, which is 0 while those of x are not known.
    jacobian: Array
    measured: Array  # The last that was not an update,
    measured_at: Array  # and where; NaN if on another level.
    steps: Array  # Of its differences; 0 if it is exact.
    central: Array
    second: Array
    uses_second: Array
    check: Check | None


@dataclass(frozen=True)
class FromResiduals(FromRows):
    bends_steps: ClassVar[bool] = True
    always_curved: ClassVar[bool] = True

    def init(self, context: Context) -> Fit:
        x, n = context.x, len(context.x)
        jacobian = xp.zeros_like(x, shape=(n, self.outputs.capacity))
        return Fit(
            residuals=jacobian[0],
            count=xp.zeros_like(context.tol),
            jacobian=jacobian,
            measured=jacobian,
            measured_at=x + xp.nan,
            steps=0 * x,
            central=xp.false,
            second=xp.zeros_like(x, shape=(n, n)),
            uses_second=xp.false,
            check=no_check(context) if self.outputs.jac else None,
        )

    def enter(self, state: EngineState, context: Context) -> EngineState:
        fit, row = state.local, self.row_at_entry(context)
        known = xp.isfinite(row[VALUE])
        # The last level's Jacobian is of use if it is of the same residuals.
        carried = known & (row[COUNT] == fit.count) & state.measures(Depth.FORWARD)
        fit = fit._replace(
            residuals=self.outputs.residuals(row, len(state.x)),
            count=xp.where(known, row[COUNT], 0),
            measured=fit.jacobian,
            measured_at=fit.measured_at + xp.nan,
            check=fit.check and fit.check._replace(done=xp.false),
        )
        state = state._replace(local=fit, depth=xp.where(carried, Depth.NOTHING, state.depth))
        return self._with_derivative(state, row)

    def arrive(self, state: EngineState, row: Array, step: Array, context: Context) -> EngineState:
        fit = self._updated(state, state.local.jacobian, row, step, context)
        fit = fit._replace(residuals=self.outputs.residuals(row, len(step)), count=row[COUNT])
        return self._with_derivative(state._replace(local=fit), row)

    def miss(self, state: EngineState, row: Array, step: Array, context: Context) -> EngineState:
        """The first failure shows how the valley bends, and the next trial follows that."""
        fit = state.local
        bent = self._updated(state, fit.measured, row, step, context)
        fresh = xp.all(fit.measured_at == state.x)
        jacobian = xp.where(state.tries == 0, bent.jacobian, fit.measured)
        return state._replace(local=bent._replace(jacobian=xp.where(fresh, jacobian, fit.jacobian)))

    def _updated(
        self, state: EngineState, jacobian: Array, row: Array, step: Array, context: Context
    ) -> Fit:
        """Broyden's update, and whether the second-order term would have predicted the value."""
        fit, size = state.local, state.size(context)
        linear = fit.residuals + matvec(jacobian.T, step)
        weights = step / size / size
        change = outer(weights / dot(weights, step), self.outputs.residuals(row, len(step)) - linear)
        usable = xp.isfinite(row[VALUE]) & (row[COUNT] == fit.count) & xp.all(xp.isfinite(change))
        shortfall, explained = row[VALUE] - self.outputs.total(linear), dot(step, matvec(fit.second, step)) / 2
        better = xp.abs(shortfall - explained) < xp.abs(shortfall) / 2
        # Only the first trial of a new Jacobian tells.
        telling = usable & xp.all(jacobian == fit.measured) & (state.tries == 0)
        return fit._replace(
            jacobian=xp.where(usable, jacobian + change, jacobian),
            uses_second=xp.where(telling, better, fit.uses_second),
        )

    def _with_derivative(self, state: EngineState, row: Array) -> EngineState:
        if not self.outputs.jac:
            return state
        exact, check = self.outputs.derivative(row, len(state.x)), state.local.check
        given = xp.isfinite(row[VALUE]) & (row[DERIVED] == 1) & ~check.failed
        check = check._replace(failed=check.failed | (given & ~xp.all(xp.isfinite(exact))))
        fit = state.local._replace(check=check)
        taken = masked(given & ~check.failed, lambda f: self._measured(f, exact, 0 * state.x, state.x), fit)
        return state._replace(local=taken)

    def _measured(self, fit: Fit, jacobian: Array, steps: Array, x: Array) -> Fit:
        step, weighted = x - fit.measured_at, self.weighted(jacobian, fit.residuals, _LEAST_BEND)
        change = self._gradient(jacobian - fit.measured, fit.residuals)
        total = change + 2 * matvec(weighted, matvec(weighted.T, step))
        pushed = matvec(fit.second, step)
        # The term shrinks with the residuals, which a secant update would be slow to follow.
        shrink = xp.fmin(xp.abs(dot(step, change) / dot(step, pushed)), 1)
        miss, direction = change - shrink * pushed, total / dot(total, step)
        mixed = miss - dot(miss, step) / 2 * direction
        second = shrink * fit.second + outer(mixed, direction) + outer(direction, mixed)
        usable = (dot(total, step) > 0) & xp.all(xp.isfinite(second))
        second = xp.where(usable, second, shrink * fit.second)
        return fit._replace(
            jacobian=jacobian, measured=jacobian, measured_at=x, steps=steps, second=second
        )

    def lacks_centre(self, state: EngineState) -> Array:
        wanted = self.has_derivatives(state) & ~state.measures(Depth.NOTHING)
        return (state.local.count == 0) | (wanted & xp.any(state.local.measured_at != state.x))

    def is_stale(self, state: EngineState, context: Context) -> Array:
        moved = length_of(state.x - state.local.measured_at, state.size(context))
        return ~(moved <= _CURRENT * context.tol) | xp.isnan(state.local.measured_at[0])

    def exact_gradient(self, state: EngineState) -> Array:
        return self._gradient(state.local.measured, state.local.residuals)

    def slope_of(self, row: Array, direction: Array) -> Array:
        n = len(direction)
        gradient = self._gradient(self.outputs.derivative(row, n), self.outputs.residuals(row, n))
        return dot(gradient, direction)

    def prices(self, state: EngineState) -> tuple[Any, Any]:
        price = self.outputs.price if self.outputs.jac else len(state.x)
        return price, price

    def rounding(self, state: EngineState, context: Context) -> Array:
        slip = self._slip(state)
        spread = 2 * xp.sqrt(state.value / xp.maximum(state.local.count, 1)) * slip
        return super().rounding(state, context) + spread

    def _slip(self, state: EngineState) -> Array:
        """The length of the residuals' rounding errors, judged by the terms that they sum."""
        terms = dot(row_norms(state.local.measured)[:, 0], xp.abs(state.x))
        return xp.epsilon(terms) / 2 * (terms + xp.sqrt(state.value))

    def residual_noise(self, state: EngineState) -> Array:
        """The length of the residuals' errors."""
        count, root = state.local.count, xp.sqrt(state.value)
        scatter = state.noise / (root + xp.sqrt(state.value + count * state.noise))
        return xp.fmax(self._slip(state), xp.sqrt(count) * scatter)

    def _is_central(self, state: EngineState) -> Array:
        doubt = state.measures(Depth.HESSIAN) & ((state.hessians > 1) | (state.failures > 0))
        return state.measures(Depth.CENTRAL, Depth.SIZES) | doubt

    def turns(self, state: EngineState) -> Array:
        exact = self.has_derivatives(state) & ~state.measures(Depth.SIZES)
        turns = xp.where(self._is_central(state), 2, 1)
        return xp.where(exact | state.measures(Depth.NOTHING), 0, turns)

    def stencil(self, state: EngineState, context: Context) -> Stencil:
        """Along the axes. Each step balances the noise against the next term of the series."""
        size, eps = state.size(context), xp.epsilon(state.x)
        noise = self.residual_noise(state) / (row_norms(state.local.measured)[:, 0] * size)
        noise = xp.maximum(xp.fmin(noise, 1), eps * xp.maximum(xp.abs(state.x) / size, 1))
        widths = xp.where(self._is_central(state), noise ** (1 / 3), 2 * xp.sqrt(noise))
        return fitted(size, xp.minimum(widths, WIDEST), state.x, context)

    def record(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Fit:
        fit, x, second_turn = state.local, state.x, state.turn == 1
        multiples = xp.where(second_turn, made.behind, made.ahead)
        steps = xp.rounded(x + multiples * made.rows) - x
        usable = xp.isfinite(rows[:, VALUE]) & (rows[:, COUNT] == fit.count)
        quotients = (self.outputs.residuals(rows.T, len(x)).T - fit.residuals[None, :]) / steps[:, None]
        quotients = xp.where(usable[:, None], quotients, xp.nan)
        share = (made.ahead / (made.ahead - made.behind))[:, None]
        both = fit.jacobian + share * (quotients - fit.jacobian)
        both = xp.where(xp.isfinite(both), both, xp.where(usable[:, None], quotients, fit.jacobian))
        differenced = (self.turns(state) > 0) & ~self.has_derivatives(state)
        jacobian = xp.where(second_turn, both, quotients)
        return fit._replace(jacobian=xp.where(differenced, jacobian, fit.jacobian))

    def finish(self, state: EngineState, made: Stencil, evaluated: Array) -> Fit:
        fit, steps = state.local, xp.abs(made.ahead) * made.rows
        known = xp.isfinite(fit.jacobian) & (state.sizes >= 0)[:, None]
        differenced = evaluated & ~self.has_derivatives(state)
        jacobian = xp.where(known, fit.jacobian, 0)
        return masked(differenced, lambda f: self._measured(f, jacobian, steps, state.x)._replace(central=state.turn > 0), fit)

    def errors(self, state: EngineState) -> Array:
        """The length of the error in each row of the Jacobian."""
        fit = state.local
        rounded = xp.epsilon(fit.steps) * row_norms(fit.measured)[:, 0]
        return rounded + xp.where(fit.steps > 0, self.residual_noise(state) / fit.steps, 0)

    def truncation(self, state: EngineState, size: Array) -> Array:
        """The relative error of each row from the length of its difference."""
        share = state.local.steps / size
        return xp.where(state.local.central, share * share, share)

    def hessian(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Hessian:
        fit, basis = state.local, state.curvature.rows
        frame = diagonal_matrix(basis) if basis.ndim == 1 else basis
        along = matmul(frame, fit.jacobian)
        weighted = self.weighted(along, fit.residuals, _LEAST_BEND)
        second = xp.where(fit.uses_second, matmul(matmul(frame, fit.second), frame.T), 0)
        errors = row_norms(frame * self.errors(state)[None, :])[:, 0]
        # An unused variable has no error either, and must keep its row as it is.
        errors = 2 * (_DAMPING * errors) ** 2 + xp.where(errors > 0, 0, 1)
        matrix = 2 * matmul(weighted, weighted.T) + second
        return Hessian(basis, self._gradient(along, fit.residuals), matrix, errors, None, gauss_newton=True)

    def _gradient(self, jacobian: Array, residuals: Array) -> Array:
        linear = self.outputs.loss == "linear"
        return 2 * matvec(jacobian, residuals if linear else self.outputs.rho(residuals)[1] * residuals)

    def weighted(self, jacobian: Array, residuals: Array, least: float = 0.0) -> Array:
        """The Jacobian whose square is half the Gauss-Newton Hessian."""
        if self.outputs.loss == "linear":
            return jacobian
        _, slope, bend = self.outputs.rho(residuals)
        return jacobian * xp.sqrt(xp.maximum(bend, least * slope))[None, :]
