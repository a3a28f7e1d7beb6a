"""Direct search along directions that are dense in the sphere. It needs no continuity."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array

from irjax.methods._nonsmooth.cycle import MAX_VARIABLES, NonsmoothMethod
from irjax.methods._nonsmooth.line_search import begin_line, inside, line_at_rest
from irjax.methods._nonsmooth.state import CycleState, fit_region, reach_limits
from irjax.methods._protocol import Context, check_size
from irjax_kernels import arrays as xp
from irjax_kernels.directions import orthonormal_directions
from irjax_kernels.ellipsoid import coordinates
from irjax_kernels.lanes import choose, possibly
from irjax_kernels.linalg import dot, matmul, matvec, solve

# All the thresholds here are tuned.
_LEAST_BEND, _BEND_PER_SLOPE = 1e-6, 0.1  # Floors under a poll's curvatures, in its own units.
_MOST_BOOST = 1e4  # How much the first poll may lengthen a variable's axis.
_EVEN, _SMOOTH_POWER = 0.3, 1.7  # A smooth bowl: the spread of log curvatures, and its growth.
_FAST_SHRINK, _GROW = 0.3, 1.5  # The limits of the change of the radius from poll to poll.
_LEARNING_RATE = 0.5  # The share of the way to equal curvatures that one poll reshapes the region.
_CURVATURE_RANGE = 16  # The most that one poll's curvatures are believed to differ.


class Trend(NamedTuple):
    """Whether the polls show a smooth bowl, in which the region can safely shrink fast."""

    smooth_variation: Array  # The next poll's variation, if that falls with the radius squared.
    smooth: Array


def is_smooth_bowl(trend: Trend, variation: Array, log_curvatures: Array) -> Array:
    """In a smooth bowl the polls bend evenly, and their rise falls with the radius squared."""
    falling = variation < trend.smooth_variation
    return falling & (xp.std(log_curvatures) < _EVEN) if possibly(falling) else falling


def _boost(variation: Array, effects: Array) -> Array:
    return xp.clip(variation / xp.where(effects > 0, effects, xp.inf) / 2, 1, _MOST_BOOST)


@dataclass(frozen=True)
class DenseDirections(NonsmoothMethod):
    """Polls both ways along n orthogonal directions, drawn anew each time, and takes the best.

    The polled ellipsoid narrows where the objective bends, as in Glasmachers and Krause, "The
    Hessian estimation evolution strategy" (2020). It compares values only at the scale of its
    steps, so choose it for jumps and staircases, or for a rough answer.

    Args:
        radius: The radius of the first poll, relative to each variable's scale.
    """

    radius: float = 0.25

    power: ClassVar[int] = 1
    _patience: ClassVar[int] = 4
    _retreats: ClassVar[int] = 0
    _noise_margin: ClassVar[float] = 1.0

    def width(self, n: int) -> int:
        check_size("dense-directions", n, MAX_VARIABLES, "keeps n x n matrices")
        return 2 * n

    def _initial_own(self, x: Array) -> Trend:
        return Trend(xp.zeros((), x.dtype), xp.false)

    def _sample(self, state: CycleState, context: Context) -> Array:
        points = state.line.start[None, :] + xp.concatenate([state.axes, -state.axes])
        # Mirrored polls see a bound as one more kink. Clipped ones would stick to it.
        return 2 * inside(points, context) - points

    def _take_sample(self, state: CycleState, context: Context, values: Array) -> CycleState:
        """Reshape the region by the poll, and search towards the minimum of its parabolas."""
        centre, axes = state.line, state.axes
        rises = values.reshape(2, -1) - centre.value
        finite = xp.isfinite(rises)
        paired, rises = xp.all(finite, axis=0), xp.where(finite, rises, 0)
        variation = xp.sum(xp.abs(rises)) / xp.maximum(xp.sum(finite), 1).astype(rises.dtype)
        ahead, behind = rises / xp.where(variation > 0, variation, 1)
        slopes = xp.where(paired, (ahead - behind) / 2, 0)
        bends = xp.where(paired, xp.abs(ahead + behind), 0)
        steepness = xp.sqrt(xp.mean(slopes**2))
        least = xp.maximum(xp.max(bends) / _CURVATURE_RANGE, _BEND_PER_SLOPE * steepness)
        # A direction that failed counts as sharply bent, which turns the polls away from a wall.
        bends = xp.maximum(xp.where(paired, bends, xp.max(bends)), xp.maximum(least, _LEAST_BEND))

        step = -slopes / bends
        direction, fall = matvec(axes.T, step), -variation * dot(slopes, step)
        line = begin_line(centre.start, centre.value, direction, fall, reach_limits(context))
        logs = xp.log(bends)
        evened = xp.exp(_LEARNING_RATE / 2 * (xp.mean(logs) - logs))
        effects = xp.max(xp.abs(rises), axis=0)
        # The first poll runs along the variables. Later ones hardly see that one is too short.
        stretch = choose(state.variation > 0, lambda: evened, lambda: _boost(variation, effects))
        sizes = xp.abs(solve(axes, effects[:, None])[:, 0])
        return state._replace(
            axes=stretch[:, None] * axes,
            variation=xp.where(xp.any(finite), variation, state.variation),
            slopes=xp.where(xp.isfinite(sizes), sizes, 0),
            own=state.own._replace(smooth=is_smooth_bowl(state.own, variation, logs)),
        ).search(line)

    def _reshape(self, state: CycleState, context: Context) -> CycleState:
        step = coordinates(state.axes, (context.x - state.line.start)[None, :])[0]
        # On a kink the region must shrink more slowly than it learns the kink's direction.
        shrink = xp.where(state.own.smooth, _FAST_SHRINK, 1 - 1 / (3 + len(step) / 2))
        factor = xp.clip(dot(step, step) ** 0.25, shrink, _GROW)
        expected = xp.where(factor < 1, factor**_SMOOTH_POWER * state.variation, 0)
        turn = orthonormal_directions(state.key, len(step), step.dtype)
        state = fit_region(state, factor * matmul(turn, state.axes), reach_limits(context))
        return state._replace(line=line_at_rest(context), own=Trend(expected, state.own.smooth))
