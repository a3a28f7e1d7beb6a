"""The end of a descent: what must still be measured before a level is left, or a verdict given."""

import enum
from dataclasses import replace

from jax import Array

from irjax.methods._engine import hessians, kinks, verdict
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

# How often a Hessian is measured at one point before kicks must decide, and a fit's Jacobian.
_MOST_HESSIANS, _MOST_JACOBIANS = 3, 4
# Along a kink each restart gains a little and gets stuck again, until the budget is gone.
_MOST_DEAD_ENDS = 2


class Action(enum.IntEnum):
    CONVERGE = Verdict.CONVERGED
    STALL = Verdict.STALLED
    MEASURE = 3  # A Hessian.
    BRACKET = 4
    KICK = 5
    CHECK = 6  # The derivative.


Decision = tuple[EngineState, Array]  # With a `Verdict`.


def decide(state: EngineState, event: Array, design: Design, context: Context) -> Decision:
    noise, home = design.local.noise(state), state.kicks == 0
    returned = xp.isin(event, Event.RETURN) & (state.tests > 0)
    state = state._replace(returns=xp.where(home, 0, state.returns) + returned.astype(xp.int32))
    stuck = home & context.full_precision & (state.failures >= STUCK)
    state = state._replace(dead_ends=state.dead_ends + stuck.astype(xp.int32))
    in_doubt = context.full_precision & (state.hessians >= _MOST_HESSIANS)
    in_doubt &= ~verdict.is_vouched_for(state, context)
    way, ran_off = verdict.way_off_plateau(state, in_doubt, design, context)
    # A model that was learnt elsewhere can hide a plateau, which the sizes after a kick then show.
    ran_off = xp.where(home, ran_off, state.flat & ~state.revived)
    beaten = home & context.full_precision & verdict.is_beaten(state, noise, design, context)
    action, level = once(_choose(state, event, ran_off, beaten, design, context))

    def kick(state: EngineState) -> EngineState:
        here = replace(context, active=context.active & xp.isin(action, Action.KICK))
        return verdict.kick(state, way, ran_off & ~beaten, beaten, noise, design, here)

    def measure(_: EngineState) -> EngineState:
        # A Hessian that noise has spoilt would be spoilt again.
        spoilt = (state.hessians > 0) & (state.noise == 0) & (state.source == context.level)
        begun = hessians.begin(state, level)
        if design.local.always_curved:
            # Within a short radius, noise would hide the slope of a valley that it resolves.
            least = xp.where(design.local.is_linear(state), FIRST_RADIUS, state.radius)
            begun = begun._replace(radius=xp.maximum(state.radius, least))
        return masked(spoilt & context.full_precision, lambda s: begin_probe(s, context), begun)

    def bracket(_: EngineState) -> EngineState:
        side = xp.where(xp.isin(event, Event.SIDE_HOLDS), state.tries + 1, 0)
        return verdict.bracket(state, side, design, context)

    following = masked(xp.isin(action, Action.KICK), kick, state)
    if design.is_curved:
        following = masked(xp.isin(action, Action.MEASURE), measure, following)
    if design.brackets:
        following = masked(xp.isin(action, Action.BRACKET), bracket, following)
    if design.local.has_jac:
        checking = xp.isin(action, Action.CHECK)
        following = masked(checking, lambda _: derivative_check.begin(state, context), following)
    return following, xp.where(action <= int(Action.STALL), action, Verdict.WORKING)


def take_check(state: EngineState, trial: Trial, design: Design, context: Context) -> Outcome:
    """A derivative that fails its check is dropped, with all that was learnt from it."""
    slope, none = design.local.slope_of(state, trial.row, context), xp.int32(0)
    state, over = derivative_check.take_point(state, trial.value, slope, context)
    failed = state.local.check.failed
    anew = state.surveying(Depth.SIZES)._replace(
        failures=none,
        hessians=none,
        dead_ends=none,
        kicks=none,
        noise=xp.zeros_like(state.noise),
        drift=state.drift + xp.inf,
        radius=xp.full_like(state.radius, FIRST_RADIUS),
    )
    return select(failed, anew, state), xp.where(over & ~failed, Event.END, Event.NONE)


def _choose(
    state: EngineState,
    event: Array,
    ran_off: Array,
    beaten: Array,
    design: Design,
    context: Context,
) -> tuple[Array, Array]:
    """An `Action`, and the level on which it would measure a Hessian."""

    def on_cheap_level() -> tuple[Array, Array]:
        action = xp.where(state.failures >= STUCK, Action.STALL, Action.CONVERGE)
        owed = hessians.is_owed(state, design, context) & (state.kicks == 0)
        action = xp.where(owed, Action.MEASURE, action)
        # The cheapest level has just come from the start, and would only run off again.
        return xp.where(ran_off & (context.level > 0), Action.KICK, action), context.level

    def at_full_precision() -> tuple[Array, Array]:
        """Bracket x if a Hessian vouches for it, else measure one, and else kick it."""
        action, level = xp.int32(Action.KICK), context.level
        if design.brackets:
            level = hessians.level_for_verdict(state, design, context)
            unsettled = (state.kicks == 0) & (state.failures < STUCK)
            open_ = unsettled & ~ran_off
            due = open_ & (state.hessians < _MOST_HESSIANS)
            if design.local.always_curved:
                # Until its differences have widened, collinear variables pass for a plateau.
                due = unsettled & (state.hessians < _MOST_JACOBIANS)
            action = xp.where(due & (level >= 0), Action.MEASURE, action)
            action = xp.where(
                open_ & verdict.is_vouched_for(state, context), Action.BRACKET, action
            )
        # Where a Hessian has declined to vouch, x may lie on a shelf, which one side does not show.
        returned = state.returns > int(design.has_hessians)
        if design.local.always_curved:
            # A fit is blind along what its Jacobian cannot resolve, so that floor must be level.
            returned &= state.returns == state.tests
        confirmed = xp.isin(event, Event.BRACKETED) | returned
        on_plateau = state.flat & (state.kicks > 0)
        action = xp.where(state.tests >= verdict.MOST_KICKS, Action.STALL, action)
        action = xp.where(confirmed, xp.where(on_plateau, Action.STALL, Action.CONVERGE), action)
        harmless = verdict.is_noise_harmless(state, design.local.rounding(state))
        action = xp.where(on_plateau & ran_off, Action.KICK, action)
        action = xp.where(beaten, Action.KICK, xp.where(harmless, action, Action.STALL))
        hopeless = (state.dead_ends > _MOST_DEAD_ENDS) | kinks.are_near(state)
        hopeless &= state.failures >= STUCK
        return xp.where(hopeless, Action.STALL, action), level

    if design.levels == 1:
        action, level = at_full_precision()
    else:
        action, level = choose(context.full_precision, at_full_precision, on_cheap_level)
    if design.local.has_jac:
        due = derivative_check.is_due(state.local.check, state.failures >= STUCK, context)
        action = xp.where(due & xp.isin(event, Event.END), Action.CHECK, action)
    return action, level
