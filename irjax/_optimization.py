"""The optimization phase: descend on the trial level, and fall back to the restored one.

The step of an iteration is the sum of many steps of the method. Now and then the point reached on
the trial level is checked at the restored level. If it is no better there, the cheap level has
begun to mislead, and the method goes back to the best checked point.
"""

from jax import Array

from irjax._history import append
from irjax._restoration import begin_restoration, schedule_check
from irjax._state import CHECK, CLOSE, FALLBACK, FINAL, OPEN, TRIAL, Point, State
from irjax._status import Status
from irjax.methods import _calls as calls
from irjax.methods._protocol import Verdict
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import possibly, select

# The share of the trial level's progress that the restored level must confirm.
_CONFIRMED_SHARE = 0.1


def take_entry_value(state: State, value: Array) -> State:
    """Start on a trial level at which the iterate had no value yet."""
    point = Point(state.iterate.x, value, state.trial_level)
    entered = state._replace(anchor_trial_value=value).move_to(point).at(TRIAL)
    return select(xp.isfinite(value), entered, _fall_back(state))


def take_method_values(state: State, values: Array, negligible: Array, active: Array) -> State:
    """Let the method take its values, then see whether its step ends the iteration."""
    memory, step = calls.tell(state.settings.method, state.memory, state.context(active), values)
    moved = step.value < state.inner.value
    inner = select(moved, state.inner._replace(x=step.x, value=step.value), state.inner)
    diverged = _diverged(inner)
    done = (step.verdict != Verdict.WORKING) | diverged | (state.cost > state.level_budget)
    state = state._replace(memory=memory, inner=inner, exhausted=done, restarted=done)

    at_top, converged = inner.level == state.settings.top, step.verdict == Verdict.CONVERGED
    ending = xp.where(converged, Status.CONVERGED, Status.STALLED)
    status = xp.where(at_top & done, xp.where(diverged, Status.UNBOUNDED, ending), Status.RUNNING)
    due = done | (moved & (at_top | (state.cost >= state.next_check)))
    closes = done | (due & _descends(state, inner))
    at_restored = state.at(xp.where(closes, CLOSE, FALLBACK))
    if state.settings.top == 0:
        return at_restored._replace(status=status)

    # The cheapest level shows how far the start was, not how much a level is worth.
    marginal = converged & (inner.level > 0) & (state.entry_value - inner.value < negligible)
    at_restored = at_restored._replace(
        status=xp.where(marginal & ~at_top, Status.SAMPLING_ERROR, status)
    )
    checked = xp.all(inner.x == state.anchor.x)
    on_trial = select(due & checked, _fall_back(state), state.at(xp.where(due, CHECK, TRIAL)))
    return select(state.stage == TRIAL, on_trial, at_restored)


def take_check_value(state: State, value: Array) -> State:
    """Accept the trial level, go on with it, or fall back, now that its point has been checked."""
    inner, anchor = state.inner, state.anchor
    better = value < anchor.value
    confirmed = anchor.value - value > _CONFIRMED_SHARE * (state.anchor_trial_value - inner.value)
    state = state._replace(
        anchor=select(better, Point(inner.x, value, anchor.level), anchor),
        anchor_trial_value=inner.value,
    )
    accepted = confirmed & _descends(state, inner) & _improves_merit(state, inner)
    useful = accepted | (confirmed & ~state.exhausted)
    return select(
        useful, schedule_check(state.at(xp.where(accepted, CLOSE, TRIAL))), _fall_back(state)
    )


def record_iteration(state: State, closing: Array) -> State:
    """Add the iteration that is closing to the history."""
    if not possibly(closing):
        return state
    start, restored, end = state.iterate, state.restored, _next_iterate(state)
    history = append(
        state.history,
        closing,
        start.x,
        end.x,
        cost=state.cost,
        level=start.level,
        restored_level=restored.level,
        trial_level=state.trial_level,
        next_level=end.level,
        f=start.value,
        restored_f=restored.value,
        next_f=end.value,
        h=state.h(start.level),
        restored_h=state.h(restored.level),
        next_h=state.h(end.level),
        theta=state.theta,
        step=_distance(end.x, start.x),
    )
    return state._replace(history=history)


def close_iteration(state: State) -> State:
    end, anchor = _next_iterate(state), state.anchor
    following = begin_restoration(state._replace(iterate=end))
    # The check that let the trial level through is the next restoration.
    known = (following.restored.level == anchor.level) & (end.level < anchor.level)
    following = select(known, following._replace(restored=anchor).at(OPEN), following)
    last = state._replace(iterate=end)
    last = select(state.status == Status.SAMPLING_ERROR, last.at(FINAL), last.finish(state.status))
    return select(state.status == Status.RUNNING, following, last)


def _fall_back(state: State) -> State:
    return schedule_check(state.move_to(state.anchor).at(FALLBACK))


def _next_iterate(state: State) -> Point:
    """The method's point, or the null step, which always meets both conditions."""
    return select(_descends(state, state.inner), state.inner, state.restored)


def _descends(state: State, point: Point) -> Array:
    """The descent condition."""
    length = _distance(point.x, state.iterate.x)
    return state.restored.value - point.value >= state.alpha * length**state.settings.method.power


def _improves_merit(state: State, point: Point) -> Array:
    """The merit condition. At the restored level it follows from the descent condition."""
    r, theta, h = (
        state.settings.restoration_ratio,
        state.theta,
        state.h(state.iterate.level),
    )
    change = theta * (point.value - state.iterate.value) + (1 - theta) * (state.h(point.level) - h)
    return change <= (1 - r) / 2 * (state.h(state.restored.level) - h)


def _diverged(point: Point) -> Array:
    """Whether the point or its value has left every plausible range, well before it overflows."""
    largest = xp.finfo(point.x.dtype).max.item()
    far = min(1e20, largest**0.3)
    return (xp.max(xp.abs(point.x)) > far) | (point.value < -(largest**0.75))


def _distance(a: Array, b: Array) -> Array:
    return xp.sqrt(xp.sum((a - b) ** 2))
