"""Moving a point into a set given by smooth constraints and bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irjax_kernels.lanes import loop
from irjax_kernels.programs.quadratic import quadratic_step

Constraints = Callable[[Array], tuple[Array, Array]]

_HALVINGS = 12


class Linearised(NamedTuple):
    """`low <= rows @ s <= high` for a step `s` in units of `size`: constraints, then bounds."""

    rows: Array
    low: Array
    high: Array


def stacked(constraints: Constraints, x: Array) -> Array:
    return jnp.concatenate(constraints(x))


def linearise(
    constraints: Constraints, x: Array, lower: Array, upper: Array, size: Array
) -> Linearised:
    eq, ineq = constraints(x)
    jacobian = jax.jacfwd(lambda y: stacked(constraints, y))(x) * size[None, :]
    return Linearised(
        jnp.concatenate(
            [jnp.where(jnp.isfinite(jacobian), jacobian, 0), jnp.eye(len(x), dtype=x.dtype)]
        ),
        jnp.concatenate([-eq, jnp.full_like(ineq, -jnp.inf), (lower - x) / size]),
        jnp.concatenate([-eq, -ineq, (upper - x) / size]),
    )


def take_step(x: Array, step: Array, multipliers: Array, lower: Array, upper: Array) -> Array:
    """`x + step` in the box, and exactly on the bounds that have a multiplier."""
    pressing = multipliers[-len(x) :]
    moved = jnp.clip(x + step, lower, upper)
    on_bound = jnp.where(pressing > 0, upper, lower)
    close = jnp.abs(on_bound - moved) <= 1e-3 * jnp.max(jnp.abs(step))
    return jnp.where((pressing != 0) & close, on_bound, moved)


def project(
    constraints: Constraints, x: Array, lower: Array, upper: Array, size: Array, restarts: int = 0
) -> tuple[Array, Array]:
    """A feasible point near `x`, by damped Gauss-Newton steps, and whether one was found.

    A constraint counts as met when a relative move of `eps ** (2 / 3)` would meet it to first
    order. Where the violation has a stationary point, the search is restarted from further off.
    """
    eps, n = jnp.finfo(x.dtype).eps.item(), len(x)
    fractions = jnp.asarray(0.5 ** np.arange(_HALVINGS), x.dtype)

    def violations(y: Array) -> Array:
        eq, ineq = constraints(y)
        return jnp.concatenate([jnp.abs(eq), jnp.maximum(ineq, 0)])

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, _, restarted, y = carry
        sizes = jnp.maximum(size, jnp.abs(y))
        linear = linearise(constraints, y, lower, upper, sizes)
        steepness, violated = jnp.sum(jnp.abs(linear.rows[:-n]), axis=1), violations(y)
        weights = 1 / jnp.where(steepness > 0, steepness, 1)
        distance = jnp.max(jnp.where(violated == 0, 0, violated / steepness), initial=0)
        step, multipliers = quadratic_step(0 * y, jnp.eye(n, dtype=y.dtype), *linear)
        step *= sizes * jnp.minimum(1, 10 / jnp.max(jnp.abs(step)))
        tries = jax.vmap(lambda t: take_step(y, t * step, multipliers, lower, upper))(fractions)
        merits = jnp.sum((jax.vmap(violations)(tries) * weights[None, :]) ** 2, axis=1)
        better = merits < (1 - 1e-2 * fractions) * jnp.sum((violated * weights) ** 2)

        feasible = distance <= eps ** (2 / 3)
        moving = jnp.any(better) & (distance > eps) & (count < 50)
        again = ~moving & ~feasible & (restarted < restarts)
        turn = jnp.cos((2.4 * restarted.astype(y.dtype) + 1) * jnp.arange(1, n + 1, dtype=y.dtype))
        away = jnp.clip(x + size * turn * 0.1 * 1.5 ** restarted.astype(y.dtype), lower, upper)
        y = jnp.where(moving, tries[jnp.argmax(better)], jnp.where(again, away, y))
        return (
            jnp.where(again, 0, count + 1),
            moving | again,
            feasible,
            restarted + again.astype(jnp.int32),
            y,
        )

    start: tuple[Array, ...] = (jnp.int32(0), jnp.bool_(True), jnp.bool_(False), jnp.int32(0), x)
    _, _, feasible, _, y = loop(lambda carry: carry[1], improve, start)
    return y, feasible
