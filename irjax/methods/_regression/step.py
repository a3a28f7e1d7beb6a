"""From a fit to the next point."""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._regression.model import Model
from irjax.methods._regression.state import RegressionState
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.box_step import box_step
from irjax_kernels.lanes import scan
from irjax_kernels.linalg import matmul, matvec

# The steps that are tried: Newton's, damped by these shares of the mean curvature, and halved.
_DAMPINGS = 0, 0.03, 0.1, 0.3, 1, 3
# A step may be up to this many radii long, or twice as long as the last.
LONGEST = 3
# After one that went uphill by this share of the noise, it is at most half as long, down to these
# radii. That limit then grows by this factor a step.
_UPHILL, _SHORTEST, _RECOVERY = 0.7, 0.3, 1.3
# A step is valued by the model, plus this many standard errors.
_CAUTION = 0.5


class Quadratic(NamedTuple):
    """The model's low terms at x, in the frame."""

    gradient: Array
    gradient_covariance: Array
    hessian: Array
    positive: Array  # The Hessian, with no curvature below its own error.

    @classmethod
    def of(cls, model: Model) -> "Quadratic":
        hessian = model.hessian()
        values, vectors = linalg.eigenpairs(hessian)
        errors = xp.maximum(model.curvature_errors(vectors.T), xp.epsilon(values) ** 0.5)
        positive = matmul(vectors * xp.sqrt(values**2 + errors**2)[None, :], vectors.T)
        return cls(model.gradient(), model.gradient_covariance(), hessian, positive)


def step_limit(state: RegressionState, value: Array) -> Array:
    """The trust radius, now that the last step has led to that `value`."""
    noise = xp.look_up(state.spreads.noises, state.level) / xp.sqrt(state.repeats)
    cap = xp.maximum(LONGEST, 2 * state.stride)
    grown = xp.where(state.limit >= LONGEST, cap, xp.minimum(_RECOVERY * state.limit, cap))
    uphill = (value > state.last_value + _UPHILL * noise) & (state.stride > _SHORTEST)
    return xp.where(uphill, xp.maximum(state.stride / 2, _SHORTEST), grown)


def best_step(
    model: Model, local: Quadratic, inverse: Array, longest: Array, context: Context
) -> tuple[Array, Array]:
    """In solver coordinates, and the change of the model along it."""
    gradient, hessian = matvec(inverse, local.gradient), transformed(local.positive, inverse)
    metric = xp.mean(linalg.diagonal(local.positive)) * matmul(inverse, inverse.T)

    damped = xp.stack([hessian + share * metric for share in _DAMPINGS])
    if context.bounded:
        room = context.lower - context.x, context.upper - context.x
        steps = scan(lambda _, one: (None, box_step(gradient, one[0], *room)), None, (damped,))[1]
    else:
        sides = xp.broadcast_to(-gradient[:, None], (*damped.shape[:2], 1))
        steps = linalg.solve(damped, sides)[:, :, 0]
    steps = steps * xp.minimum(longest / linalg.row_norms(matmul(steps, inverse)), 1)
    steps = xp.concatenate([steps, steps[:1] / 2, steps[-1:] / 4])
    steps = xp.where(xp.isfinite(steps), steps, 0)
    moves = matmul(steps, inverse)
    covariances = model.prior(model.points, moves)
    known, changes = model.explained(covariances), matvec(covariances.T, model.solution)
    # The error of the slope is as likely to hide a gain as to feign one.
    doubt = linalg.diagonal(model.prior(moves, moves)) - xp.sum(known * known, axis=0)
    doubt = doubt - xp.sum(matmul(moves, local.gradient_covariance) * moves, axis=1)
    best = xp.argmin(changes + _CAUTION * xp.sqrt(xp.maximum(doubt, 0)))
    return steps[best], changes[best]


def arrival(step: Array, context: Context) -> Array:
    """A step to a bound ends on it, whatever the rounding."""
    x = xp.where(step <= context.lower - context.x, context.lower, context.x + step)
    return xp.clip(
        xp.where(step >= context.upper - context.x, context.upper, x), context.lower, context.upper
    )


def held_at(x: Array, context: Context) -> Array:
    return (x <= context.lower) | (x >= context.upper)


def transformed(matrix: Array, change: Array) -> Array:
    return matmul(change, matmul(matrix, change.T))
