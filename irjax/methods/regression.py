"""A method for values that are noisy from call to call, or rough from point to point."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from irjax._status import Status
from irjax.methods._protocol import Context, Method, Request, Step, Verdict, check_size
from irjax.methods._regression import closing, design, polls, sample, sizing
from irjax.methods._regression.model import Term
from irjax.methods._regression.state import Poll, RegressionState, Sample, Spreads, Tally
from irjax.methods._regression.step import LONGEST
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.directions import two_words
from irjax_kernels.lanes import choose, is_traced, masked, when

MOST_VARIABLES = 200
# The error must hold for this many polls, and for as many more as it takes to measure a Hessian.
_PASSES = 2
# By then the frame has shrunk a thousandfold.
_MOST_RETREATS = 10


@dataclass(frozen=True)
class Regression(Method):
    """Fits a polynomial to many noisy values, from all levels, and steps to its minimum.

    It evaluates opposite pairs of points on an ellipsoid, as wide as the polynomial can follow.
    The answer need not be a point that did well by luck, and its value is measured afterwards. It
    runs until it has `x_error`, or until `max_cost`. A plain call changes to it when equal points
    give different values.
    """

    _is_noisy: ClassVar[bool] = True

    def width(self, n: int) -> int:
        check_size("regression", n, MOST_VARIABLES, "fits a whole Hessian")
        return 2 * n + 2

    def init(self, context: Context, key: Array) -> RegressionState:
        x, n, levels = context.x, len(context.x), len(context.prices)
        zero, none, width = xp.zeros_like(context.tol), xp.int32(0), self.width(len(context.x))

        def zeros(*shape: int) -> Array:
            return xp.zeros_like(x, shape=shape)

        # On the host the sample grows as it fills, which makes the first fits quick.
        room = sample.capacity(n) if is_traced(x) else 0
        indices = zeros(room).astype(xp.int32)
        return RegressionState(
            seed=two_words(key),
            turn=none,
            level=context.level,
            sizing=xp.true,
            rows=linalg.diagonal_matrix(sizing.FIRST_RADIUS * context.size),
            reach=zero + 1,
            repeats=zero + 1,
            sample=Sample(zeros(room, n), zeros(room), zeros(room), indices, indices),
            poll=Poll(
                zeros(width, n), zeros(width) > 0, zeros(width), zeros(width), none, none, xp.true
            ),
            spreads=Spreads(zeros(len(Term)), zeros(levels - 1), zeros(levels), zero + 0.3, zero),
            heights=zeros(levels) + xp.nan,
            gradient=0 * x,
            path=0 * x,
            stride=zero,
            limit=zero + LONGEST,
            last_x=x,
            last_value=zero + xp.inf,
            troubled=xp.false,
            retreats=none,
            covariance=zeros(n, n) + xp.nan,
            shortfall=zero + xp.inf,
            passes=none,
            since=x,
            closing=xp.false,
            tally=Tally(none, zero, zero, zero),
            ending=xp.int32(Status.RUNNING),
        )

    def ask(self, state: RegressionState, context: Context) -> tuple[RegressionState, Request]:
        arrives = (state.level != context.level) | (state.turn == 0)
        state = masked(context.restarted & arrives, lambda s: polls.on_level(s, context), state)
        due = (context.restarted | (state.poll.made == state.poll.repeats)) & ~state.closing
        state = when(context.active & due, lambda s: _begin_poll(s, context), state)

        def repeat() -> Request:
            poll = state.poll
            strayed = design.strayed(poll.points, state, poll.made, context)
            return Request(
                xp.where(poll.made > 0, strayed, poll.points), poll.wanted, context.level
            )

        return state, choose(state.closing, lambda: closing.request(state, context), repeat)

    def tell(
        self, state: RegressionState, context: Context, values: Array
    ) -> tuple[RegressionState, Step]:
        def take_poll() -> polls.Outcome:
            poll, known = state.poll, xp.isfinite(values)
            poll = poll._replace(
                sums=poll.sums + xp.where(known, values, 0),
                counts=poll.counts + known.astype(values.dtype),
                made=poll.made + 1,
            )
            complete = context.active & ~state.closing & (poll.made == poll.repeats)
            waiting = polls.stay(state._replace(poll=poll), context)
            return when(
                complete, lambda old: _judged(*polls.take(old[0], context), context), waiting
            )

        return choose(state.closing, lambda: closing.take(state, values, context), take_poll)


def _begin_poll(state: RegressionState, context: Context) -> RegressionState:
    """As much of it as the budget pays for. With less than two pairs, x is final."""
    poll, calls = design.new_poll(state, context), closing.room(context) / _price(context)
    width = len(poll.points)
    # Polls that only confirm the error need not add much to the sample.
    repeats = xp.where(state.passes > 0, state.repeats / 4, state.repeats)
    repeats = xp.maximum(xp.floor(xp.minimum(repeats, calls / width)), 1)
    wanted = (xp.arange(width) // 2 + 1).astype(calls.dtype) * 2 * repeats <= calls
    polling = state._replace(
        poll=poll._replace(wanted=wanted & poll.wanted, repeats=repeats.astype(xp.int32))
    )
    ending = xp.where(state.passes >= _PASSES + width // 4, Status.CONVERGED, Status.MAX_COST)
    ending = xp.where(context.full_precision, ending, Status.MAX_COST)
    ending = xp.where(state.retreats >= _MOST_RETREATS, Status.STALLED, ending)
    goes_on = closing.pays_for_a_poll(context) & xp.isin(ending, Status.MAX_COST)
    return choose(goes_on, lambda: polling, lambda: closing.begin(state, ending, context))


def _judged(state: RegressionState, step: Step, context: Context) -> polls.Outcome:
    """A level is left when it has had its share, when it has given its error, or when its repeats
    cost as much as one evaluation of the next. That must be able to pay for a poll.
    """
    width, price, dearer = len(state.poll.points), _price(context), _price(context, 1)
    spent = context.allowance < width * price
    over = spent | (state.passes > 0) | (state.repeats * price >= dearer)
    over |= state.retreats >= _MOST_RETREATS // 2
    affordable = closing.room(context) >= (width + 1) * dearer + _price(context, 2)
    leaves = over & affordable & ~context.full_precision
    return state, Step(step.x, step.value, xp.where(leaves, Verdict.CONVERGED, Verdict.WORKING))


def _price(context: Context, above: int = 0) -> Array:
    return xp.look_up(context.prices, context.level + above)
