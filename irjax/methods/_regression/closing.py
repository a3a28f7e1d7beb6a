"""The value of the answer, from evaluations at full precision that had no part in choosing it."""

from jax import Array

from irjax._status import Status
from irjax.methods._protocol import Context, Request, Step, Verdict
from irjax.methods._regression import design
from irjax.methods._regression.state import RegressionState, Tally
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select

# It takes this share of the cost, within these counts, but at most a quarter of a small budget.
_SHARE, _FEWEST, _MOST = 0.04, 4, 1000
# The noise that the polls have shown counts as at most this many more evaluations.
_EARLIER = 10


def reserve(cost: Array) -> Array:
    """How many evaluations it takes, in a run of that `cost`."""
    return xp.floor(xp.clip(xp.minimum(xp.maximum(_SHARE * cost, _FEWEST), cost / 4), 1, _MOST))


def room(context: Context) -> Array:
    """The cost that polls may still take."""
    assert context._noisy is not None
    cost, max_cost, _ = context._noisy
    return max_cost - cost - reserve(max_cost)


def pays_for_a_poll(context: Context) -> Array:
    """Of two pairs, since the first may lie at x."""
    return room(context) >= 4 * xp.look_up(context.prices, context.level)


def begin(state: RegressionState, status: Array, context: Context) -> RegressionState:
    assert context._noisy is not None
    cost, max_cost, _ = context._noisy
    due = xp.floor(
        xp.minimum(max_cost - cost, reserve(xp.minimum(2 * cost + _FEWEST**2, max_cost)))
    )
    tally = Tally(due.astype(xp.int32), 0 * cost, 0 * cost, 0 * cost)
    return state._replace(closing=xp.true, ending=status, tally=tally)


def request(state: RegressionState, context: Context) -> Request:
    """Until one has succeeded, two at a time and the first at x itself."""
    width, tally = len(state.poll.points), state.tally
    rows, points = xp.arange(width), xp.broadcast_to(context.x, state.poll.points.shape)
    exact = (rows == 0) & (tally.count == 0)
    points = xp.where(exact[:, None], points, design.strayed(points, state, -tally.due, context))
    count = xp.where(tally.count == 0, xp.minimum(tally.due, 2), tally.due)
    return Request(points, rows < count, xp.int32(len(context.prices) - 1))


def take(state: RegressionState, values: Array, context: Context) -> tuple[RegressionState, Step]:
    """If x fails, the last centre takes its place."""
    old, known = state.tally, xp.isfinite(values)
    count = old.count + xp.count(known).astype(values.dtype)
    before = xp.where(old.count > 0, old.mean, xp.min(values))
    deviations = xp.where(known, values - before, 0)
    mean = xp.where(count > 0, before + xp.sum(deviations) / count, 0)
    squares = old.squares + xp.sum(xp.where(known, deviations * (values - mean), 0))
    due = old.due - xp.count(request(state, context).wanted)
    back = (count == 0) & (old.due > 0)
    value = xp.where(back, state.last_value, xp.inf)
    tally = Tally(due, count, mean, squares)
    # A resumed run may have been given more to spend.
    again = xp.isin(state.ending, Status.MAX_COST) & pays_for_a_poll(context)
    tally = select(again, Tally(*(0 * entry for entry in tally)), tally)
    state = state._replace(closing=~again, tally=tally)
    return state, Step(state.last_x, value, xp.int32(Verdict.WORKING))


def standard_error(state: RegressionState) -> Array:
    """A few values show their scatter poorly, so the polls' counts too, if it is of their level."""
    tally, spreads = state.tally, state.spreads
    at_top = (state.level == len(spreads.noises) - 1) & ~state.sizing
    earlier = xp.where(at_top, xp.minimum(spreads.pairs, _EARLIER), 0)
    pooled = xp.hypot(xp.sqrt(tally.squares), xp.sqrt(earlier) * spreads.noises[-1])
    error = pooled / xp.sqrt((tally.count - 1 + earlier) * tally.count)
    return xp.where(tally.count > 0, error, xp.nan)
