"""The points that the checks evaluate themselves, and what follows from their values."""

from dataclasses import replace

from jax import Array

from irjax._status import Cause
from irjax.methods._confirmation import endings, ravine, restart, sizing
from irjax.methods._confirmation.bracket import bears_out
from irjax.methods._confirmation.endings import Outcome, go_on, stay
from irjax.methods._confirmation.state import JUMPING, Checks, Phase
from irjax.methods._protocol import Context, Verdict
from irjax.methods._rows import collect, next_rows
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select


def begin_level(checks: Checks, context: Context, sizes: bool = True) -> Checks:
    """Drop any check in progress. At the very start, measure the sizes that look extreme."""
    first = xp.isnan(checks.first_value)
    checks = checks._replace(
        phase=xp.int32(Phase.DESCEND),
        first_value=xp.where(first, context.value, checks.first_value),
        verdict=xp.int32(Verdict.WORKING),
        restarted=xp.true,
        path=ravine.begin_path(context.x, context.value),
    )
    extreme = sizing.is_extreme(context) & first & sizes

    def measure(checks: Checks) -> Checks:
        begun = sizing.begin_sizing(checks.sizing, context, xp.zeros_like(context.tol))
        begun = begun._replace(moves=xp.where(extreme, begun.moves, 0))
        return checks._replace(sizing=begun).poll(Phase.SIZE, extreme)

    return masked(xp.any(extreme), measure, checks)


def points(checks: Checks, context: Context, rows: Array) -> Array:
    """The given rows of the present poll."""
    jumping = checks.at(*JUMPING)

    def kicked() -> Array:
        x = restart.kicked_point(checks.restart, replace(context, active=context.active & jumping))
        return xp.broadcast_to(x, (len(rows), len(x)))

    def around() -> Array:
        offsets = choose(
            checks.at(Phase.SIZE),
            lambda: checks.sizing.offsets(rows),
            lambda: checks.report.bracket.offsets(rows),
        )
        return xp.clip(context.x[None, :] + offsets, context.lower[None, :], context.upper[None, :])

    return choose(jumping, kicked, around)


def take_values(checks: Checks, context: Context, values: Array) -> Outcome:
    rows, wanted = next_rows(checks.pending, len(values))
    heights = xp.where(wanted, values, xp.inf)
    x, value = points(checks, context, xp.take(rows, xp.argmin(heights))[None])[0], xp.min(heights)
    rises, pending = collect(checks.pending, checks.rises, values - context.value)
    checks = checks._replace(rises=rises, pending=pending)

    def take_check() -> Outcome:
        """A bracket that fails leads to a restart, and an overshoot to the last check.

        One kick in thirty misses a valley's direction, so after a wrong verdict it takes two.
        """
        bracketed = checks.at(Phase.BRACKET)
        cleared = checks._replace(doubted=checks.doubted & bracketed)
        return choose(
            bracketed & bears_out(checks.report.bracket, checks.rises),
            lambda: (checks, stay(context, checks.verdict)),
            lambda: endings.next_check(cleared, context, restarts=bracketed | checks.doubted),
        )

    def take_all() -> Outcome:
        return choose(
            checks.at(Phase.KICK, Phase.LEAP),
            lambda: _take_jump(checks, context, x, value),
            lambda: choose(checks.at(Phase.SIZE), lambda: _take_sizes(checks, context), take_check),
        )

    outcome = choose(xp.any(pending), lambda: (checks, stay(context)), take_all)
    lower = checks.at(Phase.BRACKET, Phase.OVERSHOOT) & endings.is_beaten(checks, context, x, value)
    return masked(lower, lambda _: go_on(checks, context, x, value), outcome)


def _take_sizes(checks: Checks, context: Context) -> Outcome:
    moved = checks.sizing.moves != 0
    rises = xp.where(moved, checks.rises[: len(moved)], xp.nan)
    taken, again = sizing.take_round(checks.sizing, context, rises, checks.extent(context))
    checks = checks._replace(sizing=taken._replace(moves=xp.where(again, taken.moves, 0)))

    def finish() -> Outcome:
        descending = checks._replace(
            phase=xp.int32(Phase.DESCEND),
            forgets=taken.changed,
            restarted=checks.restarted | taken.changed,
        )
        return descending, stay(context, xp.where(taken.changed, Verdict.WORKING, checks.verdict))

    return choose(xp.any(again), lambda: (checks.poll(Phase.SIZE, again), stay(context)), finish)


def _take_jump(checks: Checks, context: Context, x: Array, value: Array) -> Outcome:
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
