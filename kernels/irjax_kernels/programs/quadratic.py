"""The minimiser of a convex quadratic under linear constraints."""

import jax.numpy as jnp
from jax import Array

from irjax_kernels.lanes import loop
from irjax_kernels.linalg import diagonal, diagonal_matrix, matvec


def quadratic_step(
    gradient: Array, curvature: Array, rows: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Minimise `gradient @ s + s @ curvature @ s / 2` subject to `low <= rows @ s <= high`.

    Returns the step and the multipliers, positive at `high` and negative at `low`. This is Lawson
    and Hanson's active-set method on the dual. A tiny ridge on the dual lets rows be dependent,
    and gives the least violation when they contradict each other.
    """
    eps, n = jnp.finfo(gradient.dtype).eps.item(), len(gradient)
    unit = jnp.maximum(jnp.max(diagonal(curvature)), jnp.max(jnp.abs(gradient)))
    norms = jnp.max(jnp.abs(rows), axis=1)
    void, norms = norms == 0, jnp.where(norms > 0, norms, 1)
    rows, low, high = rows / norms[:, None], low / norms, high / norms
    gradient, curvature, equality = gradient / unit, curvature / unit, (low == high) & ~void

    def pivot(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, side, multipliers, _ = carry
        held = side != 0
        used = jnp.where(held[:, None], rows, 0)
        ridge = diagonal_matrix(jnp.where(held, -(eps**0.8), -1).astype(gradient.dtype))
        target = jnp.where(held, jnp.where(side > 0, high, low), 0)
        solution = jnp.linalg.solve(
            jnp.block([[curvature, used.T], [used, ridge]]), jnp.concatenate([-gradient, target])
        )
        step, wished = solution[:n], solution[n:]

        # Go only as far as the first multiplier that would change its sign, and release that row.
        turning = ~equality & (side * wished < 0)
        shares = jnp.where(turning, multipliers / (multipliers - wished), 1)
        share, blocked = jnp.min(shares), jnp.any(turning)
        released = jnp.where(turning & (shares <= share), 0, side)
        reached, slack = matvec(rows, step), 10 * eps * jnp.max(jnp.abs(step))
        crossed = jnp.where(reached > high + slack, 1, jnp.where(reached < low - slack, -1, 0))
        crossed = jnp.where(held | void, 0, crossed).astype(side.dtype)
        side = jnp.where(blocked, released, side + crossed)
        multipliers = jnp.where(side == 0, 0, multipliers + share * (wished - multipliers))
        return count + 1, blocked | jnp.any(crossed != 0), side, multipliers, step

    start: tuple[Array, ...] = (
        jnp.int32(0),
        jnp.bool_(True),
        equality.astype(gradient.dtype),
        0 * norms,
        0 * gradient,
    )
    limit = 4 * len(rows) + 10
    *_, multipliers, step = loop(lambda carry: carry[1] & (carry[0] < limit), pivot, start)
    return step, multipliers * unit / norms
