"""The state of the checks, and what a method reports to them."""

import enum
from typing import NamedTuple

from jax import Array

from irjax._status import Cause
from irjax.methods._confirmation.ravine import Path, begin_path
from irjax.methods._confirmation.restart import TIGHTENING, Restart, no_restart
from irjax.methods._confirmation.sizing import Sizing, no_sizing
from irjax.methods._protocol import Context, Verdict
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import possibly
from irjax_kernels.records import changed, quick_to_change


class Phase(enum.IntEnum):
    """The method itself works in the first three. The others poll a few points."""

    DESCEND = 0
    RETURN = 1  # Descend again after a kick.
    LAND = 2  # Descend again after a leap.
    SIZE = 3  # Measure the distance over which each variable matters.
    KICK = 4  # Evaluate a point near the supposed minimum.
    LEAP = 5  # Evaluate a point further along a valley.
    OVERSHOOT = 6  # Evaluate a point beyond the minimum, on the line of the return.


_DESCEND = int(Phase.DESCEND)  # NumPy compares slowly with an enum.
AWAY = Phase.RETURN, Phase.LAND
JUMPING = Phase.KICK, Phase.LEAP, Phase.OVERSHOOT
POLLING = Phase.SIZE, *JUMPING


class VerdictReport(NamedTuple):
    """What a method knows when it gives a verdict."""

    noise: Array  # How far values scatter, whatever the reason.
    accuracy: Array  # How far apart the values of two descents to one minimum may end.
    rounding: Array  # What the rounding of the point does to f, if the method can tell.
    negligible: Array  # A change of f that no one would miss, however small f is.
    blur: Array  # The relative distance within which it cannot place the minimum.
    cause: Array  # The likely `Cause`, if it has stalled.


class News(NamedTuple):
    """What has happened since the method was last asked."""

    restarted: Array  # Whether the iteration has restarted it.
    forgets: Array  # Whether it must also forget what it has learnt far off, or with other sizes.
    jump: Array  # The length of a move that it did not make, relative to each variable's size.
    change: Array  # By how much that changed f, up or down.


def no_news(context: Context) -> News:
    zero = xp.zeros_like(context.tol)
    return News(restarted=xp.false, forgets=xp.false, jump=zero, change=zero)


@quick_to_change
class VerdictChecks(NamedTuple):
    phase: Array
    seed: Array
    origin: Array  # The start of the run.
    first_value: Array  # NaN until the method is first asked.
    verdict: Array  # The method's last, which the checks are about.
    report: VerdictReport
    doubted: Array  # Whether a verdict has been refuted since the last return.

    news: News
    sizing: Sizing
    restart: Restart
    path: Path

    def at(self, *phases: Phase) -> Array:
        return xp.isin(self.phase, *phases)

    def enter(self, phase: Phase | Array) -> "VerdictChecks":
        return self._replace(phase=xp.asarray(phase, xp.int32))

    def restarting(self, flag: Array) -> "VerdictChecks":
        """Make the method start afresh, if `flag` holds."""
        news = self.news._replace(forgets=flag, restarted=self.news.restarted | flag)
        return self._replace(news=news)

    def fall(self, context: Context) -> Array:
        return xp.maximum(self.first_value - context.value, 0)

    def extent(self, context: Context) -> Array:
        """The range of the objective's values, as far as the run has seen it."""
        return xp.maximum(xp.abs(context.value), self.fall(context))

    def sized(self, context: Context) -> Context:
        """`context` with the sizes that have been measured."""
        measured = xp.any(self.sizing.length > 0)
        return changed(context, size=self.sizing.size(context)) if possibly(measured) else context

    def for_method(self, context: Context) -> Context:
        """What the method is told: after a kick, it stands elsewhere than the iteration does."""
        if not possibly(self.phase != _DESCEND):
            return changed(context, restarted=self.news.restarted)
        away = self.at(*AWAY)
        return changed(
            context,
            x=xp.where(away, self.restart.x, context.x),
            value=xp.where(away, self.restart.value, context.value),
            tol=xp.where(away, TIGHTENING * context.tol, context.tol),
            restarted=self.news.restarted,
            active=context.active & ~self.at(*POLLING),
        )


def first_checks(context: Context, seed: Array) -> VerdictChecks:
    x, zero = context.x, xp.zeros_like(context.tol)
    return VerdictChecks(
        phase=xp.int32(Phase.DESCEND),
        seed=seed,
        origin=x,
        first_value=zero + xp.nan,
        verdict=xp.int32(Verdict.WORKING),
        report=VerdictReport(
            noise=zero,
            accuracy=zero,
            rounding=zero,
            negligible=zero,
            blur=zero,
            cause=xp.int32(Cause.UNKNOWN),
        ),
        doubted=xp.false,
        news=no_news(context)._replace(restarted=xp.true),
        sizing=no_sizing(context),
        restart=no_restart(context),
        path=begin_path(x, zero),
    )
