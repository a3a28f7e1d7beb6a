"""What the Gauss-Newton method asks for next: a trial, a better Jacobian, or nothing more."""

from typing import Any

from jax import Array

from irjax._outputs import COUNT, Outputs
from irjax.methods._newton import derivative_check, residual_model, trust_region, uncertainty
from irjax.methods._newton import fit_state as rules
from irjax.methods._newton import jacobian as jacobians
from irjax.methods._newton.fit_state import Evaluated, FitState, Phase
from irjax.methods._protocol import Context, Verdict
from irjax.methods._smooth.line_search import Trial, length_of
from irjax.methods._smooth.probe import begin_probe
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select, when

# Tuned. A corrected trial must keep this share of the first one's promise, and lie within this
# share of its length of it.
_KEPT_PROMISE, _CORRECTION = 0.3, 0.5


def evaluated(row: Array, x: Array, outputs: Outputs, context: Context) -> Evaluated:
    return Evaluated(x, context.level, row[COUNT], outputs.residuals(row, len(x)))


def enter_level(state: FitState, outputs: Outputs, context: Context) -> FitState:
    """Keep the Jacobian if it is from nearby, and from as good a level as a new one would be."""
    jacobian, moved = state.jacobian, length_of(context.x - state.here.x, state.size(context))
    drift, other = jacobian.drift + moved, state.here.level != context.level
    source = _source(state, jacobian.entries, outputs, context)
    outdated = (drift > rules.NEARBY) | (jacobian.level < source)
    check = state.check and state.check._replace(done_here=state.check.done_here & ~other)
    return state.go_to(Phase.PLAN)._replace(
        region=trust_region.entering(state.region),
        jacobian=jacobian._replace(drift=drift),
        remeasure=state.remeasure | outdated,
        best_gain=0 * drift,
        doubted=xp.false,
        correcting=xp.false,
        noise=state.noise._replace(current=state.noise.current & ~other),
        check=check,
    )


def look_closer(state: FitState) -> FitState:
    """Measure the noise, and then a Jacobian with differences that suit it."""
    noise, region = state.noise._replace(due=xp.true), trust_region.renewed(state.region)
    return state._replace(noise=noise, region=region, remeasure=xp.true).go_to(Phase.PLAN)


def plan(state: FitState, outputs: Outputs, context: Context) -> FitState:
    assert context.lowest is not None
    lowest_x, lowest_row = (table[context.level] for table in context.lowest)
    known = (state.here.level == context.level) & xp.all(state.here.x == context.x)
    seen = ~known & xp.all(lowest_x == context.x)
    here = select(seen, evaluated(lowest_row, context.x, outputs, context), state.here)
    state = state._replace(
        here=here, remeasure=state.remeasure | (state.jacobian.entries != here.entries)
    )
    state = state.go_to(xp.where(known | seen, Phase.PLAN, Phase.RESIDUALS))

    def waiting(state: FitState) -> Array:
        return context.active & state.at(Phase.PLAN)

    ready = waiting(state) & ~state.remeasure & ~state.noise.due
    state = when(ready, lambda s: _decide(_propose(s, outputs, context), outputs, context), state)
    state = masked(waiting(state) & state.noise.due, lambda s: _begin_probe(s, context), state)
    return when(waiting(state) & state.remeasure, lambda s: _measure(s, outputs, context), state)


def _propose(state: FitState, outputs: Outputs, context: Context) -> FitState:
    """The model's minimiser. After a failure, first that of the model with the bend it has met."""
    region, size, rows = state.region, state.size(context), state.jacobian.updated
    residuals = state.here.residuals + xp.where(state.correcting, state.bend, 0)
    second = state.second_order._replace(used=state.second_order.used & ~state.correcting)
    errors = jacobians.noise_share(state.jacobian, state.residual_noise(context))
    trial = trust_region.model_trial(
        residual_model.gradient_of(rows, residuals, outputs),
        residual_model.hessian_of(rows, residuals, second, outputs, errors),
        size,
        xp.where(state.correcting, region.last_length, region.radius),
        context,
    )
    proposed = trust_region.proposing(region, trial, size, context)

    def correct(state: FitState) -> FitState:
        promise = proposed.promise + context.value - outputs.total(residuals)
        close = length_of(trial.x - region.trial.x, size) < _CORRECTION * region.last_length
        hopeful = close & (promise > _KEPT_PROMISE * region.promise)
        parabola = Trial(trial.x, linear=2 * promise, quadratic=2 * promise)
        corrected = proposed._replace(trial=parabola, radius=region.last_length)
        return state._replace(region=select(hopeful, corrected, region)).go_to(
            xp.where(hopeful, Phase.TRIAL, Phase.PLAN)
        )

    return choose(state.correcting, lambda: correct(state), lambda: state._replace(region=proposed))


