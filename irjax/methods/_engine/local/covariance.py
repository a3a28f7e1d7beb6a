"""The covariance of a fit, as SciPy's `curve_fit` defines it, or Huber (1981) for a robust loss."""

from functools import partial

import jax
from jax import Array

from irjax._outputs import Outputs
from irjax.methods._engine.local.residuals import FromResiduals
from irjax.methods._engine.state import EngineState
from irjax.methods._needs_jax import needs_jax
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import columns, linalg
from irjax_kernels.lanes import once

# A singular value counts from this power of its column's relative error, which leaves a margin
# above that error. A variable is undetermined from this share in a direction that does not count.
_RESOLVED_POWER, _INVOLVED = 0.8, 0.02
# At an isolated minimum this many times its rounding will do, which changes it by under 1%.
_ABOVE_ROUNDING = 10
# A kick has come back if it ends within this share of each size, a tenth of the shortest kick.
_BACK = 1e-4
# The last Jacobian is of the answer if f there is within this share of the answer's.
_SAME_VALUE = 0.01


def covariance(state: EngineState, local: FromResiduals, context: Context, masked: int) -> Array:
    """In solver coordinates: NaN for a variable that is held, infinite if it is undetermined."""
    assert context.best is not None
    (x, value), fit, size = context.best, state.local, state.sized(context).size
    free = (x > context.lower) & (x < context.upper)
    free &= state.value <= (1 + _SAME_VALUE) * value + state.slack
    if context.constraints is not None:
        free &= ~_is_constraint_active(context._at(x, size))
    jacobian = columns.shortened(partial(local.weighted, least=1.0), fit.measured, fit.residuals)
    noise = xp.fmin(local.errors(state) / fit.norms, 1)
    errors = xp.maximum(xp.maximum(noise, local.truncation(state, size)), 100 * xp.epsilon(x))
    errors = errors**_RESOLVED_POWER
    # Truncation is only a guess, and a linear variable has none. It cannot feign a rise in f.
    # Without `jac`, long differences have already matched the sizes of collinear variables.
    reach = local.size_for_kick(state, context._at(x, size)) if local.has_jac else size
    isolated = _is_isolated(state, reach, free & (fit.norms > 0))
    errors = xp.where(isolated, xp.minimum(errors, _ABOVE_ROUNDING * noise), errors)
    robust = local.outputs.loss != "linear"
    units = (linalg.row_norms(jacobian)[:, 0] if robust else fit.norms) * errors
    units = once(units)
    heard = free & (units > 0) & xp.isfinite(units)
    units = xp.where(heard, units, 1)
    values, vectors = linalg.singular_pairs(xp.where(heard[:, None], jacobian / units[:, None], 0))
    resolved = values > 1
    # One reduction is one kernel.
    shares = xp.concatenate([vectors**2, xp.ones_like(values)[None]])
    lost = xp.sum(xp.where(resolved[None, :], 0, shares), axis=1)
    undetermined, count, rank = lost[:-1] > _INVOLVED**2, fit.length - masked, len(x) - lost[-1]
    variance = value / (count - rank)
    if robust:
        variance = _robust_variance(local.outputs, fit.residuals, count, rank)
        undetermined |= variance == xp.inf
    root = xp.where(resolved[None, :], vectors / values[None, :], 0) / units[:, None]
    root = root * xp.sqrt(variance)
    matrix = xp.where(_either(undetermined | (count <= rank)), xp.inf, linalg.matmul(root, root.T))
    return xp.where(_either(~free), xp.nan, matrix)


def _is_isolated(state: EngineState, size: Array, used: Array) -> Array:
    """Whether f rose in a bracket as predicted, or the kicks came back, as in no valley."""
    away = xp.any(used & (xp.abs(state.x - state.home) > _BACK * size))
    back = (state.returns > 0) & (state.returns == state.tests) & ~away
    return xp.where(state.kicks == 0, state.drift < xp.inf, back)


def _robust_variance(outputs: Outputs, residuals: Array, count: Array, rank: Array) -> Array:
    """Huber's mean ψ² over (mean ψ')², with his correction for few residuals.

    It is scaled for a Jacobian weighted by ψ / r, in which an outlier has next to no leverage.
    """

    def sums(residuals: Array) -> Array:
        _, weight, bend = outputs.rho(residuals)
        # Each term is 0 for the zeros that stand for padding and masked residuals.
        terms = [(weight * residuals) ** 2, 1 - weight, 1 - bend, 1 - bend * bend]
        return xp.sum(xp.stack(terms), axis=1)

    totals = columns.summed(sums, residuals)
    weight, bend, squared_bend = 1 - totals[1:] / count
    correction = 1 + rank / count * (squared_bend / bend**2 - 1)
    variance = totals[0] / (count - rank) * weight * (correction / bend) ** 2
    return xp.where(bend > 0, variance, xp.inf)


def _either(marked: Array) -> Array:
    return marked[:, None] | marked[None, :]


@needs_jax
def _is_constraint_active(context: Context) -> Array:
    """An inequality is active if a move of `tol` in some variable would break it."""
    assert context.constraints is not None
    moves = linalg.diagonal_matrix(context.tol * context.size)
    equal, below = jax.vmap(context.constraints)(context.x[None] + xp.concatenate([moves, -moves]))
    return xp.any((below > 0).ravel()) | (equal.size > 0)
