"""What a run reports: the rows of its history, and its result."""

import dataclasses
from typing import Any

from jax import Array

from irjax._core.kinds import limits, noisy
from irjax._core.kinds.residual_unit import has_outrun_unit, to_user_value
from irjax._core.ring import Row, append, unpack
from irjax._core.solve_state import Point, State
from irjax._history import History
from irjax._inputs.layout import Layout
from irjax._result import Result
from irjax._status import Status
from irjax.methods import _calls as calls
from irjax.methods._with_rows import GaussNewton, WithLimits
from irjax_kernels import arrays as xp
from irjax_kernels.linalg import diagonal, outer


def record_iteration(state: State, end: Point, closing: Array) -> State:
    """Add the iteration that closes at `end` to the history."""
    start, restored = state.iterate, state.restored
    row = Row(
        x=start.x,
        next_x=end.x,
        cost=state.cost,
        level=start.level,
        restored_level=restored.level,
        trial_level=state.trial_level,
        next_level=end.level,
        f=start.value,
        restored_f=restored.value,
        next_f=end.value,
        theta=state.theta,
        extra=noisy.allowance(state) if state.settings.noisy else state.accuracy and state.top,
    )
    if state.has_limits:
        f, restored_f, next_f = (limits.plain_value(point) for point in (start, restored, end))
        row = row._replace(
            f=f,
            restored_f=restored_f,
            next_f=next_f,
            infeasibility=start.value - f,
            restored_infeasibility=restored.value - restored_f,
            next_infeasibility=end.value - next_f,
        )
    return state._replace(history=append(state.history, row, closing))


def flat_result(state: State, masked: int = 0) -> Result:
    """The result, its points as flat vectors, so that it holds only arrays and can leave `jit`.

    `masked` counts the residuals of a fit that stand for missing data.
    """
    evaluated, settings = state.best.value < xp.inf, state.settings
    value = xp.where(evaluated, state.best.value, state.current.value)
    known = (value < xp.inf) & (evaluated | (state.nfev[state.top] == 0))
    blind = xp.isin(state.status, Status.CONVERGED) & has_outrun_unit(state)
    status = xp.where(blind, int(Status.STALLED), state.status)
    result = Result(
        x=state.space.to_flat(xp.where(evaluated, state.best.x, state.current.x)),
        fun=xp.where(known, to_user_value(state, value), xp.nan),
        status=xp.where(state.running, int(Status.RUNNING), status),
        cost=state.cost,
        nfev=state.nfev,
        history=_history(state),
        levels=settings.levels,
        _cause=calls.cause_of_stall(state.method_state),
        njev=state.njev,
    )
    if (accuracy := state.accuracy) is not None:
        reached: dict[str, Any] = {"_top": accuracy.top, "_shortfall": accuracy.shortfall}
        result = dataclasses.replace(result, cost=state.cost + accuracy.cost, **reached)
    outputs = settings.outputs
    if state.has_limits:
        result = limits.with_limits_reported(result, state)
    if outputs.jac:
        dropped = ~calls.uses_derivatives(state.method_state) & settings.method._reads_rows
        result = dataclasses.replace(result, _jac_dropped=dropped)
    if settings.noisy:
        result = noisy.with_estimates(result, state)
    elif outputs.fits:
        matrix = _covariance(state, result, masked)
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
    x = layout.unflatten(result.x)
    result = dataclasses.replace(result, x=x, history=history, _labels=layout.labels)
    if result.x_stderr is not None:
        result = dataclasses.replace(result, x_stderr=layout.unflatten(result.x_stderr))
    if result._outputs is None or not result._outputs.fits:
        return result
    residuals, aux = result.aux or (None, None)
    return dataclasses.replace(result, residuals=residuals, aux=aux)


def _history(state: State) -> History:
    """The history, with its points as flat vectors in the user's units."""
    (rows, length), settings = unpack(state.history, len(state.origin)), state.settings
    unfilled = xp.isnan(rows.cost)

    def index(level: Array) -> Array:
        return xp.where(unfilled, -1, level).astype(xp.int32)

    top = None if rows.extra is None or settings.noisy else index(rows.extra)

    def h(level: Array) -> Array:
        return xp.where(unfilled, xp.nan, state.h(index(level), top))

    return History(
        cost=rows.cost,
        level=index(rows.level),
        restored_level=index(rows.restored_level),
        trial_level=index(rows.trial_level),
        next_level=index(rows.next_level),
        f=rows.f,
        restored_f=rows.restored_f,
        next_f=rows.next_f,
        h=h(rows.level),
        restored_h=h(rows.restored_level),
        next_h=h(rows.next_level),
        theta=rows.theta,
        step=xp.sqrt(xp.sum((rows.next_x - rows.x) ** 2, axis=1)),
        x=state.space.rows_to_flat(rows.x),
        next_x=state.space.rows_to_flat(rows.next_x),
        length=length,
        dropped=state.history.total - length,
        r=xp.asarray(settings.restoration_ratio, state.tol.dtype),
        alpha=state.alpha,
        power=xp.int32(settings.method.power),
        beta=state.beta,
        scale=state.space.scale,
        unit=state.unit,
        noise=rows.extra if settings.noisy else None,
        infeasibility=rows.infeasibility,
        restored_infeasibility=rows.restored_infeasibility,
        next_infeasibility=rows.next_infeasibility,
    )


def _covariance(state: State, result: Result, masked: int) -> Array:
    """NaN unless the method has ended with a Jacobian at full precision."""
    method, x = state.settings.method, state.best.x
    if not isinstance(method, GaussNewton | WithLimits):
        return xp.full_like(x, xp.nan, shape=(len(x), len(x)))
    matrix = method.covariance(state.method_state, state.context(xp.true), masked)
    stretch = state.space.stretch(x[None])[0]
    ended = xp.isin(result.status, Status.CONVERGED, Status.STALLED, Status.INACCURATE)
    return xp.where(ended, matrix * outer(stretch, stretch), xp.nan)
