"""The regularised model: a quadratic with this level's gradient and a cheap level's curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax import Array

from irjax.methods._confirmation.bracket import Bracket
from irjax.methods._confirmation.state import Jump, Report
from irjax.methods._protocol import Context, check_size
from irjax.methods._smooth.cycle import WIDEST_ROW, SmoothMethod
from irjax.methods._smooth.general_step import absorb_remainder, general_trial, learn_remainder
from irjax.methods._smooth.hessian_source import (
    MAX_OWN_LEVEL,
    HessianSource,
    is_borrowed_from_afar,
    is_hessian_owed,
    is_trusted,
    no_source,
    plan_hessian,
)
from irjax.methods._smooth.line_search import Trial
from irjax.methods._smooth.newton_step import newton_trial
from irjax.methods._smooth.state import SmoothState, StencilPlan
from irjax.methods._smooth.stencil import CENTER, Reach
from irjax.methods._smooth.weak_direction import (
    RESOLVED,
    Evidence,
    aim_bracket,
    is_fresh,
    no_evidence,
    tested,
)
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.lanes import choose, masked, when
from irjax_kernels.linalg import dot, matmul, matvec, outer
from irjax_kernels.secant import update_curvature
from irjax_kernels.stencil import room_along

MAX_VARIABLES = 1000
# A whole Hessian takes n (n + 3) / 2 evaluations. Beyond this n none is measured.
_MAX_PAIRED = 200
# Tuned. Curvature is slight if it changes f by less than this share of the last decrease.
_SLIGHT = 0.01
# Tuned. A variable is clear of its bounds if they are this many rows away.
_CLEAR_OF_BOUND = 3
# Tuned. The floor under the eigenvalues of a Hessian scaled to a unit diagonal is its noise, but no
# less than this many roundings, and no more than the second.
_LEAST_FLOOR, _MOST_FLOOR = 1e3, 0.1


class Curvature(NamedTuple):
    hessian: Array
    rows: Array  # Of the current stencil: conjugate directions of `hessian`.
    dual: Array  # The inverse of `rows`.
    source: HessianSource
    evidence: Evidence
    remainder: Array | None  # The signed curvature of a general subproblem.


@dataclass(frozen=True)
class Model(SmoothMethod):
    """Minimises a regularised quadratic model built from values. The default method.

    The gradient comes from differences on the current level. The Hessian comes from differences on
    a cheaper level where there is one, and is corrected by BFGS. Takes up to 1,000 variables.

    Args:
        surrogate: Your own model, `surrogate(center, x) -> scalar`: a cheap, twice differentiable
            JAX function that resembles the objective near `center`. It is corrected to match the
            measured value and gradient at `center`, so a poor one costs evaluations, not accuracy.
    """

    surrogate: Callable[[Any, Any], Any] | None = None
    takes_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.surrogate is not None and not callable(self.surrogate):
            raise TypeError(f"`surrogate` must be a function (center, x), got {self.surrogate!r}.")

    def width(self, n: int) -> int:
        check_size("model", n, MAX_VARIABLES, "factorises an n x n matrix at each step")
        return n

    def _pairs(self, n: int) -> bool:
        return n <= _MAX_PAIRED

    def _initial_curvature(self, diagonal: Array, context: Context) -> Curvature:
        identity, hessian = linalg.identity(diagonal), linalg.diagonal_matrix(diagonal)
        general = self.surrogate is not None or context.constraints is not None
        remainder = 0 * identity if general else None
        return Curvature(
            hessian,
            rows=identity,
            dual=identity,
            source=no_source(context),
            evidence=no_evidence(diagonal),
            remainder=remainder,
        )

    def _diagonal(self, curvature: Curvature) -> Array:
        return linalg.diagonal(curvature.hessian)

    def _trusts_curvature(self, state: SmoothState, context: Context) -> Array:
        return is_trusted(state.curvature.source, state)

    def _owes_curvature(self, state: SmoothState, context: Context) -> Array:
        return is_hessian_owed(state.curvature.source, state, context)

    def _report(self, state: SmoothState, context: Context) -> Report:
        hessian, rows, _, source, evidence, _ = state.curvature
        report, own_level = super()._report(state, context), source.level == context.level
        if context.constraints is not None or not self._pairs(len(context.x)):
            return report

        def aim(_: Bracket) -> Bracket:
            return aim_bracket(hessian, evidence, rows, own_level, state, context, report.noise)

        bracket = when(context.active, aim, report.bracket)
        small = len(context.x) <= MAX_OWN_LEVEL
        improvable = ~(own_level & is_fresh(evidence, state, context)) & small
        improvable |= is_borrowed_from_afar(source, state, context)
        return report._replace(bracket=bracket, improvable=improvable)

    def _displace(self, state: SmoothState, context: Context, jump: Jump) -> SmoothState:
        evidence = state.curvature.evidence
        left = state.curvature._replace(evidence=evidence._replace(downward=0 * evidence.downward))
        return super()._displace(state._replace(curvature=left), context, jump)

    def _revise(
        self, plan: StencilPlan, state: SmoothState, context: Context
    ) -> tuple[StencilPlan, Curvature]:
        if not self._pairs(len(context.x)):
            return plan, state.curvature
        source, plan = plan_hessian(state.curvature.source, plan, state, context)
        return plan, state.curvature._replace(source=source)

    def _frame(
        self, state: SmoothState, context: Context, rise: Array
    ) -> tuple[Curvature, Reach, Array]:
        """Rows along which the model rises equally, so that errors matter equally in all."""
        above, below = context.upper - context.x, context.x - context.lower
        hessian, size = state.curvature.hessian, state.size(context)
        room = xp.minimum(above, below)
        # Curvature too slight to matter within the radius must not make a row long.
        slight = _SLIGHT * state.progress.last_decrease / (state.progress.trust_radius * size) ** 2
        metric = (hessian + linalg.diagonal_matrix(slight)) / rise
        # A variable close to a bound gets a row of its own, which can point away from it.
        coupled = room > _CLEAR_OF_BOUND * xp.minimum(
            1 / xp.sqrt(xp.abs(linalg.diagonal(metric))), WIDEST_ROW * size
        )
        longest = xp.minimum(
            WIDEST_ROW * size, xp.where(coupled, room / 2, xp.maximum(above, below))
        )
        # Adding this to the metric keeps every row, and every sum of two, inside the bounds.
        walls = 1 / xp.where(longest > 0, longest, 1) ** 2
        metric = linalg.restrict(metric, coupled) + linalg.diagonal_matrix(walls)
        dual = linalg.cholesky(metric)

        # Rounding can make the Hessian indefinite; its diagonal is then the safe part.
        def diagonals() -> tuple[Array, Array]:
            parts = xp.abs(linalg.diagonal(hessian)), xp.sqrt(xp.abs(linalg.diagonal(metric)))
            return linalg.diagonal_matrix(parts[0]), linalg.diagonal_matrix(parts[1])

        hessian, dual = choose(xp.all(xp.isfinite(dual)), lambda: (hessian, dual), diagonals)
        rows = linalg.solve_lower(dual, linalg.identity(dual))
        lengths = xp.max(xp.abs(rows) / size[None, :], axis=1)
        reach = Reach(room_along(rows, below, above), room_along(-rows, below, above), lengths)
        return state.curvature._replace(hessian=hessian, rows=rows, dual=dual), reach, lengths

    def _displacements(self, state: SmoothState, rows: Array) -> Array:
        stencil = state.stencil
        own = stencil.multiples[:, None] * state.curvature.rows
        if stencil.cross is None:
            return own
        paired = masked(stencil.round > 1, lambda own: own + own[stencil.partners()], own)
        return xp.where(stencil.round == CENTER, 0, paired)

    def _gradient(self, state: SmoothState, context: Context) -> Array:
        stencil, (hessian, rows, dual, *_) = state.stencil, state.curvature
        bends = linalg.quadratic_forms(rows, hessian)
        one_sided = stencil.first_rises / stencil.first
        one_sided -= xp.where(state.has_curvature & (one_sided != 0), bends * stencil.first / 2, 0)
        # The points were rounded, so they are not quite where the rows say.
        steps = stencil.first[:, None] * rows
        slips = xp.rounded(context.x[None, :] + steps) - context.x[None, :] - steps
        rough = matvec(dual, xp.where(xp.isfinite(one_sided), one_sided, 0))
        one_sided -= matvec(slips, rough) / stencil.first
        along = xp.where(xp.isfinite(stencil.slopes), stencil.slopes, one_sided)
        return matvec(dual, xp.where(xp.isfinite(along), along, 0))

    def _absorb(self, state: SmoothState, context: Context) -> Curvature:
        stencil, (hessian, rows, dual, _, evidence, remainder) = state.stencil, state.curvature
        before, seen = matmul(matmul(rows, hessian), rows.T), stencil.curvature_matrix()
        old = xp.sqrt(xp.abs(linalg.diagonal(before)))
        new = xp.sqrt(stencil.bounded_curvatures(old * old))

        def measure(known: tuple[Array, Evidence]) -> tuple[Array, Evidence]:
            measured, eps = seen / outer(new, new), xp.epsilon(new)
            error = stencil.noise / xp.mean(new) ** 2
            floor = xp.clip(error, _LEAST_FLOOR * eps, _MOST_FLOOR)
            paired = stencil.paired & (context.lower < context.upper)
            pairs = outer(paired, paired)
            values, vectors = linalg.eigenpairs(
                xp.where(xp.isfinite(measured) & pairs, measured, known[0])
            )
            positive = matmul(vectors * xp.maximum(xp.abs(values), floor)[None, :], vectors.T)
            least = vectors[:, 0] / new
            error = RESOLVED * xp.maximum(floor, stencil.noise * dot(least, least))
            resolved = xp.all(xp.isfinite(measured) | ~pairs) & (values[0] > error)
            resolved &= xp.all((new * new > 10 * RESOLVED * stencil.noise) | ~paired)
            downward = xp.where(values[0] < -error, matvec(rows.T, least), 0)
            return positive, Evidence(paired & resolved, downward, borne_out=xp.true)

        correlation = before / outer(old, old)
        if stencil.cross is not None:
            whole = context.active & stencil.finished & (stencil.last_round > min(len(old) - 1, 1))
            correlation, evidence = when(whole, measure, (correlation, evidence))
        scaled = dual * new[None, :]
        after = matmul(matmul(scaled, correlation), scaled.T)
        hessian = xp.where(xp.all(xp.isfinite(after)), (after + after.T) / 2, hessian)
        if remainder is not None:
            remainder = absorb_remainder(remainder, seen, rows, dual, self.surrogate, context)
        return state.curvature._replace(hessian=hessian, evidence=evidence, remainder=remainder)

    def _learn(self, state: SmoothState, context: Context, gradient: Array) -> Curvature:
        hessian, _, _, source, evidence, remainder = state.curvature
        step, change = context.x - state.gradient_x, gradient - state.gradient
        size = state.size(context)

        if remainder is not None:
            remainder = learn_remainder(remainder, step, change, size, self.surrogate, context)
        return state.curvature._replace(
            hessian=update_curvature(hessian, step, change),
            source=source._replace(gradients=source.gradients + 1),
            evidence=tested(evidence, state.search),
            remainder=remainder,
        )

    def _steps_straight(self, state: SmoothState) -> bool:
        return state.curvature.remainder is None

    def _minimise(self, state: SmoothState, context: Context) -> Trial:
        hessian, *_, remainder = state.curvature
        size, radius = state.size(context), state.search.radius
        if remainder is not None:
            return general_trial(remainder, state.gradient, radius, size, self.surrogate, context)
        return newton_trial(state.gradient, hessian, size, radius, context)
