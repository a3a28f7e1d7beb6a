"""The next request: the method's points, or the one point that the iteration itself needs."""

from dataclasses import replace

from jax import Array

from irjax._core.budget import share_budget
from irjax._core.retries import point_to_restore
from irjax._core.stages import Stage
from irjax._core.state import State
from irjax._status import Status
from irjax.methods import _calls as calls
from irjax.methods._needs_jax import needs_jax
from irjax.methods._protocol import Context, Request, single_request
from irjax_kernels import arrays as xp
from irjax_kernels.feasibility import project
from irjax_kernels.lanes import choose, masked, when

# Tuned. From how many other points to look for the feasible set before calling it empty.
_RESTARTS = 12


def make_request(state: State, served: Array) -> State:
    descending = served & state.at(Stage.TRIAL, Stage.FALLBACK)
    single = served & state.at(Stage.RESTORE, Stage.ENTER, Stage.CHECK, Stage.FINAL)
    state = when(descending, lambda s: _ask_method(s, descending), state)
    return when(single, lambda s: _ask_one_point(s, single), state)


def nearest_feasible(state: State, x: Array) -> tuple[Array, Array]:
    """A point near `x` that meets the general constraints, and whether there is one."""
    return _project(x, state.space.size(x), state.context(xp.true))


def constraint_values(state: State, x: Array) -> Array:
    """The values of the general constraints at `x`, the equalities first."""
    return _evaluate_constraints(x, state.context(xp.true))


def _ask_method(state: State, active: Array) -> State:
    if state.settings.top > 0:
        state = masked(state.restarted, _enter_level, state)
    own, request = calls.ask(state.settings.method, state.method_state, state.context(active))
    return state._replace(method_state=own, restarted=xp.false, request=_confined(request, state))


def _enter_level(state: State) -> State:
    value = state.current.value
    walk = state.walk._replace(last_gain=xp.full_like(value, xp.inf), long_steps=xp.int32(0))
    return share_budget(state._replace(entry_value=value, walk=walk))


def _ask_one_point(state: State, active: Array) -> State:
    restoring = state.at(Stage.RESTORE)
    x = choose(restoring, lambda: point_to_restore(state), lambda: state.current.x)
    level = xp.where(state.at(Stage.ENTER), state.trial_level, state.restored.level)
    level = xp.where(state.at(Stage.FINAL), state.settings.top, level)
    if state.settings.constraints is not None:
        new = restoring & ((state.attempts > 0) | ~xp.isfinite(state.iterate.value))
        x, feasible = when(active & new, lambda _: nearest_feasible(state, x), (x, xp.true))
        lost = state._replace(current=state.current._replace(x=x))
        state = masked(~feasible, lambda _: lost.finish(Status.INFEASIBLE), state)
    request = single_request(x, level, len(state.request.wanted))
    if state.settings.outputs.jac and not state.settings.outputs.fits:
        request = replace(request, derivative=_opens_level(state))
    return state._replace(request=_confined(request, state))


def _opens_level(state: State) -> Array:
    """Whether the method will start from this point, and would next ask for its gradient."""
    first = state.at(Stage.RESTORE) & (state.exhausted | ~xp.isfinite(state.iterate.value))
    last_check = state.at(Stage.CHECK) & state.exhausted
    return (first | last_check | state.at(Stage.ENTER)) & calls.uses_derivatives(state.method_state)


@needs_jax
def _project(x: Array, size: Array, context: Context) -> tuple[Array, Array]:
    assert context.constraints is not None
    return project(context.constraints, x, context.lower, context.upper, size, _RESTARTS)


@needs_jax
def _evaluate_constraints(x: Array, context: Context) -> Array:
    return x[:0] if context.constraints is None else xp.concatenate(context.constraints(x))


def _confined(request: Request, state: State) -> Request:
    """The request with every row, wanted or not, finite and inside the bounds."""
    points = xp.where(xp.isfinite(request.points), request.points, state.current.x[None, :])
    points = xp.clip(points, state.space.lower[None, :], state.space.upper[None, :])
    level = xp.clip(request.level, 0, state.settings.top)
    return Request(points, request.wanted, level, request.derivative)
