"""A greedy search along the axes, for a noisy level whose budget pays for only a few slopes."""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp

_FIRST_LENGTH = 0.15
_LAST_LENGTH = 0.01


class Poll(NamedTuple):
    turn: Array  # Twice the place of the variable in the order, plus 1 on its second side.
    misses: Array
    length: Array  # Relative to each variable's size.
    paid: Array  # Whether this turn has moved the point.

    @property
    def finished(self) -> Array:
        return self.length < _LAST_LENGTH


def begin_poll(context: Context) -> Poll:
    zero = xp.int32(0)
    return Poll(zero, zero, xp.full_like(context.tol, _FIRST_LENGTH), xp.bool_(False))


def poll_point(poll: Poll, context: Context, size: Array, influence: Array) -> Array:
    """The next point to try. Variables take their turns in order of `influence`."""
    n = len(context.x)
    mine = xp.arange(n) == xp.argsort(-influence)[poll.turn // 2 % n]
    shift = xp.where(poll.turn % 2 == 0, poll.length, -poll.length) * size
    return xp.clip(context.x + xp.where(mine, shift, 0), context.lower, context.upper)


def take_poll_value(poll: Poll, context: Context, value: Array) -> Poll:
    """Go on in a direction that pays, and halve the length after a round in which none did."""
    better = value < context.value
    # The other side of a direction that paid is where the point came from.
    following = xp.where(poll.paid, poll.turn | 1, poll.turn) + 1
    misses = xp.where(better, 0, poll.misses + 1)
    spent = misses >= 2 * len(context.x)
    return Poll(
        turn=xp.where(better, poll.turn, following),
        misses=xp.where(spent, 0, misses),
        length=xp.where(spent, poll.length / 2, poll.length),
        paid=better,
    )
