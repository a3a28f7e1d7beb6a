"""Beginning a run, and beginning a level."""

from jax import Array

from irjax.methods._engine import hessians, noise, sizing
from irjax.methods._engine.design import Design
from irjax.methods._engine.state import (
    FIRST_RADIUS,
    RADIUS_AFTER_JUMP,
    SIDES,
    Depth,
    EngineState,
    Line,
    Phase,
    Planned,
    length_of,
)
from irjax.methods._engine.stencil import hessian_turns
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked

# Two shifts of the minimum form a series if the second is below the first share of the other, and
# their squared cosine is above the second.
_SHRINKING, _ALIGNED = 0.8, 0.8


def initial_state(design: Design, context: Context) -> EngineState:
    x, none, zero = context.x, xp.int32(0), xp.zeros_like(context.tol)
    turns = hessian_turns(design.n) if design.pairs else 2
    extrapolates = design.levels > 2 and design.local.extrapolates and not design.is_general
    return EngineState(
        phase=xp.int32(Phase.SURVEY),
        x=x,
        value=zero + xp.inf,
        origin=x,
        odd_start=sizing.is_start_odd(context) if design.local.has_jac else None,
        sizes=0 * x,
        curvature=design.curvature(xp.ones_like(x)),
        local=design.local.init(context),
        depth=xp.int32(Depth.SIZES),
        turn=none,
        rises=xp.zeros_like(x, shape=(turns, design.n)),
        complete=xp.true,
        line=Line(0 * x, zero, zero),
        multiple=zero,
        taken=zero,
        decrease=zero,
        missed=zero,
        missed_by=zero,
        tries=none,
        radius=zero + FIRST_RADIUS,
        expected=zero,
        gain=zero,
        fall=zero,
        failures=none,
        slip=zero,
        noise=zero,
        probe=xp.zeros_like(x, shape=noise.POINTS),
        kinked=xp.false,
        kinks=none if design.follows_kinks else None,
        source=none,
        least_source=none,
        centre=zero if design.goes_down else None,
        drift=zero + xp.inf,
        gradients=xp.int32(hessians.first_credit(design.n)),
        hessians=none,
        home=x,
        home_value=zero,
        kicks=none,
        revived=xp.false,
        flat=xp.false,
        returns=none,
        dead_ends=none,
        slack=zero,
        grain=zero,
        steps=none,
        leaping=xp.false,
        entry=x if extrapolates else None,
        shift=0 * x if extrapolates else None,
        planned=Planned(0 * x, xp.zeros_like(x, shape=SIDES), none) if design.workers > 1 else None,
    )


def enter(state: EngineState, design: Design, context: Context) -> EngineState:
    begun = on_new_level(state, context)
    state = design.local.enter(begun, context)
    if design.workers == 1:
        return state
    # The last level's gradient is not worth carrying over if this one's came with the point.
    free = design.has_free_gradients(state, context)
    return state._replace(depth=xp.where(free, begun.depth, state.depth))


def on_new_level(state: EngineState, context: Context) -> EngineState:
    """Keep the curvature and the sizes, and forget what held only of the last level."""
    zero, none, unsized = xp.zeros_like(state.value), xp.int32(0), state.measures(Depth.SIZES)
    last, state = state, state.surveying(xp.where(unsized, Depth.SIZES, Depth.FORWARD))
    state = state._replace(x=context.x, value=context.value)
    context = state.sized(context)
    state = state._replace(
        home=context.x,
        home_value=context.value,
        taken=zero,
        radius=xp.maximum(state.radius, RADIUS_AFTER_JUMP),
        gain=zero,
        failures=none,
        noise=zero,
        drift=state.drift + length_of(context.x - last.x, context.size),
        steps=none,
        leaping=xp.false,
        hessians=none,
        kicks=none,
        planned=state.planned and state.planned._replace(early=none),
    )
    if state.entry is None:
        return state
    return _extrapolate(state, last.gain < last.fall, ~unsized, context)


def _extrapolate(
    state: EngineState, is_shift: Array, ready: Array, context: Context
) -> EngineState:
    """Discretisations move the minimum in a geometric series, so try its next term.

    The first level's move is no shift: it is the way from the start.
    """
    assert state.entry is not None and state.shift is not None
    shift = state.x - state.entry
    both = xp.stack([shift, state.shift]) / context.size[None, :]
    (new, mixed), (_, old) = xp.sum(both[:, None] * both[None, :], axis=2)
    ratio = mixed / old
    aligned = ratio * mixed > _ALIGNED * new
    geometric = (ratio > 0) & (ratio < _SHRINKING) & aligned & ready
    state = state._replace(entry=state.x, shift=xp.where(is_shift, shift, 0))
    return masked(geometric, lambda s: s.along(Phase.LEAP, ratio * shift, 1), state)
