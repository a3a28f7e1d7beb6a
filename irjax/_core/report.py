"""What a run reports: the rows of its history, and its result."""

import dataclasses

from jax import Array

from irjax._core.algorithm import step_length
from irjax._core.optimization import next_iterate
from irjax._core.ring import append, unpack
from irjax._core.state import State
from irjax._inputs.layout import Layout
from irjax._result import Result
from irjax._status import Status
from irjax.methods import _calls as calls
from irjax.methods._with_rows import GaussNewton
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import possibly
from irjax_kernels.linalg import diagonal, outer


def record_iteration(state: State, closing: Array) -> State:
    """Add the iteration that is closing to the history."""
    if not possibly(closing):
        return state
    start, restored, end = state.iterate, state.restored, next_iterate(state)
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
        step=step_length(state, end),
    )
    return state._replace(history=history)


def flat_result(state: State) -> Result:
    """The result, its points as flat vectors, so that it holds only arrays and can leave `jit`."""
    evaluated, settings = state.best.value < xp.inf, state.settings
    value = xp.where(evaluated, state.best.value, state.current.value)
    known = (value < xp.inf) & (evaluated | (state.nfev[-1] == 0))
    history = unpack(
        state.history,
        state.space,
        r=xp.asarray(settings.restoration_ratio, value.dtype),
        alpha=state.alpha,
        power=xp.int32(settings.method.power),
        beta=state.beta,
    )
    result = Result(
        x=state.space.to_flat(xp.where(evaluated, state.best.x, state.current.x)),
        fun=xp.where(known, value, xp.nan),
        status=xp.where(state.running, int(Status.RUNNING), state.status),
        cost=state.cost,
        nfev=state.nfev,
        history=history,
        levels=settings.levels,
        _cause=calls.cause_of_stall(state.method_state),
        njev=state.njev,
    )
    outputs = settings.outputs
    if outputs.jac:
        dropped = ~calls.uses_derivatives(state.method_state) & settings.method._reads_rows
        result = dataclasses.replace(result, _jac_dropped=dropped)
    if outputs.fits:
        matrix = _covariance(state, result)
        result = dataclasses.replace(result, covariance=matrix, x_stderr=xp.sqrt(diagonal(matrix)))
    described = dataclasses.replace(outputs, capacity=0) if outputs.has_rows else None
    return dataclasses.replace(result, _outputs=described)


def structured(result: Result, layout: Layout) -> Result:
    """A flat result with its points in the structure of `x0`, and its residuals out of `aux`."""
    history = dataclasses.replace(
        result.history,
        x=layout.unflatten(result.history.x),
        next_x=layout.unflatten(result.history.next_x),
    )
    result = dataclasses.replace(result, x=layout.unflatten(result.x), history=history)
    if result.x_stderr is None:
        return result
    residuals, aux = result.aux or (None, None)
    errors = layout.unflatten(result.x_stderr)
    return dataclasses.replace(result, residuals=residuals, aux=aux, x_stderr=errors)


def _covariance(state: State, result: Result) -> Array:
    """NaN unless the method has ended with a Jacobian at full precision."""
    method, x = state.settings.method, state.best.x
    if not isinstance(method, GaussNewton):
        return xp.full_like(x, xp.nan, shape=(len(x), len(x)))
    matrix = method.covariance(state.method_state, state.context(xp.true))
    stretch = state.space.stretch(x[None])[0]
    ended = xp.isin(result.status, Status.CONVERGED, Status.STALLED)
    return xp.where(ended, matrix * outer(stretch, stretch), xp.nan)
