"""The quadratic model of a sum of squares, with the term that Gauss and Newton leave out.

That term, the residuals times their second derivatives, is learnt from successive Jacobians and
used while it predicts better, after Dennis, Gay and Welsch (1981).
"""

from typing import NamedTuple

from jax import Array

from irjax._outputs import Outputs
from irjax_kernels import arrays as xp
from irjax_kernels.linalg import cholesky, diagonal, diagonal_matrix, dot, matmul, matvec, outer

# Tuned. An outlier keeps this share of the curvature that reweighting would give it.
_LEAST_BEND = 0.1
# Tuned. The curvature that is added, in units of what the Jacobian's noise gives.
_DAMPING = 10


class SecondOrder(NamedTuple):
    matrix: Array
    used: Array


def gradient_of(jacobian: Array, residuals: Array, outputs: Outputs) -> Array:
    pull = residuals if outputs.loss == "linear" else outputs.rho(residuals)[1] * residuals
    return 2 * matvec(jacobian, pull)


def weighted(jacobian: Array, residuals: Array, outputs: Outputs, least: float = 0.0) -> Array:
    """The Jacobian whose square is half the Gauss-Newton Hessian."""
    if outputs.loss == "linear":
        return jacobian
    _, slope, bend = outputs.rho(residuals)
    return jacobian * xp.sqrt(xp.maximum(bend, least * slope))[None, :]


def hessian_of(
    jacobian: Array,
    residuals: Array,
    second: SecondOrder,
    outputs: Outputs,
    errors: Array | float = 0.0,
) -> Array:
    """Positive definite, even if the Jacobian lacks full rank.

    Where it does, the relative `errors` of its rows would otherwise pass for a gentle slope.
    """
    rows = weighted(jacobian, residuals, outputs, _LEAST_BEND)
    plain = 2 * matmul(rows, rows.T)
    own, eps = diagonal(plain), xp.epsilon(plain)
    floor = xp.maximum(eps**2 * xp.max(own), xp.finfo(own.dtype).tiny / eps)
    plain = plain + diagonal_matrix(
        xp.where(own > 0, (4 * len(own) * eps + _DAMPING * errors**2) * own, floor)
    )
    whole = plain + second.matrix
    return xp.where(second.used & xp.all(xp.isfinite(cholesky(whole))), whole, plain)


def learn(second: SecondOrder, step: Array, change: Array, plain_change: Array) -> SecondOrder:
    """The Jacobian's share of the gradient's change over `step` is `change`."""
    pushed = matvec(second.matrix, step)
    # The term shrinks with the residuals, which a secant update would be slow to follow.
    shrink = xp.fmin(xp.abs(dot(step, change) / dot(step, pushed)), 1)
    total = change + plain_change
    miss, direction = change - shrink * pushed, total / dot(total, step)
    mixed = miss - dot(miss, step) / 2 * direction
    updated = shrink * second.matrix + outer(mixed, direction) + outer(direction, mixed)
    usable = (dot(total, step) > 0) & xp.all(xp.isfinite(updated))
    return second._replace(matrix=xp.where(usable, updated, shrink * second.matrix))


def compare(second: SecondOrder, step: Array, shortfall: Array) -> SecondOrder:
    """`shortfall` is how much less `step` gained than the Gauss-Newton model alone said."""
    explained = dot(step, matvec(second.matrix, step)) / 2
    return second._replace(used=xp.abs(shortfall - explained) < xp.abs(shortfall) / 2)
