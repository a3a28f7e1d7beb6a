"""The sample has a fixed size. More evaluations go into it as repeats of each new point."""

from jax import Array

from irjax.methods._regression import model
from irjax.methods._regression.state import RegressionState, Sample, median
from irjax_kernels import arrays as xp

# Repeats rise while the points that make room for a poll are worth this share of it.
_DISPLACED = 0.15
# They also rise while noise would move x further than its step, and than this many radii.
_STEADY = 0.3
# A poll changes them by this power of the need, which counts up to this factor.
_RATE, _MOST_NEED, _MOST_REPEATS = 0.15, 4, 1e4
# A fit takes this many points for each term of a quadratic. Its work grows with their cube.
_POINTS_A_TERM, _LEAST_POINTS, _MOST_POINTS = 3, 120, 800
# The slope's spread is at least this share of a poll's scatter.
_LEAST_SLOPE = 0.09


def with_poll(state: RegressionState, values: Array) -> RegressionState:
    poll, indices = state.poll, xp.ones_like(values, dtype=xp.int32)
    known = xp.where(poll.counts > 0, values, 0)
    new = Sample(poll.points, known, poll.counts, indices * state.level, indices * state.turn)
    mine, height = xp.arange(len(state.heights)) == state.level, median(values)
    # After many ties the model would take every other value for a wall.
    scatter = median(xp.where(values == height, xp.inf, xp.abs(values - height))) * _LEAST_SLOPE
    least = xp.where((xp.arange(len(model.Term)) == 0) & xp.isfinite(scatter), scatter, 0)
    return state._replace(
        spreads=state.spreads._replace(terms=xp.maximum(state.spreads.terms, least)),
        sample=Sample(*(xp.concatenate(pair) for pair in zip(new, state.sample, strict=True))),
        heights=xp.where(mine, height, state.heights),
    )


def with_room(state: RegressionState, fitted: model.Model, scatter: Array) -> RegressionState:
    """Drop the points that tell least, and repeat more if they still told much."""
    sample, n = state.sample, len(state.path)
    noises = xp.take(state.spreads.noises, sample.levels) / fitted.unit
    distances = xp.maximum(xp.sum(fitted.points**2, axis=1), 1)
    merits = sample.counts / xp.maximum(noises, xp.epsilon(noises)) ** 2 / distances**3
    merits, new = xp.where(fitted.used, merits, 0), sample.turns == state.turn
    # The old ones go first, among those that are alike.
    youth = 1 + (sample.turns.astype(noises.dtype) / state.turn.astype(noises.dtype)) ** 2
    order = xp.argsort(-xp.where(new & fitted.used, xp.inf, youth * merits))
    kept, dropped = order[: capacity(n)], order[capacity(n) :]
    displaced = xp.sum(xp.take(merits, dropped)) / xp.sum(xp.where(new, merits, 0)) / _DISPLACED
    wandering = scatter / xp.maximum(state.stride, _STEADY) ** 2
    need = xp.where(displaced > 0, xp.maximum(displaced, wandering), 0)
    repeats = state.repeats * xp.clip(need, 1 / _MOST_NEED, _MOST_NEED) ** _RATE
    return state._replace(
        sample=Sample(*(xp.take(column, kept) for column in sample)),
        repeats=xp.clip(repeats, 1, _MOST_REPEATS),
    )


def capacity(n: int) -> int:
    """How many points are kept beside the last poll."""
    width = 2 * n + 2
    wanted = min(_POINTS_A_TERM * (n + 1) * (n + 2) // 2, _MOST_POINTS)
    return max(wanted, _LEAST_POINTS, 3 * width) - width
