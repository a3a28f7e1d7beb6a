"""The error of the model's minimum, and whether it is small enough for a success."""

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._regression.model import Model
from irjax.methods._regression.state import RegressionState
from irjax.methods._regression.step import Quadratic, held_at, transformed
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.linalg import matmul, matvec, outer

# A curvature, a slope or a move is beyond doubt from this many standard errors.
_CLEAR = 2
# Towards success a curvature counts only from this many, since the fit is asked after every poll.
_CERTAIN = 5
# A move below this share of the error wanted does not matter.
_TRIFLING = 0.1
# A point that still travels is taken to have this many times its recent path ahead of it.
_AHEAD = 3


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
    shift, wider = model.with_any_skew()
    local = local._replace(
        gradient=local.gradient + shift + matvec(local.hessian, matvec(inverse.T, x - context.x)),
        gradient_covariance=local.gradient_covariance + wider,
    )
    covariance, certainty = _covariance(model, local, state.rows, held)
    covariance = _with_travel(covariance, certainty, state.path)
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
    # Fieller's interval for a slope over a curvature, which has no end once that is vague.
    divisors = xp.where(vague, xp.inf, xp.sqrt(xp.abs(values**2 - (_CLEAR * errors) ** 2)))
    response = matmul(directions / divisors[None, :], vectors.T)
    # The slope that is left at x is an error too.
    slopes = local.gradient_covariance + outer(local.gradient, local.gradient)
    matrix = transformed(slopes, response)
    # Along a vague direction the minimum may lie a radius away or more.
    drift = matmul(xp.where(vague[None, :], directions, 0), directions.T)
    lost = ~(linalg.diagonal(drift) <= linalg.diagonal(matrix) / 2)
    matrix = xp.where(lost[:, None] | lost[None, :], xp.inf, matrix + drift)
    pinned = xp.sum(matmul(across, vectors) ** 2, axis=0) > 1 / 2
    certainty = xp.min(xp.where(pinned, xp.inf, values / errors))
    return xp.where(held[:, None] | held[None, :], xp.nan, matrix), certainty


def _with_travel(covariance: Array, certainty: Array, path: Array) -> Array:
    """Add what the recent `path` shows beyond the error: it is the only sign of some bends.

    In a curved valley the model overrates the curvature along the floor, so x creeps while it
    seems to have arrived. Steps on a certain curvature do arrive, so there the path fades out.
    """
    share = (_CERTAIN / xp.maximum(certainty, _CERTAIN)) ** 2
    beyond = xp.fmax((share * path) ** 2 - linalg.diagonal(covariance), 0)
    ahead = _AHEAD * xp.sign(path) * xp.sqrt(beyond)
    return covariance + outer(ahead, ahead)


def scatter(local: Quadratic, rows: Array, held: Array) -> Array:
    """The squared length, in the frame, that noise alone would give Newton's step."""
    response = linalg.solve(local.positive, _free_directions(rows, held))
    return xp.sum(linalg.diagonal(transformed(local.gradient_covariance, response)))


def _free_directions(rows: Array, held: Array) -> Array:
    """The projector onto the directions of the frame that move no variable that is `held`."""
    normals = xp.where(held[None, :], rows / linalg.row_norms(rows.T).T, 0)
    overlaps = matmul(normals.T, normals) + linalg.diagonal_matrix((~held).astype(rows.dtype))
    return linalg.identity(rows) - matmul(normals, linalg.solve(overlaps, normals.T))
