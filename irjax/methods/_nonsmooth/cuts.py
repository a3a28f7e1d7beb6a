"""Linear pieces of the objective: measuring them, and the step that descends on all at once."""

from typing import NamedTuple

from jax import Array

from irjax.methods._nonsmooth.line_search import LineSearch, begin_line, inside
from irjax.methods._nonsmooth.state import CycleState, Phase, fit_region, reach_limits
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.ellipsoid import extents
from irjax_kernels.lanes import choose, possibly
from irjax_kernels.least_norm import least_norm
from irjax_kernels.linalg import dot, matmul, matvec, solve

# Where each attempt puts a simplex's first vertex and its others, in spacings along the axes.
_FIRST_VERTEX = (0, 0.3, -0.3, 0.15)
_OTHER_VERTICES = (1, -1, 0.6, -0.6)
# A cut this much steeper than the region expects would overflow the products of the others.
_STEEPEST = 1e12
# Tuned. A simplex's share of the region is at most this many times the relative noise; before the
# region's variation is known, it is guessed as a share of f, and the simplex is at least so wide.
_SPACING_PER_NOISE = 300
_GUESSED_VARIATION, _FIRST_SPACING = 1 / 16, 1e-4
# Tuned. How a region shrinks when failures block its step, and the longest step that it heeds.
_BLOCKED_SHRINK, _LONGEST_HEEDED = 0.3, 16


class Cuts(NamedTuple):
    """Gradients taken near the current point, and how far below f their planes pass there."""

    gradients: Array
    errors: Array  # Infinite for an empty row.

    def moved(self, line: LineSearch, context: Context) -> "Cuts":
        """The same planes, seen from `context` rather than from the start of `line`."""
        rise = context.value - line.value - matvec(self.gradients, context.x - line.start)
        return self._replace(errors=self.errors + rise)

    def join(self, other: "Cuts") -> "Cuts":
        return Cuts(*(xp.concatenate(pair) for pair in zip(self, other, strict=True)))


def no_cuts(count: int, x: Array) -> Cuts:
    return Cuts(xp.zeros_like(x, shape=(count, len(x))), xp.full(count, xp.inf, x.dtype))


def cuts_through(points: Array, values: Array, gradients: Array, context: Context) -> Cuts:
    if context.bounded:
        gradients = xp.where((context.lower < context.upper)[None, :], gradients, 0)
    errors = context.value - values - xp.sum(gradients * (context.x[None, :] - points), axis=1)
    valid = xp.isfinite(errors) & xp.all(xp.isfinite(gradients), axis=1)
    return Cuts(xp.where(valid[:, None], gradients, 0), xp.where(valid, errors, xp.inf))


def keep_inside(points: Array, margin: Array, context: Context) -> Array:
    """`points`, at least `margin` from the bounds of each variable that is not fixed."""
    kept = xp.clip(points, (context.lower + margin)[None, :], (context.upper - margin)[None, :])
    return xp.where((context.lower < context.upper)[None, :], kept, points)


def simplices(centres: Array, state: CycleState, context: Context) -> Array:
    """The n + 1 vertices of a small copy of the region at each centre, all in one list."""
    dtype = centres.dtype
    edges = _spacing(state, context) * state.axes
    if context.bounded:
        centres = keep_inside(centres, xp.max(xp.abs(edges), axis=0), context)
    own, others = (
        xp.take(xp.asarray(a, dtype), state.attempt) for a in (_FIRST_VERTEX, _OTHER_VERTICES)
    )
    first = own * xp.mean(edges, 0, keepdims=True)
    offsets = xp.concatenate([first, others * edges])
    return (centres[:, None, :] + offsets[None, :, :]).reshape(-1, len(edges))


def _spacing(state: CycleState, context: Context) -> Array:
    """As small as noise allows: a simplex that straddles a kink gives a false gradient."""
    noise, known = state.resolution(context), state.variation > 0
    variation = xp.where(known, state.variation, xp.abs(context.value) * _GUESSED_VARIATION)
    ratio = xp.where(noise > 0, noise / variation, 0)
    finest = xp.epsilon(ratio) ** 0.4
    informed = xp.minimum(_SPACING_PER_NOISE * ratio, ratio**0.5)
    return xp.clip(xp.where(known, informed, xp.maximum(ratio**0.5, _FIRST_SPACING)), finest, 0.5)


def read_simplices(state: CycleState, context: Context) -> tuple[Array, Cuts]:
    """The first vertex of each simplex, and the plane through the values at its vertices."""
    width, n = state.points.shape
    vertices, values = state.points.reshape(-1, n + 1, n), state.known[:width].reshape(-1, n + 1)
    edges, rises = vertices[:, 1:] - vertices[:, :1], values[:, 1:] - values[:, :1]
    gradients = solve(edges, rises[:, :, None])[:, :, 0]
    return vertices[:, 0], cuts_through(vertices[:, 0], values[:, 0], gradients, context)


