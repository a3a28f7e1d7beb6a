"""What the solver wants next: the method's points, or the one point that the iteration needs.

A query is derived from the state. A method that asks through the protocol has its request stored,
since asking changes its state. A stepper has only its plan stored, which drivers read often.
"""

from typing import NamedTuple

from jax import Array

from irjax._core.solve_state import State
from irjax._core.stages import Stage
from irjax.methods import _calls as calls
from irjax.methods._stepper import Plan
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, possibly


class Query(NamedTuple):
    """A plan with its points, in solver coordinates, and the rows among them that are wanted."""

    plan: Plan
    points: Array
    wanted: Array


def next_plan(state: State) -> Plan:
    return choose(state.descending, lambda: _plan_of_method(state), lambda: _own_plan(state))


def with_plan(state: State) -> State:
    """After a stepper's state has changed."""

    def plan(_: Plan | None) -> Plan:
        return state.settings.stepper._plan(state.method_state, state.context(state.descending))

    if state.plan is None:
        return state
    return state._replace(plan=masked(state.descending, plan, state.plan))


def next_query(state: State) -> Query:
    """Whatever comes next, in `width` rows. On the host a stepper's point takes only one."""
    plan, width = next_plan(state), state.settings.method.width(len(state.origin))
    if not state.settings.stepwise:
        return request_query(state, plan)
    if not possibly(plan.surveying):
        return point_query(state, plan)
    points, wanted = choose(
        plan.surveying,
        lambda: survey_query(state, plan)[1:],
        lambda: _alone(point_query(state, plan).points[0], plan, width),
    )
    return Query(plan, points, wanted)


def point_query(state: State, plan: Plan) -> Query:
    """The one point of a `plan` that is no survey, whether the stepper's or the iteration's."""
    active = state.descending & ~plan.surveying

    def of_method() -> Array:
        return state.settings.stepper._point(state.method_state, state.context(active))

    x = choose(active, of_method, lambda: _own_point(state))
    return Query(plan, x[None], (plan.count > 0)[None])


def survey_query(state: State, plan: Plan) -> Query:
    """The points of a `plan` that is a survey."""
    context = state.context(plan.surveying)
    points, wanted = state.settings.stepper._survey(state.method_state, context)
    # An idle lane of a `vmap` is still evaluated with the others, so it needs harmless points.
    points = choose(
        plan.surveying, lambda: points, lambda: xp.broadcast_to(context.x, points.shape)
    )
    return Query(plan, points, wanted)


def request_query(state: State, plan: Plan) -> Query:
    """The points of any `plan`, if the method asks through the protocol."""
    request = state.request
    assert request is not None
    points, wanted = choose(
        state.descending,
        lambda: (request.points, request.wanted),
        lambda: _alone(_own_point(state), plan, len(request.wanted)),
    )
    return Query(plan, points, wanted)


def opens_level(state: State) -> Array:
    """Whether the method will start from the iteration's own point, and so want its gradient."""
    first = state.at(Stage.RESTORE) & (state.exhausted | ~xp.isfinite(state.iterate.value))
    last_check = state.at(Stage.CHECK) & state.exhausted
    return first | last_check | state.at(Stage.ENTER)


def _plan_of_method(state: State) -> Plan:
    if state.plan is not None:
        return state.plan
    request = state.request
    assert request is not None
    # Whole batches count as rare, so that the lanes gather for them.
    count = xp.count(request.wanted)
    return Plan(xp.false, count, request.level, request.derivative, count == len(request.wanted))


def _own_plan(state: State) -> Plan:
    count = state.at(Stage.RESTORE, Stage.ENTER, Stage.CHECK, Stage.FINAL).astype(xp.int32)
    level = xp.where(state.at(Stage.ENTER), state.trial_level, state.restored.level)
    level = xp.where(state.at(Stage.FINAL), state.top, level)
    outputs = state.settings.outputs
    derivative = xp.false
    if outputs.jac and not outputs.fits:
        derivative = opens_level(state) & calls.uses_derivatives(state.method_state)
    return Plan(xp.false, count, level, derivative, xp.false)


def _own_point(state: State) -> Array:
    return xp.where(state.at(Stage.RESTORE), state.restored.x, state.current.x)


def _alone(x: Array, plan: Plan, width: int) -> tuple[Array, Array]:
    return xp.broadcast_to(x, (width, len(x))), xp.arange(width) < plan.count
