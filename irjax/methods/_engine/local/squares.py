"""The residuals of a fit with limits, which give the value's model Gauss and Newton's term."""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from irjax._outputs import COUNT, VALUE, Outputs
from irjax.methods._engine.local.residuals import LEAST_BEND, FromResiduals
from irjax.methods._engine.state import EngineState
from irjax.methods._engine.stencil import Stencil
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.linalg import dot, matmul, row_norms
from irjax_kernels.programs.quadratics import Quadratics


class Squares(NamedTuple):
    residuals: Array
    length: Array
    jacobian: Array
    first_order: Array  # Gauss and Newton's Hessian at the last survey,
    value: Array  # and the value there.


def empty(x: Array, outputs: Outputs) -> Squares:
    jacobian, zero = xp.zeros_like(x, shape=(len(x), outputs.capacity)), xp.zeros_like(x[0])
    return Squares(jacobian[0], zero, jacobian, xp.zeros_like(x, shape=(len(x), len(x))), zero)


def with_turn(
    fit: Squares, state: EngineState, made: Stencil, rows: Array, outputs: Outputs
) -> Squares:
    x, second = state.x, state.turn == 1
    steps = xp.rounded(x + xp.where(second, made.behind, made.ahead) * made.rows) - x
    usable = (xp.isfinite(rows[:, VALUE]) & (rows[:, COUNT] == fit.length))[:, None]
    found = outputs.residuals(rows.T, len(x)).T
    quotients = xp.where(usable, (found - fit.residuals[None, :]) / steps[:, None], xp.nan)
    last = fit.jacobian
    both = last + (made.ahead / (made.ahead - made.behind))[:, None] * (quotients - last)
    both = xp.where(xp.isfinite(both), both, xp.where(usable, quotients, last))
    return fit._replace(jacobian=xp.where(state.turn == 0, quotients, xp.where(second, both, last)))


def into_model(
    fit: Squares, model: Quadratics, slopes: Array, state: EngineState, outputs: Outputs
) -> tuple[Quadratics, Array, Squares]:
    """The rest of the value's Hessian shrinks with the residuals, which updates are slow to see."""
    local = FromResiduals(outputs)
    jacobian = xp.where(xp.isfinite(fit.jacobian) & (state.sizes >= 0)[:, None], fit.jacobian, 0)
    weighted = local.weighted(jacobian, fit.residuals, LEAST_BEND)
    first_order, value = 2 * matmul(weighted, weighted.T), model.values[0]
    shrink = xp.fmin(xp.sqrt(value / fit.value), 1)
    hessian = first_order + shrink * (model.hessians[0] - fit.first_order)
    return (
        model._replace(hessians=xp.replace_row(model.hessians, 0, hessian)),
        xp.replace_row(slopes, 0, local.gradient_of(jacobian, fit.residuals)),
        fit._replace(jacobian=jacobian, first_order=first_order, value=value),
    )


def as_plain_fit(
    state: EngineState, outputs: Outputs, context: Context
) -> tuple[EngineState, FromResiduals]:
    """The state and the local model that the fit would have without its limits."""
    fit, local = state.local.squares, FromResiduals(replace(outputs, limits=None))
    norms = row_norms(fit.jacobian)[:, 0]
    plain = local.init(context)._replace(
        residuals=fit.residuals,
        length=fit.length,
        measured=fit.jacobian,
        norms=norms,
        steps=xp.where(state.local.steps < xp.inf, state.local.steps, 0),
        terms=dot(norms, xp.abs(state.x)),
    )
    return state._replace(local=plain), local
