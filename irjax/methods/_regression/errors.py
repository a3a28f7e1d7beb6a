"""The error of the model's minimum, and whether it is small enough for a success."""

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._regression.model import Model
from irjax.methods._regression.state import RegressionState
from irjax.methods._regression.step import Quadratic, held_at, transformed
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.linalg import matmul, matvec

# A curvature, a slope or a move is beyond doubt from this many standard errors.
_CLEAR = 2
# Towards success a curvature counts only from this many, since the fit is asked after every poll.
_CERTAIN = 5
# A move below this share of the error wanted does not matter.
_TRIFLING = 0.1


def with_errors(
    state: RegressionState,
    model: Model,
    local: Quadratic,
    inverse: Array,
    x: Array,
    context: Context,
) -> RegressionState:
    """The error of the new point `x`, and for how long that has been within the one wanted."""
    assert context._noisy is not None
    held, wanted = held_at(x, context), context._noisy.x_error
    wanted = context.tol * context.size if wanted is None else wanted
    covariance, certainty = _covariance(model, local, state.rows, held)
    deviations = xp.sqrt(linalg.diagonal(covariance))
    errors = xp.where(held, _error_on_a_bound(local, state.rows, inverse, x, context), deviations)
    errors = xp.where((context.lower < context.upper) & (wanted < xp.inf), errors / wanted, 0)
    shortfall = xp.max(xp.where(xp.isnan(errors), xp.inf, errors))
    # A cheaper level is held to the error that as many of its evaluations would give.
    most = 1 / xp.sqrt(xp.look_up(context.prices, state.level))
    # On a kink the model can be sure of a point, and yet creep on.
    since = xp.where(state.passes > 0, state.since, context.x)
    stayed = xp.all(xp.abs(x - since) <= _CLEAR * xp.fmax(deviations, _TRIFLING * wanted))
    holds = (shortfall <= most) & (certainty * most >= _CERTAIN) & stayed
    passes = xp.where(holds, state.passes + 1, 0)
    return state._replace(covariance=covariance, shortfall=shortfall, passes=passes, since=since)


def _error_on_a_bound(
    local: Quadratic, rows: Array, inverse: Array, x: Array, context: Context
) -> Array:
    """By how far inside the minimum could lie, since the slope against the bound is uncertain."""
    slopes = matvec(inverse, local.gradient)
    slopes = xp.where(x <= context.lower, slopes, -slopes)
    doubts = xp.sqrt(
        xp.maximum(linalg.diagonal(transformed(local.gradient_covariance, inverse)), 0)
    )
    return xp.sum(rows * linalg.solve(local.positive, rows), axis=0) * (doubts - slopes / _CLEAR)


def _covariance(model: Model, local: Quadratic, rows: Array, held: Array) -> tuple[Array, Array]:
    """Of the model's minimum: NaN for a variable that is `held`, infinite if it is undetermined.

    Also gives the least ratio of a curvature to its error.
    """
    free = _free_directions(rows, held)
    across = linalg.identity(rows) - free
    stiff = 1 + 2 * xp.sum(linalg.diagonal(local.positive))
    values, vectors = linalg.eigenpairs(transformed(local.hessian, free) + stiff * across)
    errors = xp.maximum(model.curvature_errors(vectors.T), xp.epsilon(values) ** 0.5)
    vague = ~(values > _CLEAR * errors)
    directions = matmul(rows.T, matmul(free, vectors))
    response = matmul(directions / xp.maximum(values, errors)[None, :], vectors.T)
    matrix = transformed(local.gradient_covariance, response)
    # Along a vague direction the minimum may lie a radius away or more.
    drift = matvec(directions**2, vague.astype(rows.dtype))
    lost = (drift > linalg.diagonal(matrix) / 2) | ~(linalg.diagonal(matrix) >= 0)
    matrix = xp.where(lost[:, None] | lost[None, :], xp.inf, matrix)
    pinned = xp.sum(matmul(across, vectors) ** 2, axis=0) > 1 / 2
    certainty = xp.min(xp.where(pinned, xp.inf, values / errors))
    return xp.where(held[:, None] | held[None, :], xp.nan, matrix), certainty


def scatter(local: Quadratic, rows: Array, held: Array) -> Array:
    """The squared length, in the frame, that noise alone would give Newton's step."""
    response = linalg.solve(local.positive, _free_directions(rows, held))
    return xp.sum(linalg.diagonal(transformed(local.gradient_covariance, response)))


def _free_directions(rows: Array, held: Array) -> Array:
    """The projector onto the directions of the frame that move no variable that is `held`."""
    normals = xp.where(held[None, :], rows / linalg.row_norms(rows.T).T, 0)
    overlaps = matmul(normals.T, normals) + linalg.diagonal_matrix((~held).astype(rows.dtype))
    return linalg.identity(rows) - matmul(normals, linalg.solve(overlaps, normals.T))
