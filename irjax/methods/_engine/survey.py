"""A survey: ask for its turns, read the model from them, and propose the next step."""

from typing import Any

from jax import Array

from irjax.methods._engine import hessians, line_search, noise, sizing
from irjax.methods._engine.ahead import early_gradient
from irjax.methods._engine.curvature import under_limits
from irjax.methods._engine.design import Design
from irjax.methods._engine.progress import STUCK
from irjax.methods._engine.state import Depth, EngineState, Event, Outcome, Phase, Trial, quietly
from irjax.methods._engine.stencil import Stencil, fitted
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, once, possibly, select, when
from irjax_kernels.records import changed

# A Hessian is spoilt if it shows this many times the noise for which its stencil was made.
_SURPRISE = 30
# A stencil that workers have evaluated ahead serves if its widths are within these factors.
_PLANNED = 0.25, 8


def fetch_centre(state: EngineState, design: Design, context: Context) -> EngineState:
    """Before a survey that needs more of x than its value on this level."""
    lacking = design.local.lacks_centre(state)
    if state.centre is not None:
        lacking |= state.borrowing(context) & xp.isnan(state.centre)
    fetching = state._replace(phase=xp.int32(Phase.CENTRE), multiple=xp.zeros_like(state.multiple))
    return select(state.at(Phase.SURVEY) & lacking, fetching, state)


def take_centre(state: EngineState, trial: Trial, design: Design, context: Context) -> Outcome:
    known = xp.isfinite(trial.value)

    def below() -> Outcome:
        depth = xp.where(known, Depth.HESSIAN, Depth.FORWARD)
        return quietly(state.surveying(depth)._replace(centre=trial.value))

    def own() -> Outcome:
        failures = state.failures + (~known).astype(xp.int32)
        hopeful = failures < 2 * STUCK
        following = state._replace(failures=failures, complete=state.complete & hopeful)
        return following.surveying(state.depth), xp.where(hopeful, Event.NONE, Event.END)

    if not design.local.has_rows:
        return below()
    return choose(trial.below, below, own) if design.goes_down else own()


def turns(state: EngineState, design: Design, context: Context) -> Array:
    """With `jac`, sizing by differences must be cheap or called for."""
    local = design.local
    if state.odd_start is None:
        return local.turns(state)
    cheap = xp.look_up(context.prices, context.level) <= local.sizing_price(design.n)
    worth = (cheap | state.odd_start | ((state.kicks > 0) & design.is_small)) & design.is_dense
    skipped = state.measures(Depth.SIZES) & local.has_derivatives(state) & ~worth
    return xp.where(skipped, 0, local.turns(state))


def stencil(state: EngineState, design: Design, context: Context) -> Stencil:
    def along_axes() -> Stencil:
        made = sizing.stencil(state, context)
        return made.as_matrix() if design.local.surveys_frame(state) else made

    def for_model() -> Stencil:
        made = design.local.stencil(state, context)
        if state.planned is None:
            return made
        planned = state.planned.widths
        theirs, own = xp.abs(planned), xp.abs(made.ahead)
        similar = xp.all((theirs >= _PLANNED[0] * own) & (theirs <= _PLANNED[1] * own))
        # A Hessian may have to vouch for a minimum, so its widths are its own.
        similar &= ~hessians.is_under_way(state)
        return masked(similar, lambda _: fitted(made.rows, planned, state.x, context), made)

    return once(choose(state.measures(Depth.SIZES), along_axes, for_model))


def wanted(state: EngineState, made: Stencil, design: Design, context: Context) -> Array:
    turn, part = design.place(state.turn)
    rows = made.wanted(turn, state.rises) if context.bounded else xp.ones(design.n, bool)
    if design.parts > 1:
        indices = design.indices(part)
        rows = xp.take(rows, indices) & (indices < design.n)
    return rows & (turns(state, design, context) > 0)


def points(state: EngineState, made: Stencil, design: Design, context: Context) -> Array:
    turn, part = design.place(state.turn)
    offsets = made.offsets(turn, design.indices(part) if design.parts > 1 else None)
    points = state.x[None, :] + xp.where(xp.isfinite(offsets), offsets, 0)
    if not context.bounded:
        return points
    return xp.clip(points, context.lower[None, :], context.upper[None, :])


