"""The covariance of a fit, as SciPy's `curve_fit` defines it."""

import jax
from jax import Array

from irjax.methods._engine.local.residuals import FromResiduals
from irjax.methods._engine.state import EngineState
from irjax.methods._needs_jax import needs_jax
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import columns, linalg

# A singular value counts from this power of its column's relative error, which leaves a margin
# above that error. A variable is undetermined from this share in a direction that does not count.
_RESOLVED_POWER, _INVOLVED = 0.8, 0.02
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
    jacobian = columns.shortened(local.weighted, fit.measured, fit.residuals)
    noise = xp.fmin(local.errors(state) / fit.norms, 1)
    errors = xp.maximum(xp.maximum(noise, local.truncation(state, size)), 100 * xp.epsilon(x))
    units = linalg.row_norms(jacobian)[:, 0] * errors**_RESOLVED_POWER
    heard = free & (units > 0) & xp.isfinite(units)
    units = xp.where(heard, units, 1)
    values, vectors = linalg.singular_pairs(xp.where(heard[:, None], jacobian / units[:, None], 0))
    resolved = values > 1
    undetermined = xp.sum(xp.where(resolved[None, :], 0, vectors**2), axis=1) > _INVOLVED**2
    freedom = fit.length - (xp.count(resolved) + masked).astype(x.dtype)
    root = xp.where(resolved[None, :], vectors / values[None, :], 0) / units[:, None]
    root = root * xp.sqrt(value / freedom)
    matrix = xp.where(_either(undetermined | (freedom <= 0)), xp.inf, linalg.matmul(root, root.T))
    return xp.where(_either(~free), xp.nan, matrix)


def _either(marked: Array) -> Array:
    return marked[:, None] | marked[None, :]


@needs_jax
def _is_constraint_active(context: Context) -> Array:
    """An inequality is active if a move of `tol` in some variable would break it."""
    assert context.constraints is not None
    moves = linalg.diagonal_matrix(context.tol * context.size)
    equal, below = jax.vmap(context.constraints)(context.x[None] + xp.concatenate([moves, -moves]))
    return xp.any((below > 0).ravel()) | (equal.size > 0)
