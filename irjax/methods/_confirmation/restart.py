"""The general check of a minimum: kick the point, descend again, and see where that ends.

A kick has a share of every direction. From beside a saddle the method falls below it, and in a
valley it reaches the floor at another height. Only a minimum draws it back, or to the same value.
"""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.directions import normal

# All the thresholds here are tuned.
# A kick's length, relative to each variable's size: its limits; and its least in units of `tol`,
# and of the distance within which the method cannot place the minimum.
_SHORTEST, _LONGEST, _TOLERANCES, _BLURS = 0.01, 0.1, 30, 300
# The share of a kick that is left when the method has returned. One along a valley may keep more,
# since it cannot have missed the valley's direction by chance.
_RETURNED, _RETURNED_ALONG_VALLEY = 0.01, 0.03
# After a return that ended higher, the share of that height within which the next must come. Its
# old metric draws a method back along a valley's tangent, so that being near says little.
_CLOSER = 1e-3
# How many moves it must stay there.
_STAYING = 3
# The factor of `tol` on the way back, so that a gentle slope shows in the two final values.
TIGHTENING = 1e-5
# The factors of the last kick, in case the first changed basin, and of one whose evaluation failed.
_LAST_KICK, AFTER_FAILURE = -0.1, -0.7
# A return has ended on the floor of a valley below this share of the first kick's rise.
_ON_FLOOR = 1e-3
MOST_FAILURES = 4
# A share of f is negligible below this many times the square of `tol`, and slight below the next.
_NEGLIGIBLE, _SLIGHT = 10, 1e-6
# A method places a point to this many roundings; and the limits of their share of a kick's rise.
_ULPS, _LEAST_FLOOR, _MOST_FLOOR = 4, 1e-15, 1e-6


class Restart(NamedTuple):
    home: Array  # The supposed minimum.
    home_value: Array
    slack: Array  # A value this close to `home_value` is as good as the same.
    first_rise: Array
    floor: Array  # If `home_value` is 0 but for rounding, the size of that rounding; else 0.
    first_kick: Array
    kick: Array
    x: Array  # Where the method stands.
    value: Array
    approach: Array  # Where it last stood before it came near.
    near_moves: Array  # How many of its moves in a row have ended at `home`, or at its value.
    kicks: Array  # Earlier ones, after which it did not return.
    missed_by: Array  # How far above `home_value` the lowest of those returns ended.
    failures: Array


def no_restart(context: Context) -> Restart:
    x, zero, none = context.x, xp.zeros_like(context.tol), xp.int32(0)
    return Restart(
        home=x,
        home_value=zero,
        slack=zero,
        first_rise=zero,
        floor=zero,
        first_kick=0 * x,
        kick=0 * x,
        x=x,
        value=zero,
        approach=x,
        near_moves=none,
        kicks=none,
        missed_by=zero + xp.inf,
        failures=none,
    )


def negligible(context: Context, total_decrease: Array) -> Array:
    """A move of `tol` at a minimum changes f by about this, relative to its size and its fall."""
    return _NEGLIGIBLE * context.tol**2 * xp.minimum(xp.abs(context.value), total_decrease)


def slack(context: Context, total_decrease: Array, accuracy: Array, unmissed: Array) -> Array:
    """A method is held to the `accuracy` that it claims, if that is a slight share of f.

    A change that it calls `unmissed` counts however small f is, if that is slight beside f's fall.
    """
    claimed = xp.maximum(xp.minimum(accuracy, _SLIGHT * xp.abs(context.value)), unmissed)
    slight = xp.minimum(claimed, _SLIGHT * total_decrease)
    return xp.maximum(negligible(context, total_decrease), slight)