def mend_simplices(state: CycleState) -> tuple[CycleState, Array]:
    """Ask again for failed vertices, where most of their simplex is sound. Says if it did."""
    width, n = state.points.shape
    failed = xp.isinf(state.known[:width]).reshape(-1, n + 1)
    if not possibly(xp.any(failed.ravel())):
        return state, xp.false
    failed &= 2 * xp.sum(failed, axis=1, keepdims=True) <= n + 1
    again = state.enter(Phase.SAMPLE, failed.ravel())._replace(attempt=state.attempt + 1)
    return again, xp.any(failed) & (again.attempt < len(_FIRST_VERTEX))


def take_scale(state: CycleState, cuts: Cuts) -> CycleState:
    """Note the slopes of new `cuts`, and let the first ones say how much f varies."""
    valid = xp.isfinite(cuts.errors)
    variation = choose(state.variation > 0, lambda: state.variation, lambda: _typical(state, cuts))
    nearest = xp.argmin(xp.abs(cuts.errors))
    slopes = xp.where(xp.any(valid), xp.abs(cuts.gradients[nearest]), state.slopes)
    return state._replace(variation=variation, slopes=slopes)


def _typical(state: CycleState, cuts: Cuts) -> Array:
    """A geometric mean, since one cut from a steep place can outweigh all the others."""
    sizes = xp.sum(xp.abs(matmul(cuts.gradients, state.axes.T)), axis=1) / len(state.axes) ** 0.5
    logs = xp.log(xp.where(sizes > 0, sizes, 1))
    typical = xp.exp(xp.sum(logs) / xp.maximum(xp.sum(sizes > 0), 1).astype(logs.dtype))
    return xp.where(xp.any(sizes > 0), typical, 0)


def descend(state: CycleState, cuts: Cuts, context: Context) -> tuple[CycleState, Array]:
    """Search against the least-norm point of the cuts' hull. Also returns the cuts' weights.

    The norm is the region's. Each cut pays for its error, so the step can land on kinks exactly.
    """
    slopes = matmul(cuts.gradients / state.variation, state.axes.T)
    slopes = xp.where(xp.abs(slopes) < _STEEPEST, slopes, xp.nan)
    offsets = xp.abs(cuts.errors) / state.variation
    if context.bounded:
        return _descend_in_box(state, slopes, offsets, context)
    least, weights = least_norm(slopes, offsets)
    direction, promise = -matvec(state.axes.T, least), _promise(least, weights, offsets)
    return state.search(_line(direction, promise * state.variation, context)), weights


def _descend_in_box(
    state: CycleState, slopes: Array, offsets: Array, context: Context
) -> tuple[CycleState, Array]:
    """The nearer bound of each variable adds its normal to the cuts, and pays for its distance."""
    x, axes, count = context.x, state.axes, len(offsets)
    upward = context.upper - x < x - context.lower
    gap, reach = xp.where(upward, context.upper, context.lower) - x, extents(axes)
    normals = axes.T * xp.where(upward, 1 / reach, -1 / reach)[:, None]
    distances = xp.where(context.lower < context.upper, xp.abs(gap) / reach, xp.inf)
    offsets = xp.concatenate([offsets, distances])
    least, weights = least_norm(xp.concatenate([slopes, normals]), offsets, rays=len(x))

    pressure, overshoot = weights[count:], 1 + 4 * xp.epsilon(x)
    direction = xp.where(pressure > 0, overshoot * gap, -matvec(axes.T, least))
    line = _line(direction, _promise(least, weights, offsets) * state.variation, context)
    # A bound is a kink that no gradient shows, so the region is thinned across it here.
    limits = xp.where(pressure > 1, xp.maximum(reach / pressure, xp.abs(gap)), xp.inf)
    return fit_region(state, axes, limits).search(line), weights[:count]


def _promise(least: Array, weights: Array, offsets: Array) -> Array:
    return dot(least, least) + dot(weights, xp.where(weights > 0, offsets, 0))


def _line(direction: Array, fall: Array, context: Context) -> LineSearch:
    x = context.x
    moves = xp.any(inside(x + direction, context) != x)
    return begin_line(x, context.value, direction, xp.where(moves, fall, 0), reach_limits(context))


def is_blocked(line: LineSearch) -> Array:
    """A search whose every trial failed to give a value has met a wall, and not a kink."""
    return (line.tries > 0) & (line.taken == 0) & (line.bend == 0) & (line.decrease > 0)


def rescale(state: CycleState, factor: Array, context: Context) -> CycleState:
    """Scale the radius. The steps keep their length, unless the search found it wrong."""
    line = state.line
    blocked = is_blocked(line)
    axes = xp.where(blocked, _BLOCKED_SHRINK, factor) * state.axes
    # A step that had to be lengthened is a sign that all the others are too short as well.
    variation = xp.where(blocked, _BLOCKED_SHRINK, factor**2) * state.variation
    variation = variation / xp.clip(line.taken, 1, _LONGEST_HEEDED)
    return fit_region(state._replace(variation=variation), axes, reach_limits(context))
