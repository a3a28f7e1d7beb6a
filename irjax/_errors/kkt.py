"""The covariance of a minimum under sampled limits, whose own errors move it as well.

A departure d of the active limits and e of the Lagrangian's gradient move x and the multipliers by
the solution of the KKT system: J dx = -d and H dx + Jᵀ dλ = -e.
"""

from typing import NamedTuple

from jax import Array

from irjax._errors.sandwich import (
    UNRESOLVED,
    either,
    lagrangian_of_constraints,
    normalised,
    undetermined_by,
)
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.linalg import matmul

# Within this many standard errors, other samples could release an active limit or reach another.
DOUBTFUL = 2


class LocalLimits(NamedTuple):
    """The limits at the minimum, a row for each.

    Attributes:
        jacobian: In solver coordinates.
        departures: Those of `values`.
    """

    values: Array
    multipliers: Array
    is_equality: Array
    jacobian: Array
    departures: Array

    @property
    def active(self) -> Array:
        return self.is_equality | (self.multipliers > 0)


class _Moves(NamedTuple):
    """A column for each departure."""

    x: Array
    multipliers: Array
    undetermined: Array  # The variables that the system leaves open.


def kkt_sandwich(
    rows: Array, hessian: Array, slopes: Array, limits: LocalLimits, held: Array, context: Context
) -> Array:
    """As `sandwich`, where `hessian` and `slopes` are those of the Lagrangian."""
    fixed = linalg.diagonal_matrix(xp.all(rows == 0, axis=1).astype(rows.dtype))
    if context.constraints is not None:
        hessian, normals = lagrangian_of_constraints(rows, hessian, slopes, context)
        fixed = xp.concatenate([fixed, normals])

    def solved(active: Array) -> _Moves:
        return _moves(rows, hessian, slopes[:, 1:], fixed, limits, active, context.size)

    found = solved(limits.active)
    other = solved(limits.active ^ _most_doubtful(limits, found))
    # Between two active sets the error is not normal, so each variable gets the larger of theirs.
    more = xp.maximum(xp.sum(other.x**2, axis=1) - xp.sum(found.x**2, axis=1), 0)
    matrix = matmul(found.x, found.x.T) + linalg.diagonal_matrix(more)
    known = xp.all(xp.isfinite(matrix)) & xp.all(xp.isfinite(hessian))
    matrix = xp.where(either(found.undetermined | other.undetermined), xp.inf, matrix)
    return xp.where(either(held) | ~known, xp.nan, matrix)


def _moves(
    rows: Array,
    hessian: Array,
    pulls: Array,
    fixed: Array,
    limits: LocalLimits,
    active: Array,
    size: Array,
) -> _Moves:
    """By the null-space method. `fixed` are normals along `rows` that no departure moves."""
    normals = xp.where(active[:, None], matmul(limits.jacobian, rows.T), 0)
    lengths = linalg.row_norms(normals)
    factors = xp.where(lengths != 0, 1 / lengths, 0)
    normals = factors * normals
    values, vectors = linalg.singular_pairs(xp.nan_to_num(xp.concatenate([normals, fixed]).T))
    # Repeated limits differ by the rounding of their differences.
    across = values > xp.epsilon(rows) ** (1 / 3)
    inverse = matmul(vectors * xp.where(across, 1 / values**2, 0)[None, :], vectors.T)
    inverse = matmul(inverse, normals.T)
    pushed = -matmul(inverse, xp.where(active[:, None], factors * limits.departures, 0))

    tangents = xp.where(across[:, None], 0, vectors.T)
    reduced = matmul(tangents, matmul(hessian, tangents.T))
    # What is left when large curvatures cancel is their error.
    gross = matmul(xp.abs(tangents), matmul(xp.abs(hessian), xp.abs(tangents).T))
    reduced = xp.where(xp.abs(reduced) < UNRESOLVED * gross, 0, reduced)
    along = matmul(tangents, pulls + matmul(hessian, pushed))
    tangents, reduced, along = normalised(tangents, reduced, along)
    bends, vectors = linalg.eigenpairs(reduced)
    resolved, directions = bends > UNRESOLVED, matmul(vectors.T, tangents)
    slid = xp.where(resolved[:, None], matmul(vectors.T, along) / bends[:, None], 0)
    shares = pushed - matmul(directions.T, slid)
    multipliers = -factors * matmul(inverse.T, pulls + matmul(hessian, shares))
    undetermined = undetermined_by(resolved, matmul(directions, rows), size)
    return _Moves(matmul(rows.T, shares), multipliers, undetermined)


def _most_doubtful(limits: LocalLimits, moves: _Moves) -> Array:
    """Marks the inequality that is nearest to changing sides, if other samples might do that."""
    active = limits.active
    slack = limits.departures + matmul(limits.jacobian, moves.x)
    errors = linalg.row_norms(xp.where(active[:, None], moves.multipliers, slack))[:, 0]
    margins = xp.abs(xp.where(active, limits.multipliers, limits.values)) / errors
    margins = xp.where(~limits.is_equality & (margins < DOUBTFUL), margins, xp.inf)
    return (xp.arange(len(margins)) == xp.argmin(margins)) & (margins < xp.inf)
