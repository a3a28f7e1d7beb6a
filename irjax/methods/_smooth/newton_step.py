"""The minimiser of a convex quadratic model, regularised to fit a radius and kept in the box."""

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._smooth.line_search import Trial
from irjax_kernels import arrays as xp
from irjax_kernels.box_step import box_step, regularised_step
from irjax_kernels.linalg import dot, matvec


def newton_trial(
    gradient: Array, hessian: Array, size: Array, radius: Array, context: Context
) -> Trial:
    lower, upper = context.lower - context.x, context.upper - context.x
    step = regularised_step(lambda h: box_step(gradient, h, lower, upper), hessian, size, radius)
    x = xp.where(step >= upper, context.upper, context.x + step)
    x = xp.where(step <= lower, context.lower, x)
    return Trial(x, -dot(gradient, step), dot(step, matvec(hessian, step)))
