"""Newton's method, as a step: search along a line, see what that shows, and survey again."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

from jax import Array

from irjax._status import Cause
from irjax.methods._engine import derivative_check, line_search, noise, progress, ravine, survey, verdict
from irjax.methods._engine.design import Design, width
from irjax.methods._engine.progress import STUCK, E
from irjax.methods._engine.state import Depth, EngineState, Line, Phase, length_of
from irjax.methods._engine.stencil import hessian_turns
from irjax.methods._protocol import Context, Step, Verdict
from irjax.methods._stepper import Plan, Stepper
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select

# The relative length of the first step, and the least that is allowed on a new level.
_FIRST_RADIUS, _ENTRY_RADIUS = E("RAD",1.0), 0.3
# A cheap level is left with its Hessian if that costs under this many gradients at full precision.
_HESSIAN_PRICE = E("HP",0.35)
# How often a Hessian is measured at one point before a kick must decide.
_MOST_HESSIANS = 3


class Engine(Stepper):
    """The smooth methods. A subclass says what its `Design` is."""

    _comes_down: ClassVar[bool] = True

    @abstractmethod
    def _design(self, context: Context) -> Design: ...

    def _leaves_rows_out(self, n: int, bounded: bool) -> bool:
        return bounded or width(n) < n

    def init(self, context: Context, key: Array) -> EngineState:
        design, x = self._design(context), context.x
        zero, none, infinity = xp.zeros_like(context.tol), xp.int32(0), xp.full_like(context.tol, xp.inf)
        turns = hessian_turns(len(x)) if design.pairs and not design.local.always_curved else 2
        return EngineState(
            phase=xp.int32(Phase.SURVEY),
            x=x,
            value=infinity,
            origin=x,
            sizes=0 * x,
            curvature=design.curvature(xp.ones_like(x)),
            local=design.local.init(context),
            depth=xp.int32(Depth.SIZES),
            turn=none,
            rises=xp.zeros_like(x, shape=(turns, len(x))),
            complete=xp.true,
            line=Line(0 * x, zero, zero),
            multiple=zero,
            taken=zero,
            decrease=zero,
            promise=zero,
            tries=none,
            radius=zero + _FIRST_RADIUS,
            expected=zero,
            gain=zero,
            fall=zero,
            failures=none,
            noise=zero,
            probe=xp.zeros_like(x, shape=len(noise.OFFSETS)),
            drift=infinity,
            gradients=xp.int32(hessian_turns(design.n) * design.n / (design.n + 1) * (1 / E("TOPH",0.25) - E("CRED",0.3))+0.5),
            source=none,
            lowest=none,
            centre=zero,
            rough=xp.false,
            entry=x if len(context.prices) > 2 else None,
            shift=0 * x if len(context.prices) > 2 else None,
            steps=none,
            leaping=xp.false,
            hessians=none,
            kicks=none,
            home=x,
            home_value=zero,
            slack=zero,
        )

    def _enter(self, state: EngineState, context: Context) -> EngineState:
        design, zero, none = self._design(context), xp.zeros_like(state.value), xp.int32(0)
        unsized = state.measures(Depth.SIZES)
        entered = state.surveying(xp.where(unsized, Depth.SIZES, Depth.FORWARD))._replace(
            x=context.x,
            value=context.value,
            origin=xp.where(xp.isinf(state.value), context.x, state.origin),
            home=context.x,
            home_value=context.value,
            taken=zero,
            radius=xp.maximum(state.radius, _ENTRY_RADIUS),
            gain=zero,
            failures=none,
            noise=zero,
            drift=state.drift + length_of(context.x - state.x, state.size(context)),
            steps=none,
            leaping=xp.false,
            hessians=none,
            kicks=none,
        )
        entered = _fetching_centre(design.local.enter(entered, context), design, context)
        if len(context.prices) < 3 or context.constraints is not None:
            return entered
        size, shift = state.size(context), context.x - state.entry
        new, old = shift / size, state.shift / size
        ratio = xp.sum(new * old) / xp.sum(old * old)
        geometric = (ratio > 0) & (ratio < 0.8) & (ratio * xp.sum(new * old) > E("AL",0.8) * xp.sum(new * new)) & ~unsized
        entered = entered._replace(entry=context.x, shift=xp.where(state.gain < state.fall, shift, 0))
        if not design.is_general:
            entered = masked(geometric, lambda s: s.along(Phase.LEAP, ratio * shift, 1), entered)
        way = verdict.revival(entered, context)
        revives = xp.any(way != 0) & ~context.full_precision & ~unsized
        return masked(revives, lambda s: s.along(Phase.KICK, way, 1), entered)

    def _plan(self, state: EngineState, context: Context) -> Plan:
        design, surveying = self._design(context), state.at(Phase.SURVEY)

        def rows() -> Array:
            if not self._leaves_rows_out(design.n, context.bounded):
                return xp.where(survey.turns(state, design, context) > 0, design.n, 0)
            return xp.count(survey.wanted(state, survey.stencil(state, design, context), design, context))

        single = ((state.multiple != 0) | state.at(Phase.CENTRE, Phase.CHECK)).astype(xp.int32)
        hessian = surveying & state.measures(Depth.HESSIAN)
        derivative = xp.false
        if design.has_jac:
            derivative = state.at(Phase.CENTRE, Phase.CHECK)
            if not design.local.always_curved:
                searching = state.at(Phase.SEARCH) & ~_is_likely_last(state, context)
                derivative |= hessian | searching | state.at(Phase.KICK, Phase.LEAP)
            derivative &= design.local.has_derivatives(state)
        count = choose(surveying, rows, lambda: single)
        return Plan(surveying, count, xp.where(state.at(Phase.SURVEY, Phase.CENTRE) & state.borrowing(context) & ~design.local.lacks_centre(state), state.source, context.level), derivative, rare=hessian)

    def _point(self, state: EngineState, context: Context) -> Array:
        offset = xp.take(xp.asarray(noise.OFFSETS, state.x.dtype), state.tries)
        multiple = xp.where(state.at(Phase.PROBE), offset * state.multiple, state.multiple)
        point = state.x + multiple * state.line.direction
        point = xp.where(xp.isfinite(point), point, state.x)
        if not context.bounded:
            return point
        # A step to a bound ends on it, whatever the rounding.
        slip = xp.where(point == state.x, 0, 4 * xp.epsilon(point) * (xp.abs(state.x) + xp.abs(point)))
        point = xp.where(point - context.lower <= slip, context.lower, point)
        return xp.where(context.upper - point <= slip, context.upper, point)

    def _survey(self, state: EngineState, context: Context) -> tuple[Array, Array]:
        design = self._design(context)
        made = survey.stencil(state, design, context)
        return survey.points(state, made, design, context), survey.wanted(state, made, design, context)

    def _take_survey(self, state: EngineState, context: Context, values: Array) -> EngineState:
        return survey.take(state, values, self._design(context), context)

    def _take_point(
        self, state: EngineState, context: Context, row: Array
    ) -> tuple[EngineState, Step]:
        design, point = self._design(context), self._point(state, context)
        takers = {
            Phase.SEARCH: _take_trial,
            Phase.PROBE: _take_probe,
            Phase.KICK: _take_kick,
            **({} if design.is_general else {Phase.LEAP: _take_leap}),
            **({Phase.BRACKET: _take_bracket} if design.pairs and not design.is_general else {}),
            Phase.CENTRE: _take_centre,
            **({Phase.CHECK: _take_check} if design.has_jac else {}),
        }
        outcome = state, xp.int32(Next.GO_ON)
        for phase, take in takers.items():
            outcome = masked(state.at(phase), lambda _, take=take: take(state, point, row, design, context), outcome)
        state, next_ = outcome
        ending = next_ != int(Next.GO_ON)
        here = replace(context, active=context.active & ending)
        state, said = masked(ending, lambda o: _end(o[0], next_, design, here), (state, xp.int32(Verdict.WORKING)))
        return _fetching_centre(state, design, context), Step(state.x, state.value, said)


import enum


class Next(enum.IntEnum):
    GO_ON = 0
    END = 1  # The descent is over.
    BRACKET = 2  # Another side of the bracket is due.
    CONFIRMED = 3
    LOST = 4  # A kicked point has failed.


Taken = tuple[EngineState, Array]


def _fetching_centre(state: EngineState, design: Design, context) -> EngineState:
    lacking = state.at(Phase.SURVEY) & (design.local.lacks_centre(state) | (state.borrowing(context) & xp.isnan(state.centre)))
    return masked(lacking, lambda s: s._replace(phase=xp.int32(Phase.CENTRE), multiple=0 * s.multiple), state)


def _source(state, allowance, again, design, context):
    gradient, hessian = design.local.prices(state)
    prices, levels = context.prices, xp.arange(len(context.prices))
    cheap = hessian * prices <= gradient * xp.maximum(allowance * prices[context.level], E("FREE",0.02))
    new = (levels > state.source) | ((levels == state.source) & ((state.hessians == 0) | again))
    own = levels == context.level
    new &= levels >= state.lowest
    if design.borrows is False or design.local.always_curved:
        cheap &= own
    return xp.max(xp.where(cheap & (new | (own & (state.hessians == 0))) & (levels <= context.level), levels, -1))


def _measuring(state, level):
    return state.surveying(Depth.HESSIAN)._replace(hessians=state.hessians + 1, gradients=xp.int32(0), source=level, centre=state.centre + xp.nan)


def _is_likely_last(state: EngineState, context: Context) -> Array:
    """With a Hessian, one short step is all that a dear level usually needs."""
    length = length_of(state.line.direction, state.size(context))
    newton = (state.drift < xp.inf) & (state.gain == 0) & (length < E("LL",0.04)) & ~context.full_precision
    return (length < context.tol) | newton | (state.tries > 0)


def _take_trial(state: EngineState, point: Array, row: Array, design: Design, context: Context) -> Taken:
    local = design.local
    straight = not (design.is_general or local.bends_steps)
    state, over = line_search.take_trial(state, point, row, local, straight, context)

    def conclude() -> Taken:
        judged, (short, hidden, spent, failed, good) = progress.judge(state, local, context)
        away, home = state.kicks > 0, verdict.is_home(state, context)
        back = away & (verdict.is_level_with_home(state) | (home & (short | hidden)))
        # Away from home, a gentle slope must have time to show in the last value.
        settled = (hidden | (short & ~away)) & state.complete
        refuted = away & ~home & (state.value < state.home_value - state.slack)
        failures = judged.failures + (~state.complete & (short | hidden)).astype(xp.int32) * (1 + state.failures)
        judged = judged._replace(failures=failures, kicks=xp.where(refuted, 0, state.kicks), hessians=xp.where(refuted, 0, judged.hessians))
        stale = local.is_stale(state, context)
        ended = (settled & ~(stale & context.full_precision) & ~(stale & (state.taken == 0))) | (failures >= STUCK) | (spent & ~(stale & failed))
        troubled = failures > state.failures
        faint = judged.expected < 10 * design.n * local.noise(state, context)
        depth = xp.where(faint & ~(judged.drift < xp.inf) & (not local.always_curved), Depth.CENTRAL, Depth.FORWARD)
        if local.always_curved:
            pays = good & ~(short | hidden) & (state.decrease > E("BR",0.0) * state.expected)
            depth = xp.where(pays, Depth.NOTHING, depth)
        closer = Depth.HESSIAN if design.pairs and design.is_small else Depth.CENTRAL
        depth = xp.where(troubled, xp.where(failures == 1, Depth.CENTRAL, closer), depth)
        following = judged.surveying(depth)._replace(gradients=state.gradients + 1)
        if design.pairs and not local.always_curved:
            stale = judged.drift > E("STALE",0.2)
            doubtful = stale & (xp.abs(state.decrease / state.promise - 1) > E("MIS",0.2))
            share = xp.where(state.taken > E("LONG",10), E("TOPL",3.0), xp.where(context.full_precision, E("TOPH2",0.5) if len(context.prices) > 1 else E("TOPH",0.25), E("CH",0.6)))
            span = state.taken * length_of(state.line.direction, state.size(context))
            closing = context.full_precision & stale & (judged.hessians == 0) & (span < E("CLOSE",0.01)) & (state.decrease < E("FAST",0.1) * state.expected) & (not design.is_general)
            level = _source(judged, xp.maximum(share * following.gradients.astype(span.dtype), xp.where(closing, E("CONF",2), 0)), state.taken > E("LONG",10), design, context)
            level = xp.where(closing & (level < 0) & design.has_hessians, context.level, level)
            due = ((design.borrows & doubtful) | closing) & (level >= 0) & ~(away | troubled | ended)
            following = select(due, _measuring(following, level)._replace(hessians=xp.int32(1)), following)
            following = following._replace(source=xp.where(troubled & (failures > 1) & ~ended, context.level, following.source))
        following = masked(troubled & (failures == 1) & ~ended, lambda s: noise.begin_probe(s, context), following)
        if not design.is_general:
            following = following._replace(steps=state.steps + 1)
            over = ravine.is_stretch_over(following) & ~(away | ended | troubled)
            following = masked(over, lambda s: ravine.leap(s, context), following)
        return following, xp.where(back, Next.CONFIRMED, xp.where(ended, Next.END, Next.GO_ON))

    return choose(over, conclude, lambda: (state, xp.int32(Next.GO_ON)))


def _take_probe(state: EngineState, point: Array, row: Array, design: Design, context: Context) -> Taken:
    state, finished = noise.take_probe(state, design.local.value(row))
    return select(finished, state.surveying(state.depth), state), xp.int32(Next.GO_ON)


def _take_centre(state: EngineState, point: Array, row: Array, design: Design, context: Context) -> Taken:
    known = xp.isfinite(design.local.value(row))
    if state.borrowing(context) & ~design.local.lacks_centre(state) if isinstance(point, __import__('numpy').ndarray) else False:
        if not known:
            return state.surveying(Depth.FORWARD), xp.int32(Next.GO_ON)
        if design.has_jac:
            state = state._replace(local=state.local._replace(gradient=row[3:]))
        return state.surveying(Depth.HESSIAN)._replace(centre=design.local.value(row)), xp.int32(Next.GO_ON)
    failures = state.failures + (~known).astype(xp.int32)
    state = masked(known, lambda s: design.local.arrive(s, row, 0 * point, context), state)
    state = state.surveying(state.depth)._replace(failures=failures, complete=state.complete & (failures < 2 * STUCK))
    return state, xp.where(failures < 2 * STUCK, Next.GO_ON, Next.END)


def _moved(state: EngineState, point: Array, row: Array, design: Design, context: Context) -> EngineState:
    """After a move that the model did not propose."""
    value, none = design.local.value(row), xp.int32(0)
    return design.local.arrive(state, row, point - state.x, context)._replace(
        x=point,
        value=value,
        expected=xp.abs(value - state.value),
        radius=xp.maximum(state.radius, _ENTRY_RADIUS),
        failures=none,
        drift=state.drift + xp.inf,
    )


def _take_kick(state: EngineState, point: Array, row: Array, design: Design, context: Context) -> Taken:
    def land() -> Taken:
        landed = _moved(state, point, row, design, context).surveying(Depth.SIZES)
        return landed._replace(hessians=xp.int32(0)), xp.int32(Next.GO_ON)

    def stay() -> Taken:
        lost = state.kicks > 0
        stayed = state.surveying(Depth.CENTRAL)._replace(complete=state.complete & ~lost)
        return stayed, xp.where(lost, Next.LOST, Next.GO_ON)

    return choose(xp.isfinite(design.local.value(row)), land, stay)


def _take_leap(state: EngineState, point: Array, row: Array, design: Design, context: Context) -> Taken:
    value = design.local.value(row)
    landed = masked(value < xp.where(state.leaping, xp.inf, state.value), lambda s: _moved(s, point, row, design, context), state)
    drift = state.drift + length_of(point - state.x, state.size(context))
    landed = landed._replace(drift=xp.where(state.leaping, landed.drift, drift))
    return landed.surveying(xp.where(state.leaping, Depth.FORWARD, state.depth)), xp.int32(Next.GO_ON)


def _take_bracket(state: EngineState, point: Array, row: Array, design: Design, context: Context) -> Taken:
    value, scatter = design.local.value(row), design.local.noise(state, context)
    holds = verdict.bears_out(state, value, scatter)
    # A borrowed Hessian has been tried by the steps since, and one from this very point has not.
    sides = xp.where((state.source == context.level) | design.local.always_curved, 3, 1)
    following = xp.where(state.tries + 1 < sides, Next.BRACKET, Next.CONFIRMED)
    doubted = state._replace(drift=xp.where(holds, state.drift, xp.inf))
    return choose(
        value < state.value - 10 * scatter,
        lambda: (_moved(state, point, row, design, context).surveying(Depth.FORWARD), xp.int32(Next.GO_ON)),
        lambda: (doubted, xp.where(holds, following, Next.END)),
    )


def _take_check(state: EngineState, point: Array, row: Array, design: Design, context: Context) -> Taken:
    local = design.local
    slope = local.slope_of(row, state.line.direction)
    check, over = derivative_check.take_point(state.local.check, state, local.value(row), slope)
    multiple = xp.where(state.tries == 0, 1, state.multiple / 2)
    state = state._replace(local=state.local._replace(check=check), multiple=multiple, tries=state.tries + 1)
    none = xp.int32(0)
    anew = state.surveying(Depth.SIZES)._replace(failures=none, hessians=none, kicks=none, noise=0 * state.noise, drift=state.drift + xp.inf, radius=0 * state.radius + _FIRST_RADIUS)
    return select(check.failed, anew, state), xp.where(over & ~check.failed, Next.END, Next.GO_ON)


def _end(state: EngineState, next_: Array, design: Design, context: Context) -> Taken:
    """What must be measured before the level is left, or the verdict."""
    local, working = design.local, xp.int32(Verdict.WORKING)
    stuck, scatter = state.failures >= STUCK, local.noise(state, context)
    measuring = _measuring(state, context.level)

    def on_cheap_level() -> Taken:
        gradient, hessian = local.prices(state)
        price = hessian * context.prices[context.level]
        affordable = price <= (E("JP",1.0) if local.always_curved else _HESSIAN_PRICE * xp.where(local.has_derivatives(state), E("GP",1.8) * design.n**0.5, design.n + 1 + 0 * price))
        owed = affordable & ((state.hessians == 0) | (state.source < context.level)) & (design.pairs and design.borrows)
        return select(owed, (measuring, working), (state, xp.where(stuck, Verdict.STALLED, Verdict.CONVERGED)))

    def at_full_precision() -> Taken:
        home = state.kicks == 0
        beaten = home & verdict.is_beaten(state, scatter, context)
        confirmed = (next_ == int(Next.CONFIRMED)) & ~beaten
        harmless = verdict.is_noise_harmless(state, local.rounding(state, context))
        over = confirmed | (state.kicks >= verdict.MOST_KICKS) | (~harmless & ~beaten)
        said = xp.where(confirmed & harmless, Verdict.CONVERGED, Verdict.STALLED)
        open_ = home & ~stuck & ~beaten
        brackets = open_ & verdict.is_vouched_for(state, context) & (design.pairs and not design.is_general)
        level = _source(state, E("CONF",2), xp.false, design, context)
        borrows = (level >= 0) & (level < context.level) & (design.pairs and not design.is_general)
        measures = open_ & ~brackets & (state.hessians < _MOST_HESSIANS) & (design.has_hessians | borrows)
        measuring = _measuring(state, xp.where(borrows, level, context.level))
        kicking = replace(context, active=context.active & ~(over | brackets | measures))
        outcome = masked(kicking.active, lambda s: verdict.kick(s, design.has_hessians, scatter, kicking), state)
        # A Hessian that noise has spoilt would be spoilt again.
        probing = (state.hessians > 0) & (state.noise == 0) & (state.source == context.level)
        outcome = select(measures, masked(probing, lambda s: noise.begin_probe(s, context), measuring), outcome)
        if design.pairs and not design.is_general:
            index = xp.where(next_ == int(Next.BRACKET), state.tries + 1, 0)
            outcome = masked(brackets, lambda _: verdict.bracket(state, index, scatter, context), outcome)
        return select(over, (state, said), (outcome, working))

    outcome = at_full_precision() if len(context.prices) == 1 else choose(context.full_precision, at_full_precision, on_cheap_level)
    if not design.has_jac:
        return outcome
    due = derivative_check.is_due(state.local.check, stuck, context) & (next_ == int(Next.END))
    return masked(due, lambda _: (derivative_check.begin(state, context), working), outcome)
