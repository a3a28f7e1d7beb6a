"""Leaps along a narrow curved valley, in which Newton's steps must stay tiny.

A straight step soon climbs the valley's wall. So when the descent crawls, x leaps on along its
recent path, uphill, and descends to the floor further down. This is the ravine method of Gelfand
and Tsetlin (1961).
"""

from jax import Array

from irjax.methods._engine.state import EngineState, Phase, length_of
from irjax.methods._engine.progress import E
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp

# A stretch of the path has this many steps, and one more for each variable.
_STEPS = int(E("ST",5))
# Relative lengths: a stretch below the first is a crawl, and no leap is longer than the second.
_CRAWL, _LONGEST = E("CR",0.1), 0.5
# A leap is this many times the last stretch.
_REACH = 3


def is_stretch_over(state: EngineState) -> Array:
    return state.steps >= _STEPS + len(state.x)


def leap(state: EngineState, context: Context) -> EngineState:
    """At the end of a stretch, which began at `home`: leap on, go back, or begin another."""
    x, home, size = state.x, state.home, state.size(context)
    stretch = length_of(x - home, size)
    # A descent that converges slows down, and gains far less in its last step than in the others.
    steady = state.expected * (E("STD",30) * _STEPS) > state.home_value - state.value
    lower = state.value < state.home_value
    onwards = lower & (state.leaping | (steady & (stretch < _CRAWL))) & (stretch > 30 * context.tol)
    onwards &= stretch < 2 * _LONGEST
    # Straight in the logarithms, which follows a variable across decades.
    reach, ratio = xp.minimum(_REACH, _LONGEST / stretch), x / home
    geometric = (ratio > 1 / 30) & (ratio < 30)
    step = xp.where(geometric, x * xp.where(geometric, ratio, 1) ** reach - x, reach * (x - home))
    following = state._replace(
        steps=xp.int32(0),
        home=xp.where(lower, x, home),
        home_value=xp.minimum(state.value, state.home_value),
        leaping=onwards,
    )
    leaping = following.along(Phase.LEAP, xp.where(lower, step, home - x), 1)
    return select(onwards | ~lower & state.leaping, leaping, following)


from irjax_kernels.lanes import select
