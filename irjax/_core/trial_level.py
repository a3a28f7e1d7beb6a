"""The trial level: stay until the method is done, and come down again when the way is long."""

import numpy as np
from jax import Array

from irjax._core.settings import LevelChoice
from irjax._core.solve_state import Point, State
from irjax._inputs.trees import Static
from irjax.methods._needs_jax import needs_jax
from irjax_kernels import arrays as xp

# Tuned. A step is long from this length, relative to each variable's size, if it also gains this
# share of what the step before it did.
_LONG, _KEPT_UP = 0.03, 0.3
# Tuned. The most that a level to come down to may cost, relative to the iterate's.
_CHEAP = 0.1
# Tuned. Each descent multiplies the long steps that it takes to make another.
_MORE_PATIENT = 4


def stay_until_exhausted(choice: LevelChoice) -> Array:
    """The default trial level: that of the iterate, until the method has finished with it."""
    return xp.where(choice.exhausted, choice.restored_level, choice.level)


def may_come_down(state: State) -> bool:
    """A user's rule is followed to the letter, and only some methods' steps show a long way."""
    settings = state.settings
    default = settings.trial_level is stay_until_exhausted
    return default and settings.method._comes_down and settings.prices[0] <= _CHEAP


def choose_trial_level(state: State) -> State:
    iterate, restored, walk = state.iterate, state.restored, state.walk
    choice = LevelChoice(
        state.history.total, iterate.level, restored.level, state.exhausted, state.theta
    )
    rule = state.settings.trial_level
    own = Static(rule), Static(state.settings.revision)
    chosen = rule(choice) if rule is stay_until_exhausted else _apply_own_rule(*own, choice)
    if may_come_down(state):
        cheap = xp.look_up(_cheap_levels(state.prices), iterate.level)
        down = is_way_long(state) & (cheap >= 0)
        chosen = xp.where(down, cheap, chosen)
        # If the cheap level is of no help, each try then wastes a smaller share of the work.
        walk = walk._replace(patience=xp.where(down, _MORE_PATIENT * walk.patience, walk.patience))
    level = xp.clip(xp.asarray(chosen, xp.int32), 0, restored.level)
    return state._replace(trial_level=level, walk=walk)


def start_walk(state: State) -> State:
    last_gain = xp.full_like(state.tol, xp.inf)
    return state._replace(walk=state.walk._replace(last_gain=last_gain, long_steps=xp.int32(0)))


def count_step(state: State, point: Point) -> State:
    """Note the method's step to `point`."""
    walk, gain = state.walk, state.current.value - point.value
    steps = walk.long_steps + is_step_long(state, point).astype(xp.int32)
    return state._replace(walk=walk._replace(long_steps=steps, last_gain=gain))


def is_step_long(state: State, point: Point) -> Array:
    """Near a minimum each step gains far less than the last. Along a valley it does not."""
    length = xp.max(xp.abs(point.x - state.current.x) / state.space.size(point.x))
    return (length > _LONG) & (state.current.value - point.value > _KEPT_UP * state.walk.last_gain)


def is_way_long(state: State) -> Array:
    """Long steps on this level, with no verdict yet, are likely to be followed by many more."""
    return (state.walk.long_steps >= state.walk.patience) & ~state.restarted


def _cheap_levels(prices: np.ndarray) -> np.ndarray:
    """For each level, the dearest one to come down to, or -1."""
    return prices.searchsorted(_CHEAP * prices, side="right").astype(np.int32) - 1


@needs_jax
def _apply_own_rule(rule: Static, revision: Static, choice: LevelChoice) -> Array:
    return xp.asarray(rule.value(choice), xp.int32)
