"""From a Hessian and the departures of a gradient to the covariance of the minimum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from irjax.methods._needs_jax import needs_jax
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.linalg import matmul

# Among rows of curvature 1, a direction below this has none that could be measured.
UNRESOLVED = 0.01
# A variable is undetermined from this share in such a direction, relative to the sizes.
_INVOLVED = 0.02


def sandwich(rows: Array, hessian: Array, slopes: Array, held: Array, context: Context) -> Array:
    """NaN for a variable that is `held`, and infinite if the mean does not determine it.

    `hessian` and `slopes`, which are followed by their departures, are along `rows`.
    """
    if context.constraints is None:
        rows, hessian, slopes = normalised(rows, hessian, slopes)
    else:
        rows, hessian, slopes = _along_constraints(rows, hessian, slopes, context)
    (values, vectors), departures = linalg.eigenpairs(hessian), slopes[:, 1:]
    resolved, directions = values > UNRESOLVED, matmul(vectors.T, rows)
    moves = xp.where(resolved[:, None], matmul(vectors.T, departures) / values[:, None], 0)
    moves = matmul(directions.T, moves)
    undetermined = undetermined_by(resolved, directions, context.size)
    matrix = xp.where(either(undetermined), xp.inf, matmul(moves, moves.T))
    return xp.where(either(held) | ~xp.all(xp.isfinite(values)), xp.nan, matrix)


def undetermined_by(resolved: Array, directions: Array, size: Array) -> Array:
    """The variables that have a share in one of the `directions` that are not `resolved`."""
    shares = xp.abs(directions) / size[None, :]
    involved = ~resolved[:, None] & (shares > _INVOLVED * xp.max(shares, axis=1, keepdims=True))
    return xp.any(involved, axis=0)


def normalised(rows: Array, hessian: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """The same along rows of curvature ±1 or 0. A row that moves nothing counts as curved."""
    bends = xp.abs(linalg.diagonal(hessian))
    bends = xp.where(bends > 0, bends, xp.max(bends))
    unit = xp.where(bends > 0, 1 / xp.sqrt(bends), 1)[:, None]
    # Its curvature is beyond any other, so that no eigenvector mixes it with them.
    still = xp.all(rows == 0, axis=1).astype(rows.dtype) * (2 * len(rows))
    return unit * rows, unit * hessian * unit.T + linalg.diagonal_matrix(still), unit * slopes


def either(marked: Array) -> Array:
    return marked[:, None] | marked[None, :]


@needs_jax
def _along_constraints(
    rows: Array, hessian: Array, slopes: Array, context: Context
) -> tuple[Array, Array, Array]:
    """`normalised`, for the Lagrangian and where the active constraints leave x free."""
    hessian, normals = _with_constraints(rows, hessian, slopes, context)
    rows, hessian, slopes = normalised(rows, hessian, slopes)
    found, _, inverse = normals(rows)
    across = matmul(inverse, found)
    along = linalg.identity(rows) - across
    return rows, matmul(along, matmul(hessian, along)) + across, matmul(along, slopes)


@needs_jax
def lagrangian_of_constraints(
    rows: Array, hessian: Array, slopes: Array, context: Context
) -> tuple[Array, Array]:
    """Its Hessian, and the unit normals of the active constraints, both along `rows`."""
    hessian, normals = _with_constraints(rows, hessian, slopes, context)
    return hessian, normals(rows)[0]


def _with_constraints(
    rows: Array, hessian: Array, slopes: Array, context: Context
) -> tuple[Array, Callable[[Array], tuple[Array, Array, Array]]]:
    """The Lagrangian's Hessian, and a function that gives the normals along any rows."""
    assert context.constraints is not None
    constraints, origin = context.constraints, jnp.zeros(len(rows), rows.dtype)

    def values(shares: Array, rows: Array) -> Array:
        return jnp.concatenate(constraints(context.x + matmul(shares, rows)))

    def normals(rows: Array) -> tuple[Array, Array, Array]:
        """The active ones at unit length, the factors that gave it, and their inverse."""
        found = jax.jacfwd(values)(origin, rows)
        lengths = linalg.row_norms(found)
        factors = jnp.where(active[:, None] & (lengths > 0), 1 / lengths, 0)
        return factors * found, factors, jnp.linalg.pinv(factors * found, xp.epsilon(rows) ** 0.5)

    # An inequality is active if a move of `tol` in some variable would break it.
    equal, below = constraints(context.x)
    reach = jnp.abs(jax.jacfwd(lambda x: constraints(x)[1])(context.x)) * context.size[None, :]
    near = below > -context.tol * jnp.max(reach, axis=1)
    active = jnp.concatenate([jnp.ones(len(equal), bool), near])
    _, factors, inverse = normals(rows)
    multipliers = -factors[:, 0] * matmul(slopes[:, 0], inverse)
    bends = jax.hessian(lambda shares: linalg.dot(multipliers, values(shares, rows)))(origin)
    return hessian + bends, normals
