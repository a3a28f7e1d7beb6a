"""Least squares: residuals from the current level, and their Jacobian from a cheap one."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from jax import Array

from irjax._outputs import COUNT, VALUE, Outputs
from irjax._status import Cause
from irjax.methods._confirmation.bracket import Bracket, no_bracket
from irjax.methods._confirmation.cycle import ConfirmedMethod
from irjax.methods._confirmation.state import HIDDEN_BY_NOISE, Jump, Report
from irjax.methods._newton import derivative_check, fit_plan, residual_model, trust_region
from irjax.methods._newton import jacobian as jacobians
from irjax.methods._newton.curvature_check import aim_bracket, held_by_bounds
from irjax.methods._newton.fit_state import (
    Evaluated,
    FitState,
    Noise,
    Phase,
    is_fresh,
    is_noise_harmless,
)
from irjax.methods._newton.uncertainty import unknown
from irjax.methods._protocol import Context, Request, Step, Verdict, check_size, single_request
from irjax.methods._smooth.line_search import length_of
from irjax.methods._smooth.probe import begin_probe, probe_points, take_probe_values
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select, when
from irjax_kernels.linalg import matvec, row_norms

MAX_VARIABLES = 1000
# Tuned. A probe's noise is believed from this many times what rounding explains.
_ABOVE_ROUNDING = 30


@dataclass(frozen=True)
class GaussNewton(ConfirmedMethod):
    """A regularised Gauss-Newton model. `fit_plan` decides what to ask for, and this takes it."""

    outputs: Outputs

    takes_constraints: ClassVar[bool] = True
    _comes_down: ClassVar[bool] = True
    _reads_rows: ClassVar[bool] = True

    def width(self, n: int) -> int:
        check_size("model", n, MAX_VARIABLES, "factorises an n x n matrix at each step")
        return 1 if self.outputs.jac else n

    def _init(self, context: Context, seed: Array) -> FitState:
        x, zero = context.x, xp.zeros_like(context.tol)
        jacobian = jacobians.no_jacobian(context, self.outputs.capacity)
        residuals, none = jacobian.measured[0], x != x
        return FitState(
            phase=xp.int32(Phase.PLAN),
            here=Evaluated(x, level=xp.int32(-1), entries=zero, residuals=residuals),
            region=trust_region.first_region(context),
            jacobian=jacobian,
            differences=jacobians.Differences(
                context.level, residuals, 0 * x, jacobian.measured, pending=none, turned=none
            ),
            remeasure=xp.true,
            respaced=xp.false,
            lowest_source=xp.int32(0),
            best_gain=zero,
            second_order=residual_model.SecondOrder(
                xp.zeros_like(x, shape=(len(x), len(x))), used=xp.false
            ),
            bend=residuals,
            correcting=xp.false,
            least_size=0 * x,
            heard=none,
            noise=Noise(zero, due=xp.asarray(self.outputs.jac is None), current=xp.false),
            probe=begin_probe(context, context.size),
            check=derivative_check.no_check(context) if self.outputs.jac else None,
            verdict=xp.int32(Verdict.WORKING),
            doubted=xp.false,
            uncertainty=unknown(context),
        )

    def _forget(self, state: FitState, context: Context, seed: Array) -> FitState:
        return self._init(context, seed)._replace(check=state.check, heard=state.heard)

    def _displace(self, state: FitState, context: Context, jump: Jump) -> FitState:
        drift = state.jacobian.drift + jump.distance
        return state.go_to(Phase.PLAN)._replace(
            region=trust_region.displaced(state.region, jump),
            jacobian=state.jacobian._replace(drift=drift),
            best_gain=jump.change,
            doubted=xp.false,
            correcting=xp.false,
        )

    def _ask(self, state: FitState, context: Context) -> tuple[FitState, Request]:
        entering = context.active & context.restarted
        state = masked(entering, lambda s: fit_plan.enter_level(s, self.outputs, context), state)
        planning = replace(context, active=context.active & state.at(Phase.PLAN))
        state = when(planning.active, lambda s: fit_plan.plan(s, self.outputs, planning), state)
        return state, self._request(state, context)

    def _request(self, state: FitState, context: Context) -> Request:
        width = self.width(len(context.x))
        x = xp.where(state.at(Phase.TRIAL), state.region.trial.x, context.x)
        measuring = state.at(Phase.CENTRE, Phase.DIFFERENCES)
        level = xp.where(measuring, state.differences.level, context.level)
        derivative = xp.false
        if state.check is not None:
            x = xp.where(state.at(Phase.CHECK), state.check.point(context), x)
            derivative = state.at(Phase.CENTRE, Phase.CHECK) & ~state.check.failed

        def one_or_none() -> tuple[Array, Array]:
            single = single_request(x, level, width)
            return single.points, single.wanted & ~state.at(Phase.PLAN, Phase.END)

        points, wanted = choose(
            state.at(Phase.DIFFERENCES),
            lambda: state.differences.points(context, width),
            lambda: choose(
                state.at(Phase.PROBE),
                lambda: probe_points(state.probe, context, width),
                one_or_none,
            ),
        )
        return Request(points, wanted, level, derivative)

    def _tell(self, state: FitState, context: Context, values: Array) -> tuple[FitState, Step]:
        asked = state
        takers = {
            Phase.RESIDUALS: self._take_residuals,
            Phase.PROBE: self._take_probe,
            Phase.CENTRE: self._take_centre,
            Phase.DIFFERENCES: self._take_differences,
            Phase.TRIAL: self._take_trial,
            **({} if state.check is None else {Phase.CHECK: self._take_check}),
        }
        for phase, take in takers.items():
            state = when(context.active & asked.at(phase), partial(take, context, values), state)
        measured = context.active & state.at(Phase.DIFFERENCES)
        measured &= ~xp.any(state.differences.pending)
        state = when(measured, lambda s: self._take_jacobian(s, context), state)

        moved = asked.at(Phase.TRIAL) & (state.region.failures == 0)
        lost = asked.at(Phase.RESIDUALS) & (state.region.failures > len(context.x))
        verdict = xp.where(asked.at(Phase.END), state.verdict, Verdict.WORKING)
        step = Step(
            asked.region.trial.x,
            xp.where(moved, values[0, VALUE], context.value),
            xp.where(lost, Verdict.STALLED, verdict),
        )
        state = state._replace(doubted=(state.doubted & ~moved) | asked.at(Phase.END))
        return state.go_to(xp.where(asked.at(Phase.END), Phase.PLAN, state.phase)), step

    def _take_residuals(self, context: Context, rows: Array, state: FitState) -> FitState:
        here = fit_plan.evaluated(rows[0], context.x, self.outputs, context)
        region = state.region._replace(failures=state.region.failures + 1)
        good = xp.isfinite(rows[0, VALUE])
        taken = select(good, state._replace(here=here), state._replace(region=region))
        return taken.go_to(Phase.PLAN)

    def _take_probe(self, context: Context, rows: Array, state: FitState) -> FitState:
        probe = take_probe_values(state.probe, context, rows[:, VALUE])

        def finish() -> FitState:
            scatter = xp.minimum(probe.noise(), 4 * xp.maximum(probe.noise(5), probe.noise(6)))
            scatter = xp.where(xp.all(xp.isfinite(probe.rises)), scatter, probe.noise())
            spread = probe.steepness(context.size) * xp.maximum(
                length_of(context.x, context.size), 1
            )
            real = scatter > _ABOVE_ROUNDING * xp.epsilon(scatter) * (context.value + spread)
            # The root of the quadratic in `FitState.value_noise`.
            root = xp.sqrt(context.value) + xp.sqrt(context.value + state.here.entries * scatter)
            noise = Noise(xp.where(real, scatter / root, 0), due=xp.false, current=xp.true)
            return state._replace(noise=noise, probe=probe).go_to(Phase.PLAN)

        return choose(xp.any(probe.pending), lambda: state._replace(probe=probe), finish)

    def _take_centre(self, context: Context, rows: Array, state: FitState) -> FitState:
        row, differences, n = rows[0], state.differences, len(context.x)
        differences = differences._replace(centre=self.outputs.residuals(row, n))
        usable, check = xp.isfinite(row[VALUE]) & (row[COUNT] == state.here.entries), state.check
        if check is not None:
            exact = self.outputs.derivative(row, n)
            own = differences.level == context.level
            faulty = (usable & ~xp.all(xp.isfinite(exact))) | (own & ~usable)
            check = check._replace(failed=check.failed | faulty)
            taken = differences._replace(
                rows=exact, steps=0 * context.x, pending=context.x != context.x
            )
            differences = select(check.failed, differences, taken)
        state = state._replace(differences=differences, check=check)
        refused = state._replace(lowest_source=differences.level + 1).go_to(Phase.PLAN)
        return select(usable, state.go_to(Phase.DIFFERENCES), refused)

    def _take_differences(self, context: Context, rows: Array, state: FitState) -> FitState:
        residuals = self.outputs.residuals(rows.T, len(context.x)).T
        values = xp.where(rows[:, COUNT] == state.here.entries, rows[:, VALUE], xp.inf)
        taken = jacobians.take_differences(state.differences, values, residuals, context)
        return state._replace(differences=taken)

    def _take_jacobian(self, state: FitState, context: Context) -> FitState:
        old, new, residuals = state.jacobian, state.differences, state.here.residuals
        complete = xp.all(xp.isfinite(new.rows))
        rows = xp.where(xp.isfinite(new.rows), new.rows, 0)
        jacobian = jacobians.Jacobian(
            rows, rows, context.x, new.level, state.here.entries, new.steps, complete, 0 * old.drift
        )

        def learn(second: residual_model.SecondOrder) -> residual_model.SecondOrder:
            step, none = context.x - old.x, second._replace(used=xp.false)
            change = residual_model.gradient_of(rows - old.measured, residuals, self.outputs)
            plain = matvec(residual_model.hessian_of(rows, residuals, none, self.outputs), step)
            return residual_model.learn(second, step, change, plain)

        def from_responses() -> Array:
            # A start near 0 by chance makes a variable look small. Its effect shows otherwise.
            responses = row_norms(rows)[:, 0] * context.size
            logs, heard = xp.log(xp.where(responses > 0, responses, 1)), responses > 0
            typical = xp.sum(logs) / xp.maximum(xp.count(heard), 1).astype(logs.dtype)
            natural = context.size * xp.exp(xp.where(heard, typical - logs, 0))
            return xp.minimum(natural, 1 / context.scale)

        alike = (old.level == new.level) & old.complete & complete & xp.any(old.x != context.x)
        borrowed_in_vain = ~complete & (new.level < context.level)
        return state.go_to(Phase.PLAN)._replace(
            jacobian=jacobian,
            second_order=masked(alike, learn, state.second_order),
            least_size=choose(old.level < 0, from_responses, lambda: state.least_size),
            heard=state.heard | xp.any(rows != 0, axis=1),
            remeasure=borrowed_in_vain,
            lowest_source=xp.where(borrowed_in_vain, new.level + 1, state.lowest_source),
            region=state.region._replace(failures=xp.int32(0)),
        )

    def _take_trial(self, context: Context, rows: Array, state: FitState) -> FitState:
        before, jacobian, size = state.region, state.jacobian, state.size(context)
        there = fit_plan.evaluated(rows[0], before.trial.x, self.outputs, context)
        step, decrease = there.x - context.x, context.value - rows[0, VALUE]
        region, good = trust_region.judged(before, decrease)
        linear = state.here.residuals + matvec(jacobian.updated.T, step)
        miss, alike = there.residuals - linear, there.entries == state.here.entries
        shortfall = rows[0, VALUE] - self.outputs.total(linear)
        telling = is_fresh(state) & xp.isfinite(decrease) & alike
        second = state.second_order
        second = masked(telling, lambda s: residual_model.compare(s, step, shortfall), second)
        following = state.go_to(Phase.PLAN)._replace(second_order=second)

        def succeed() -> FitState:
            current = state.noise.current & (before.length < trust_region.LEAST_RENEWED)
            return following._replace(
                here=there,
                region=region,
                jacobian=jacobians.broyden(jacobian, step, xp.where(alike, miss, 0), size),
                best_gain=xp.maximum(xp.where(is_fresh(state), 0, state.best_gain), decrease),
                noise=state.noise._replace(current=current),
                respaced=state.respaced & current,
                correcting=xp.false,
            )

        def fail() -> FitState:
            # An updated Jacobian's failure says little about how far a new one could be trusted.
            radius = xp.where(is_fresh(state), region.radius, before.radius / 2)
            long = (before.length > trust_region.tolerance(context)) & ~state.correcting
            return following._replace(
                region=region._replace(radius=radius),
                bend=xp.where(telling, miss, 0),
                correcting=telling & long & (before.failures == 0),
            )

        return choose(good, succeed, fail)

    def _take_check(self, context: Context, rows: Array, state: FitState) -> FitState:
        assert state.check is not None
        row, n = rows[0], len(context.x)
        exact, residuals = self.outputs.derivative(row, n), self.outputs.residuals(row, n)
        gradient = residual_model.gradient_of(exact, residuals, self.outputs)
        check = derivative_check.take_point(state.check, row[VALUE], gradient, context)
        state = state._replace(check=check).go_to(xp.where(check.finished, Phase.PLAN, state.phase))
        return masked(check.failed, fit_plan.look_closer, state)

    def _report(self, state: FitState, context: Context) -> Report:
        noise = state.value_noise(context)
        rows, residuals = state.jacobian.updated, state.here.residuals
        rounding = jacobians.rounding(state.jacobian, residuals, context.x)

        def aim(_: object) -> Bracket:
            gradient = residual_model.gradient_of(rows, residuals, self.outputs)
            hessian = residual_model.hessian_of(rows, residuals, state.second_order, self.outputs)
            free = ~held_by_bounds(gradient, context)
            return aim_bracket(hessian, free, state.size(context), noise, xp.true, context)

        failing = ~state.jacobian.complete | xp.isinf(state.region.ratio)
        cause = xp.where(is_noise_harmless(state, context), Cause.KINK, Cause.NOISE)
        return Report(
            noise=noise,
            accuracy=HIDDEN_BY_NOISE * noise,
            rounding=HIDDEN_BY_NOISE * state.value_noise(context, rounding),
            negligible=0 * noise,
            blur=xp.minimum(state.region.length, context.tol),
            cause=xp.where(failing, Cause.FAILURES, cause),
            bracket=when(context.active & context.full_precision, aim, no_bracket(context.x)),
            improvable=~state.noise.current,
        )
