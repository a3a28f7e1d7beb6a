"""What a restoration does when its evaluation fails: try nearby, higher up, and near the start."""

import numpy as np
from jax import Array

from irjax._core.solve_state import State
from irjax._core.stages import Stage
from irjax._status import Status
from irjax_kernels import arrays as xp
from irjax_kernels.directions import uneven
from irjax_kernels.lanes import select

# Tuned. How far each attempt strays. The first few go around the iterate, at any level. The rest go
# around the start, and only at full precision, since they may change basin.
_STRAY = np.array([0, 1e-3, -1e-2, 1e-6, 0.03, -0.03, 0.1, -0.1, 0.3, -0.3, 1, -1])
_NEAR_ATTEMPTS = 3


def point_to_restore(state: State) -> Array:
    """The iterate, or after failed evaluations a point near it."""
    x = xp.where(state.attempts < _NEAR_ATTEMPTS, state.iterate.x, state.origin)
    direction = xp.asarray(0.5 + 0.5 * uneven(len(x) + 1)[1:], x.dtype)
    shift = xp.look_up(xp.asarray(_STRAY, x.dtype), state.attempts) * direction
    shift *= xp.where(state.space.scale < 1, state.space.least_size, 1)
    if state.space.bounded:
        inside = (x + shift >= state.space.lower) & (x + shift <= state.space.upper)
        shift = xp.where(inside, shift, -shift)
    return state.space.clip(x + shift)


def try_again(state: State) -> State:
    """Count a failure, and go a level up or give up if there have been too many."""
    level, attempts = state.restored.level, state.attempts + 1
    climb = (level < state.top) & (attempts == _NEAR_ATTEMPTS)
    again = state._replace(
        restored=state.restored._replace(level=level + climb.astype(xp.int32)),
        attempts=xp.where(climb, 0, attempts),
    ).go_to(Stage.PREPARE)
    hopeless = (attempts == len(_STRAY)) | state.space.is_a_point()
    return select(hopeless, state.finish(Status.ALL_FAILED), again)
