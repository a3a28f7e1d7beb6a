"""Compass search along the axes, for a noisy level whose budget pays for only a few gradients."""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp

# Tuned.
_FIRST_LENGTH = 0.15
_LAST_LENGTH = 0.01


class Compass(NamedTuple):
    turn: Array  # Twice the place of the variable in the order, plus 1 on its second side.
    misses: Array
    length: Array  # Relative to each variable's size.
    paid: Array  # Whether this turn has moved the point.

    @property
    def finished(self) -> Array:
        return self.length < _LAST_LENGTH


def begin_compass(context: Context) -> Compass:
    length = xp.full_like(context.tol, _FIRST_LENGTH)
    return Compass(turn=xp.int32(0), misses=xp.int32(0), length=length, paid=xp.false)


def compass_point(compass: Compass, context: Context, size: Array, influence: Array) -> Array:
    """The next point to try. Variables take their turns in order of `influence`."""
    n = len(context.x)
    mine = xp.arange(n) == xp.argsort(-influence).astype(xp.int32)[compass.turn // 2 % n]
    shift = xp.where(compass.turn % 2 == 0, compass.length, -compass.length) * size
    return xp.clip(context.x + xp.where(mine, shift, 0), context.lower, context.upper)


def take_compass_value(compass: Compass, context: Context, value: Array) -> Compass:
    """Go on in a direction that pays, and halve the length after a round in which none did."""
    better = value < context.value
    # The other side of a direction that paid is where the point came from.
    following = xp.where(compass.paid, compass.turn | 1, compass.turn) + 1
    misses = xp.where(better, 0, compass.misses + 1)
    spent = misses >= 2 * len(context.x)
    return Compass(
        turn=xp.where(better, compass.turn, following),
        misses=xp.where(spent, 0, misses),
        length=xp.where(spent, compass.length / 2, compass.length),
        paid=better,
    )
