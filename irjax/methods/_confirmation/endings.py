"""What follows when the method gives a verdict, returns from a kick, or ends a stretch of its path.

`context` is the iteration's, and `step` is where the method stands, which may be higher.
"""

from jax import Array

from irjax._status import Cause
from irjax.methods._confirmation import ravine, restart, sizing
from irjax.methods._confirmation.state import Phase, VerdictChecks, VerdictReport
from irjax.methods._protocol import Context, Step, Verdict
from irjax_kernels import arrays as xp
from irjax_kernels.directions import fold_in
from irjax_kernels.lanes import choose, masked, select
from irjax_kernels.records import changed

# Tuned. A variable has an effect from this many times the noise.
_AUDIBLE = 10
# Tuned. A point is another from this many times `tol` away, and far off from this many sizes.
_BEYOND_TOL, _FAR = 3, 0.2
# Tuned. A valley slopes from this many times the noise.
_SLOPING = 30
# Tuned. Noise is slight below this share of f.
_EXACT = 1e-5
# Tuned. A method that has met an overflow may claim any inaccuracy. This share of the range of f is
# the most that is granted.
_MOST_INACCURATE = 1e-3

Outcome = tuple[VerdictChecks, Step]


def stay(context: Context, verdict: Array | Verdict = Verdict.WORKING) -> Step:
    return Step(context.x, context.value, xp.asarray(verdict, xp.int32))


def take_ending(
    checks: VerdictChecks, context: Context, step: Step, report: VerdictReport
) -> Outcome:
    x, value = select(step.value < context.value, (step.x, step.value), (context.x, context.value))
    here = changed(context, x=x, value=value)
    slight = restart.negligible(here, checks.fall(here)) + checks.restart.floor
    # What a method finds far up a wall must not excuse the supposed minimum.
    home = select(checks.at(Phase.RETURN), checks.report, report)
    most = _MOST_INACCURATE * checks.extent(here)
    report = report._replace(
        noise=xp.minimum(report.noise, home.noise),
        # Noise over a step of a few floats passes for a slope, and so for a vast rounding.
        rounding=xp.minimum(xp.minimum(report.rounding, home.rounding), most),
        accuracy=xp.minimum(report.accuracy, most) + slight,
    )
    checks = checks._replace(report=report)
    back = checks.at(Phase.RETURN) & restart.has_returned(checks.restart, has_ended(step))
    return choose(
        back | is_lost(checks, here, step),
        lambda: _judge_return(checks, here, step, confirmed=back | is_level(checks, step)),
        lambda: _follow_path(checks, here, step),
    )


def has_ended(step: Step) -> Array:
    return ~xp.isin(step.verdict, Verdict.WORKING)


def is_refuted(checks: VerdictChecks, step: Step) -> Array:
    """A return that has led clearly lower shows that the verdict was wrong."""
    clear = xp.maximum(checks.report.accuracy, checks.restart.slack)
    lower = step.value < checks.restart.home_value - clear
    return checks.at(Phase.RETURN) & lower


def is_lost(checks: VerdictChecks, context: Context, step: Step) -> Array:
    """A return is given up when it ends elsewhere, or crawls."""
    over = has_ended(step) | ravine.is_crawling(checks.path, step.x, context.size)
    return checks.at(Phase.RETURN) & ~is_refuted(checks, step) & over


def is_level(checks: VerdictChecks, step: Step) -> Array:
    """Where minima form a line, a return ends at another one.

    Noise must not be what makes them equal, unless it is slight or f has vanished in it.
    """
    report, home = checks.report, checks.restart.home_value
    vanished = xp.abs(home) <= report.rounding + checks.restart.floor
    exact = xp.minimum(report.accuracy, _EXACT * xp.abs(home))
    hidden = xp.maximum(report.accuracy, _AUDIBLE * report.noise)
    return has_ended(step) & (xp.abs(step.value - home) <= xp.where(vanished, hidden, exact))


def is_miss_noise(checks: VerdictChecks, step: Step) -> Array:
    """A return that ends at another value need not have found a valley, if values scatter."""
    close = xp.abs(step.value - checks.restart.home_value) <= checks.report.accuracy
    return close & xp.isin(checks.report.cause, Cause.NOISE)


def is_valley(checks: VerdictChecks, context: Context, step: Step, path: ravine.Path) -> Array:
    """A crawl, a landing and a refuted verdict each give two points on the floor of a valley.

    Their values must differ by far more than noise, or the leap would be aimed by chance.
    """
    crawling = ravine.is_crawling(checks.path, step.x, context.size) & ~has_ended(step)
    found = is_refuted(checks, step) | checks.at(Phase.LAND) | (crawling & checks.at(Phase.DESCEND))
    clear = _SLOPING * xp.maximum(checks.report.noise, checks.report.accuracy)
    return found & (xp.abs(step.value - path.start_value) > clear)


def is_beaten(checks: VerdictChecks, context: Context, x: Array, value: Array) -> Array:
    """A verdict does not hold beside a point that is clearly lower, and differs by more than `tol`.

    One that is far off need only be audibly lower, since a plateau may begin to fall there.
    """
    distance, report = xp.max(xp.abs(x - context.x) / context.size), checks.report
    clear = xp.maximum(report.accuracy, checks.restart.slack)
    clear = xp.where(distance > _FAR, xp.minimum(clear, _AUDIBLE * report.noise), clear)
    gain = context.value - value
    other = xp.maximum(distance, gain / checks.extent(context)) > _BEYOND_TOL * context.tol
    return other & (gain > clear)


