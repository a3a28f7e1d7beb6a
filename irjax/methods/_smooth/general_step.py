"""The model's subproblem when it is not a convex quadratic in a box.

That is so with general constraints, along which the objective may curve either way, and with a
user's surrogate. The model is then the surrogate, if any, plus a quadratic that matches the
measured gradient and learns the remaining curvature, whatever its sign.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from irjax.methods._needs_jax import needs_jax
from irjax.methods._protocol import Context
from irjax.methods._smooth.line_search import Trial, length_of
from irjax_kernels.linalg import dot, matmul, matvec, outer
from irjax_kernels.smooth_step import smooth_step

# Tuned. A rank-one update is skipped below this cosine, and a step this long has met the radius.
_SKIP_BELOW, _AT_RADIUS = 1e-3, 0.9

Surrogate = Callable[[Any, Any], Any] | None


@needs_jax
def absorb_remainder(
    remainder: Array, seen: Array, rows: Array, dual: Array, surrogate: Surrogate, context: Context
) -> Array:
    """Put in the curvatures `seen` along pairs of `rows`; those not measured are not finite."""
    known = jax.hessian(_around(surrogate, context))(context.x)
    before = matmul(matmul(rows, remainder), rows.T)
    after = seen - matmul(matmul(rows, known), rows.T)
    return matmul(matmul(dual, jnp.where(jnp.isfinite(after), after, before)), dual.T)


@needs_jax
def learn_remainder(
    remainder: Array,
    step: Array,
    change: Array,
    size: Array,
    surrogate: Surrogate,
    context: Context,
) -> Array:
    """The symmetric rank-one update, which unlike BFGS can learn negative curvature."""
    gradient = jax.grad(_around(surrogate, context))
    miss = change - (gradient(context.x) - gradient(context.x - step)) - matvec(remainder, step)
    along = dot(miss, step)
    sound = jnp.abs(along) > _SKIP_BELOW * jnp.max(jnp.abs(miss) * size) * length_of(step, size)
    return jnp.where(sound, remainder + outer(miss, miss / along), remainder)


@needs_jax
def general_trial(
    remainder: Array,
    gradient: Array,
    radius: Array,
    size: Array,
    surrogate: Surrogate,
    context: Context,
) -> Trial:
    x, known = context.x, _around(surrogate, context)
    value, known_gradient = jax.value_and_grad(known)(x)

    def model(y: Array) -> Array:
        return (
            known(y) - value + dot(y - x, gradient - known_gradient + matvec(remainder, y - x) / 2)
        )

    constraints = context.constraints or (lambda y: (y[:0], y[:0]))
    y, radius = smooth_step(model, constraints, x, context.lower, context.upper, size, radius)
    # Described as a straight line if the radius stopped it, and else as a parabola at its foot.
    gain, cut_short = -model(y), length_of(y - x, size) > _AT_RADIUS * radius
    return Trial(y, jnp.where(cut_short, gain, 2 * gain), jnp.where(cut_short, 0, 2 * gain))


def _around(surrogate: Surrogate, context: Context) -> Callable[[Array], Array]:
    if surrogate is None:
        return lambda y: jnp.zeros((), y.dtype)
    center = context.to_user(context.x)

    def value(y: Array) -> Array:
        result = jnp.asarray(surrogate(center, context.to_user(y)), y.dtype)
        if result.size != 1:
            raise ValueError(f"`surrogate` must return one number, got shape {result.shape}.")
        return result.reshape(())

    return value
