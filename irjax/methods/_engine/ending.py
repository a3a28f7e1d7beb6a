"""The end of a descent: what must still be measured before a level is left, or a verdict given."""

from dataclasses import replace

from jax import Array

from irjax.methods._engine import hessians, verdict
from irjax.methods._engine.design import Design
from irjax.methods._engine.local import derivative_check
from irjax.methods._engine.noise import begin_probe
from irjax.methods._engine.progress import STUCK
from irjax.methods._engine.state import (
    FIRST_RADIUS,
    Depth,
    EngineState,
    Event,
    Outcome,
    Trial,
)
from irjax.methods._protocol import Context, Verdict
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, once, select

# How often a Hessian is measured at one point before kicks must decide.
_MOST_HESSIANS = 3

Decision = tuple[EngineState, Array]  # With a `Verdict`.


def decide(state: EngineState, event: Array, design: Design, context: Context) -> Decision:
    def at_full_precision() -> Decision:
        return _confirm(state, event, design, context)

    def on_cheap_level() -> Decision:
        leaving = state, xp.where(state.failures >= STUCK, Verdict.STALLED, Verdict.CONVERGED)
        owed = hessians.is_owed(state, design, context)
        return select(owed, _working(hessians.begin(state, context.level)), leaving)

    if design.levels == 1:
        decision = at_full_precision()
    else:
        decision = choose(context.full_precision, at_full_precision, on_cheap_level)
    if not design.local.has_jac:
        return decision
    due = derivative_check.is_due(state.local.check, state.failures >= STUCK, context)
    due &= xp.isin(event, Event.END)
    return masked(due, lambda _: _working(derivative_check.begin(state, context)), decision)


def take_check(state: EngineState, trial: Trial, design: Design, context: Context) -> Outcome:
    """A derivative that fails its check is dropped, with all that was learnt from it."""
    slope, none = design.local.slope_of(trial.row, state.line.direction), xp.int32(0)
    state, over = derivative_check.take_point(state, trial.value, slope)
    failed = state.local.check.failed
    anew = state.surveying(Depth.SIZES)._replace(
        failures=none,
        hessians=none,
        kicks=none,
        noise=xp.zeros_like(state.noise),
        drift=state.drift + xp.inf,
        radius=xp.full_like(state.radius, FIRST_RADIUS),
    )
    return select(failed, anew, state), xp.where(over & ~failed, Event.END, Event.NONE)


def _confirm(state: EngineState, event: Array, design: Design, context: Context) -> Decision:
    """Bracket x if a Hessian vouches for it, else measure one, and else kick it."""
    noise, home = design.local.noise(state), state.kicks == 0
    returns = xp.where(home, 0, state.returns) + xp.isin(event, Event.RETURN).astype(xp.int32)
    state = state._replace(returns=returns)
    beaten = home & verdict.is_beaten(state, noise, context)
    # Where a Hessian has declined to vouch, x may lie on a shelf, which one side does not show.
    confirmed = xp.isin(event, Event.BRACKETED) | (returns > int(design.has_hessians))
    harmless = verdict.is_noise_harmless(state, design.local.rounding(state))
    over = once(~beaten & (confirmed | ~harmless | (state.kicks >= verdict.MOST_KICKS)))
    said = xp.where(confirmed & harmless, Verdict.CONVERGED, Verdict.STALLED)

    brackets = measures = xp.false
    if design.brackets:
        open_ = home & ~beaten & (state.failures < STUCK)
        level = hessians.level_for_verdict(state, design, context)
        brackets = open_ & verdict.is_vouched_for(state, context)
        measures = open_ & ~brackets & (state.hessians < _MOST_HESSIANS) & (level >= 0)
    kicking = replace(context, active=context.active & ~(over | brackets | measures))
    following = masked(
        kicking.active, lambda s: verdict.kick(s, beaten, noise, design, kicking), state
    )
    if design.brackets:
        # A Hessian that noise has spoilt would be spoilt again.
        probes = (state.hessians > 0) & (state.noise == 0) & (state.source == context.level)
        measuring = masked(probes, lambda s: begin_probe(s, context), hessians.begin(state, level))
        side = xp.where(xp.isin(event, Event.SIDE_HOLDS), state.tries + 1, 0)
        following = select(measures, measuring, following)
        following = masked(brackets, lambda _: verdict.bracket(state, side, noise, context), following)
    return select(over, (state, said), _working(following))


def _working(state: EngineState) -> Decision:
    return state, xp.int32(Verdict.WORKING)
