"""The restoration phase: raise the level, update the penalty parameter, choose a trial level."""

import numpy as np
from jax import Array

from irjax._state import ENTER, FALLBACK, OPEN, SEEK, TRIAL, LevelChoice, Point, State
from irjax._status import Status
from irjax._trees import Static
from irjax.methods._pieces import needs_jax
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select

# How far each attempt strays when evaluations fail. The first few go around the iterate, at any
# level. The rest go around the start, and only at full precision, since they may change basin.
_STRAY = np.array([0, 1e-3, -1e-2, 1e-6, 0.03, -0.03, 0.1, -0.1, 0.3, -0.3, 1, -1])
_NEAR_ATTEMPTS = 3
# The work between two checks, in units of the price of a check.
_WORK_PER_CHECK = 6


def stay_until_exhausted(choice: LevelChoice) -> Array:
    """The default trial level: that of the iterate, until the method has finished with it."""
    return xp.where(choice.exhausted, choice.restored_level, choice.level)


def begin_restoration(state: State) -> State:
    """Ask for the iterate one level up. At full precision there is nothing to restore."""
    iterate, top = state.iterate, state.settings.top
    restored = iterate._replace(level=xp.minimum(iterate.level + 1, top))
    state = state._replace(restored=restored, attempts=xp.int32(0))
    return state.at(xp.where(iterate.level == top, OPEN, SEEK))


def point_to_restore(state: State) -> Array:
    """The iterate, or after failed evaluations a point near it."""
    x = xp.where(state.attempts < _NEAR_ATTEMPTS, state.iterate.x, state.origin)
    uneven = 0.5 + 0.5 * (np.arange(1, len(x) + 1) * 0.618034 % 1)
    shift = xp.take(xp.asarray(_STRAY, x.dtype), state.attempts) * xp.asarray(uneven, x.dtype)
    inside = (x + shift >= state.space.lower) & (x + shift <= state.space.upper)
    return x + xp.where(inside, shift, -shift)


def take_restored_value(state: State, value: Array) -> State:
    point = Point(state.request.points[0], value, state.request.level)
    regular = xp.isfinite(state.iterate.value) & (state.attempts == 0)
    restored = state._replace(restored=point).at(OPEN)
    # The first point, or one found after failures, becomes the iterate and is restored in turn.
    adopted = state._replace(iterate=point, exhausted=xp.bool_(False)).move_to(point)
    found = select(regular, restored, begin_restoration(adopted))
    return select(xp.isfinite(value), found, _try_again(state))


def open_iteration(state: State) -> State:
    """Update the penalty parameter, then send the method to the trial level."""
    state = _set_units(state)
    iterate, restored = state.iterate, state.restored
    state = state._replace(anchor=restored, anchor_trial_value=iterate.value)
    if state.settings.top == 0:
        opened = state.move_to(restored).at(FALLBACK)
    else:
        opened = _go_to_trial_level(_update_penalty(state))
    fixed = xp.all(state.space.lower == state.space.upper)
    return select(fixed, state.finish(Status.CONVERGED), opened)


def _try_again(state: State) -> State:
    level, attempts = state.restored.level, state.attempts + 1
    at_top = level == state.settings.top
    climb = ~at_top & (attempts == _NEAR_ATTEMPTS)
    again = state._replace(
        restored=state.restored._replace(level=level + climb.astype(xp.int32)),
        attempts=xp.where(climb, 0, attempts),
    )
    hopeless = (attempts == len(_STRAY)) | xp.all(state.space.lower == state.space.upper)
    return select(hopeless, state.finish(Status.ALL_FAILED), again)


def _set_units(state: State) -> State:
    """Give alpha and h the units of f, once."""
    first, eps = state.iterate, xp.epsilon(state.tol)
    size = xp.maximum(xp.abs(first.value), xp.abs(state.restored.value))
    size = xp.where(size > 0, size, 1)
    # The theory needs only a fixed positive alpha. A start can lie any distance above the minimum,
    # so any larger share of f would forbid good steps; the methods ask for more decrease anyway.
    alpha = xp.maximum(size * eps ** (state.settings.method.power + 1), xp.finfo(size.dtype).tiny)
    gap = xp.maximum(xp.abs(state.restored.value - first.value), eps**0.5 * size)
    share = xp.take(xp.asarray(state.settings.error_profile, size.dtype), first.level)
    return state._replace(
        alpha=xp.where(xp.isnan(state.alpha), alpha, state.alpha),
        h_unit=xp.where(xp.isnan(state.h_unit), gap / xp.where(share > 0, share, 1), state.h_unit),
    )


def _update_penalty(state: State) -> State:
    """Lower theta until the restoration reduces the merit function enough."""
    limits, r = xp.finfo(state.theta.dtype), state.settings.restoration_ratio
    h = state.h(state.iterate.level)
    fall, rise = h - state.h(state.restored.level), state.restored.value - state.iterate.value
    binding = state.theta * (rise + fall) > (1 + r) / 2 * fall
    largest = (1 + r) / 2 * fall / xp.where(binding, rise + fall, 1)
    theta = xp.where(binding, xp.clip(largest, limits.tiny, state.theta), state.theta)
    return state._replace(theta=theta, beta=xp.maximum(state.beta, rise / xp.where(h > 0, h, 1)))


def _go_to_trial_level(state: State) -> State:
    iterate, restored = state.iterate, state.restored
    choice = LevelChoice(
        state.history.total, iterate.level, restored.level, state.exhausted, state.theta
    )
    rule = state.settings.trial_level
    chosen = rule(choice) if rule is stay_until_exhausted else _apply_own_rule(Static(rule), choice)
    trial = xp.clip(xp.asarray(chosen, xp.int32), 0, restored.level)
    stage = xp.where(
        trial == restored.level, FALLBACK, xp.where(trial == iterate.level, TRIAL, ENTER)
    )
    state = state.move_to(select(stage == TRIAL, iterate, restored)).at(stage)
    return schedule_check(state._replace(trial_level=trial))


@needs_jax
def _apply_own_rule(rule: Static, choice: LevelChoice) -> Array:
    return xp.asarray(rule.value(choice), xp.int32)


def schedule_check(state: State) -> State:
    """Set the cost at which the method's point is next evaluated one level up."""
    level = xp.where(state.stage == FALLBACK, state.restored.level + 1, state.restored.level)
    price = state.prices[xp.minimum(level, state.settings.top)]
    return state._replace(next_check=state.cost + _WORK_PER_CHECK * price)
