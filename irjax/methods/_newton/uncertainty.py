"""The covariance of a fit, as SciPy's `curve_fit` defines it."""

from typing import NamedTuple

import jax
from jax import Array

from irjax.methods._needs_jax import needs_jax
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import linalg

# Tuned. A singular value counts from this power of its column's relative error, which leaves a
# margin above that error. A variable is undetermined from this share in a direction that does not.
_RESOLVED_POWER, _INVOLVED = 0.8, 0.02


class Uncertainty(NamedTuple):
    """In solver coordinates. The covariance is `inverse` times f over `freedom`."""

    value: Array  # Of the point at which it was found; infinite until then.
    inverse: Array  # NaN for a variable that is held, and infinite for an undetermined one.
    freedom: Array


def unknown(context: Context) -> Uncertainty:
    x = context.x
    inverse = xp.full_like(x, xp.nan, shape=(len(x), len(x)))
    return Uncertainty(xp.full_like(context.tol, xp.inf), inverse, xp.ones_like(context.tol))


def estimate(jacobian: Array, errors: Array, count: Array, context: Context) -> Uncertainty:
    """`jacobian` has a row for each variable, whose relative error is in `errors`."""
    free = (context.x > context.lower) & (context.x < context.upper)
    if context.constraints is not None:
        free &= ~_is_constraint_active(context)
    units = linalg.row_norms(jacobian)[:, 0] * errors**_RESOLVED_POWER
    heard = free & (units > 0) & xp.isfinite(units)
    units = xp.where(heard, units, 1)
    values, vectors = linalg.singular_pairs(xp.where(heard[:, None], jacobian / units[:, None], 0))
    resolved = values > 1
    undetermined = xp.sum(xp.where(resolved[None, :], 0, vectors**2), axis=1) > _INVOLVED**2
    root = xp.where(resolved[None, :], vectors / values[None, :], 0) / units[:, None]
    freedom = count - xp.count(resolved).astype(count.dtype)
    undetermined |= freedom <= 0
    inverse = xp.where(_either(undetermined), xp.inf, linalg.matmul(root, root.T))
    return Uncertainty(context.value, xp.where(_either(~free), xp.nan, inverse), freedom)


def covariance(uncertainty: Uncertainty, value: Array, stretch: Array) -> Array:
    """In the user's units, of which `stretch` is the derivative by the solver's."""
    inverse = uncertainty.inverse
    scaled = inverse * linalg.outer(stretch, stretch) * (value / uncertainty.freedom)
    return xp.where(xp.isfinite(inverse), scaled, inverse)


def _either(marked: Array) -> Array:
    return marked[:, None] | marked[None, :]


@needs_jax
def _is_constraint_active(context: Context) -> Array:
    """An inequality is active if a move of `tol` in some variable would break it."""
    assert context.constraints is not None
    moves = linalg.diagonal_matrix(context.tol * context.size)
    equal, below = jax.vmap(context.constraints)(context.x[None] + xp.concatenate([moves, -moves]))
    return xp.any((below > 0).ravel()) | (equal.size > 0)
