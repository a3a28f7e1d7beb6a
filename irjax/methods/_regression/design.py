"""Where to evaluate next: the shape of the frame, the radius of a poll, and its repeats."""

import numpy as np
from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._regression.model import DEGREES, Model, rounding
from irjax.methods._regression.state import Poll, RegressionState
from irjax.methods._regression.step import Quadratic
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.directions import fold_in, normal, orthonormal_directions
from irjax_kernels.linalg import matmul, matvec

# Every other pair lies at this share of the radius. Two radii tell a slope from a cubic term.
_INNER = 0.45
# A centred pair lies at the first share, and each repeat strays by the second. So values that are
# rough, but the same at the same point, count as noise too.
_CENTRED, _STRAY = 0.01, 1e-4
_FIRST = 6
# After a step of this many radii, the noise is measured anew.
FAR = 0.5
# The radii among which a poll chooses. It spans at least this share of the last step.
WIDEST = 1.5
_RADII, _OF_THE_STEP = (0.3, 0.5, 0.75, 1, WIDEST), 0.25
# A poll moves the frame this share of the way to equal curvatures, and by at most this factor.
_LEARNING_RATE, _MOST_STRETCH = 0.5, 2
# The length of the differences that stand for the model's gradient after a step.
_DIFFERENCE = 0.1
_LEAST_FLARE = 0.01


def new_poll(state: RegressionState, context: Context) -> Poll:
    """To be evaluated once. The very first lies right beside x, and only measures the noise."""
    x, n = context.x, len(context.x)
    centred = (state.stride > FAR) | (state.turn % 2 == 0) | state.troubled | state.sizing
    spare = normal(fold_in(state.seed, -1 - state.turn), (1, n), x.dtype)
    spare = spare / linalg.row_norms(spare) * xp.where(centred, _CENTRED, state.reach)
    own = xp.where(state.sizing, linalg.identity(x), state.reach * _directions(state, x))
    own = xp.where(state.turn == 0, _CENTRED * own, own)
    moves = matmul(xp.concatenate([spare, own]), state.rows)
    points = x[None, :] + xp.stack([moves, -moves], axis=1).reshape(-1, n)
    nothing, inside = 0 * points[:, 0], xp.clip(points, context.lower[None], context.upper[None])
    wanted = (state.turn > 0) | (xp.arange(len(points)) < _FIRST)
    return Poll(inside, wanted, nothing, nothing, xp.int32(1), xp.int32(0), centred)


def strayed(points: Array, state: RegressionState, count: Array, context: Context) -> Array:
    """`points`, each moved a little and differently for each `count`, but not off a bound."""
    seed = fold_in(fold_in(state.seed, state.turn), count)
    moves = matmul(_STRAY * normal(seed, points.shape, points.dtype), state.rows)
    inside = (points > context.lower[None, :]) & (points < context.upper[None, :])
    return xp.where(inside, points + moves / points.shape[1] ** 0.5, points)


def reshaping(local: Quadratic, rows: Array, inverse: Array, held: Array) -> tuple[Array, Array]:
    """The change that evens out the frame's curvatures, and a root of their inverse.

    Across a bound f rises by its slope, which keeps the frame thin there.
    """
    rise = xp.where(held, xp.abs(matvec(inverse, local.gradient)), 0)
    pressed = matmul(rows * (rise / linalg.row_norms(rows.T)[:, 0])[None, :], rows.T)
    values, vectors = linalg.eigenpairs(local.positive + pressed)
    values = xp.maximum(values, xp.epsilon(values) * xp.max(values))
    stretch = (xp.mean(values) / values) ** (_LEARNING_RATE / 2)
    stretch = xp.clip(stretch, 1 / _MOST_STRETCH, _MOST_STRETCH)
    return (vectors * stretch[None, :]).T, (vectors / xp.sqrt(values)[None, :]).T


def best_radius(
    state: RegressionState, model: Model, centre: Array, change: Array, metric: Array
) -> Array:
    """The radius at which a poll around `centre` would tell most of the gradient there.

    A wide one drowns the noise, and a narrow one the high terms. The gradient's variance is
    measured in the `metric`.
    """
    n, dtype = len(centre), centre.dtype
    lengths = linalg.row_norms(metric)
    radii, directions = np.array(_RADII, dtype), _directions(state, centre)
    moves = (radii[:, None, None] * matmul(directions, change)[None]).reshape(-1, n)
    moves = xp.concatenate([_DIFFERENCE * metric / lengths, moves])
    ends, half = centre[None, :] + xp.concatenate([moves, -moves]), len(moves)
    with_sample, among = model.prior(model.points, ends), model.prior(ends, ends)
    known = model.explained(with_sample[:, :half] - with_sample[:, half:])
    among = among[:half] - among[half:]
    among = among[:, :half] - among[:, half:]
    noise = (xp.look_up(state.spreads.noises, state.level) / model.unit) ** 2 / state.repeats
    errors = 2 * noise * (1 + state.spreads.flare * xp.sum(moves * moves, axis=1))
    errors = errors + 10 * rounding(linalg.diagonal(among))
    among = among - matmul(known.T, known) + linalg.diagonal_matrix(errors)
    per_slope = lengths[:, 0] / (2 * _DIFFERENCE)
    shared = (among[n:, :n] * per_slope[None, :]).reshape(-1, n, n)
    own = xp.stack([among[at : at + n, at : at + n] for at in range(n, half, n)])
    gains = xp.sum(shared * linalg.solve(own, shared), axis=(1, 2))
    wide_enough = radii >= xp.minimum(_OF_THE_STEP * state.stride, radii[-1])
    best = xp.argmax(xp.where(wide_enough & (gains > 0), gains, -1 - xp.abs(radii - 0.8)))
    return xp.look_up(radii, best)


def resized(
    state: RegressionState, change: Array, radius: Array, inverse: Array, context: Context
) -> RegressionState:
    """The frame follows a wider poll at once, and a narrower one half the way."""
    factor = xp.maximum(radius, xp.sqrt(radius))
    rows = confined(factor * matmul(change, state.rows), context)
    growth = xp.sqrt(xp.sum(matmul(rows, inverse) ** 2) / len(rows))
    return scaled(state, growth)._replace(rows=rows, reach=radius / factor)


def scaled(state: RegressionState, growth: Array) -> RegressionState:
    """With what is measured in the frame, once that is `growth` times as large."""
    spreads = state.spreads
    spreads = spreads._replace(
        terms=spreads.terms * growth ** DEGREES.astype(growth.dtype),
        biases=spreads.biases * growth,
        flare=xp.maximum(spreads.flare * growth**2, _LEAST_FLARE),
    )
    return state._replace(rows=growth * state.rows, spreads=spreads, stride=state.stride / growth)


def confined(rows: Array, context: Context) -> Array:
    """A poll moves a variable by about its size or 1 at most, and by what the floats can show."""
    extents, width = linalg.row_norms(rows.T)[:, 0], context.upper - context.lower
    most = xp.maximum(context.size, 1 / context.scale)
    most = xp.where(width > 0, xp.minimum(most, width / 2), most) * len(rows) ** 0.5
    least = 100 * xp.epsilon(rows) * xp.maximum(xp.abs(context.x), xp.epsilon(rows))
    return rows * xp.maximum(xp.minimum(most / extents, 1), least / extents)[None, :]


def _directions(state: RegressionState, like: Array) -> Array:
    n = len(like)
    inner = (xp.arange(n) + state.turn) % 2 == 1
    turned = orthonormal_directions(fold_in(state.seed, state.turn), n, like.dtype)
    return xp.where(inner[:, None], _INNER * turned, turned)
