"""The restoration phase: evaluate the iterate one level up, or after failures a point near it."""

from jax import Array

from irjax._core.accuracy.top import before_restoration
from irjax._core.algorithm import restoration
from irjax._core.kinds.feasibility import nearest_feasible
from irjax._core.kinds.limits import responses_of
from irjax._core.retries import point_to_restore, try_again
from irjax._core.solve_state import State
from irjax._core.stages import Stage
from irjax._status import Status
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select, when


def restore(state: State, values: Array) -> State:
    """Go on with the phase. It ends at `OPEN`, or waits at `RESTORE` for the first of `values`."""
    state = state.settled()
    state = masked(state.at(Stage.RESTORE), lambda s: _take_value(s, values), state)
    state = masked(state.at(Stage.RAISE), _raise_level, state)
    preparing = state.at(Stage.PREPARE)
    state = masked(preparing, _prepare, state)
    if state.settings.constraints is not None:
        state = when(preparing & ~_is_of_iterate(state), _make_feasible, state)
    state = state.settled()
    return masked(state.at(Stage.OPEN), _calibrate, state)


def _take_value(state: State, values: Array) -> State:
    value = values.ravel()[0]
    point = state.restored._replace(value=value, responses=responses_of(state, values))

    def adopt() -> State:
        # The first point, or one found after failures, becomes the iterate and is restored in turn.
        adopted = state._replace(iterate=point, exhausted=xp.false, restarted=xp.true)
        return adopted._replace(current=point).go_to(Stage.RAISE)

    def take() -> State:
        return choose(
            _is_of_iterate(state), lambda: state._replace(restored=point).go_to(Stage.OPEN), adopt
        )

    return choose(xp.isfinite(value), take, lambda: try_again(state))


def _raise_level(state: State) -> State:
    """At full precision there is nothing to restore. A check that let a step through is reused."""
    state = before_restoration(state)
    iterate = state.iterate
    checked = iterate.level < state.restored.level
    checked &= restoration(state) == state.restored.level
    value, responses = select(checked, state.best_checked[1:], iterate.as_incumbent()[1:])
    restored = iterate._replace(value=value, level=restoration(state), responses=responses)
    known = checked | (iterate.level == state.top)
    state = state._replace(restored=restored, attempts=xp.int32(0))
    return state.go_to(xp.where(known, Stage.OPEN, Stage.PREPARE))


def _prepare(state: State) -> State:
    restored = state.restored._replace(x=point_to_restore(state))
    return state._replace(restored=restored).go_to(Stage.RESTORE)


def _make_feasible(state: State) -> State:
    x, feasible = nearest_feasible(state, state.restored.x)
    return choose(
        feasible,
        lambda: state._replace(restored=state.restored._replace(x=state.space.clip(x))),
        lambda: state._replace(current=state.current._replace(x=x)).finish(Status.INFEASIBLE),
    )


def _is_of_iterate(state: State) -> Array:
    """Whether the point to restore is an iterate that has its value, and no new one."""
    return xp.isfinite(state.iterate.value) & (state.attempts == 0)


def _calibrate(state: State) -> State:
    """Give α and h the units of f, once, and keep the least β that all restorations allow."""
    first, eps = state.iterate, xp.epsilon(state.tol)
    rise = state.restored.value - first.value
    size = xp.maximum(xp.abs(first.value), xp.abs(state.restored.value))
    size = xp.where(size > 0, size, 1)
    # The theory needs only a fixed positive alpha. A start can lie any distance above the minimum,
    # so any larger share of f would forbid good steps; the methods ask for more decrease anyway.
    alpha = xp.maximum(size * eps ** (state.settings.method.power + 1), xp.finfo(size.dtype).tiny)
    state = state._replace(alpha=xp.where(xp.isnan(state.alpha), alpha, state.alpha))
    if state.settings.top == 0:
        return state

    def set_unit(state: State) -> State:
        share = state.error_share(first.level)
        gap = xp.maximum(xp.abs(rise), eps**0.5 * size)
        return state._replace(h_unit=gap / xp.where(share > 0, share, 1))

    state = masked(xp.isnan(state.h_unit), set_unit, state)
    h = state.h(first.level)
    return state._replace(beta=xp.maximum(state.beta, rise / xp.where(h > 0, h, 1)))
