"""The restoration phase: raise the level, update the penalty parameter, choose a trial level."""

from jax import Array

from irjax._core.algorithm import penalty_update, restoration
from irjax._core.budget import schedule_check
from irjax._core.retries import try_again
from irjax._core.stages import Stage
from irjax._core.state import Point, State
from irjax._core.trial_level import choose_trial_level
from irjax._status import Status
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select


def begin_restoration(state: State) -> State:
    """Ask for the iterate one level up. At full precision there is nothing to restore."""
    iterate = state.iterate
    restored = iterate._replace(level=restoration(state))
    state = state._replace(restored=restored, attempts=xp.int32(0))
    return state.go_to(xp.where(iterate.level == state.settings.top, Stage.OPEN, Stage.RESTORE))


def take_restored_value(state: State, value: Array) -> State:
    point = Point(state.request.points[0], value, state.request.level)

    def adopt() -> State:
        # The first point, or one found after failures, becomes the iterate and is restored in turn.
        adopted = state._replace(iterate=point, exhausted=xp.false)
        return begin_restoration(adopted.move_to(point))

    def take() -> State:
        regular = xp.isfinite(state.iterate.value) & (state.attempts == 0)
        return choose(regular, lambda: state._replace(restored=point).go_to(Stage.OPEN), adopt)

    return choose(xp.isfinite(value), take, lambda: try_again(state))


def open_iteration(state: State) -> State:
    """Update the penalty parameter, then send the method to the trial level."""

    def go_on() -> State:
        if state.settings.top == 0:
            return opened.move_to(state.restored).go_to(Stage.FALLBACK)
        penalised = opened._replace(theta=penalty_update(opened), beta=_least_beta(opened))
        return _go_to_trial_level(choose_trial_level(penalised))

    opened = masked(xp.isnan(state.alpha + state.h_unit), _set_units, state)
    opened = opened._replace(best_checked=state.restored, checked_trial_value=state.iterate.value)
    return choose(state.space.is_a_point(), lambda: opened.finish(Status.CONVERGED), go_on)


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


def _least_beta(state: State) -> Array:
    """The least β for which every restoration so far has raised f by at most β h."""
    h, rise = state.h(state.iterate.level), state.restored.value - state.iterate.value
    return xp.maximum(state.beta, rise / xp.where(h > 0, h, 1))


def _go_to_trial_level(state: State) -> State:
    iterate, restored, trial = state.iterate, state.restored, state.trial_level
    below = xp.where(trial == iterate.level, Stage.TRIAL, Stage.ENTER)
    state = state.go_to(xp.where(trial == restored.level, Stage.FALLBACK, below))
    return schedule_check(state.move_to(select(state.at(Stage.TRIAL), iterate, restored)))