def _decide(state: FitState, outputs: Outputs, context: Context) -> FitState:
    region, noise = state.region, state.value_noise(context)
    fresh, own = rules.is_fresh(state), rules.is_own(state, context)
    hidden, stuck = ~(region.promise > noise), trust_region.is_stuck(region, noise, context)
    short = rules.is_step_idle(state, context)
    settled = (trust_region.is_settled(region, context) & short) | (hidden & ~stuck)
    settled &= rules.is_current(state, context)
    ended = own & (settled | (fresh & (hidden | stuck)))
    spent = trust_region.is_level_spent(region, region.gain, context) | (
        hidden & ~stuck & ~context.full_precision
    )
    spent &= rules.is_good_to_leave(state)

    price = _price(outputs, context) * context.prices[state.jacobian.level]
    pays = rules.still_pays(state, price / context.prices[context.level], context)
    borrowed_in_vain = ~own & (short | ((region.failures > 0) & rules.is_level_to_blame(state)))
    useless = hidden | stuck | borrowed_in_vain | ~(fresh | (pays & ~short))

    def improve() -> FitState:
        raised = ~own & rules.is_level_to_blame(state)
        lowest = xp.where(raised, state.jacobian.level + 1, state.lowest_source)
        renewed = select(raised, trust_region.renewed(region), region)
        return state._replace(remeasure=xp.true, lowest_source=lowest, region=renewed)

    def decide() -> FitState:
        going = choose(useless, improve, lambda: state.go_to(Phase.TRIAL))
        ending = context.active & ~state.correcting & (ended | spent)
        return when(ending, lambda _: _end(state, stuck & ~spent, outputs, context), going)

    # A correction that is not worth a trial gives way to a shorter step.
    given_up = state._replace(correcting=state.at(Phase.TRIAL))
    return choose(state.correcting, lambda: given_up, decide)


def _end(state: FitState, stuck: Array, outputs: Outputs, context: Context) -> FitState:
    """The verdict, unless noise or an exact Jacobian must first be looked at."""
    jacobian, top = state.jacobian, context.full_precision
    unexplained = stuck & ~rules.is_failure_explained(state, context)
    sound = ~unexplained & jacobian.complete & (rules.is_noise_harmless(state, context) | ~top)
    sound &= ~rules.is_on_plateau(state, context)
    verdict = xp.where(sound, Verdict.CONVERGED, Verdict.STALLED)
    ended = state._replace(verdict=verdict).go_to(Phase.END)

    def estimate(_: uncertainty.Uncertainty) -> uncertainty.Uncertainty:
        rows = residual_model.weighted(jacobian.measured, state.here.residuals, outputs)
        noise, size = state.residual_noise(context), state.size(context)
        errors = jacobians.relative_errors(jacobian, noise, size)
        return uncertainty.estimate(rows, errors, state.here.entries, context)

    lowest = top & (context.value < state.uncertainty.value)
    ended = ended._replace(uncertainty=when(lowest, estimate, state.uncertainty))

    stale_noise = ~state.noise.current & (
        unexplained | (top & (state.doubted | (state.noise.estimate > 0)))
    )
    misspaced = top & ~jacobians.is_well_spaced(jacobian, state.best_steps(context), context)
    again = state._replace(remeasure=xp.true, respaced=xp.true)
    ended = select(misspaced & ~state.respaced, again, ended)
    ended = select(stale_noise, look_closer(state), ended)
    if state.check is None:
        return ended
    gradient = residual_model.gradient_of(jacobian.updated, state.here.residuals, outputs)
    check = derivative_check.begin_check(state.check, gradient, state.size(context), context)
    # The comparison needs the exact slope at this very point.
    exact = rules.is_fresh(state) & rules.is_own(state, context)
    measuring = state._replace(remeasure=xp.true, lowest_source=context.level)
    checking = select(exact, state._replace(check=check).go_to(Phase.CHECK), measuring)
    return select(derivative_check.is_due(state.check, unexplained, context), checking, ended)


def _begin_probe(state: FitState, context: Context) -> FitState:
    lengths = 4 * xp.epsilon(context.x) ** (1 / 3) * state.size(context)
    return state._replace(probe=begin_probe(context, lengths)).go_to(Phase.PROBE)


def _measure(state: FitState, outputs: Outputs, context: Context) -> FitState:
    level = _source(state, state.here.entries, outputs, context)
    steps = jacobians.inside(state.best_steps(context), context)
    differences = jacobians.Differences(
        level,
        centre=state.here.residuals,
        steps=steps,
        rows=xp.zeros_like(state.jacobian.measured),
        pending=steps != 0,
        turned=steps != steps,
    )
    exact = xp.false if state.check is None else ~state.check.failed
    phase = xp.where(exact | (level != context.level), Phase.CENTRE, Phase.DIFFERENCES)
    return state._replace(differences=differences).go_to(phase)


def _source(state: FitState, count: Array, outputs: Outputs, context: Context) -> Array:
    return jacobians.source_level(state.lowest_source, _price(outputs, context), count, context)


def _price(outputs: Outputs, context: Context) -> Any:
    """Of a Jacobian, in evaluations on its level."""
    return outputs.price / outputs.least_price if outputs.jac else len(context.x) + 1
