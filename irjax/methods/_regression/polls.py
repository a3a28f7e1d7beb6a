"""What a finished poll leads to: better sizes, a retreat, or a new fit and a step."""

from jax import Array

from irjax.methods._protocol import Context, Step, Verdict
from irjax.methods._regression import design, errors, model, sample, sizing, step
from irjax.methods._regression.state import RegressionState, median
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.lanes import choose, masked, select
from irjax_kernels.linalg import dot, matvec

# What is small beside another spread is taken to be this share of it.
_SLIGHT = 0.3
# The share of the centred pairs that a poll keeps: in one place, and after a far step.
_KEPT, _KEPT_IF_FAR = 0.9, 0.7
# A poll has landed on a wall if most of it lies this many typical rises above the last point.
_WALL = 3
# After that, or if half of a poll fails, the frame shrinks by this factor.
_SHRINKING = 0.5
# The share of the path that a step keeps.
_MEMORY = 0.8
# A poll shows nothing but noise below this many times its variance.
_SILENT = 1.3

Outcome = tuple[RegressionState, Step]


def take(state: RegressionState, context: Context) -> Outcome:
    poll = state.poll
    values = xp.where(poll.counts > 0, poll.sums / poll.counts, xp.inf)
    failures = xp.count(poll.wanted & (poll.counts == 0))
    first = state.turn == 0
    state = _with_noise(state, values)._replace(turn=state.turn + 1, troubled=failures > 0)
    state = masked(first, lambda s: sizing.with_first_noise(s, values), state)
    state = masked(state.sizing & ~first, lambda s: sizing.sized(s, values, context), state)

    def retreat() -> Outcome:
        shrunk = design.scaled(state, xp.full_like(state.reach, _SHRINKING))
        shrunk = shrunk._replace(
            rows=design.confined(shrunk.rows, context),
            stride=0 * state.stride,
            troubled=xp.true,
            retreats=state.retreats + 1,
        )
        return shrunk, Step(state.last_x, state.last_value, xp.int32(Verdict.WORKING))

    def go_on() -> Outcome:
        following, moved = _fit_and_step(sample.with_poll(state, values), context)
        numbers = [following.rows.ravel(), following.spreads.terms, moved.value[None]]
        sound = xp.all(xp.isfinite(xp.concatenate(numbers)))
        return choose(sound, lambda: (following, moved), retreat)

    rise = median(values) - xp.look_up(state.heights, state.level)
    on_wall = (rise > _WALL * model.typical_rise(state)) & (state.stride > 0)
    outside = poll.centred & ~xp.any(xp.isfinite(values[:2]))
    outside &= 2 * failures >= xp.count(poll.wanted)
    lost = on_wall | outside | (failures == xp.count(poll.wanted))
    return choose(state.sizing, lambda: stay(state, context), lambda: choose(lost, retreat, go_on))


def stay(state: RegressionState, context: Context) -> Outcome:
    return state, Step(context.x, context.value + xp.inf, xp.int32(Verdict.WORKING))


def on_level(state: RegressionState, context: Context) -> RegressionState:
    """Until a new level shows otherwise, it has a sample mean's noise and a slight bias."""
    spreads, levels = state.spreads, xp.arange(len(context.prices))
    cheaper = xp.look_up(context.prices, state.level) / xp.look_up(context.prices, context.level)
    noise, mine = xp.look_up(spreads.noises, state.level), levels == context.level
    bias = _SLIGHT * (noise + _SLIGHT * spreads.terms[model.Term.BOWL])
    spreads = spreads._replace(
        noises=xp.where(mine, noise * xp.sqrt(cheaper), spreads.noises),
        biases=xp.where(levels[:-1] >= state.level, bias, spreads.biases),
        pairs=xp.minimum(spreads.pairs, 1),
    )
    return state._replace(
        level=context.level,
        spreads=spreads,
        repeats=xp.maximum(state.repeats * cheaper, 1),
        last_x=context.x,
        last_value=context.value,
        troubled=xp.true,
        passes=0 * state.passes,
    )