def unless_beaten(outcome: Outcome, context: Context) -> Outcome:
    """The run returns its lowest point, so a verdict on another one is of no use."""
    (checks, step), best = outcome, context.best
    if best is None:
        return outcome
    judged = changed(context, x=step.x, value=step.value)

    def move(_: Outcome) -> Outcome:
        moved, step = go_on(checks, judged, *best)
        return moved.restarting(moved.news.jump > _FAR), step

    return masked(is_beaten(checks, judged, *best), move, outcome)


def go_on(checks: VerdictChecks, context: Context, x: Array, value: Array) -> Outcome:
    """Move the method from `context` to `x`, and let it descend."""
    jump, change = xp.max(xp.abs(x - context.x) / context.size), xp.abs(value - context.value)
    news = checks.news._replace(jump=jump, change=change)
    following = checks.enter(Phase.DESCEND)._replace(news=news, path=ravine.begin_path(x, value))
    return following, Step(x, value, xp.int32(Verdict.WORKING))


def next_check(checks: VerdictChecks, context: Context, restarts: Array) -> Outcome:
    """A restart if it `restarts`, and else the sizes. A stall needs no restart."""
    seed = fold_in(checks.seed, checks.path.moves)
    first = restart.first_kick(context, seed, checks.origin, checks.report.blur)
    report = checks.report
    slack = restart.slack(context, checks.fall(context), report.accuracy, report.negligible)
    fresh = restart.no_restart(context)._replace(first_kick=first, slack=slack)
    kicked = kick(checks._replace(seed=seed, restart=fresh), context, first, Phase.KICK)
    due = restarts & context.full_precision & xp.isin(checks.verdict, Verdict.CONVERGED)
    return choose(due, lambda: (kicked, stay(context)), lambda: measure_sizes(checks, context))


def measure_sizes(checks: VerdictChecks, context: Context) -> Outcome:
    """The last check, which is not repeated until the value has fallen."""
    noise = _AUDIBLE * checks.report.noise
    # A run that noise has stalled would find every variable's effect hidden.
    slight = xp.maximum(noise, restart.negligible(context, checks.fall(context)))
    hidden = xp.where(xp.isin(checks.verdict, Verdict.CONVERGED), slight, 0)
    begun = sizing.begin_sizing(checks.sizing, context, hidden)._replace(value=context.value)
    return select(
        context.full_precision & (context.value < checks.sizing.value - noise),
        (checks._replace(sizing=begun).enter(Phase.SIZE), stay(context)),
        (checks, stay(context, checks.verdict)),
    )


def kick(
    checks: VerdictChecks, context: Context, step: Array, phase: Phase | Array
) -> VerdictChecks:
    aimed = checks.restart._replace(home=context.x, home_value=context.value, kick=step)
    return checks._replace(restart=aimed).enter(phase)


def blame(checks: VerdictChecks, cause: Cause | Array) -> VerdictChecks:
    return checks._replace(report=checks.report._replace(cause=xp.asarray(cause, xp.int32)))


def _follow_path(checks: VerdictChecks, context: Context, step: Step) -> Outcome:
    """Leap along a valley, come back from a leap that missed, check a verdict, or walk on."""
    refuted, landed = is_refuted(checks, step), checks.at(Phase.LAND)
    from_home = ravine.begin_path(checks.restart.home, checks.restart.home_value)
    path = select(refuted, from_home, checks.path)
    target = ravine.leap_target(path, step.x, step.value, context.size, interpolate=landed)
    leaps = is_valley(checks, context, step, path)
    leaps &= ravine.is_worth_leaping(path, step.x, target, context)
    checks = checks._replace(doubted=checks.doubted | refuted)
    missed = landed & (step.value > context.value)
    phase = xp.where(refuted | landed, Phase.DESCEND, checks.phase)
    walking = checks._replace(path=path.after(step.x, step.value), phase=phase)

    def leap() -> Outcome:
        return kick(walking, context, target - context.x, Phase.LEAP), stay(context)

    def come_back() -> Outcome:
        return go_on(checks, changed(context, x=step.x, value=step.value), context.x, context.value)

    def check() -> Outcome:
        judged = checks._replace(verdict=xp.asarray(step.verdict, xp.int32))
        return next_check(judged, context, restarts=xp.true)

    outcome = masked(has_ended(step), lambda _: check(), (walking, stay(context)))
    return masked(leaps, lambda _: leap(), masked(missed, lambda _: come_back(), outcome))


def _judge_return(checks: VerdictChecks, context: Context, step: Step, confirmed: Array) -> Outcome:
    cause = xp.where(is_miss_noise(checks, step), Cause.NOISE, Cause.VALLEY)
    counted = blame(checks._replace(restart=restart.count_kick(checks.restart)), cause)
    stalled = ~confirmed & restart.is_last_kick(checks.restart, has_ended(step))
    # A return to a shelf looks like one to a minimum, until a step goes on past it.
    beyond, again = (
        aim(checks.restart, context.size) for aim in (restart.mirrored, restart.next_kick)
    )
    phase = xp.where(confirmed, Phase.OVERSHOOT, Phase.KICK)
    return choose(
        stalled,
        lambda: measure_sizes(counted._replace(verdict=xp.int32(Verdict.STALLED)), context),
        lambda: (kick(counted, context, xp.where(confirmed, beyond, again), phase), stay(context)),
    )
