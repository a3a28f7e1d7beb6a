"""The quasisecant method: one approximate subgradient a step, aggregated into a direction."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array

from irjax.methods import _cuts
from irjax.methods._cuts import Cuts
from irjax.methods._nonsmooth import Cycle, NonsmoothMethod
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.directions import points_in_ball
from irjax_kernels.ellipsoid import coordinates, secant_update, stretch_unseen
from irjax_kernels.lanes import select
from irjax_kernels.linalg import dot, matmul, matvec

# A cut's error is at least this share of the fall promised over its distance. Without convexity,
# a plane from afar can pass through the current value by chance.
_LOCALITY = 0.01


class Secants(NamedTuple):
    aggregate: Cuts
    origin: Array  # Where it was measured: the same mean of the points as it is of their gradients.
    changes: Array  # The latest changes of the gradient, one a row. NaN until there are enough.


@dataclass(frozen=True)
class Quasisecant(NonsmoothMethod):
    """Steps against an aggregate of quasisecants, in a metric learnt by BFGS.

    Each step costs a short line search and n + 1 values at its far end, which give a quasisecant.
    The aggregate is the point nearest the origin on the segment between that and the last
    aggregate. Choose it first for a continuous objective with kinks.

    After Bagirov, Jin, Karmitsa, Al Nuaimat and Sultanova, "Subgradient method for nonconvex
    nonsmooth optimization" (2013).

    Attributes:
        radius: The length of the first step, relative to each variable's scale.
    """

    radius: float = 0.25

    power: ClassVar[int] = 1
    _retreats: ClassVar[int] = 2
    _noise_margin: ClassVar[float] = 4.0

    def width(self, n: int) -> int:
        return n + 1

    def _blank(self, x: Array) -> Secants:
        return Secants(_cuts.no_cuts(1, x), x, xp.full_like(x, xp.nan, shape=(2 * len(x), len(x))))

    def _sample(self, state: Cycle, context: Context) -> Array:
        line = state.line
        far = line.point(xp.where(line.bend > 0, line.bend, line.taken), context)
        # Steps aim at kinks, where differences would mix the two sides.
        nudge = points_in_ball(state.key, 1, len(far), far.dtype)[0]
        centre = far + 0.1 * matvec(state.axes.T, nudge)
        return _cuts.simplices(centre[None, :], state, context)

    def _digest(self, state: Cycle, context: Context, values: Array) -> Cycle:
        again, mending = _cuts.mend_simplices(state)
        line, old = state.line, state.own.aggregate.moved(state.line, context)
        (far,), new = _cuts.read_simplices(state, context)
        state = _cuts.take_scale(state, new)
        step, null = far - line.start, (line.taken == 0) & (line.bend > 0)

        # After a null step the plane must pass below f(x), or it would not rule that step out.
        aggregate = old.gradients[0]
        fall = -dot(aggregate, step)
        tilted = null & (new.errors[0] < 0) & (fall > 10 * state.resolution(context))
        tilt = xp.where(tilted, new.errors[0] / fall, 0)
        gradient = new.gradients[0] + tilt * aggregate

        measured = (line.fall > 0) & xp.isfinite(new.errors[0] + old.errors[0])
        change = matvec(state.axes, (gradient - aggregate) / state.unit)
        along = coordinates(state.axes, (far - state.own.origin)[None, :])[0]
        axes = secant_update(state.axes, along, change, ~null)
        changes = xp.concatenate([(gradient - aggregate)[None, :], state.own.changes[:-1]])
        changes = xp.where(measured, changes, state.own.changes)
        # BFGS lengthens the region only along steps, and steps avoid where it is too short.
        stretched = stretch_unseen(axes, matmul(changes / state.unit, axes.T))
        axes = xp.where(xp.all(xp.isfinite(stretched)) & ~xp.isnan(changes[-1, 0]), stretched, axes)
        state = state._replace(axes=xp.where(measured, axes, state.axes))

        apart = xp.stack([line.taken, xp.maximum(line.bend - line.taken, 0)])
        errors = xp.concatenate([old.errors, xp.where(tilted, 0, new.errors)])
        errors = xp.maximum(xp.abs(errors), _LOCALITY * line.fall * xp.minimum(apart, 4) ** 2)
        cuts = Cuts(xp.stack([aggregate, gradient]), errors)
        state, weights = _cuts.descend(state, cuts, context)
        error = dot(weights, xp.where(weights > 0, errors, 0))
        merged = Cuts(
            matvec(cuts.gradients.T, weights)[None, :],
            xp.where(xp.any(weights > 0), error, xp.inf)[None],
        )
        return select(
            mending,
            again,
            state._replace(
                own=Secants(merged, far + weights[0] * (state.own.origin - far), changes)
            ),
        )

    def _reshape(self, state: Cycle, context: Context) -> Cycle:
        promise = xp.where(state.unit > 0, state.line.fall / state.unit, 0)
        return _cuts.rescale(state, xp.clip(xp.sqrt(promise), 0.15, 30), context)