def _with_noise(state: RegressionState, values: Array) -> RegressionState:
    """Add the poll's centred pair, whose difference owes next to nothing to the model."""
    poll, spreads = state.poll, state.spreads
    difference = values[0] - values[1] - dot(state.gradient, poll.points[0] - poll.points[1])
    seen = xp.abs(difference) / xp.sqrt(1 / poll.counts[0] + 1 / poll.counts[1])
    noise = xp.look_up(spreads.noises, state.level)
    pairs = spreads.pairs * xp.where(state.stride > design.FAR, _KEPT_IF_FAR + 0 * noise, _KEPT)
    # One outlier must not pass for the noise.
    most = xp.maximum(3 * noise, _SLIGHT * model.typical_rise(state))
    seen = xp.where(pairs > 2, xp.minimum(seen, most), seen)
    pooled = xp.hypot(xp.sqrt(pairs) * noise, seen) / xp.sqrt(pairs + 1)
    mine = xp.arange(len(spreads.noises)) == state.level
    revised = spreads._replace(noises=xp.where(mine, pooled, spreads.noises), pairs=pairs + 1)
    return state._replace(spreads=select(poll.centred & xp.isfinite(seen), revised, spreads))


def _fit_and_step(state: RegressionState, context: Context) -> Outcome:
    inverse = linalg.solve(state.rows, linalg.identity(state.rows))
    fitted, value, spreads = model.fit(state, context.x, inverse)
    local = step.Quadratic.of(fitted)
    limit = step.step_limit(state, value)
    move, change = step.best_step(fitted, local, inverse, limit, context)
    x, in_frame = step.arrival(move, context), matvec(inverse.T, move)
    held = step.held_at(x, context)
    inside = ~state.troubled | (state.poll.centred & xp.all(state.poll.counts[:2] > 0))
    state = state._replace(
        gradient=fitted.unit * matvec(inverse, local.gradient + matvec(local.hessian, in_frame)),
        spreads=spreads,
        limit=limit,
        path=_MEMORY * state.path + move,
        stride=xp.sqrt(dot(in_frame, in_frame)),
        last_x=xp.where(inside, context.x, state.last_x),
        last_value=xp.where(inside, value, state.last_value),
        retreats=0 * state.retreats,
    )
    state = errors.with_errors(state, fitted, local, inverse, x, context)
    reshaping, metric = design.reshaping(local, state.rows, inverse, held)
    radius = design.best_radius(state, fitted, in_frame, reshaping, metric)
    silent = _is_all_noise(state)
    radius = xp.where(silent, design.WIDEST, radius)
    state = sample.with_room(state, fitted, errors.scatter(local, state.rows, held))
    state = design.resized(state, reshaping, radius, inverse, context._at(x, context.size))
    state = masked(silent, _no_larger_than_noise, state)
    return state, Step(x, value + fitted.unit * change, xp.int32(Verdict.WORKING))


def _is_all_noise(state: RegressionState) -> Array:
    """Whether the poll scatters no more than its noise, which the high terms can mistake for f."""
    poll, noise = state.poll, xp.look_up(state.spreads.noises, state.level)
    values = xp.where(poll.counts > 0, poll.sums / poll.counts, 0)
    deviations = (values - xp.sum(poll.sums) / xp.sum(poll.counts)) / noise
    freedom = (xp.count(poll.counts > 0) - 1).astype(noise.dtype)
    return dot(poll.counts, deviations**2) < _SILENT * freedom


def _no_larger_than_noise(state: RegressionState) -> RegressionState:
    """Or the high terms would grow with the frame unseen, and shrink it again."""
    spreads = state.spreads
    most = xp.where(model.DEGREES > 2, xp.look_up(spreads.noises, state.level), xp.inf)
    return state._replace(spreads=spreads._replace(terms=xp.minimum(spreads.terms, most)))
