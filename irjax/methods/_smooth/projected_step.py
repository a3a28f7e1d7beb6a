"""A quasi-Newton step in a box, by projection and without linear algebra."""

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._smooth.line_search import Trial, length_of
from irjax_kernels import arrays as xp
from irjax_kernels.linalg import dot
from irjax_kernels.secant import DenseInverse, LimitedInverse

# Tuned. A bound is near within this relative distance.
_NEAR_BOUND = 1e-3


def projected_trial(
    gradient: Array,
    inverse: DenseInverse | LimitedInverse,
    diagonal: Array,
    size: Array,
    radius: Array,
    context: Context,
) -> Trial:
    x = context.x
    room = xp.where(gradient > 0, x - context.lower, context.upper - x)
    # Variables that press on a near bound move alone, or the clipped step need not descend.
    alone = (room <= _NEAR_BOUND * size) & (room * diagonal <= xp.abs(gradient))
    together = inverse.apply(xp.where(alone, 0, gradient))
    step = -xp.where(alone, gradient / diagonal, together)
    step = xp.where(alone, xp.clip(step, -2 * room, 2 * room), step)
    cut = xp.minimum(1, radius / length_of(step, size))
    trial = xp.clip(x + cut * step, context.lower, context.upper)
    fall = dot(gradient, x - trial)
    return Trial(trial, fall, fall * cut)
