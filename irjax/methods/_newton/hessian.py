"""A Hessian from differences of gradients, on a level where those are cheap."""

from typing import NamedTuple

from jax import Array

from irjax.methods._newton.jacobian import inside
from irjax.methods._protocol import Context
from irjax.methods._rows import next_rows
from irjax_kernels import arrays as xp
from irjax_kernels import linalg

# All the thresholds here are tuned.
# A Hessian may cost as much as the gradients spent on the current level, and one more; or this
# many gradients at full precision, whichever is more.
_ALWAYS_ALLOWED = 0.02
# A Hessian is from nearby within this relative distance.
NEARBY = 0.1
# A Hessian is believed if it is within this factor of the last secant's curvature.
_AGREEMENT = 3
# The least eigenvalue of a Hessian scaled to a unit diagonal, in units of its differences.
_FLOOR = 0.1


class Measurement(NamedTuple):
    """Row 0 is the centre, and row i + 1 moves variable i."""

    level: Array  # Of the last one, or -1.
    steps: Array
    gradients: Array
    pending: Array
    drift: Array  # The relative length of the steps since.
    convex: Array  # Whether it was believed, and needed no mending.

    def points(self, context: Context, width: int) -> tuple[Array, Array]:
        rows, wanted = next_rows(self.pending, width)
        moved = rows[:, None] == 1 + xp.arange(len(self.steps))[None, :]
        return context.x[None, :] + xp.where(moved, self.steps[None, :], 0), wanted


def no_measurement(context: Context) -> Measurement:
    x = context.x
    return Measurement(
        level=xp.int32(-1),
        steps=0 * x,
        gradients=xp.zeros_like(x, shape=(len(x) + 1, len(x))),
        pending=xp.zeros(len(x) + 1, bool),
        drift=xp.full_like(context.tol, xp.inf),
        convex=xp.false,
    )


def affordable_level(gradients_spent: Array, context: Context) -> Array:
    """The dearest level below the current one that can pay for a Hessian, or -1."""
    prices = context.prices
    allowance = xp.maximum((1 + gradients_spent) * prices[context.level], _ALWAYS_ALLOWED)
    cheap = ((len(context.x) + 1) * prices <= allowance) & (xp.arange(len(prices)) < context.level)
    return xp.count(cheap) - 1


def is_due(last: Measurement, level: Array) -> Array:
    """A better level has become affordable, or the point has left the last Hessian behind."""
    return (level >= 0) & ((level > last.level) | (last.convex & (last.drift > NEARBY)))


def begin(level: Array, size: Array, last: Measurement, context: Context) -> Measurement:
    steps = inside(xp.epsilon(size) ** (1 / 3) * size, context)
    pending = xp.concatenate([xp.ones(1, bool), steps != 0])
    return last._replace(level=level, steps=steps, pending=pending, drift=0 * context.tol)


def take_gradients(measurement: Measurement, gradients: Array) -> Measurement:
    pending, count = measurement.pending, len(measurement.pending)
    position = xp.arange(count) - (xp.argmax(pending) if len(gradients) < count else 0)
    served = pending & (position < len(gradients))
    rows = gradients[xp.clip(position, 0, len(gradients) - 1)]
    return measurement._replace(
        gradients=xp.where(served[:, None], rows, measurement.gradients), pending=pending & ~served
    )


def finish(
    measurement: Measurement, old: Array, free: Array, step: Array, change: Array
) -> tuple[Measurement, Array]:
    """The positive definite Hessian, or `old` if the last `step` and its `change` belie it.

    That happens if the level misleads, or if its curvature lies in kinks that differences miss.
    """
    gradients, moved = measurement.gradients, measurement.steps != 0
    rows = (gradients[1:] - gradients[:1]) / measurement.steps[:, None]
    raw = xp.where(moved[:, None] & moved[None, :], (rows + rows.T) / 2, 0)
    agreement = linalg.dot(step, linalg.matvec(raw, step)) / linalg.dot(step, change)
    belied = (agreement > _AGREEMENT) | (agreement < 1 / _AGREEMENT)
    own = xp.abs(linalg.diagonal(raw))
    units = xp.sqrt(xp.where(own > 0, own, linalg.diagonal(old)))
    scaled = linalg.restrict(raw, free) / linalg.outer(units, units)
    scaled = xp.where(linalg.identity(own, bool) & ~(free & (own > 0))[:, None], 1, scaled)
    values, vectors = linalg.eigenpairs(scaled)
    floor = _FLOOR * xp.epsilon(own) ** (1 / 3)
    positive = linalg.matmul(vectors * xp.maximum(xp.abs(values), floor)[None, :], vectors.T)
    believed = ~belied & xp.all(xp.isfinite(positive))
    hessian = xp.where(believed, positive * linalg.outer(units, units), old)
    convex = believed & (values[0] > floor) & xp.all((own > 0) | ~free)
    return measurement._replace(convex=convex), hessian
