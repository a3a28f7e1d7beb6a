"""A Hessian from differences of gradients, measured on a cheap level for the dearer ones.

It is taken at that level's own minimum. At a dearer level's point, a cheap level may be well up the
wall of its valley, where its curvature is another.
"""

from typing import NamedTuple

from jax import Array

from irjax.methods._newton.jacobian import inside
from irjax.methods._protocol import Context
from irjax.methods._rows import next_rows
from irjax_kernels import arrays as xp
from irjax_kernels import linalg

# All the thresholds here are tuned.
# BFGS alone needs more steps with more variables, so a Hessian may cost this many gradients at full
# precision times the root of their number.
_ALLOWANCE = 0.37
# A Hessian serves its own level within the first relative distance, and can vouch for a minimum
# within the second.
_HERE, NEARBY = 0.02, 1.0
# Differences that average over kinks are this share of the level's longest step, within limits.
_AVERAGING, _AVERAGING_RANGE = 0.5, (0.01, 0.2)
# A Hessian has missed kinks if the last secant shows this many times its curvature.
_AGREEMENT = 10
# The least eigenvalue of a Hessian scaled to a unit diagonal, in units of its differences.
_FLOOR = 0.1
_ROUGH_FLOOR = 0.02  # The same, in absolute terms, for an average over kinks.


class Measurement(NamedTuple):
    level: Array  # Of the last one, or -1.
    steps: Array
    gradients: Array
    pending: Array
    drift: Array  # The relative length of the steps since.
    convex: Array  # Whether it was believed, and needed no mending.
    rough: Array  # Whether the curvature lies in kinks, which short differences miss.

    def points(self, context: Context, width: int) -> tuple[Array, Array]:
        rows, wanted = next_rows(self.pending, width)
        moved = rows[:, None] == xp.arange(len(self.steps))[None, :]
        return context.x[None, :] + xp.where(moved, self.steps[None, :], 0), wanted


def no_measurement(context: Context) -> Measurement:
    x = context.x
    return Measurement(
        level=xp.int32(-1),
        steps=0 * x,
        gradients=xp.zeros_like(x, shape=(len(x), len(x))),
        pending=xp.zeros(len(x), bool),
        drift=xp.full_like(context.tol, xp.inf),
        convex=xp.false,
        rough=xp.false,
    )


def is_affordable(context: Context) -> Array:
    n = len(context.x)
    cheap = n * context.prices[context.level] <= _ALLOWANCE * n**0.5
    return cheap & ~context.full_precision


def is_owed(last: Measurement, context: Context) -> Array:
    return is_affordable(context) & ((last.level != context.level) | (last.drift > _HERE))


def begin(last: Measurement, size: Array, longest: Array, context: Context) -> Measurement:
    averaging = xp.clip(_AVERAGING * longest, *_AVERAGING_RANGE)
    steps = inside(xp.where(last.rough, averaging, xp.epsilon(size) ** (1 / 3)) * size, context)
    return last._replace(level=context.level, steps=steps, pending=steps != 0, drift=0 * longest)


def take_gradients(measurement: Measurement, gradients: Array) -> Measurement:
    pending, count = measurement.pending, len(measurement.pending)
    position = xp.arange(count) - (xp.argmax(pending) if len(gradients) < count else 0)
    served = pending & (position < len(gradients))
    rows = gradients[xp.clip(position, 0, len(gradients) - 1)]
    return measurement._replace(
        gradients=xp.where(served[:, None], rows, measurement.gradients), pending=pending & ~served
    )


def finish(
    measurement: Measurement, gradient: Array, old: Array, free: Array, secant: tuple[Array, Array]
) -> tuple[Measurement, Array]:
    """The positive definite Hessian, or `old` if the last secant shows that it has missed kinks."""
    (step, change), moved = secant, measurement.steps != 0
    rows = (measurement.gradients - gradient[None, :]) / measurement.steps[:, None]
    raw = xp.where(moved[:, None] & moved[None, :], (rows + rows.T) / 2, 0)
    agreement = linalg.dot(step, linalg.matvec(raw, step)) / linalg.dot(step, change)
    belied = ~measurement.rough & (xp.abs(agreement) < 1 / _AGREEMENT)
    own = xp.abs(linalg.diagonal(raw))
    units = xp.sqrt(xp.where(own > 0, own, linalg.diagonal(old)))
    scaled = linalg.restrict(raw, free) / linalg.outer(units, units)
    scaled = xp.where(linalg.identity(own, bool) & ~(free & (own > 0))[:, None], 1, scaled)
    values, vectors = linalg.eigenpairs(scaled)
    floor = xp.where(measurement.rough, _ROUGH_FLOOR, _FLOOR * xp.epsilon(own) ** (1 / 3))
    positive = linalg.matmul(vectors * xp.maximum(xp.abs(values), floor)[None, :], vectors.T)
    believed = ~belied & xp.all(xp.isfinite(positive))
    hessian = xp.where(believed, positive * linalg.outer(units, units), old)
    convex = believed & (values[0] > floor) & xp.all((own > 0) | ~free)
    # One that has missed kinks is owed again.
    level = xp.where(belied, -1, measurement.level)
    rough = measurement.rough | belied
    return measurement._replace(level=level, convex=convex, rough=rough), hessian
