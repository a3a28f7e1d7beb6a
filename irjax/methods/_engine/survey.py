"""A survey: ask for its turns, read the model from them, and propose the next step."""

from dataclasses import replace

from jax import Array

from irjax._status import Cause
from irjax.methods._engine import line_search, noise, sizing
from irjax.methods._engine.design import Design
from irjax.methods._engine.progress import CONTRACTING
from irjax.methods._engine.state import Depth, EngineState, Phase
from irjax.methods._engine.stencil import Stencil
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select, when

# Sizes are looked into thoroughly on a level whose price is below this.
_CHEAP = 0.03


def turns(state: EngineState, design: Design, context: Context) -> Array:
    """With `jac`, sizing by differences must be cheap or called for."""
    count = design.local.turns(state)
    if not design.has_jac:
        return count
    n, price = len(state.x), context.prices[context.level] * design.local.outputs.least_price
    worth = (2 * n * price <= design.local.outputs.price) | ((state.kicks > 0) & design.is_small)
    skipped = state.measures(Depth.SIZES) & design.local.has_derivatives(state) & ~(worth & design.is_dense)
    return xp.where(skipped, 0, count)


def stencil(state: EngineState, design: Design, context: Context) -> Stencil:
    own = design.local.stencil(state, context)

    def along_axes() -> Stencil:
        made = sizing.stencil(state, context)
        return made if own.rows.ndim == 1 else made.as_matrix()

    return masked(state.measures(Depth.SIZES), lambda _: along_axes(), own)


def wanted(state: EngineState, made: Stencil, design: Design, context: Context) -> Array:
    turn, part = design.place(state.turn)
    rows = made.wanted(turn, state.rises) if context.bounded else xp.ones(len(state.x), bool)
    if design.parts > 1:
        indices = design.indices(part)
        rows = xp.take(rows, indices) & (indices < len(state.x))
    return rows & (turns(state, design, context) > 0)


def points(state: EngineState, made: Stencil, design: Design, context: Context) -> Array:
    turn, part = design.place(state.turn)
    offsets = made.offsets(turn, design.indices(part) if design.parts > 1 else None)
    points = state.x[None, :] + xp.where(xp.isfinite(offsets), offsets, 0)
    return xp.clip(points, context.lower[None, :], context.upper[None, :]) if context.bounded else points


def take(state: EngineState, rows: Array, design: Design, context: Context) -> EngineState:
    local, made, count = design.local, stencil(state, design, context), turns(state, design, context)
    turn, part = design.place(state.turn)
    rises = local.values(rows) - xp.where(state.borrowing(context), state.centre, state.value)
    mine = (xp.arange(len(state.rises)) == turn)[:, None]
    if design.parts > 1:
        position = xp.arange(len(state.x)) - part * design.width
        rises, mine = xp.take(rises, position), mine & ((position >= 0) & (position < design.width))[None, :]
    state = state._replace(
        rises=xp.where(mine, rises[None, :], state.rises),
        local=local.record(state, made, rows, context),
    )
    # A failed point is made up for by the one on the other side.
    failed = ~xp.all(xp.isfinite(state.rises[0]) | (made.ahead == 0)) & (count > 0)
    retried = failed & (count == 1) & ~local.has_derivatives(state)
    last = state.turn + 1 >= count * design.parts
    following = state._replace(turn=state.turn + 1, depth=xp.where(last & retried, Depth.CENTRAL, state.depth))
    finished = last & ~retried
    here = replace(context, active=context.active & finished)
    return choose(finished, lambda: _finish(state, made, rows, count, design, here), lambda: following)


