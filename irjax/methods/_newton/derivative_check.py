"""Comparing a derivative with a difference, since autodiff of a simulation misses its jumps.

A tiny difference would miss them too. So a long interval is halved, towards its worse half, until
the slopes explain the change of f. A smooth function soon agrees with Simpson's rule. At a kink the
mean slope stays between those at the ends. Only a jump or a wrong slope stays outside them.

A loose tolerance makes jumps too, which dearer levels shed. So below full precision it takes
three levels, over which the mismatch has not shrunk, to condemn the derivative.
"""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._smooth.probe import begin_probe
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, select

# All the thresholds here are tuned.
# The interval, relative to each variable's size, and how often it is halved at most.
LENGTH, _MOST_HALVINGS = 0.1, 9
# A mismatch counts from this share of what the slopes do over the interval, and from this many
# roundings of float32, in which the objective may compute.
_SLIGHT, _ROUNDINGS = 3e-4, 4 * 2.0**-23
# A narrow bump can put a mean slope outside the others, but not on this many scales in a row.
_OFFENCES = 3
# Beyond the cheapest, a level is checked if its price is below this.
_FREE = 0.005
# A mismatch has not shrunk if it keeps this share of the last level's.
_PERSISTS = 0.3
_STRIKES = 3


class DerivativeCheck(NamedTuple):
    """`ends` has a row for each end of the interval: its place on `line`, its value, its slope."""

    line: Array
    ends: Array
    slight: Array
    halvings: Array  # -1 while the far end is pending.
    offences: Array
    mismatch: Array  # Over the whole interval.
    suspect: Array  # The last level on which the check found fault, or -1,
    suspect_mismatch: Array  # the mismatch there,
    strikes: Array  # and on how many levels in a row that has persisted.
    finished: Array
    done_here: Array  # Whether this level has had its check.
    failed: Array

    def point(self, context: Context) -> Array:
        return context.x + self._place() * self.line

    def _place(self) -> Array:
        return xp.where(self.halvings < 0, self.ends[1, 0], (self.ends[0, 0] + self.ends[1, 0]) / 2)


def no_check(context: Context) -> DerivativeCheck:
    return DerivativeCheck(
        line=0 * context.x,
        ends=xp.zeros_like(context.x, shape=(2, 3)),
        slight=xp.zeros_like(context.tol),
        halvings=xp.int32(0),
        offences=xp.int32(0),
        mismatch=xp.zeros_like(context.tol),
        suspect=xp.int32(-1),
        suspect_mismatch=xp.zeros_like(context.tol),
        strikes=xp.int32(0),
        finished=xp.true,
        done_here=xp.false,
        failed=xp.false,
    )


def is_due(check: DerivativeCheck, stuck: Array, context: Context) -> Array:
    """A missing term shows best at a minimum, where the rest of the gradient has vanished."""
    cheap = (context.level == 0) | (context.prices[context.level] < _FREE)
    return (cheap | stuck | _follows_suspect(check, context)) & ~(check.done_here | check.failed)


def begin_check(
    last: DerivativeCheck, gradient: Array, size: Array, context: Context
) -> DerivativeCheck:
    # Each level looks the other way, in case no jump lies on one side.
    lengths = LENGTH * xp.where(context.level % 2 == 0, size, -size)
    line, zero = begin_probe(context, lengths).line, xp.zeros_like(context.tol)
    start = xp.stack([zero, context.value, xp.sum(gradient * line)])
    ends = xp.stack([start, xp.stack([zero + 1, zero, zero])])
    begun = last._replace(line=line, ends=ends, halvings=xp.int32(-1), offences=xp.int32(0))
    return begun._replace(finished=xp.false, done_here=xp.true)


def take_point(
    check: DerivativeCheck, value: Array, gradient: Array, context: Context
) -> DerivativeCheck:
    left, right = check.ends[0], check.ends[1]
    new = xp.stack([check._place(), value, xp.sum(gradient * check.line)])

    def take_far_end() -> DerivativeCheck:
        slopes, values = xp.abs(left[2]) + xp.abs(new[2]), xp.abs(left[1]) + xp.abs(value)
        slight = _SLIGHT * slopes + _ROUNDINGS * values
        return check._replace(ends=xp.stack([left, new]), slight=slight)

    def take_middle() -> DerivativeCheck:
        width, change = right[0] - left[0], right[1] - left[1]
        simpson = width * (left[2] + 4 * new[2] + right[2]) / 6
        halves = xp.stack([left, new]), xp.stack([new, right])
        ends = select(_excess(halves[0]) > _excess(halves[1]), *halves)
        offences = xp.where(_excess(ends) > check.slight / 4, check.offences + 1, 0)
        agrees = (xp.abs(change - simpson) <= check.slight) & (offences == 0)
        guilty, again = offences >= _OFFENCES, _follows_suspect(check, context)
        mismatch = xp.where(check.halvings == 0, xp.abs(change - simpson), check.mismatch)
        persists = again & (mismatch > _PERSISTS * check.suspect_mismatch)
        strikes = xp.where(persists, check.strikes + 1, 1)
        finished = agrees | guilty | (check.halvings + 1 >= _MOST_HALVINGS)
        return check._replace(
            ends=ends,
            offences=offences,
            mismatch=mismatch,
            suspect=xp.where(guilty, context.level, xp.where(finished & again, -1, check.suspect)),
            suspect_mismatch=xp.where(guilty, mismatch, check.suspect_mismatch),
            strikes=xp.where(guilty, strikes, check.strikes),
            finished=finished,
            failed=guilty & ((strikes >= _STRIKES) | context.full_precision),
        )

    following = choose(check.halvings < 0, take_far_end, take_middle)
    return following._replace(
        halvings=check.halvings + 1, finished=following.finished | ~xp.all(xp.isfinite(new))
    )


def _follows_suspect(check: DerivativeCheck, context: Context) -> Array:
    return (check.suspect >= 0) & (check.suspect < context.level)


def _excess(ends: Array) -> Array:
    """How far the change of f lies outside what the slopes at the ends allow, with a margin."""
    (start, first, slope), (end, last, other) = ends[0], ends[1]
    width = end - start
    return xp.abs(last - first - width * (slope + other) / 2) - width * xp.abs(other - slope)
