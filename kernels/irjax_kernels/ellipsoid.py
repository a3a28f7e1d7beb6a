"""Ellipsoids `{z @ axes : |z| <= 1}` that serve as a metric, and the ways to reshape them.

Steps and gradient changes are given in the coordinates z, in which the ellipsoid is the unit ball.
Working on this factor keeps the metric positive up to twice the digits that its square would.
"""

from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.linalg import (
    cholesky,
    dot,
    eigenpairs,
    identity,
    matmul,
    outer,
    row_norms,
    solve,
    solve_lower,
    solve_positive,
)


def extents(axes: Array) -> Array:
    """How far the ellipsoid reaches along each variable."""
    return xp.sqrt(xp.sum(axes**2, axis=0))


def coordinates(axes: Array, steps: Array) -> Array:
    """The coordinates z of each row of `steps`."""
    reach = extents(axes)
    return solve(axes.T / reach[:, None], steps.T / reach[:, None]).T


def confine(axes: Array, limits: Array) -> Array:
    """Shorten the ellipsoid to reach no further than `limits`, without turning its thin sides."""
    reach = extents(axes)
    excess = xp.sqrt(xp.clip((reach / limits) ** 2 - 1, 0, 1e4))
    normals = axes * (excess / reach)[None, :]
    factor = cholesky(identity(axes) + matmul(normals, normals.T))
    axes = solve_lower(factor, axes)
    return axes * xp.minimum(1, limits / extents(axes))[None, :]


def secant_update(axes: Array, step: Array, change: Array, may_grow: Array) -> Array:
    """The BFGS update for a `step` over which the gradient made `change`.

    Its two terms are limited apart, so that no pair can ruin the metric, and so that it never
    shortens along a valley, across which alone the gradient changes.
    """
    length = xp.sqrt(dot(step, step))
    step, change = step / length, change / length
    seen, square = dot(step, change), dot(change, change)
    weight = 1 / xp.maximum(xp.maximum(seen, 0.2 * xp.sqrt(square)), square / 100)
    weight = xp.where(square > 0, weight, 0)
    forgotten = xp.where(may_grow, xp.minimum(0.9 + weight * seen**2, 1), 0)
    factor = cholesky(
        identity(axes) - forgotten * outer(step, step) + weight * outer(change, change)
    )
    updated = solve_lower(factor, axes)
    return xp.where(xp.all(xp.isfinite(updated)), updated, axes)


def stretch_unseen(axes: Array, changes: Array) -> Array:
    """Double the length in the directions along which no row of `changes` has a component."""
    lengths = row_norms(changes)
    rows = xp.where(lengths > 0, changes / lengths, 0)
    seen = identity(axes) + 300 * matmul(rows.T, rows)
    return axes + solve_positive(seen, axes)


def match_spreads(axes: Array, steps: Array, changes: Array) -> Array:
    """Reshape so that a cloud of points and the cloud of their gradients have the same spread.

    The new metric H solves `H (Y'Y) H = S'S`. On a quadratic that is the inverse Hessian, and
    across a kink it is thin. It stays as it was in directions that the rows do not span.
    """
    prior = 0.03 * identity(axes)
    changes = changes / xp.maximum(1, row_norms(changes) / 30)
    factor = cholesky(matmul(steps.T, steps) + prior)
    middle = matmul(factor.T, matmul(matmul(changes.T, changes) + prior, factor))
    values, vectors = eigenpairs(middle)
    mix = matmul(factor, vectors).T * (xp.maximum(values, 0.03**2) ** -0.25)[:, None]
    return xp.where(xp.all(xp.isfinite(mix)), matmul(mix, axes), axes)
