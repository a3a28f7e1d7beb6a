"""The optimization phase: descend on the trial level, and fall back to the restored one.

The step of an iteration is the sum of many steps of the method. Now and then the point reached on
the trial level is checked at the restored level. If it is no better there, the cheap level has
begun to mislead, and the method goes back to the best checked point. A run that has come down
several levels goes back up through each of them.
"""

from jax import Array

from irjax._core.algorithm import descent, merit
from irjax._core.budget import schedule_check
from irjax._core.restoration import begin_restoration
from irjax._core.stages import Stage
from irjax._core.state import Point, State
from irjax._core.trial_level import count_step, may_come_down
from irjax._status import Status
from irjax.methods import _calls as calls
from irjax.methods._protocol import Verdict
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select

# Tuned. The share of the trial level's decrease that the restored level must confirm.
_CONFIRMED_SHARE = 0.1
# Theory. Beyond these powers of the largest float, a few more products would overflow.
_FARTHEST_POWER, _LOWEST_POWER = 0.3, 0.75
_FARTHEST = 1e20  # What solvers commonly take for an infinite bound.


def take_entry_value(state: State, value: Array) -> State:
    """Start on a trial level at which the point had no value yet."""

    def enter() -> State:
        point = Point(state.current.x, value, state.trial_level)
        return state._replace(checked_trial_value=value).move_to(point).go_to(Stage.TRIAL)

    return choose(xp.isfinite(value), enter, lambda: _fall_back(state))


def take_method_values(state: State, values: Array, negligible: Array, active: Array) -> State:
    """Let the method take its values, then see whether its step ends the iteration."""
    own, step = calls.tell(state.settings.method, state.method_state, state.context(active), values)
    moved = step.value < state.current.value
    point = select(moved, Point(step.x, step.value, state.current.level), state.current)
    done = is_done_with_level(state, point, step.verdict)
    state = count_step(state, point) if may_come_down(state) else state
    state = state._replace(method_state=own, current=point, exhausted=done, restarted=done)

    def on_restored_level() -> State:
        ended = masked(done, lambda s: _end_level(s, step.verdict, negligible), state)
        return ended.go_to(xp.where(done | descent(state, point), Stage.CLOSE, Stage.FALLBACK))

    def on_trial_level() -> State:
        known = xp.all(point.x == state.best_checked.x)
        return choose(known, lambda: _fall_back(state), lambda: state.go_to(Stage.CHECK))

    def pause(_: State) -> State:
        if state.settings.top == 0:
            return on_restored_level()
        return choose(state.at(Stage.TRIAL), on_trial_level, on_restored_level)

    return masked(done | (moved & is_check_due(state)), pause, state)


def take_check_value(state: State, value: Array) -> State:
    """Accept the trial level, go on with it, or fall back, now that its point has been checked."""
    point, best, confirmed = state.current, state.best_checked, is_confirmed(state, value)
    state = state._replace(
        best_checked=select(value < best.value, Point(point.x, value, best.level), best),
        checked_trial_value=point.value,
    )
    accepted = confirmed & descent(state, point) & merit(state, point)

    def go_on() -> State:
        return schedule_check(state.go_to(xp.where(accepted, Stage.CLOSE, Stage.TRIAL)))

    return choose(accepted | (confirmed & ~state.exhausted), go_on, lambda: _fall_back(state))


def next_iterate(state: State) -> Point:
    """The method's point, or the null step, which always meets both conditions."""
    return select(descent(state, state.current), state.current, state.restored)


def close_iteration(state: State) -> State:
    checked, state = state.best_checked, state._replace(iterate=next_iterate(state))

    def go_on() -> State:
        following = begin_restoration(state)
        # The check that let the trial level through is the next restoration.
        known = (following.restored.level == checked.level) & (state.iterate.level < checked.level)
        return masked(known, lambda s: s._replace(restored=checked).go_to(Stage.OPEN), following)

    def end() -> State:
        early = xp.isin(state.status, Status.SAMPLING_ERROR)
        return state.go_to(xp.where(early, Stage.FINAL, Stage.DONE))

    return choose(xp.isin(state.status, Status.RUNNING), go_on, end)


def is_done_with_level(state: State, point: Point, verdict: Array | Verdict) -> Array:
    """A level ends with the method's verdict, a runaway point, or its share of the budget."""
    concluded = xp.isin(verdict, Verdict.CONVERGED, Verdict.STALLED)
    return concluded | has_diverged(state, point) | (state.cost > state.level_budget)


def is_check_due(state: State) -> Array:
    """A step at full precision needs no check. Below it, the checks are spaced by their price."""
    return (state.current.level == state.settings.top) | (state.cost >= state.next_check)


def is_confirmed(state: State, value: Array) -> Array:
    """A trial level is of use while the restored level sees a fair share of its decrease."""
    claimed = state.checked_trial_value - state.current.value
    return state.best_checked.value - value > _CONFIRMED_SHARE * claimed


def has_diverged(state: State, point: Point) -> Array:
    """A point or a value beyond every plausible range ends the run, well before it overflows."""
    largest = float(xp.finfo(point.x.dtype).max)
    # Beside a tiny start every value is huge, so the range is at least that of the user's units.
    magnitude = xp.max(xp.abs(point.x) * xp.minimum(state.space.scale, 1))
    far = magnitude > min(_FARTHEST, largest**_FARTHEST_POWER)
    return far | (point.value < -(largest**_LOWEST_POWER))


def is_below_sampling_error(state: State, negligible: Array) -> Array:
    """A level that has gained next to nothing makes the dearer ones pointless.

    The cheapest level does not count: it shows how far the start was, not what a level is worth.
    """
    point = state.current
    between = (point.level > 0) & (point.level < state.settings.top)
    return between & (state.entry_value - point.value < negligible)


def _end_level(state: State, verdict: Array | Verdict, negligible: Array) -> State:
    """Set the status if the end of the restored level is the end of the run."""
    converged = xp.isin(verdict, Verdict.CONVERGED)
    status = xp.where(converged, Status.CONVERGED, Status.STALLED)
    status = xp.where(has_diverged(state, state.current), Status.UNBOUNDED, status)
    status = xp.where(state.current.level == state.settings.top, status, Status.RUNNING)
    early = converged & is_below_sampling_error(state, negligible)
    return state._replace(status=xp.where(early, Status.SAMPLING_ERROR, status))


def _fall_back(state: State) -> State:
    above = state.trial_level + 1
    climbs = above < state.restored.level if may_come_down(state) else xp.false
    state = masked(climbs, lambda s: s._replace(trial_level=above), state)
    following = xp.where(climbs, Stage.ENTER, Stage.FALLBACK)
    return schedule_check(state.move_to(state.best_checked).go_to(following))
