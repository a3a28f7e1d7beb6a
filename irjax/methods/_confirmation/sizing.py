"""Finding the size of a variable, the distance over which it matters, from how f responds to it.

Its magnitude is only a guess: a start at 1e-30 may belong to a variable of size 1, and a time of
1.7e9 seconds may matter to the minute. Each variable is moved by a quarter of its supposed size. If
f shows nothing, the move is lengthened; if a far shorter one does as much, it is shortened.
"""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp

# All the thresholds here are tuned.
# Sizes outside this range, in the user's units, are measured before the first step.
_ORDINARY = 1e-4, 1e2
_CHEAP = 0.03
# The moves, relative to the size: the first, and the second if that had an effect.
_FIRST, _SECOND = 0.25, 1e-3
# A variable without effect is first tried at this many tenths, as a rate that has saturated.
_MOST_TENTHS = 7
# The factors of a move that showed nothing, at first and later, and of one that did too much.
_OTHER_SIDE, _LONGER, _SHORTER = -3.0, -100.0, 0.1
# A variable is given up as unused this far out, in sizes or in the user's units.
_FARTHEST = 1e9
# A move is shortened at most this often.
_MOST_SHORTENINGS = 24
# A short move is sharp if it has this share of the long one's effect, or of the objective's range.
_SHARP = 0.3
# A response has ended all at once if it falls to this many times less than a sharp one.
_AT_ONCE = 1e3
# A size is this many times the move that ended its search.
_SIZE_PER_MOVE = 30


class Sizing(NamedTuple):
    length: Array  # The measured size of each variable, or 0.
    centre: Array  # Where it was measured.
    value: Array  # At the last measurement that followed a verdict.

    round: Array
    moves: Array  # Of this round; 0 for a variable that is not moved.
    sharp: Array  # The response from which a short move is sharp; 0 while moves get longer.
    invisible: Array  # A response up to this shows nothing.
    changed: Array  # Whether this measurement has changed a size.

    def size(self, context: Context) -> Array:
        measured = xp.maximum(self.length, xp.abs(context.x - self.centre))
        measured = xp.minimum(measured, context.upper - context.lower)
        return xp.where(self.length > 0, measured, context.size)

    def offsets(self, rows: Array) -> Array:
        return xp.where(
            rows[:, None] == xp.arange(len(self.moves))[None, :], self.moves[None, :], 0
        )


def no_sizing(context: Context) -> Sizing:
    zeros, zero = xp.zeros_like(context.x), xp.zeros_like(context.tol)
    return Sizing(
        length=zeros,
        centre=zeros,
        value=zero + xp.inf,
        round=xp.int32(0),
        moves=zeros,
        sharp=zeros,
        invisible=zero,
        changed=xp.false,
    )


def is_extreme(context: Context) -> Array:
    """Which variables have a start that may mislead. One at 0 is checked if that costs little."""
    size = context.size * context.scale
    unknown = (context.x == 0) & (context.prices[context.level] < _CHEAP)
    unusual = (size <= _ORDINARY[0]) | (size >= _ORDINARY[1])
    return (unusual | unknown) & (context.lower < context.upper)


def begin_sizing(sizing: Sizing, context: Context, noise: Array) -> Sizing:
    upward = context.upper - context.x >= context.x - context.lower
    return sizing._replace(
        round=xp.int32(0),
        moves=_within_bounds(xp.where(upward, context.size, -context.size) * _FIRST, context),
        sharp=xp.zeros_like(context.x),
        invisible=xp.maximum(xp.epsilon(noise) ** 0.75 * xp.abs(context.value), noise),
        changed=xp.false,
    )


def take_round(
    sizing: Sizing, context: Context, rises: Array, extent: Array
) -> tuple[Sizing, Array]:
    """Take the `rises` of the variables that were moved, NaN for the rest. Says which move again.

    `extent` is the range of the objective's values.
    """
    responses, moves, first = xp.abs(rises), xp.abs(sizing.moves), sizing.round == 0
    growing = sizing.sharp == 0
    # Far out, a failure says nothing about size.
    mute = growing & ((responses <= sizing.invisible) | (xp.isinf(responses) & ~first))
    heard = growing & (responses > sizing.invisible) & ~mute
    sharp = ~growing & (responses > sizing.sharp)
    blunt = ~growing & (responses <= sizing.sharp)

    unit = 1 / context.scale
    linear = moves * xp.abs(context.value) / responses
    grown = xp.minimum(xp.maximum(linear, moves), xp.maximum(unit, _SIZE_PER_MOVE * moves))
    # Tiny variables may mute each other, so one is first tried at the size of the user's unit.
    grown = xp.where(context.size <= _ORDINARY[0] * unit, xp.minimum(grown, unit), grown)
    grows = heard & (moves > context.size) & (grown > _SIZE_PER_MOVE * context.size)
    # A response that ends all at once was a jump, or rounding.
    shrinks = blunt & (sizing.round > 1) & (_AT_ONCE * responses > sizing.sharp)
    length = xp.where(grows, grown, xp.where(shrinks, _SIZE_PER_MOVE * moves, sizing.length))

    longer, room = _longer_moves(sizing, context)
    shorter = sizing.moves * xp.where(first, _SECOND / _FIRST, _SHORTER)
    representable = xp.abs(shorter) > 4 * xp.epsilon(moves) * xp.abs(context.x)
    threshold = xp.maximum(_SHARP * xp.minimum(responses, extent), sizing.invisible)
    closer = (sharp | (heard & first)) & representable & (sizing.round < _MOST_SHORTENINGS)
    following = sizing._replace(
        length=length,
        centre=xp.where(grows | shrinks, context.x, sizing.centre),
        round=sizing.round + 1,
        moves=xp.where(mute, longer, shorter),
        sharp=xp.where(heard, threshold, sizing.sharp),
        changed=sizing.changed | xp.any(grows | shrinks),
    )
    return following, (mute & room) | closer


def _longer_moves(sizing: Sizing, context: Context) -> tuple[Array, Array]:
    """What follows a move that showed nothing, and whether there is room for it."""
    x, unit, moves = context.x, 1 / context.scale, xp.abs(sizing.moves)
    factor = xp.where(sizing.round == 0, _OTHER_SIDE, _LONGER)
    longer = _within_bounds(sizing.moves * factor, context)
    room = (moves < _FARTHEST * xp.maximum(unit, context.size)) & (xp.abs(longer) > 2 * moves)

    tenth = x * 0.1 ** (sizing.round + 1).astype(x.dtype)
    inward = (xp.abs(x) == context.size) & (context.size > _ORDINARY[0] * unit)
    inward &= (sizing.round < _MOST_TENTHS) & (tenth >= context.lower) & (tenth <= context.upper)
    return xp.where(inward, tenth - x, longer), inward | room


def _within_bounds(moves: Array, context: Context) -> Array:
    """`moves`, or their opposites where the bounds leave those twice the room."""
    low, high = context.lower - context.x, context.upper - context.x
    ahead, behind = xp.clip(moves, low, high), xp.clip(-moves, low, high)
    return xp.where(2 * xp.abs(ahead) >= xp.abs(behind), ahead, behind)
