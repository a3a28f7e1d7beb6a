"""The local model from residuals: Gauss and Newton's, with the term that they leave out.

The Jacobian is carried from step to step by Broyden's update, and from level to level, for as long
as that pays. The other term, the residuals times their second derivatives, is learnt from
successive Jacobians and used while it predicts better, after Dennis, Gay and Welsch (1981).
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax import Array

from irjax._outputs import COUNT, DERIVED, VALUE
from irjax.methods._engine.curvature.frame import Hessian
from irjax.methods._engine.local import fit_lengths
from irjax.methods._engine.local.derivative_check import Check, no_check
from irjax.methods._engine.local.rows import FromRows
from irjax.methods._engine.state import Depth, EngineState, Phase, length_of
from irjax.methods._engine.stencil import Stencil, fitted
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import columns
from irjax_kernels.lanes import choose, masked, once, possibly
from irjax_kernels.linalg import diagonal_matrix, dot, dots, matmul, matvec, outer

# An outlier keeps this share of the curvature that reweighting would give it.
LEAST_BEND = 0.1
# A Jacobian serves a verdict within this many times `tol`.
_CURRENT = 30
# Its relative error is taken to be the first multiple of its age, but at most the second.
_AGEING, _CARRIED = 1, 0.1
# The errors of a Jacobian are taken this many times over.
_DAMPING = 3
# A trial that multiplies f by more than this is too far up a wall to show how the valley bends.
_TOO_HIGH = 1e4
# A cheap level's Jacobian is worth this many full evaluations.
_WORTH = 0.2


class Fit(NamedTuple):
    """Jacobians have a row for each variable."""

    residuals: Array
    length: Array  # Of the residuals, which is 0 while those of x are not known.
    jacobian: Array
    bent: Array  # Whether it was updated by the trial that has just failed.
    measured: Array  # The last that was not an update,
    norms: Array  # the lengths of its rows,
    measured_at: Array  # and where;
    age: Array  # the length of the path since, which is infinite on another level;
    steps: Array  # and those of its differences, which are 0 if it is exact.
    central: Array
    straight: Array  # The length over which each variable last showed no bend, or 0.
    terms: Array  # The size of the terms that a residual sums, which sets its rounding.
    second: Array
    uses_second: Array
    check: Check | None


@dataclass(frozen=True)
class FromResiduals(FromRows):
    bends_steps: ClassVar[bool] = True
    always_curved: ClassVar[bool] = True
    most_curvature: ClassVar[float] = 10
    extrapolates: ClassVar[bool] = False

    # What it keeps of points.

    def init(self, context: Context) -> Fit:
        x, n, zero = context.x, len(context.x), xp.zeros_like(context.tol)
        jacobian = xp.zeros_like(x, shape=(n, self.outputs.capacity))
        return Fit(
            residuals=jacobian[0],
            length=zero,
            jacobian=jacobian,
            bent=xp.false,
            measured=jacobian,
            norms=0 * x,
            measured_at=x,
            age=zero + xp.inf,
            steps=0 * x,
            central=xp.false,
            straight=0 * x,
            terms=zero,
            second=xp.zeros_like(x, shape=(n, n)),
            uses_second=xp.false,
            check=no_check(context) if self.has_jac else None,
        )

    def enter(self, state: EngineState, context: Context) -> EngineState:
        fit, (row, known) = state.local, self.row_at_entry(context)
        # The last level's Jacobian is of use if it is of the same residuals.
        carried = known & (row[COUNT] == fit.length) & state.measures(Depth.FORWARD)
        fit = fit._replace(
            residuals=_apart(self.outputs.at_entry.residuals(row, len(state.x))),
            length=xp.where(known, row[COUNT], 0),
            age=fit.age + xp.inf,
            check=fit.check and fit.check._replace(done=xp.false),
        )
        if self.outputs.at_entry.jac:
            fit = self._with_derivative(fit, row, known, state.x, context)
        return state._replace(local=fit, depth=xp.where(carried, Depth.NOTHING, state.depth))

    def take_point(
        self, state: EngineState, row: Array, step: Array, arrives: Array, context: Context
    ) -> Fit:
        """Broyden's update. After a first failure it shows how the valley bends."""
        fit, residuals = state.local, _apart(self.outputs.residuals(row, len(step)))
        linear, weights = fit.residuals + matmul(step, fit.jacobian), step / context.size**2
        squared, curved = dots([weights, matvec(fit.second, step)], step)
        usable = (row[VALUE] < xp.inf) & (row[COUNT] == fit.length) & (squared > 0)
        searching, first = state.at(Phase.SEARCH), (fit.age == 0) & (state.tries == 0)
        bent = searching & first & usable & ~arrives & (row[VALUE] < _TOO_HIGH * state.value)

        def updated() -> Array:
            def update(old: Array, found: Array, expected: Array) -> Array:
                return old + outer(weights / squared, found - expected)

            return columns.mapped(update, fit.jacobian, residuals, linear, spare=_spare(fit))

        def totals(expected: Array, found: Array) -> Any:
            return self.outputs.total(xp.stack([expected, found - expected]))

        # Later failures are met with shorter steps, by the Jacobian as it was measured.
        kept = xp.where((fit.age == 0) & ~arrives, fit.measured, fit.jacobian)
        predicted, quartic = columns.summed(totals, linear, residuals)
        # A valley's bend adds a term of the fourth order, which is no evidence for the second.
        shortfall = row[VALUE] - predicted - quartic
        better = xp.abs(shortfall - curved / 2) < xp.abs(shortfall) / 2
        # The term that was learnt before a jump could feign a minimum after it.
        in_use = fit.uses_second & ~state.at(Phase.LEAP, Phase.KICK)
        fit = fit._replace(
            residuals=xp.where(arrives, residuals, fit.residuals),
            length=xp.where(arrives, row[COUNT], fit.length),
            jacobian=choose((arrives & usable) | bent, updated, lambda: kept),
            bent=bent,
            age=fit.age + xp.where(arrives, length_of(step, context.size), 0),
            uses_second=xp.where(searching & first & usable, better, in_use),
        )
        return self._with_derivative(fit, row, arrives, state.x + step, context)

    def _with_derivative(
        self, fit: Fit, row: Array, known: Array, x: Array, context: Context
    ) -> Fit:
        if fit.check is None:
            return fit
        exact, given = self.outputs.derivative(row, len(x)), known & (row[DERIVED] == 1)
        if not possibly(given):
            return fit
        stretch = context._stretch(x[None]).T
        faults = columns.summed(lambda part: xp.count(~xp.isfinite(part * stretch)), exact)
        failed = fit.check.failed | (given & (faults > 0))

        def measure(fit: Fit) -> Fit:
            jacobian = columns.mapped(lambda part: part * stretch, exact, spare=_spare(fit))
            return self._measured(fit, jacobian, 0 * x, x)

        return masked(
            given & ~failed, measure, fit._replace(check=fit.check._replace(failed=failed))
        )

    def _measured(self, fit: Fit, jacobian: Array, steps: Array, x: Array) -> Fit:
        """With a new Jacobian, and what its change shows of the second-order term."""
        step = xp.where(fit.age < xp.inf, x - fit.measured_at, 0)

        def sums(new: Array, old: Array, residuals: Array) -> tuple[Array, Array, Array]:
            weighted = self.weighted(new, residuals, LEAST_BEND)
            first_order = 2 * matvec(weighted, matvec(weighted.T, step))
            return self.gradient_of(new - old, residuals), first_order, xp.sum(new * new, axis=1)

        change, first_order, squares = columns.summed(sums, jacobian, fit.measured, fit.residuals)
        total, pushed = change + first_order, matvec(fit.second, step)
        seen, expected, bend = dots([change, pushed, total], step)
        # The term shrinks with the residuals, which a secant update would be slow to follow.
        shrink = xp.fmin(xp.abs(seen / expected), 1)
        direction = total / bend
        mixed = change - shrink * pushed - (seen - shrink * expected) / 2 * direction
        update = outer(mixed, direction) + outer(direction, mixed)
        norms = xp.sqrt(squares)
        return fit._replace(
            jacobian=jacobian,
            measured=jacobian,
            norms=norms,
            measured_at=x,
            age=xp.zeros_like(fit.age),
            steps=steps,
            terms=dot(norms, xp.abs(x)),
            second=shrink * fit.second + xp.where((bend > 0) & xp.isfinite(update), update, 0),
        )

    def lacks_centre(self, state: EngineState) -> Array:
        wanted = self.has_derivatives(state) & ~state.measures(Depth.NOTHING)
        lacking: Array = (state.local.length == 0) | (wanted & (state.local.age > 0))
        return lacking

    def is_stale(self, state: EngineState, context: Context) -> Array:
        stale: Array = state.local.age > _CURRENT * context.tol
        return stale

    def is_good_for_more(self, state: EngineState) -> Array:
        """An error in the Jacobian, times the residuals, is one in the gradient."""
        error = xp.minimum(_AGEING * state.local.age, _CARRIED)
        return state.decrease > error * error * state.value

    def is_bent(self, state: EngineState) -> Array:
        bent: Array = state.local.bent
        return bent

    def is_linear(self, state: EngineState) -> Array:
        return xp.all(state.local.straight > 0)

    def without_unused(self, state: EngineState, direction: Array) -> Array:
        return xp.where(state.local.norms > 0, direction, 0)

    def sizes(self, state: EngineState, context: Context) -> Array:
        return fit_lengths.sizes(state, context.size, self._magnitude(state))

    def size_for_kick(self, state: EngineState, context: Context) -> Array:
        return fit_lengths.kicks(state, context.size)

    # Derivatives.

    def exact_gradient(self, state: EngineState) -> Array:
        return self.gradient_of(state.local.measured, state.local.residuals)

    def slope_of(self, state: EngineState, row: Array, context: Context) -> Array:
        direction, n = state.line.direction, len(state.x)
        given = self.outputs.derivative(row, n), self.outputs.residuals(row, n)
        stretch = context._stretch((state.x + state.multiple * direction)[None])[0]
        return dot(columns.summed(self.gradient_of, *given), stretch * direction)

    # Prices and noise.

    def prices(self, state: EngineState) -> tuple[Any, Any]:
        price = self.outputs.price if self.has_jac else len(state.x)
        return price, price

    def worth_of_hessian(self, state: EngineState) -> Any:
        return _WORTH

    def rounding(self, state: EngineState) -> Array:
        slip, typical = self._slip(state), xp.sqrt(state.value / xp.maximum(state.local.length, 1))
        return super().rounding(state) + slip * (2 * typical + slip)

    def _slip(self, state: EngineState) -> Array:
        """The length of the residuals' rounding errors."""
        return xp.epsilon(state.value) / 2 * self._magnitude(state)

    def _magnitude(self, state: EngineState) -> Array:
        magnitude: Array = state.local.terms + xp.sqrt(state.value)
        return magnitude

    def _residual_noise(self, state: EngineState) -> Array:
        """The length of the residuals' errors."""
        count, root = state.local.length, xp.sqrt(state.value)
        spread = root + xp.sqrt(state.value + count * state.noise)
        return once(xp.fmax(self._slip(state), xp.sqrt(count) * state.noise / spread))

    def errors(self, state: EngineState) -> Array:
        """The length of the error in each row of the Jacobian."""
        fit = state.local
        rounded = xp.epsilon(fit.steps) * fit.norms
        return rounded + xp.where(fit.steps > 0, self._residual_noise(state) / fit.steps, 0)

    def truncation(self, state: EngineState, size: Array) -> Array:
        """The relative error of each row from the length of its difference."""
        order = 1 + state.local.central.astype(size.dtype)
        # A step that was lengthened for being straight counts as a usual one.
        fit = state.local
        usual = xp.sqrt(self._residual_noise(state) / (fit.norms * size))
        return xp.where(fit.straight > 0, usual, fit.steps / size) ** order

    # Surveys.

    def _is_central(self, state: EngineState) -> Array:
        doubt = state.measures(Depth.HESSIAN) & ((state.hessians > 1) | (state.failures > 0))
        return state.measures(Depth.CENTRAL, Depth.SIZES) | doubt

    def turns(self, state: EngineState) -> Array:
        exact = self.has_derivatives(state) & ~state.measures(Depth.SIZES)
        turns = xp.where(self._is_central(state), 2, 1)
        return xp.where(exact | state.measures(Depth.NOTHING), 0, turns)

    def surveys_frame(self, state: EngineState) -> bool:
        return False

    def stencil(self, state: EngineState, context: Context) -> Stencil:
        """Along the axes."""
        size, error, central = context.size, self._residual_noise(state), self._is_central(state)
        widths = fit_lengths.differences(state, size, error, self._magnitude(state), central)
        return fitted(size, widths, state.x, context)

    def record(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Fit:
        fit: Fit = state.local
        x, second_turn = state.x, state.turn == 1
        steps = xp.rounded(x + xp.where(second_turn, made.behind, made.ahead) * made.rows) - x
        usable = (xp.isfinite(rows[:, VALUE]) & (rows[:, COUNT] == fit.length))[:, None]
        share = (made.ahead / (made.ahead - made.behind))[:, None]
        differenced = (self.turns(state) > 0) & ~self.has_derivatives(state)
        if not possibly(differenced):
            return fit

        def with_turn(found: Array, centre: Array, last: Array) -> Array:
            quotients = xp.where(usable, (found - centre[None, :]) / steps[:, None], xp.nan)
            both = last + share * (quotients - last)
            both = xp.where(xp.isfinite(both), both, xp.where(usable, quotients, last))
            return xp.where(differenced, xp.where(second_turn, both, quotients), last)

        def bends(found: Array, centre: Array, last: Array) -> Array:
            return xp.sum((found - centre[None, :] - last * steps[:, None]) ** 2, axis=1)

        def with_straight(fit: Fit) -> Fit:
            bend, error = columns.summed(bends, *given), self._residual_noise(state)
            straight = fit_lengths.straight(xp.abs(steps), fit.norms, bend, error)
            return fit._replace(straight=xp.where(usable[:, 0], straight, 0))

        given = self.outputs.residuals(rows.T, len(x)).T, fit.residuals, fit.jacobian
        # At the start, a variable is often on a point of symmetry, where it shows no bend.
        fit = masked(differenced & second_turn & ~state.measures(Depth.SIZES), with_straight, fit)
        return fit._replace(jacobian=columns.mapped(with_turn, *given, spare=_spare(fit)))

    def finish(self, state: EngineState, made: Stencil, evaluated: Array, context: Context) -> Fit:
        def measure(fit: Fit) -> Fit:
            def known(jacobian: Array) -> Array:
                return xp.where(xp.isfinite(jacobian) & (state.sizes >= 0)[:, None], jacobian, 0)

            jacobian = columns.mapped(known, fit.jacobian, spare=_spare(fit))
            steps = xp.abs(made.ahead) * made.rows
            return self._measured(fit, jacobian, steps, state.x)._replace(central=state.turn > 0)

        return masked(evaluated & ~self.has_derivatives(state), measure, state.local)

    def hessian(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Hessian:
        fit, basis = state.local, state.curvature.rows
        frame = diagonal_matrix(basis) if basis.ndim == 1 else basis

        def sums(jacobian: Array, residuals: Array) -> tuple[Array, Array]:
            along = matmul(frame, jacobian)
            weighted = self.weighted(along, residuals, LEAST_BEND)
            return self.gradient_of(along, residuals), 2 * matmul(weighted, weighted.T)

        slopes, first_order = columns.summed(sums, fit.jacobian, fit.residuals)
        row_errors = self.errors(state)
        # What was learnt of a variable must not hide that it has since lost its effect.
        heard = xp.where((fit.norms > row_errors)[:, None], frame.T, 0)
        second = xp.where(fit.uses_second, matmul(heard.T, matmul(fit.second, heard)), 0)
        errors = xp.sum((frame * row_errors[None, :]) ** 2, axis=1)
        # An unused variable has no error either, and must keep its row as it is.
        errors = xp.where(errors > 0, 2 * _DAMPING**2 * errors, 1)
        return Hessian(basis, slopes, first_order + second, errors, None)

    def gradient_of(self, jacobian: Array, residuals: Array) -> Array:
        if self.outputs.loss != "linear":
            residuals = self.outputs.rho(residuals)[1] * residuals
        return 2 * matvec(jacobian, residuals)

    def weighted(self, jacobian: Array, residuals: Array, least: float = 0.0) -> Array:
        """The Jacobian whose square is half the Gauss-Newton Hessian."""
        if self.outputs.loss == "linear":
            return jacobian
        _, slope, bend = self.outputs.rho(residuals)
        return jacobian * xp.sqrt(xp.maximum(bend, least * slope))[None, :]


def _apart(residuals: Array) -> Array:
    """On the host, a view of very many would keep their whole row alive."""
    return columns.mapped(lambda part: part, residuals)


def _spare(fit: Fit) -> Array | None:
    """The Jacobian that is being replaced, unless it is also the last that was measured."""
    return None if fit.jacobian is fit.measured else fit.jacobian
