"""Products at full precision, which GPUs and TPUs do not give by default, and small solves.

Where a factorisation fails, its result is NaN, on the host as in JAX.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irjax_kernels import arrays as xp

_KEPT_UP_TO = 64
_SUBSTITUTED_FROM = 48  # Beyond this size, SciPy's triangular solve repays its import.


def dot(a: Array, b: Array) -> Array:
    return a.dot(b) if type(a) is type(b) is np.ndarray else xp.sum(a * b)


def dots(vectors: list[Array], other: Array) -> Array:
    """The product of each of `vectors` with `other`, in one kernel."""
    return xp.sum(xp.stack(vectors) * other[None, :], axis=1)


def matvec(matrix: Array, vector: Array) -> Array:
    if type(matrix) is type(vector) is np.ndarray:
        return matrix.dot(vector)
    # As a product and a sum, a batch of small ones would take XLA's CPU back end far longer.
    return matmul(matrix, vector)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def matmul(a: Array, b: Array) -> Array:
    on_host = type(a) is type(b) is np.ndarray or xp.namespace(a, b) is np
    return a.dot(b) if on_host else jnp.matmul(a, b, precision="highest")


def row_norms(matrix: Array) -> Array:
    """The length of each row, as a column."""
    return xp.sqrt(xp.sum(matrix * matrix, axis=1, keepdims=True))


def row_maxima(matrix: Array) -> Array:
    """Of entries that are not negative. A NaN wins."""
    if xp.namespace(matrix) is np:
        return xp.max(matrix, axis=1)
    return _reduce_rows(matrix, lambda a, b: lax.select((a > b) | (a != a), a, b))


def row_sums(matrix: Array) -> Array:
    if xp.namespace(matrix) is np:
        return xp.sum(matrix, axis=1)
    return _reduce_rows(matrix, lambda a, b: a - lax.neg(b))


def _reduce_rows(matrix: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """XLA's CPU back end hands a batch of plain sums or maxima to a threaded library, where short
    rows take ten times longer. A reduction that is spelt otherwise stays in its own kernel.
    """
    return lax.reduce(matrix, matrix.dtype.type(0), combine, (1,))


def identity(like: Array, dtype: Any = None) -> Array:
    """The identity matrix with as many rows as `like`, by default in its dtype."""
    if xp.namespace(like) is np and len(like) <= _KEPT_UP_TO:
        return _kept_identity(len(like), dtype or like.dtype)
    return xp.namespace(like).eye(len(like), dtype=dtype or like.dtype)


@functools.cache
def _kept_identity(size: int, dtype: Any) -> Any:
    matrix = np.eye(size, dtype=dtype)
    matrix.flags.writeable = False
    return matrix


def diagonal(matrix: Array) -> Array:
    if type(matrix) is np.ndarray:
        return matrix.diagonal()
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def diagonal_matrix(vector: Array) -> Array:
    return xp.where(identity(vector, bool), vector[:, None], 0)


def restrict(matrix: Array, coupled: Array) -> Array:
    """`matrix` without the off-diagonal entries of the variables that are not `coupled`."""
    return xp.where((coupled[:, None] & coupled[None, :]) | identity(matrix, bool), matrix, 0)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a positive semidefinite matrix, its diagonal raised by rounding error."""
    margin = 1 + 2 * len(matrix) ** 0.5 * xp.epsilon(matrix)
    raised = xp.where(identity(matrix, bool), matrix * margin, matrix)
    if xp.namespace(matrix) is np:
        return _or_nan(np.linalg.cholesky, raised)
    return lax.linalg.cholesky(raised, symmetrize_input=False)


def solve(matrix: Array, sides: Array) -> Array:
    """Solve a square system, or a stack of them, for each column of `sides`."""
    if xp.namespace(matrix, sides) is np:
        return _or_nan(np.linalg.solve, matrix, sides)
    # Eliminating on the sides as well spares XLA the loop that turns pivots into a permutation.
    n = matrix.shape[-1]
    reduced = lax.linalg.lu(jnp.concatenate([matrix, sides], axis=-1))[0]
    return lax.linalg.triangular_solve(reduced[..., :n], reduced[..., n:], left_side=True)


def solve_lower(factor: Array, sides: Array, transposed: bool = False) -> Array:
    """Solve with a lower triangular matrix, or its transpose, for each column of `sides`."""
    if xp.namespace(factor, sides) is jnp:
        return lax.linalg.triangular_solve(
            factor, sides, left_side=True, lower=True, transpose_a=transposed
        )
    if len(factor) > _SUBSTITUTED_FROM and np.all(diagonal(factor) != 0):
        from scipy.linalg import solve_triangular

        return solve_triangular(factor, sides, int(transposed), lower=True, check_finite=False)
    # Elimination leaves an upper triangle as it is, so this is plain substitution, without the
    # wait for SciPy's import.
    return solve(factor.T, sides) if transposed else solve(factor[::-1, ::-1], sides[::-1])[::-1]


def invert_lower(factor: Array) -> Array:
    if xp.namespace(factor) is jnp:
        return solve_lower(factor, identity(factor))
    from scipy.linalg import get_lapack_funcs

    # A third of the work of a solve, which does not know that its answer is a triangle.
    return get_lapack_funcs("trtri", (factor,))(factor.T)[0].T


def solve_positive(matrix: Array, sides: Array) -> Array:
    """Solve a positive definite system for a vector, or for each column of a matrix."""
    factor, columns = cholesky(matrix), sides.reshape(len(matrix), -1)
    return solve_lower(factor, solve_lower(factor, columns), transposed=True).reshape(sides.shape)


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, least first, and its eigenvectors as columns."""
    if xp.namespace(matrix) is jnp:
        vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
        return values, vectors
    if not xp.all(xp.isfinite(matrix)):
        return xp.full_like(matrix[0], xp.nan), xp.full_like(matrix, xp.nan)
    pairs: Any = np.linalg.eigh(matrix)
    return pairs


def singular_pairs(matrix: Array) -> tuple[Array, Array]:
    """One singular value for each row of a finite matrix, and the left vectors as columns."""
    arrays = xp.namespace(matrix)
    wide = arrays.pad(matrix, ((0, 0), (0, max(0, len(matrix) - matrix.shape[1]))))
    vectors, values, _ = arrays.linalg.svd(arrays.linalg.qr(wide.T, mode="r").T)
    return values, vectors


def make_positive(matrix: Array, floor: Array) -> Array:
    """`matrix` with each eigenvalue replaced by its size, or by `floor` if that is larger."""
    values, vectors = eigenpairs(matrix)
    return matmul(vectors * xp.maximum(xp.abs(values), floor)[None, :], vectors.T)


def _or_nan(routine: Callable[..., Any], *arrays: Any) -> Any:
    """NumPy's `routine`, whose result has the shape of its last argument."""
    try:
        return routine(*arrays)
    except np.linalg.LinAlgError:
        if arrays[0].ndim == 3:  # One singular matrix must not spoil the rest of its stack.
            return np.stack([_or_nan(routine, *each) for each in zip(*arrays, strict=True)])
        return np.full_like(arrays[-1], np.nan)
