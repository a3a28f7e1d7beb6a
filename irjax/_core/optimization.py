"""The optimization phase: descend on the trial level, and fall back to the restored one.

The step of an iteration is the sum of many steps of the method. Now and then the point reached on
the trial level is checked at the restored level. If it is no better there, the cheap level has
begun to mislead, and the method goes back to the best checked point. A run that has come down
several levels goes back up through each of them.
"""

from jax import Array

from irjax._core.accuracy.top import note_end_of_level
from irjax._core.algorithm import CONFIRMED_SHARE, descent, merit
from irjax._core.budget import is_check_due, level_budget
from irjax._core.kinds import limits
from irjax._core.kinds.noisy import end_if_measured, lenient
from irjax._core.report import record_iteration
from irjax._core.solve_state import Incumbent, Point, State
from irjax._core.stages import Stage
from irjax._core.trial_level import choose_trial_level, count_step, may_come_down, start_walk
from irjax._status import Status
from irjax.methods import _calls as calls
from irjax.methods._protocol import Request, Step, Verdict
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, once, possibly, select, when

# Theory. Beyond these powers of the largest float, a few more products would overflow.
_FARTHEST_POWER, _LOWEST_POWER = 0.3, 0.75
_FARTHEST = 1e20  # What solvers commonly take for an infinite bound.


def begin(state: State) -> State:
    """Send the method from the restored point to the trial level."""

    def go_on() -> State:
        if state.settings.top == 0:
            return state._replace(current=state.iterate).go_to(Stage.FALLBACK)
        return _go_to_trial_level(choose_trial_level(state))

    return choose(state.space.is_a_point(), lambda: state.finish(Status.CONVERGED), go_on)


def search(state: State, values: Array, negligible: Array | None) -> State:
    """Go on with the phase, if it was waiting for `values`. It ends with the next iterate."""
    state = state.settled()
    entering, checking = state.at(Stage.ENTER), state.at(Stage.CHECK)
    found = Incumbent(state.current.x, values.ravel()[0], limits.responses_of(state, values))
    state = _take_method_values(state, values, negligible).settled()
    if state.settings.top == 0:
        return _close(state)
    state = _close(masked(checking, lambda s: _take_check_value(s, found), state).settled())
    state = masked(entering, lambda s: _take_entry_value(s, found), state)
    return masked(state.at(Stage.RETREAT), _fall_back, state)


def prompt_method(state: State) -> State:
    """Have the method prepare its next request, if it has the next turn."""
    state = state.settled()
    active = state.descending
    entering = active & state.restarted
    if state.settings.top > 0:
        state = masked(entering, _enter_level, state)

    def enter(state: State) -> State:
        own = state.settings.stepper._enter(state.method_state, state.context(entering))
        return state._replace(method_state=own, restarted=xp.false)

    def ask(state: State) -> State:
        own, request = calls.ask(state.settings.method, state.method_state, state.context(active))
        request = _confined(request, state)
        return state._replace(method_state=own, restarted=xp.false, request=request)

    return masked(entering, enter, state) if state.settings.stepwise else when(active, ask, state)


def is_done_with_level(state: State, verdict: Array | Verdict, diverged: Array) -> Array:
    """A level ends with the method's verdict, a runaway point, or its share of the budget."""
    concluded = xp.isin(verdict, Verdict.CONVERGED, Verdict.STALLED)
    if state.settings.noisy:  # It keeps to its share itself, and not in the middle of a poll.
        return concluded | diverged
    return concluded | diverged | (state.cost > state.level_budget)


def is_confirmed(state: State, value: Array) -> Array:
    """A trial level is of use while the restored level sees a fair share of its decrease."""
    claimed = state.checked_trial_value - state.current.value
    return state.best_checked.value - lenient(state, value) > CONFIRMED_SHARE * claimed


def has_diverged(state: State) -> Array:
    """A point or a value beyond every plausible range ends the run, well before it overflows."""
    point = state.current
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
    between = (point.level > 0) & (point.level < state.top)
    return between & (state.entry_value - point.value < negligible.astype(point.value.dtype))


def _go_to_trial_level(state: State) -> State:
    iterate, restored, trial = state.iterate, state.restored, state.trial_level
    stays = (trial == iterate.level) & (trial < restored.level)
    state = state._replace(
        best_checked=restored.as_incumbent(),
        checked_trial_value=iterate.value,
        checked_responses=iterate.responses,
        checked_cost=state.effort,
    )
    elsewhere = xp.where(trial == restored.level, Stage.FALLBACK, Stage.ENTER)
    state = state.move_to(select(stays, iterate, restored))
    return state.go_to(xp.where(stays, Stage.TRIAL, elsewhere))


def _take_entry_value(state: State, found: Incumbent) -> State:
    """Start on a trial level at which the point had no value yet."""

    def enter() -> State:
        entered = state._replace(checked_trial_value=found.value, checked_responses=found.responses)
        point = found._replace(x=state.current.x).on(state.trial_level)
        return entered.move_to(point).go_to(Stage.TRIAL)

    return choose(xp.isfinite(found.value), enter, lambda: state.go_to(Stage.RETREAT))


def _enter_level(state: State) -> State:
    entered = state._replace(entry_value=state.current.value, level_budget=level_budget(state))
    return start_walk(entered) if may_come_down(state) else entered


