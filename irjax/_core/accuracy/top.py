"""Choosing the level that counts as full precision.

When a level ends, the driver measures its sampling error, if it has one, and calls `assess`. That
predicts the error of every dearer level, and makes the first that would do the top.
"""

import numpy as np
from jax import Array

from irjax._core.algorithm import penalty_update
from irjax._core.solve_state import Incumbent, State
from irjax._core.stages import Stage
from irjax._status import Status
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, select
from irjax_kernels.linalg import diagonal

# Moves of the minimum are taken to halve from level to level until two of them show otherwise, and
# then to shrink by a factor between the other two.
_HALVING, _FASTEST, _SLOWEST = 0.5, 0.1, 0.9
# A move within this many standard errors is put down to sampling.
_BY_CHANCE = 2.5


def note_end_of_level(state: State, done: Array) -> State:
    """A cheap level that the run has come down to says nothing new."""
    accuracy, level = state.accuracy, state.current.level
    if accuracy is None:
        return state
    due = done & ((level > accuracy.level) | (level == accuracy.top))
    rises = due & (level > accuracy.level)
    noted = accuracy._replace(
        due=due,
        level=level,
        x=state.current.x,
        earlier_level=xp.where(rises, accuracy.level, accuracy.earlier_level),
        earlier_x=xp.where(rises, accuracy.x, accuracy.earlier_x),
        earlier_move=xp.where(
            rises, xp.abs(accuracy.x - accuracy.earlier_x), accuracy.earlier_move
        ),
    )
    return state._replace(accuracy=select(due, noted, accuracy))


def assess(state: State, sizes: np.ndarray | None, refines: np.ndarray) -> State:
    """Choose the top, and end the run or go on if the level that has ended was the top.

    `sizes` are the levels' numbers of samples. A level `refines` if it has more than samples over
    the one before, such as time steps.
    """
    accuracy, last = state.accuracy, state.settings.top
    assert accuracy is not None
    errors = _errors(state, sizes, refines)
    stretch = state.space.stretch(accuracy.x[None])
    shortfalls = xp.where(
        accuracy.wanted[None] < xp.inf, errors * stretch / accuracy.wanted[None], 0
    )
    shortfalls = xp.max(xp.where(xp.isnan(shortfalls), xp.inf, shortfalls), axis=1)
    ended = ~state.running & xp.isin(state.status, Status.CONVERGED, Status.STALLED)
    # Few samples can leave kinks on which a method stalls, and more can smooth them.
    first = accuracy.level + (ended & xp.isin(state.status, Status.STALLED)).astype(xp.int32)
    indices = xp.arange(last + 1)
    needed = xp.min(xp.where((shortfalls <= 1) & (indices >= first), indices, last))
    shortfall = xp.look_up(shortfalls, accuracy.level)
    state = state._replace(
        accuracy=accuracy._replace(due=xp.false, needed=needed, shortfall=shortfall)
    )
    falls_short = ended & xp.isin(state.status, Status.CONVERGED) & (shortfall > 1)
    state = masked(falls_short, lambda s: s.finish(Status.INACCURATE), state)
    # Nothing has been paid yet for a restoration that waits.
    spared = state.at(Stage.RESTORE) & (needed <= state.iterate.level)
    anew = spared | (ended & (needed > accuracy.level))
    state = masked(
        anew, lambda s: s.go_to(Stage.RAISE)._replace(status=xp.int32(Status.RUNNING)), state
    )
    return masked(state.running & ~anew, _retarget_iteration, state)


def before_restoration(state: State) -> State:
    if state.accuracy is None:
        return state
    iterate = state.iterate
    top = xp.maximum(state.accuracy.needed, iterate.level)
    value = xp.where(iterate.level == top, iterate.value, xp.inf)
    return _with_top(state, top, Incumbent(iterate.x, value, iterate.responses))


def _retarget_iteration(state: State) -> State:
    """The top may fall as far as the restored level. That changes its h, and so perhaps θ."""
    assert state.accuracy is not None
    restored, begun = state.restored, ~state.at(Stage.RESTORE)
    top = xp.maximum(state.accuracy.needed, restored.level)
    value = xp.where(begun & (restored.level == top), state.best_checked.value, xp.inf)
    state = _with_top(state, top, state.best_checked._replace(value=value))
    return masked(begun, lambda s: s._replace(theta=penalty_update(s)), state)


def _with_top(state: State, top: Array, best: Incumbent) -> State:
    assert state.accuracy is not None
    best = select(top == state.accuracy.top, state.best, best)
    return state._replace(accuracy=state.accuracy._replace(top=top), best=best)


def _errors(state: State, sizes: np.ndarray | None, refines: np.ndarray) -> Array:
    """Of each variable on each level from the last that has ended, in solver coordinates."""
    accuracy, dtype = state.accuracy, state.tol.dtype
    assert accuracy is not None
    move = xp.abs(accuracy.x - accuracy.earlier_x)
    ahead = (xp.arange(len(refines)) - accuracy.level)[:, None]
    if sizes is None:
        size = state.space.size(accuracy.x)
        ratio = xp.max(move / size) / xp.max(accuracy.earlier_move / size)
        ratio = xp.where(xp.isfinite(ratio), xp.clip(ratio, _FASTEST, _SLOWEST), _HALVING)
        # What is left of a geometric series, but no less than its last term.
        left = move * xp.maximum(ratio / (1 - ratio), 1)
        return xp.where(ahead <= 1, left[None] * xp.where(ahead == 1, ratio, 1), xp.inf)
    assert accuracy.covariance is not None
    held = (accuracy.x <= state.space.lower) | (accuracy.x >= state.space.upper)
    variance, counts = xp.where(held, 0, diagonal(accuracy.covariance)), sizes.astype(dtype)
    variances = variance[None] / counts[:, None]
    if not refines.any():
        return xp.sqrt(variances)
    chance = _BY_CHANCE * xp.sqrt(variance / xp.look_up(counts, accuracy.earlier_level))
    bias = xp.where(xp.look_up(refines, accuracy.level), xp.fmax(move - chance, 0), 0)
    # The last level is the problem as it was posed.
    bias = xp.where(xp.arange(len(counts))[:, None] < len(counts) - 1, bias[None], 0)
    return xp.sqrt(variances + (bias * xp.where(ahead > 0, dtype.type(_HALVING), 1)) ** 2)
