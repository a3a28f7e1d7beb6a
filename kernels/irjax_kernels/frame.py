"""Curvature as a frame: rows that are conjugate directions, along which it is the identity.

The inverse Hessian is `rows.T @ rows`. So Newton's step is a product, BFGS is a change of rank one,
and rounding meets only the root of the Hessian's condition number. `slopes` is the gradient along
the rows.
"""

from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.linalg import dot, matmul, matvec, outer

# Powell's damping: one step may lower the curvature along it to this share at most.
_LEAST_CURVATURE = 0.1
# One step may lower all of the curvature by this factor at most.
_SELF_SCALING = 1.4
# Negative curvature is replaced by its size, but by no less than this share of what it was.
_LEAST_NEGATIVE = 0.03


def lengths(rows: Array, size: Array) -> Array:
    """Of each row, relative to the `size` of each variable."""
    return linalg.row_maxima(xp.abs(rows) / size[None, :])


def bfgs(
    rows: Array, slopes: Array, step: Array, change: Array, stiffens: bool = False
) -> tuple[Array, Array]:
    """The rows and slopes after a `step` along the rows has made that `change` to the slopes.

    If it `stiffens`, all of the curvature may rise with that along the step, as it may fall.
    """
    expected, seen = dot(step, step), dot(step, change)
    # BFGS mends curvature that is too low at once, but too high only slowly, so lower it all.
    least_growth = 1 / _SELF_SCALING if stiffens else 1
    grow = xp.where(seen > 0, xp.clip(expected / seen, least_growth, _SELF_SCALING), 1)
    root = xp.sqrt(grow)
    rows, slopes, change = rows * root, slopes * root, change * root
    step, expected = step / root, expected / grow
    least = _LEAST_CURVATURE * expected
    share = xp.where(seen < least, (expected - least) / (expected - seen), 1)
    change, seen = share * change + (1 - share) * step, xp.maximum(seen, least)
    turn = (step * xp.sqrt(seen / expected) - change) / seen
    turn = xp.where(xp.isfinite(turn), turn, 0)
    return rows + outer(turn, matvec(rows.T, step)), slopes + turn * dot(step, slopes)


def whitening(matrix: Array, errors: Array) -> tuple[Array, Array, Array]:
    """The change of rows that turns a symmetric `matrix` into the identity, but for signs.

    `errors` are those of its diagonal. Also returns its eigenvalues, and their errors, below which
    none is taken to lie.
    """
    values, vectors = linalg.eigenpairs(matrix)
    rounding = len(values) * xp.epsilon(values) * xp.max(xp.abs(values))
    floors = xp.sum(vectors * vectors * errors[:, None], axis=0) + rounding
    sizes = xp.maximum(xp.abs(values), xp.where(values < -floors, _LEAST_NEGATIVE, floors))
    return vectors.T / xp.sqrt(sizes)[:, None], values, floors


def principal(rows: Array, slopes: Array, size: Array) -> tuple[Array, Array]:
    """The same curvature in rows that are orthogonal too, so that few of them are long."""
    scaled = rows / size[None, :]
    scaled = scaled / xp.max(xp.abs(scaled))
    turn = linalg.eigenpairs(matmul(scaled, scaled.T))[1].T
    return matmul(turn, rows), matvec(turn, slopes)


def decoupled(rows: Array, alone: Array) -> Array:
    """Rows in which each variable that is `alone` has its own, and the rest stay conjugate."""
    root = linalg.solve(rows, linalg.identity(rows)).T
    norms = linalg.row_norms(root.T)[:, 0]
    own = linalg.diagonal_matrix(alone.astype(rows.dtype))
    stacked = xp.concatenate([own, xp.where(alone[None, :], 0, root / norms[None, :])])
    factor = xp.namespace(stacked).linalg.qr(stacked, mode="r").T
    conjugate = linalg.solve_lower(factor, linalg.identity(rows))
    return xp.where(alone[:, None] | alone[None, :], own, conjugate) / norms[None, :]


def projector(rows: Array, held: Array) -> Array:
    """Onto the combinations of rows that leave the `held` variables as they are."""
    columns = xp.where(held[None, :], rows / linalg.row_norms(rows.T).T, 0)
    spare = linalg.diagonal_matrix((~held).astype(rows.dtype))
    shares = linalg.solve_positive(matmul(columns.T, columns) + spare, columns.T)
    return linalg.identity(rows) - matmul(columns, shares)
