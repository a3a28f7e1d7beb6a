"""What follows when the method gives a verdict, returns from a kick, or ends a stretch of its path.

`context` is the iteration's, and `step` is where the method stands, which may be higher.
"""

from dataclasses import replace

from jax import Array

from irjax._status import Cause
from irjax.methods._confirmation import ravine, restart, sizing
from irjax.methods._confirmation.state import AWAY, Checks, Jump, Phase, Report
from irjax.methods._protocol import Context, Step, Verdict
from irjax_kernels import arrays as xp
from irjax_kernels.directions import fold_in
from irjax_kernels.lanes import choose, masked, select

# Tuned. A variable has an effect from this many times the noise.
_AUDIBLE = 10
# Tuned. A point is another from this many times `tol` away.
_BEYOND_TOL = 3

Outcome = tuple[Checks, Step]


def stay(context: Context, verdict: Array | Verdict = Verdict.WORKING) -> Step:
    return Step(context.x, context.value, xp.asarray(verdict, xp.int32))


def take_ending(checks: Checks, context: Context, step: Step, report: Report) -> Outcome:
    x, value = select(step.value < context.value, (step.x, step.value), (context.x, context.value))
    here, there = replace(context, x=x, value=value), replace(context, x=step.x, value=step.value)
    accuracy = xp.maximum(report.accuracy, restart.negligible(here, checks.fall(here)))
    checks = checks._replace(report=report._replace(accuracy=accuracy))
    ended, path = ~xp.isin(step.verdict, Verdict.WORKING), checks.path
    paid = checks.at(*AWAY) & (step.value < checks.restart.home_value - accuracy)
    checking = checks.at(Phase.RETURN) & ~paid
    back = checks.at(Phase.RETURN) & is_back(checks, context, step)
    crawling = ravine.is_crawling(path, step.x, here.size)
    lost = checking & (ended | (crawling & (checks.restart.kicks < restart.KICKS - 1)))

    def follow_path() -> Outcome:
        # A check that has found a lower point is the first stretch of a valley.
        refuted = checks.at(Phase.RETURN) & paid
        way = select(
            refuted, ravine.begin_path(checks.restart.home, checks.restart.home_value), path
        )
        landed, higher = checks.at(Phase.LAND), step.value >= way.start_value
        target = ravine.leap_target(way, step.x, step.value, here.size, interpolate=landed)
        leaps = (landed | refuted | (crawling & ~ended & ~checking)) & ravine.is_worth_leaping(
            way, step.x, target, here
        )
        way = select(
            higher, way.after_miss(step.x, step.value), way.next_stretch(step.x, step.value)
        )
        walking = checks._replace(path=way, phase=xp.where(checking, checks.phase, Phase.DESCEND))
        return choose(
            leaps,
            lambda: (kick(walking, here, target - x, Phase.LEAP), stay(here)),
            lambda: choose(
                landed & (step.value > value),
                lambda: go_on(checks, there, x, value),
                lambda: choose(
                    ended,
                    lambda: _begin_checks(checks._replace(verdict=step.verdict), here),
                    lambda: (walking, stay(here)),
                ),
            ),
        )

    confirmed = back | (ended & (step.value <= value + accuracy))
    outcome = choose(back | lost, lambda: _judge_return(checks, here, confirmed), follow_path)
    if context.best is None:
        return outcome
    best = context.best
    beaten = (ended | back) & here.full_precision & is_beaten(checks, here, *best)
    return masked(beaten, lambda _: go_on(checks, there, *best), outcome)


def is_back(checks: Checks, context: Context, step: Step) -> Array:
    """A kicked method has returned to the point, or to its very value."""
    ended = ~xp.isin(step.verdict, Verdict.WORKING)
    apart = xp.abs(step.value - checks.restart.home_value)
    level = apart <= restart.negligible(context, checks.fall(context))
    return restart.has_returned(checks.restart, ended) | level


def is_beaten(checks: Checks, context: Context, x: Array, value: Array) -> Array:
    """A verdict does not hold beside a point that is clearly lower, and further off than `tol`."""
    far = xp.any(xp.abs(x - context.x) > _BEYOND_TOL * context.tol * context.size)
    return far & (value < context.value - checks.report.accuracy)


def go_on(checks: Checks, context: Context, x: Array, value: Array) -> Outcome:
    """Move the method from `context` to `x`, and let it descend."""
    jump = Jump(xp.max(xp.abs(x - context.x) / context.size), xp.abs(value - context.value))
    following = checks._replace(
        phase=xp.int32(Phase.DESCEND), jump=jump, path=ravine.begin_path(x, value)
    )
    return following, Step(x, value, xp.int32(Verdict.WORKING))


def measure_sizes(checks: Checks, context: Context) -> Outcome:
    """The check after the bracket. It is not repeated until the value has fallen."""
    noise = _AUDIBLE * checks.report.noise
    # A run that noise has stalled would find every variable's effect hidden.
    hidden = xp.where(xp.isin(checks.verdict, Verdict.CONVERGED), noise, 0)
    begun = sizing.begin_sizing(checks.sizing, context, hidden)._replace(value=context.value)
    following, step = choose(
        context.value < checks.sizing.value - noise,
        lambda: (checks._replace(sizing=begun).poll(Phase.SIZE, begun.moves != 0), stay(context)),
        lambda: begin_restart(checks, context),
    )
    return select(
        context.full_precision, (following, step), (checks, stay(context, checks.verdict))
    )


def begin_restart(checks: Checks, context: Context) -> Outcome:
    """The last check. A stall needs none."""
    seed = fold_in(checks.seed, checks.sizing.round)
    noise = xp.nan_to_num(checks.report.noise / checks.extent(context))
    first = restart.first_kick(context, seed, checks.origin, noise)
    fresh = restart.no_restart(context)._replace(first_kick=first)
    following = kick(checks._replace(seed=seed, restart=fresh), context, first)
    stalled = xp.isin(checks.verdict, Verdict.STALLED)
    return following, stay(context, xp.where(stalled, Verdict.STALLED, Verdict.WORKING))


def kick(checks: Checks, context: Context, step: Array, phase: Phase = Phase.KICK) -> Checks:
    aimed = checks.restart._replace(home=context.x, home_value=context.value, kick=step)
    return checks._replace(restart=aimed).poll(phase, xp.ones(1, bool))


def blame(checks: Checks, cause: Cause) -> Checks:
    return checks._replace(report=checks.report._replace(cause=xp.int32(cause)))


def _begin_checks(checks: Checks, context: Context) -> Outcome:
    """A cheap level's verdict stands unchecked, unless its Hessian has shown a way off a saddle."""
    bracket = checks.report.bracket
    vouches = xp.any(bracket.wanted) & xp.isin(checks.verdict, Verdict.CONVERGED)
    return choose(
        xp.where(context.full_precision, vouches, bracket.expected[0] < 0),
        lambda: (checks.poll(Phase.BRACKET, bracket.wanted), stay(context)),
        lambda: measure_sizes(checks, context),
    )


def _judge_return(checks: Checks, context: Context, confirmed: Array) -> Outcome:
    kicks = checks.restart.kicks + 1
    verdict = xp.where(kicks < restart.KICKS, Verdict.WORKING, Verdict.STALLED)
    counted = blame(checks._replace(restart=checks.restart._replace(kicks=kicks)), Cause.VALLEY)
    following = kick(counted, context, restart.next_kick(checks.restart))
    return following, stay(context, xp.where(confirmed, Verdict.CONVERGED, verdict))
