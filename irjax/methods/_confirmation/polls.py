"""The points that the checks evaluate themselves, and what follows from their values.

A poll has at most one point for each variable, so it always fits into one request.
"""

from jax import Array

from irjax._status import Cause
from irjax.methods._confirmation import endings, ravine, restart, sizing
from irjax.methods._confirmation.endings import Outcome, go_on, stay
from irjax.methods._confirmation.state import Phase, VerdictChecks
from irjax.methods._protocol import Context, Request, Verdict
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select


def begin_level(checks: VerdictChecks, context: Context) -> VerdictChecks:
    """Drop any check in progress. At the very start, measure the sizes that look extreme."""
    first = xp.isnan(checks.first_value)
    checks = checks._replace(
        phase=xp.int32(Phase.DESCEND),
        first_value=xp.where(first, context.value, checks.first_value),
        verdict=xp.int32(Verdict.WORKING),
        news=checks.news._replace(restarted=xp.true),
        path=ravine.begin_path(context.x, context.value),
    )
    extreme = sizing.is_extreme(context) & first

    def measure(checks: VerdictChecks) -> VerdictChecks:
        begun = sizing.begin_sizing(checks.sizing, context, xp.zeros_like(context.tol))
        begun = begun._replace(moves=xp.where(extreme, begun.moves, 0))
        return checks._replace(sizing=begun).enter(Phase.SIZE)

    return masked(xp.any(extreme), measure, checks)


def request(checks: VerdictChecks, context: Context, width: int) -> Request:
    """One row for each variable that is being sized, or else the one point of a jump."""
    rows, n = xp.arange(width), len(context.x)

    def moved() -> tuple[Array, Array]:
        points = context.x[None, :] + checks.sizing.offsets(rows)
        inside = xp.clip(points, context.lower[None, :], context.upper[None, :])
        return inside, xp.pad(checks.sizing.moves != 0, (0, width - n))

    def kicked() -> tuple[Array, Array]:
        return xp.broadcast_to(restart.kicked_point(checks.restart, context), (width, n)), rows == 0

    return Request(*choose(checks.at(Phase.SIZE), moved, kicked), context.level)


def take_values(checks: VerdictChecks, context: Context, values: Array) -> Outcome:
    def take_point() -> Outcome:
        x, value = restart.kicked_point(checks.restart, context), values[0]
        return choose(
            checks.at(Phase.OVERSHOOT),
            lambda: _take_overshoot(checks, context, x, value),
            lambda: _take_jump(checks, context, x, value),
        )

    return choose(checks.at(Phase.SIZE), lambda: _take_sizes(checks, context, values), take_point)


def _take_overshoot(checks: VerdictChecks, context: Context, x: Array, value: Array) -> Outcome:
    """One kick in thirty misses a valley's direction, so after a wrong verdict it takes two."""
    return choose(
        endings.is_beaten(checks, context, x, value),
        lambda: go_on(checks, context, x, value),
        lambda: endings.next_check(checks._replace(doubted=xp.false), context, checks.doubted),
    )


def _take_sizes(checks: VerdictChecks, context: Context, values: Array) -> Outcome:
    moved = checks.sizing.moves != 0
    rises = xp.where(moved, values[: len(moved)] - context.value, xp.nan)
    taken, again = sizing.take_round(checks.sizing, context, rises, checks.extent(context))
    checks = checks._replace(sizing=taken._replace(moves=xp.where(again, taken.moves, 0)))

    def finish() -> Outcome:
        descending = checks.enter(Phase.DESCEND).restarting(taken.changed)
        return descending, stay(context, xp.where(taken.changed, Verdict.WORKING, checks.verdict))

    return choose(xp.any(again), lambda: (checks, stay(context)), finish)


def _take_jump(checks: VerdictChecks, context: Context, x: Array, value: Array) -> Outcome:
    """Send the method to `x`. If f failed there, a kick is tried again and a leap is dropped."""
    leaping = checks.at(Phase.LEAP)

    def send() -> Outcome:
        sent, step = go_on(checks, context, x, value)
        standing = restart.set_out(checks.restart, context, x, value, checks.extent(context))
        phase = xp.where(leaping, Phase.LAND, Phase.RETURN).astype(xp.int32)
        path = select(leaping, checks.path, sent.path)
        return sent._replace(phase=phase, restart=standing, path=path), step

    def kick_again() -> Outcome:
        failures = checks.restart.failures + 1
        failed = checks._replace(restart=checks.restart._replace(failures=failures))
        again = endings.kick(
            failed, context, restart.AFTER_FAILURE * checks.restart.kick, Phase.KICK
        )
        verdict = xp.where(failures < restart.MOST_FAILURES, Verdict.WORKING, Verdict.STALLED)
        return endings.blame(again, Cause.FAILURES), stay(context, verdict)

    def drop() -> Outcome:
        return go_on(checks, context, context.x, context.value)

    return choose(xp.isfinite(value), send, lambda: choose(leaping, drop, kick_again))