def _confined(request: Request, state: State) -> Request:
    """The request with every row, wanted or not, finite and inside the bounds."""
    points = xp.finite_or(request.points, state.current.x[None, :])
    level = xp.clip(request.level, 0, state.top)
    return Request(state.space.clip(points), request.wanted, level, request.derivative)


def _take_method_values(state: State, values: Array, negligible: Array | None) -> State:
    """Let the method take its values, then see whether its step calls for a check or an end."""
    active = state.descending
    if not possibly(active):
        return state
    state, step = _tell_method(state, values, active)
    noisy = state.settings.noisy
    moved = active & (step.value < xp.inf) if noisy else step.value < state.current.value
    state = masked(moved, lambda s: _move(s, step), state)
    diverged = has_diverged(state)
    done = active & is_done_with_level(state, step.verdict, diverged)
    exhausted = select(active, done, state.exhausted)
    state = state._replace(exhausted=exhausted, restarted=state.restarted | done)
    state = note_end_of_level(state, done)

    def on_restored_level() -> State:
        ended = masked(done, lambda s: _end_level(s, step.verdict, diverged, negligible), state)
        return ended.go_to_where(done | descent(state), Stage.CLOSE)

    def on_trial_level() -> State:
        unchecked = lenient(state, state.current.value) < state.checked_trial_value
        return state.go_to(xp.where(unchecked, Stage.CHECK, Stage.RETREAT))

    def pause(_: State) -> State:
        if state.settings.top == 0:
            return on_restored_level()
        return choose(state.at(Stage.TRIAL), on_trial_level, on_restored_level)

    state = masked(done | (moved & is_check_due(state)) if possibly(moved) else done, pause, state)
    return end_if_measured(state, active) if noisy else state


def _tell_method(state: State, values: Array, active: Array) -> tuple[State, Step]:
    settings, own, context = state.settings, state.method_state, state.context(active)
    idle = own, Step(context.x, context.value, xp.int32(Verdict.WORKING))
    if settings.stepwise:
        told = masked(active, lambda _: settings.stepper._take_point(own, context, values[0]), idle)
    else:
        told = when(active, lambda _: calls.tell(settings.method, own, context, values), idle)
    return state._replace(method_state=told[0]), once(told[1])


def _move(state: State, step: Step) -> State:
    point = Point(step.x, step.value, state.current.level)
    if state.has_limits:
        point = point._replace(responses=state.method_state.local.model.values)
    state = count_step(state, point) if may_come_down(state) else state
    if state.settings.constraints is not None:
        better = (point.level == state.top) & limits.is_better(state, point.as_incumbent())
        state = state._replace(best=select(better, point.as_incumbent(), state.best))
    return state._replace(current=point)


def _end_level(
    state: State, verdict: Array | Verdict, diverged: Array, negligible: Array | None
) -> State:
    """Set the status if the end of the restored level is the end of the run."""
    converged = xp.isin(verdict, Verdict.CONVERGED)
    status = xp.where(converged, Status.CONVERGED, Status.STALLED)
    status = xp.where(diverged, Status.UNBOUNDED, status)
    status = xp.where(state.current.level == state.top, status, Status.RUNNING)
    if negligible is not None:
        early = converged & is_below_sampling_error(state, negligible)
        status = xp.where(early, Status.SAMPLING_ERROR, status)
    return state._replace(status=status)


def _take_check_value(state: State, found: Incumbent) -> State:
    """Accept the trial level, go on with it, or give it up, now that its point has been checked."""
    point, best, confirmed = state.current, state.best_checked, is_confirmed(state, found.value)
    lower = lenient(state, found.value) < best.value
    if found.responses is not None:
        agreed = limits.agrees_on_lagrangian(state, found.responses)
        confirmed, lower = (confirmed & lower) | agreed, lower | agreed
    state = state._replace(
        best_checked=select(lower, found._replace(x=point.x), best),
        checked_trial_value=point.value,
        checked_responses=point.responses,
        checked_cost=state.effort,
    )
    otherwise = xp.where(confirmed & ~state.exhausted, Stage.TRIAL, Stage.RETREAT)
    return state.go_to(xp.where(confirmed & descent(state) & merit(state), Stage.CLOSE, otherwise))


def _fall_back(state: State) -> State:
    above = state.trial_level + 1
    climbs = above < state.restored.level if may_come_down(state) else xp.false
    state = masked(climbs, lambda s: s._replace(trial_level=above), state)
    state = state.move_to(state.best_checked.on(state.restored.level))
    following = xp.where(climbs, Stage.ENTER, Stage.FALLBACK)
    return state._replace(checked_cost=state.effort).go_to(following)


def _close(state: State) -> State:
    """Take the method's point, or else the null step, which always meets both conditions."""
    closing = state.at(Stage.CLOSE)
    if not possibly(closing):
        return state
    end = select(descent(state), state.current, state.restored)
    ending = xp.where(xp.isin(state.status, Status.SAMPLING_ERROR), Stage.FINAL, Stage.DONE)
    following = xp.where(xp.isin(state.status, Status.RUNNING), Stage.RAISE, ending)
    state = record_iteration(state, end, closing)
    return masked(closing, lambda s: s._replace(iterate=end).go_to(following), state)