def take(state: EngineState, rows: Array, design: Design, context: Context) -> EngineState:
    local, made = design.local, stencil(state, design, context)
    count = turns(state, design, context)
    state = state._replace(
        rises=_with_turn(state, local.rises(state, rows, context), design),
        local=local.record(state, made, rows, context),
    )
    last = state.turn + 1 >= count * design.parts
    # A failed point is made up for by the one on the other side.
    lost = ~xp.isfinite(state.rises[0]) & (made.ahead != 0) & (count > 0)
    lost &= ~(xp.isfinite(state.rises[1]) & (count > 1))
    complete = ~xp.any(lost)
    retried = last & ~complete & (count == 1) & ~local.has_derivatives(state)
    following = state._replace(
        turn=state.turn + 1, depth=xp.where(retried, Depth.CENTRAL, state.depth)
    )
    finished = last & ~retried
    state = state._replace(
        complete=xp.where(state.measures(Depth.NOTHING), state.complete, complete)
    )
    here = changed(context, active=context.active & finished)
    return choose(
        finished, lambda: _finish(state, made, rows, count > 0, design, here), lambda: following
    )


def _with_turn(state: EngineState, rises: Array, design: Design) -> Array:
    turn, part = design.place(state.turn)
    mine = (xp.arange(len(state.rises)) == turn)[:, None]
    if design.parts > 1:
        position = xp.arange(design.n) - part * design.width
        rises = xp.take(rises, position)
        mine = mine & ((position >= 0) & (position < design.width))[None, :]
    return xp.where(mine, rises[None, :], state.rises)


def _finish(
    state: EngineState,
    made: Stencil,
    rows: Array,
    evaluated: Array,
    design: Design,
    context: Context,
) -> EngineState:
    local = design.local
    state = state._replace(local=local.finish(state, made, evaluated, context))
    state = state._replace(sizes=local.sizes(state, context))
    if not local.always_curved and design.limits is None:

        def learn(curvature: Any) -> Any:
            # Over a step that noise nearly hides, the change of the gradient is mostly error.
            telling = state.decrease > line_search.CLEAR * local.noise(state)
            taken = xp.where(telling, state.taken, 0)
            return curvature.learnt(*local.slopes(state, made), taken, context)

        plain = state.measures(Depth.FORWARD, Depth.CENTRAL)
        state = state._replace(curvature=masked(plain, learn, state.curvature))
    sizes = context.active & state.measures(Depth.SIZES)
    if possibly(sizes):
        state = sizing.take(state, made, evaluated, design, changed(context, active=sizes))
    ready = context.active & state.at(Phase.SURVEY) & ~state.measures(Depth.SIZES)
    context = state.sized(context)
    if design.takes_gradient_first:
        state, ready = early_gradient.go_on(state, ready)
    if design.is_curved:
        curved = ready & (hessians.is_under_way(state) | local.always_curved)
        before, state = state, _take_hessian(state, made, rows, curved, design, context)
        if design.pairs and design.levels > 1:
            # A wide stencil's slopes are too coarse to step by, and another level's are wrong.
            coarse = ~context.full_precision & ~local.has_derivatives(state)
            coarse = curved & (coarse | state.borrowing(context))
            if design.takes_gradient_first:
                state, coarse = early_gradient.carry_over(state, before, coarse, ready, context)
            depth: Any = Depth.FORWARD
            if design.limits is not None:
                depth = xp.where(local.is_stale(state, context), Depth.FORWARD, Depth.NOTHING)
            again = state.surveying(depth)._replace(taken=xp.zeros_like(state.taken))
            state, ready = select(coarse, again, state), ready & ~coarse
    here = changed(context, active=ready)
    return (when if design.is_general else masked)(
        ready, lambda s: _propose(s, design, here), state
    )


def _take_hessian(
    state: EngineState, made: Stencil, rows: Array, due: Array, design: Design, context: Context
) -> EngineState:
    def measure(old: tuple[Any, Array]) -> tuple[Any, Array]:
        hessian = design.local.hessian(state, made, rows, context)
        curvature, drift = state.curvature.measured(hessian, context)
        # A cheaper level's saddle says nothing of this one.
        refused = state.borrowing(context) & xp.isinf(drift) & (not design.is_general)
        curvature = select(refused, state.curvature, curvature)
        return curvature, xp.where(state.measures(Depth.NOTHING), state.drift, drift)

    curvature, drift = when(due, measure, (state.curvature, state.drift))
    return state._replace(curvature=curvature, drift=drift)


def _propose(state: EngineState, design: Design, context: Context) -> EngineState:
    if design.limits is None:
        curvature, line = state.curvature.propose(state.radius, context)
    else:
        state, line = under_limits.propose(state, design, context)
        curvature = state.curvature
    slip = xp.where(state.measures(Depth.NOTHING), state.slip, noise.slip(state, context))
    # A Hessian may show a stiffness, and so a rounding error, for which its stencil was too narrow.
    spoilt = slip > _SURPRISE * design.local.noise(state)
    drift = xp.where(spoilt, xp.maximum(state.drift, 1), state.drift)
    state = state._replace(curvature=curvature, slip=slip, drift=drift)
    if not design.is_general:
        line = line._replace(direction=design.local.without_unused(state, line.direction))
    return line_search.begin(state, line, design, context)
