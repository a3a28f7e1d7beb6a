"""Minimising with `jac`: gradients from the current level, and curvature from cheap ones."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from jax import Array

from irjax._outputs import DERIVED, HEADER, VALUE, Outputs
from irjax._status import Cause
from irjax.methods._confirmation.bracket import Bracket, no_bracket
from irjax.methods._confirmation.cycle import ConfirmedMethod
from irjax.methods._confirmation.state import HIDDEN_BY_NOISE, Jump, Report
from irjax.methods._newton import derivative_check, hessian, newton_plan, trust_region
from irjax.methods._newton.curvature_check import aim_bracket, held_by_bounds
from irjax.methods._newton.metric import Dense, Limited
from irjax.methods._newton.newton_plan import Gradient, NewtonState, Phase
from irjax.methods._protocol import Context, Request, Step, Verdict, single_request
from irjax.methods._smooth.cycle import SmoothMethod
from irjax.methods._smooth.line_search import length_of
from irjax.methods.simplex_gradient import SimplexGradient
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select, when

# Beyond this many variables the memory is limited, and each request is for one point.
DENSE_UP_TO = 200
# Tuned. A trial is far up a wall if it loses this many times what it promised.
_FAR_UP = 10
# Tuned. A step sees single kinks below this share of the differences that average over them.
_FINE = 0.3


@dataclass(frozen=True)
class _PointByPoint(SimplexGradient):
    def width(self, n: int) -> int:
        return min(super().width(n), 1)


@dataclass(frozen=True)
class QuasiNewton(ConfirmedMethod):
    """BFGS in a trust region. If the gradients prove wrong, `fallback` goes on without them."""

    outputs: Outputs
    fallback: SmoothMethod
    constrained: bool

    takes_constraints: ClassVar[bool] = True
    _sized_up_to: ClassVar[tuple[float, float]] = DENSE_UP_TO, 20
    _reads_rows: ClassVar[bool] = True

    def width(self, n: int) -> int:
        return self._without_gradients(n).width(n)

    def _is_dense(self, n: int) -> bool:
        return n <= DENSE_UP_TO or self.constrained

    def _without_gradients(self, n: int) -> SmoothMethod:
        return self.fallback if self._is_dense(n) else _PointByPoint()

    def _init(self, context: Context, seed: Array) -> NewtonState:
        x, zero, n = context.x, xp.zeros_like(context.tol), len(context.x)
        fallback = self._without_gradients(n)._init(context, seed)
        # It starts where the slope between jumps vanishes, so it must look at their scale first.
        noise = fallback.noise._replace(next_probe=zero + derivative_check.LENGTH)
        borrows = n <= DENSE_UP_TO and len(context.prices) > 1
        return NewtonState(
            phase=xp.int32(Phase.PLAN),
            here=Gradient(x, xp.int32(-1), 0 * x),
            region=trust_region.first_region(context),
            metric=(Dense if self._is_dense(n) else Limited).of(xp.ones_like(x)),
            secants=xp.int32(-1),
            step=0 * x,
            change=0 * x,
            measurement=hessian.no_measurement(context) if borrows else None,
            gradients_spent=zero,
            values_only=xp.false,
            least_size=0 * x,
            noise=zero,
            check=derivative_check.no_check(context),
            verdict=xp.int32(Verdict.WORKING),
            fallback=fallback._replace(noise=noise),
        )

    def _forget(self, state: NewtonState, context: Context, seed: Array) -> NewtonState:
        return self._init(context, seed)._replace(check=state.check)

    def _displace(self, state: NewtonState, context: Context, jump: Jump) -> NewtonState:
        region = trust_region.displaced(state.region, jump)
        displace = self._without_gradients(len(context.x))._displace
        fallback = masked(state.check.failed, lambda s: displace(s, context, jump), state.fallback)
        moved = state.drifted(jump.distance).go_to(Phase.PLAN)
        return moved._replace(region=region, values_only=xp.false, fallback=fallback)

    def _ask(self, state: NewtonState, context: Context) -> tuple[NewtonState, Request]:
        using = context.active & ~state.check.failed
        state = masked(
            using & context.restarted, lambda s: newton_plan.enter_level(s, context), state
        )
        planning = replace(context, active=using & state.at(Phase.PLAN))
        state = when(planning.active, lambda s: newton_plan.plan(s, planning), state)

        def fall_back(_: object) -> tuple[NewtonState, Request]:
            restarted = context.restarted | ~state.at(Phase.FALLBACK)
            told = replace(context, active=falling, restarted=restarted)
            own, request = self._without_gradients(len(context.x))._ask(state.fallback, told)
            return state._replace(fallback=own).go_to(Phase.FALLBACK), request

        falling = context.active & state.check.failed
        return when(falling, fall_back, (state, self._request(state, context)))

    def _request(self, state: NewtonState, context: Context) -> Request:
        width, measurement = self.width(len(context.x)), state.measurement
        x = xp.where(state.at(Phase.TRIAL), state.region.trial.x, context.x)
        x = choose(state.at(Phase.CHECK), lambda: state.check.point(context), lambda: x)
        single = single_request(x, context.level, width)
        wanted = single.wanted & ~state.at(Phase.PLAN, Phase.END)
        derivative = ~(state.at(Phase.TRIAL) & state.values_only)
        request = Request(single.points, wanted, context.level, derivative)
        if measurement is None:
            return request
        return choose(
            state.at(Phase.HESSIAN),
            lambda: Request(*measurement.points(context, width), context.level, xp.true),
            lambda: request,
        )

    def _tell(
        self, state: NewtonState, context: Context, values: Array
    ) -> tuple[NewtonState, Step]:
        asked = state
        takers = {
            Phase.GRADIENT: _take_gradient,
            Phase.TRIAL: _take_trial,
            Phase.CHECK: _take_check,
            **({} if state.measurement is None else {Phase.HESSIAN: _take_hessian}),
        }
        for phase, take in takers.items():
            state = when(context.active & asked.at(phase), partial(take, context, values), state)
        moved = asked.at(Phase.TRIAL) & (state.region.failures == 0)
        verdict = xp.where(asked.at(Phase.END), state.verdict, Verdict.WORKING)
        step = Step(asked.region.trial.x, xp.where(moved, values[0, VALUE], context.value), verdict)
        state = state.go_to(xp.where(asked.at(Phase.END), Phase.PLAN, state.phase))

        def fall_back(_: object) -> tuple[NewtonState, Step]:
            method, told = self._without_gradients(len(context.x)), replace(context, active=falling)
            own, step = method._tell(state.fallback, told, values[:, VALUE])
            return state._replace(fallback=own), step

        falling = context.active & asked.at(Phase.FALLBACK)
        return when(falling, fall_back, (state, step))

    def _report(self, state: NewtonState, context: Context) -> Report:
        noise, bracket = state.value_noise(context), no_bracket(context.x)
        metric, measurement = state.metric, state.measurement
        if measurement is not None and isinstance(metric, Dense):

            def aim(_: Bracket) -> Bracket:
                free, size = ~held_by_bounds(state.here.gradient, context), state.size(context)
                return aim_bracket(metric.hessian, free, size, noise, xp.false, context)

            vouches = measurement.convex & (measurement.drift < hessian.NEARBY)
            bracket = when(context.active & context.full_precision & vouches, aim, bracket)
        own = Report(
            noise=noise,
            accuracy=HIDDEN_BY_NOISE * noise,
            rounding=HIDDEN_BY_NOISE * state.rounding(context),
            negligible=0 * noise,
            blur=xp.minimum(state.region.length, context.tol),
            cause=xp.where(xp.isinf(state.region.ratio), Cause.FAILURES, Cause.KINK),
            bracket=bracket,
            improvable=xp.false,
        )
        report = self._without_gradients(len(context.x))._report
        return when(state.at(Phase.FALLBACK), lambda _: report(state.fallback, context), own)


def _take_gradient(context: Context, rows: Array, state: NewtonState) -> NewtonState:
    return newton_plan.arrive(state, context.x, rows[0], context).go_to(Phase.PLAN)


def _take_trial(context: Context, rows: Array, state: NewtonState) -> NewtonState:
    row, before = rows[0], state.region
    region, good = trust_region.judged(before, context.value - row[VALUE])
    state = state._replace(region=region).go_to(Phase.PLAN)
    derived = (row[DERIVED] == 1) & xp.isfinite(row[VALUE])
    # A trial far up a wall would teach a curvature that does not hold here.
    telling = derived & (region.ratio > -_FAR_UP)
    if state.measurement is not None:
        # Nor does one that is so short that it sees single kinks, while a dearer level awaits.
        width = length_of(state.measurement.steps, state.size(context))
        fine = (before.length < _FINE * width) & ~context.full_precision
        telling &= ~(state.measurement.rough & fine)
    state = masked(telling, lambda s: newton_plan.learn(s, before.trial.x, row[HEADER:]), state)
    here = select(good & derived, Gradient(before.trial.x, context.level, row[HEADER:]), state.here)
    return state._replace(here=here).drifted(xp.where(good, before.length, 0))


def _take_check(context: Context, rows: Array, state: NewtonState) -> NewtonState:
    check = derivative_check.take_point(state.check, rows[0, VALUE], rows[0, HEADER:], context)
    return state._replace(check=check).go_to(xp.where(check.finished, Phase.PLAN, Phase.CHECK))


def _take_hessian(context: Context, rows: Array, state: NewtonState) -> NewtonState:
    assert state.measurement is not None and isinstance(state.metric, Dense)
    taken, old = hessian.take_gradients(state.measurement, rows[:, HEADER:]), state.metric.hessian

    def finish(state: NewtonState) -> NewtonState:
        free = ~held_by_bounds(state.here.gradient, context)
        measurement, matrix = hessian.finish(
            taken, state.here.gradient, old, free, (state.step, state.change)
        )
        secants = xp.where(measurement.convex, xp.maximum(state.secants, 1), state.secants)
        following = state._replace(measurement=measurement, metric=Dense(matrix), secants=secants)
        region = trust_region.renewed(state.region)
        return following._replace(region=region, gradients_spent=0 * context.tol).go_to(Phase.PLAN)

    finished = context.active & state.at(Phase.HESSIAN) & ~xp.any(taken.pending)
    return when(finished, finish, state._replace(measurement=taken))
