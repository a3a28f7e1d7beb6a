"""The quasisecant method: one approximate subgradient a step, aggregated into a direction."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array

from irjax.methods._nonsmooth.cuts import (
    Cuts,
    descend,
    mend_simplices,
    no_cuts,
    read_simplices,
    rescale,
    simplices,
    take_scale,
)
from irjax.methods._nonsmooth.cycle import MAX_VARIABLES, NonsmoothMethod
from irjax.methods._nonsmooth.line_search import LineSearch
from irjax.methods._nonsmooth.state import CycleState
from irjax.methods._protocol import Context, check_size
from irjax_kernels import arrays as xp
from irjax_kernels.directions import points_in_ball
from irjax_kernels.ellipsoid import coordinates, secant_update, stretch_unseen
from irjax_kernels.lanes import choose, masked
from irjax_kernels.linalg import dot, matmul, matvec

# Tuned. A cut's error is at least this share of the decrease promised over its distance. Without
# convexity, a plane from afar can pass through the current value by chance.
_LOCALITY, _FARTHEST_COUNTED = 0.01, 4
# Tuned. How far a simplex is moved off the step's end, in radii.
_OFF_KINK = 0.1
# Tuned. A plane is tilted only over a step that promised this many times the noise.
_TILT_ABOVE_NOISE = 10
# Tuned. The limits of the factor of the radius after a step.
_RESCALE_RANGE = 0.15, 30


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

    Args:
        radius: The length of the first step, relative to each variable's scale.
    """

    radius: float = 0.25

    power: ClassVar[int] = 1
    _retreats: ClassVar[int] = 2
    _noise_margin: ClassVar[float] = 4.0

    def width(self, n: int) -> int:
        check_size("quasisecant", n, MAX_VARIABLES, "keeps n x n matrices")
        return n + 1

    def _initial_own(self, x: Array) -> Secants:
        return Secants(no_cuts(1, x), x, xp.full_like(x, xp.nan, shape=(2 * len(x), len(x))))

    def _sample(self, state: CycleState, context: Context) -> Array:
        line = state.line
        far = line.point(xp.where(line.bend > 0, line.bend, line.taken), context)
        # Steps aim at kinks, where differences would mix the two sides.
        nudge = points_in_ball(state.key, 1, len(far), far.dtype)[0]
        centre = far + _OFF_KINK * matvec(state.axes.T, nudge)
        return simplices(centre[None, :], state, context)

    def _take_sample(self, state: CycleState, context: Context, values: Array) -> CycleState:
        again, mending = mend_simplices(state)
        return choose(mending, lambda: again, lambda: _aggregate(state, context))

    def _reshape(self, state: CycleState, context: Context) -> CycleState:
        promise = xp.where(state.variation > 0, state.line.decrease / state.variation, 0)
        return rescale(state, xp.clip(xp.sqrt(promise), *_RESCALE_RANGE), context)


def needs_tilt(line: LineSearch, error: Array, promised: Array, noise: Array) -> Array:
    """After a null step the new plane must pass below f(x), or it would not rule that step out."""
    return _is_null(line) & (error < 0) & (promised > _TILT_ABOVE_NOISE * noise)


def _is_null(line: LineSearch) -> Array:
    return (line.taken == 0) & (line.bend > 0)


def _aggregate(state: CycleState, context: Context) -> CycleState:
    """Merge the new quasisecant into the aggregate, and search against that."""
    line, old = state.line, state.own.aggregate.moved(state.line, context)
    (far,), new = read_simplices(state, context)
    state, aggregate = take_scale(state, new), old.gradients[0]
    promised = -dot(aggregate, far - line.start)
    tilted = needs_tilt(line, new.errors[0], promised, state.resolution(context))
    gradient = new.gradients[0] + xp.where(tilted, new.errors[0] / promised, 0) * aggregate
    measured = (line.decrease > 0) & xp.isfinite(new.errors[0] + old.errors[0])
    state = masked(measured, lambda s: _learn_metric(s, far, gradient - aggregate), state)

    apart = xp.stack([line.taken, xp.maximum(line.bend - line.taken, 0)])
    least = _LOCALITY * line.decrease * xp.minimum(apart, _FARTHEST_COUNTED) ** 2
    errors = xp.concatenate([old.errors, xp.where(tilted, 0, new.errors)])
    cuts = Cuts(xp.stack([aggregate, gradient]), xp.maximum(xp.abs(errors), least))
    state, weights = descend(state, cuts, context)
    error = dot(weights, xp.where(weights > 0, cuts.errors, 0))
    merged = Cuts(
        matvec(cuts.gradients.T, weights)[None, :],
        xp.where(xp.any(weights > 0), error, xp.inf)[None],
    )
    origin = far + weights[0] * (state.own.origin - far)
    return state._replace(own=state.own._replace(aggregate=merged, origin=origin))


def _learn_metric(state: CycleState, far: Array, change: Array) -> CycleState:
    step = coordinates(state.axes, (far - state.own.origin)[None, :])[0]
    scaled = matvec(state.axes, change / state.variation)
    axes = secant_update(state.axes, step, scaled, ~_is_null(state.line))
    changes = xp.concatenate([change[None, :], state.own.changes[:-1]])
    # BFGS lengthens the region only along steps, and steps avoid where it is too short.
    stretched = stretch_unseen(axes, matmul(changes / state.variation, axes.T))
    axes = xp.where(xp.all(xp.isfinite(stretched)) & ~xp.isnan(changes[-1, 0]), stretched, axes)
    return state._replace(axes=axes, own=state.own._replace(changes=changes))
