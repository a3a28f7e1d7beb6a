"""When a descent leaps along a valley, as `irjax.methods._leaps` describes."""

from jax import Array

from irjax.methods._engine.design import Design
from irjax.methods._engine.state import (
    Depth,
    EngineState,
    Outcome,
    Phase,
    Trial,
    length_of,
    quietly,
)
from irjax.methods._leaps import CRAWL, LONGEST, STEPS, along_path, farthest
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, select, zero_in_idle_lanes

# A descent that converges gains less than this share of a stretch in its last step.
_SLOWING = 1 / 150


def count_step(state: EngineState, free: Array, context: Context) -> EngineState:
    """Note a step. If the descent is `free` of other business, it may end a stretch."""
    state = state._replace(steps=state.steps + 1)
    over = free & (state.steps >= STEPS + len(state.x))
    return masked(over, lambda s: _end_stretch(s, over, context), state)


def take_leap(state: EngineState, trial: Trial, design: Design, context: Context) -> Outcome:
    """One from level to level is short, and costs the Hessian no more than a step would."""
    landed = masked(trial.accepted, lambda s: s.after_jump(trial.decrease), state)
    drift = state.drift + length_of(state.line.direction, context.size)
    landed = landed._replace(drift=xp.where(state.leaping, landed.drift, drift))
    return quietly(landed.surveying(xp.where(state.leaping, Depth.FORWARD, state.depth)))


def _end_stretch(state: EngineState, due: Array, context: Context) -> EngineState:
    """It began at `home`. Leap on, go back, or begin another."""
    x, home = state.x, state.home
    stretch, lower = length_of(x - home, context.size), state.value < state.home_value
    crawling = (state.expected > _SLOWING * (state.home_value - state.value)) & (stretch < CRAWL)
    onwards = lower & (state.leaping | crawling)
    onwards &= (stretch > 30 * context.tol) & (stretch < 2 * LONGEST)
    # A batch takes this power in every lane at every step, and that of 0 is quick.
    step = along_path(home, x, zero_in_idle_lanes(farthest(stretch), due & onwards)) - x
    following = state._replace(
        steps=xp.int32(0),
        home=xp.where(lower, x, home),
        home_value=xp.minimum(state.value, state.home_value),
        leaping=onwards,
    )
    leaping = following.along(Phase.LEAP, xp.where(lower, step, home - x), 1)
    return select(onwards | (state.leaping & ~lower), leaping, following)