def first_kick(context: Context, seed: Array, origin: Array, blur: Array) -> Array:
    """A kick goes on the way that the run came, and so across a shelf that has stopped it."""
    length = xp.maximum(_BLURS * xp.nan_to_num(blur), _TOLERANCES * context.tol)
    drawn = normal(seed, context.x.shape, context.x.dtype)
    side = xp.where(context.x == origin, xp.sign(drawn), xp.sign(context.x - origin))
    shares = 1 / (1 + xp.abs(drawn))
    return xp.clip(length, _SHORTEST, _LONGEST) * side * shares / xp.max(shares) * context.size


def is_last_kick(restart: Restart, ended: Array) -> Array:
    """The short third kick is for a method that changed basin or crawled, and not for a valley.

    There it would be one more chance to return by luck.
    """
    on_floor = ended & (restart.value - restart.home_value < _ON_FLOOR * restart.first_rise)
    return restart.kicks >= xp.where(on_floor, 1, 2)


def mirrored(restart: Restart, size: Array) -> Array:
    """A kick on past `home`, the way that the method came last, which is where f is flattest."""
    way = restart.home - restart.approach
    kick = way * xp.max(xp.abs(restart.first_kick) / size) / xp.max(xp.abs(way) / size)
    return xp.where(xp.all(xp.isfinite(kick)), kick, -restart.first_kick)


def next_kick(restart: Restart, size: Array) -> Array:
    """A method that stays higher has found a valley's floor, which may fall on the other side."""
    return xp.where(restart.kicks == 0, mirrored(restart, size), _LAST_KICK * restart.first_kick)


def kicked_point(restart: Restart, context: Context) -> Array:
    """Each variable goes the other way if a bound is in its way."""
    home, kick = restart.home, restart.kick
    inside = (home + kick >= context.lower) & (home + kick <= context.upper)
    kick = xp.where(inside, kick, -kick)
    return xp.clip(home + kick, context.lower, context.upper)


def set_out(restart: Restart, context: Context, x: Array, value: Array, extent: Array) -> Restart:
    """Begin at the kicked point. Its rise shows what the rounding of a point does to f.

    That matters where f vanishes, so that the rounding of its value is no guide.
    """
    length = xp.max(xp.abs(x - restart.home) / context.size)
    rounding = _ULPS * xp.epsilon(x) * xp.max(xp.abs(x) / context.size) / length
    share, rise = (
        xp.clip(rounding**2, _LEAST_FLOOR, _MOST_FLOOR),
        xp.abs(value - restart.home_value),
    )
    floor = share * xp.minimum(rise, extent)
    floor = xp.where(xp.abs(restart.home_value) <= floor, floor, 0)
    rise = xp.where(restart.kicks == 0, rise, restart.first_rise)
    return restart._replace(
        x=x, value=value, approach=x, near_moves=xp.int32(0), first_rise=rise, floor=floor
    )


def follow(restart: Restart, context: Context, x: Array, value: Array) -> Restart:
    """Note where the method now stands."""
    share = xp.where(restart.kicks == 1, _RETURNED_ALONG_VALLEY, _RETURNED)
    radius = xp.maximum(share * xp.max(xp.abs(restart.kick) / context.size), context.tol)
    near = xp.all(xp.abs(x - restart.home) <= radius * context.size)
    near &= value - restart.home_value <= _CLOSER * restart.missed_by
    near |= xp.abs(value - restart.home_value) <= restart.slack + restart.floor
    count = xp.where(near, restart.near_moves + (value < restart.value).astype(xp.int32), 0)
    approach = xp.where(near, restart.approach, x)
    return restart._replace(x=x, value=value, approach=approach, near_moves=count)


def count_kick(restart: Restart) -> Restart:
    height = xp.minimum(restart.missed_by, xp.abs(restart.value - restart.home_value))
    return restart._replace(kicks=restart.kicks + 1, missed_by=height)


def has_returned(restart: Restart, ended: Array) -> Array:
    """The floor of a valley leads through `home` too, so the method must stay or end there."""
    return restart.near_moves >= xp.where(ended, 1, _STAYING)
