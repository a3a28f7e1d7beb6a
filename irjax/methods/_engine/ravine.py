"""Leaps along a narrow curved valley, in which Newton's steps must stay tiny.

A straight step soon climbs the valley's wall. So when the descent crawls, x leaps on along its
recent path, uphill, and descends to the floor further down. This is the ravine method of Gelfand
and Tsetlin (1961).
"""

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
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, select

# A stretch of the path has this many steps, and one more for each variable.
_STEPS = 5
# A stretch below the first length is a crawl, and no leap is longer than the second.
_CRAWL, _LONGEST = 0.1, 0.5
# A descent that converges gains less than this share of a stretch in its last step.
_SLOWING = 1 / 150
# A leap is this many times the last stretch.
_REACH = 3
# It is straight in the logarithm of a variable that has changed by less than this factor.
_GEOMETRIC = 30


def count_step(state: EngineState, free: Array, context: Context) -> EngineState:
    """Note a step. If the descent is `free` of other business, it may end a stretch."""
    state = state._replace(steps=state.steps + 1)
    over = free & (state.steps >= _STEPS + len(state.x))
    return masked(over, lambda s: _end_stretch(s, context), state)


def take_leap(state: EngineState, trial: Trial, design: Design, context: Context) -> Outcome:
    """One from level to level is short, and costs the Hessian no more than a step would."""
    landed = masked(trial.accepted, lambda s: s.after_jump(trial.decrease), state)
    drift = state.drift + length_of(state.line.direction, context.size)
    landed = landed._replace(drift=xp.where(state.leaping, landed.drift, drift))
    return quietly(landed.surveying(xp.where(state.leaping, Depth.FORWARD, state.depth)))


def _end_stretch(state: EngineState, context: Context) -> EngineState:
    """It began at `home`. Leap on, go back, or begin another."""
    x, home = state.x, state.home
    stretch, lower = length_of(x - home, context.size), state.value < state.home_value
    crawling = (state.expected > _SLOWING * (state.home_value - state.value)) & (stretch < _CRAWL)
    onwards = lower & (state.leaping | crawling)
    onwards &= (stretch > 30 * context.tol) & (stretch < 2 * _LONGEST)
    # Straight in the logarithms, a leap follows a variable across decades.
    reach, ratio = xp.minimum(_REACH, _LONGEST / stretch), x / home
    geometric = (ratio > 1 / _GEOMETRIC) & (ratio < _GEOMETRIC)
    step = xp.where(geometric, x * xp.where(geometric, ratio, 1) ** reach - x, reach * (x - home))
    following = state._replace(
        steps=xp.int32(0),
        home=xp.where(lower, x, home),
        home_value=xp.minimum(state.value, state.home_value),
        leaping=onwards,
    )
    leaping = following.along(Phase.LEAP, xp.where(lower, step, home - x), 1)
    return select(onwards | (state.leaping & ~lower), leaping, following)
