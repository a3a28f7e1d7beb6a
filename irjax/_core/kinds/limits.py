"""What the iteration does otherwise when the objective returns limits.

Its values are then penalised ones: f plus the *infeasibility*, a weighted length of the violations.
The method sets the weights after each survey, so every point keeps its responses.
"""

import dataclasses
from typing import Any, TypeVar

from jax import Array

from irjax._core.algorithm import CONFIRMED_SHARE, penalty_update
from irjax._core.solve_state import Incumbent, Point, State
from irjax._outputs import VALUE
from irjax._result import Result
from irjax._status import Cause, Status
from irjax_kernels import arrays as xp

Weighed = TypeVar("Weighed", Point, Incumbent)

# Endings that say nothing more once no feasible point was found.
_OUTWEIGHED = (
    Status.CONVERGED,
    Status.STALLED,
    Status.MAX_COST,
    Status.UNBOUNDED,
    Status.INACCURATE,
)


def penalised(state: State, rows: Array) -> Array:
    """`rows` with penalised values. One that has failed stays so."""
    values = state.penalty.value(state.settings.outputs.responses(rows))
    values = xp.where(xp.isfinite(rows[:, VALUE]), values, rows[:, VALUE])
    return xp.where(xp.arange(rows.shape[1])[None, :] == VALUE, values[:, None], rows)


def responses_of(state: State, rows: Array) -> Array | None:
    """Those of the first of `rows`."""
    return state.settings.outputs.responses(rows[0]) if state.has_limits else None


def plain_value(point: Point) -> Array:
    assert point.responses is not None
    return point.responses[0]


def reweigh(state: State) -> State:
    """Bring the iteration's values, and with them θ and β, up to the method's new weights."""

    def anew(point: Weighed) -> Weighed:
        assert point.responses is not None
        value = state.penalty.value(point.responses)
        return point._replace(value=xp.where(xp.isfinite(point.value), value, point.value))

    assert state.checked_responses is not None
    state = state._replace(
        iterate=anew(state.iterate),
        restored=anew(state.restored),
        current=anew(state.current),
        best_checked=anew(state.best_checked),
        best=anew(state.best),
        checked_trial_value=state.penalty.value(state.checked_responses),
    )
    h, rise = state.h(state.iterate.level), state.restored.value - state.iterate.value
    beta = xp.where(h > 0, xp.maximum(state.beta, rise / h), state.beta)
    return state._replace(theta=penalty_update(state), beta=beta)


def best_of(state: State, points: Array, values: Array, responses: Array) -> Incumbent:
    """The lowest feasible point, or else the least infeasible."""
    excess = _excess(state, values, responses)
    row = xp.argmin(xp.where(excess == xp.min(excess), values, xp.inf))
    return Incumbent(points[row], values[row], responses[row])


def is_better(state: State, new: Incumbent) -> Array:
    """Than the best point so far, with limits or without."""
    if not state.has_limits:
        return new.value < state.best.value
    ours, theirs = (_excess(state, p.value, p.responses) for p in (new, state.best))
    return (ours < theirs) | ((ours == theirs) & (new.value < state.best.value))


def _excess(state: State, values: Array, responses: Any) -> Array:
    excess = xp.where(state.penalty.is_met(responses), 0, state.penalty.violation(responses))
    return xp.where(values < xp.inf, excess, xp.inf)


def agrees_on_lagrangian(state: State, responses: Array) -> Array:
    """Whether the restored level sees a fair share of the trial level's gain in the Lagrangian.

    A level that has only shifted a limit still shows the way along it. One step mends the shift.
    """
    assert state.checked_responses is not None and state.current.responses is not None
    assert state.best_checked.responses is not None
    claimed = state.penalty.lagrangian(state.checked_responses - state.current.responses)
    seen = state.penalty.lagrangian(state.best_checked.responses - responses)
    return (responses[0] < xp.inf) & (seen - claimed >= (CONFIRMED_SHARE - 1) * xp.abs(claimed))


def with_limits_reported(result: Result, state: State) -> Result:
    """The plain value and the limits at `result.x`, and a status that depends on them."""
    limits, penalty, best, current = (
        state.settings.outputs.limits,
        state.penalty,
        state.best,
        state.current,
    )
    assert limits is not None and current.responses is not None
    evaluated = best.value < xp.inf
    responses = xp.where(evaluated, best.responses, current.responses)
    responses = xp.where(xp.isnan(result.fun), xp.nan, responses)
    broken = evaluated & ~penalty.is_met(responses)
    # The verdict was on the method's point, and does not hold for a worse one that is feasible.
    astray = ~penalty.is_met(current.responses) & (best.value > current.value)
    astray |= _have_squares_vanished(state)
    status = xp.where(
        astray & xp.isin(result.status, Status.CONVERGED), Status.STALLED, result.status
    )
    status = xp.where(broken & xp.isin(status, *_OUTWEIGHED), Status.INFEASIBLE, status)
    cause = xp.where(broken & xp.isin(result.status, Status.MAX_COST), Cause.BUDGET, result._cause)
    settled = xp.isin(status, Status.CONVERGED, Status.STALLED, Status.INACCURATE) & ~astray
    multipliers = limits.net(penalty.multipliers[1:])
    reported: dict[str, Any] = {
        "_limit_values": limits.from_sides(responses[1:]),
        "_multipliers": xp.where(settled & (penalty.weight > 0), multipliers, xp.nan),
        "_broken": xp.where(broken, limits.index_of(xp.argmax(penalty.shares(responses))), -1),
        "_cause": cause,
    }
    return dataclasses.replace(result, fun=responses[0], status=status, **reported)


def _have_squares_vanished(state: State) -> Array:
    """A fit with limits measures its residuals in no unit, and is blind to tiny ones."""
    if not state.settings.outputs.fits:
        return xp.false
    jacobian = (
        state.method_state.local.squares.jacobian * state.space.size(state.current.x)[:, None]
    )
    largest, floats = xp.max(xp.abs(jacobian).ravel()), xp.finfo(jacobian.dtype)
    return (largest > 0) & (largest < floats.tiny**0.5 / floats.eps)