def _finish(
    state: EngineState, made: Stencil, rows: Array, count: Array, design: Design, context: Context
) -> EngineState:
    local, sizes = design.local, state.measures(Depth.SIZES)
    state = state._replace(local=local.finish(state, made, count > 0))
    known = xp.isfinite(state.rises[0]) | (xp.isfinite(state.rises[1]) & (count > 1)) | (made.ahead == 0)
    complete = xp.all(known) | (count == 0)
    state = state._replace(complete=xp.where(state.measures(Depth.NOTHING), state.complete, complete))
    if not local.always_curved:

        def learn(curvature: object) -> object:
            here = context._at(state.x, state.size(context))
            return state.curvature.learnt(*local.slopes(state, made, context), state.taken, here)

        plain = state.measures(Depth.FORWARD, Depth.CENTRAL)
        state = state._replace(curvature=masked(plain, learn, state.curvature))
    state = when(context.active & sizes, lambda s: _take_sizes(s, made, count, design, context), state)
    ready = state.at(Phase.SURVEY) & ~state.measures(Depth.SIZES)

    def measure(pair: tuple[object, Array]) -> tuple[object, Array]:
        here = context._at(state.x, state.size(context))
        hessian = local.hessian(state, made, rows, context)
        curvature, vouches = state.curvature.measured(hessian, here.size, here)
        curvature = select(state.borrowing(context) & ~vouches, state.curvature, curvature)
        drift = xp.where(vouches, 0, xp.inf + xp.zeros_like(state.drift))
        return curvature, xp.where(state.measures(Depth.NOTHING), state.drift, drift)

    if design.is_dense:
        curved = context.active & ready & (state.measures(Depth.HESSIAN) | local.always_curved)
        curvature, drift = when(curved, measure, (state.curvature, state.drift))
        state = state._replace(curvature=curvature, drift=drift)
        if len(context.prices) > 1 and not local.always_curved:
            # A wide stencil's slopes are too coarse to step by.
            coarse = curved & ((~context.full_precision & ~local.has_derivatives(state)) | state.borrowing(context))
            state = masked(coarse, lambda s: s.surveying(Depth.FORWARD)._replace(taken=0 * s.taken), state)
            if design.has_jac:
                state = masked(coarse, lambda s: s._replace(local=s.local._replace(gradient=s.local.own), phase=xp.int32(Phase.SURVEY)), state)
            ready &= ~coarse

    def propose(state: EngineState) -> EngineState:
        here = replace(context._at(state.x, state.size(context)), active=context.active & ready)
        curvature, line = state.curvature.propose(state.x, here.size, state.radius, here)
        state = state._replace(curvature=curvature)
        return line_search.begin(state, line, local.noise(state, context), context)

    return (when if design.is_general else masked)(context.active & ready, propose, state)


def _take_sizes(
    state: EngineState, made: Stencil, count: Array, design: Design, context: Context
) -> EngineState:
    local, made = design.local, made.as_axes()
    rises = state.rises
    if design.has_jac:
        slopes = made.along(local.exact_gradient(state))
        rises = xp.where(count > 0, rises[:2], xp.stack([made.ahead, made.behind]) * slopes[None, :])
    thorough = (state.kicks > 0) | (context.prices[context.level] < _CHEAP)
    scatter = xp.maximum(2 * xp.epsilon(state.value) * xp.abs(state.value), state.noise)
    sized = sizing.read(state, made, rises, scatter, thorough & (count > 0), context)
    again = sized.again & (count > 0)
    forget = (state.kicks != 1) | sized.changed | design.has_hessians
    gradient = local.gradient(state, sized.gradient)
    done = state._replace(
        sizes=xp.where(again, sized.sizes, sized.final),
        curvature=select(again, state.curvature, state.curvature.reset(sized.spacing, gradient, forget)),
        depth=xp.where(again, Depth.SIZES, Depth.CENTRAL),
        turn=xp.int32(0),
        tries=xp.where(again, state.tries + 1, 0),
        expected=sized.typical,
    )
    escaping = done.surveying(Depth.SIZES).along(Phase.KICK, sized.escape, 1)._replace(kicks=xp.int32(0))
    done = select(~again & xp.any(sized.escape != 0), escaping, done)
    doubted = again & sized.suspect & (state.noise == 0)
    return select(doubted, noise.begin_probe(state, context), done)
