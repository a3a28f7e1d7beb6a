"""The minimiser of a cheap smooth model under cheap smooth constraints, near a feasible point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from irjax_kernels.lanes import loop
from irjax_kernels.linalg import dot, make_positive, matmul, matvec, outer
from irjax_kernels.programs.feasibility import Constraints, linearise, project, stacked, take_step
from irjax_kernels.programs.quadratic import quadratic_step

_NEWTON_STEPS = 12
_SHRINKS = 10


def smooth_step(
    model: Callable[[Array], Array],
    constraints: Constraints,
    x: Array,
    lower: Array,
    upper: Array,
    size: Array,
    radius: Array,
) -> tuple[Array, Array]:
    """A feasible point within `radius * size` of `x` where `model`, 0 at `x`, is negative.

    Also returns the radius that it was found in, which is shrunk until Newton's method succeeds.
    The point is `x` if there is none.
    """

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, radius, _ = carry
        radius = jnp.where(count == 0, radius, radius / 4)
        low, high = jnp.maximum(lower, x - radius * size), jnp.minimum(upper, x + radius * size)
        y = _newton(model, constraints, x, low, high, size)
        y, feasible = project(constraints, y, lower, upper, size)
        found = feasible & (model(y) < 0)
        return count + 1, ~found & jnp.any(y != x), radius, jnp.where(found, y, x)

    start: tuple[Array, ...] = (jnp.int32(0), jnp.bool_(True), radius, x)
    _, _, radius, y = loop(lambda carry: carry[1] & (carry[0] < _SHRINKS), attempt, start)
    return y, radius


def _newton(
    model: Callable[[Array], Array],
    constraints: Constraints,
    x: Array,
    lower: Array,
    upper: Array,
    size: Array,
) -> Array:
    """Sequential quadratic programming with exact Hessians, held in check by the box alone."""
    eps, n = jnp.finfo(x.dtype).eps.item(), len(x)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, y, multipliers = carry

        def lagrangian(z: Array) -> Array:
            return model(z) + dot(multipliers[:-n], stacked(constraints, z))

        rows, low, high = linearise(constraints, y, lower, upper, size)
        gradient = jax.grad(model)(y) * size
        curvature = jax.hessian(lagrangian)(y) * outer(size, size)
        curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
        unit = jnp.max(jnp.abs(curvature))
        # A penalty on leaving the active constraints changes nothing along them, and lets the
        # curvature there survive being made positive.
        norms = jnp.sqrt(jnp.sum(rows**2, axis=1))
        weights = jnp.where((multipliers != 0) & (norms > 0), jnp.sqrt(10 * unit) / norms, 0)
        walls = rows * weights[:, None]
        targets = jnp.where(weights > 0, jnp.where(multipliers > 0, high, low), 0) * weights
        floor = eps**0.75 * unit + 1e-4 * jnp.max(jnp.abs(gradient))
        curvature = make_positive(
            curvature + matmul(walls.T, walls), jnp.where(floor > 0, floor, 1)
        )
        step, found = quadratic_step(
            gradient - matvec(walls.T, targets), curvature, rows, low, high
        )
        moved = take_step(y, step * size, found, lower, upper)
        sound = jnp.all(jnp.isfinite(stacked(constraints, moved))) & jnp.isfinite(model(moved))
        change, total = (jnp.max(jnp.abs(moved - z) / size) for z in (y, x))
        going = sound & (change > 1e-6 * total + 10 * eps)
        return count + 1, going, jnp.where(sound, moved, y), found

    multipliers = jnp.zeros(len(stacked(constraints, x)) + n, x.dtype)
    start: tuple[Array, ...] = (jnp.int32(0), jnp.bool_(True), x, multipliers)
    return loop(lambda carry: carry[1] & (carry[0] < _NEWTON_STEPS), iterate, start)[2]
