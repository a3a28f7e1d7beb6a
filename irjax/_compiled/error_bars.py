"""Measuring the sampling error of a solve's point: when it ends, and for `x_error` on the way."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from irjax._compiled.evaluator import Evaluator, SampleCache
from irjax._core.accuracy import top
from irjax._core.problem import MOST_SAMPLED_VARIABLES
from irjax._core.solve_state import State
from irjax._errors import sampling
from irjax._errors.limits import under_limits
from irjax._result import Result
from irjax._status import Status
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import when
from irjax_kernels.linalg import diagonal, outer

# About what a run costs in all, in gradients on the level at which it ends.
_GRADIENTS = 2


def assess_if_due(evaluator: Evaluator, state: State, cached: SampleCache | None) -> State:
    """Let `x_error` choose the top, if a level has just ended."""
    if state.accuracy is None:
        return state
    traits, due = evaluator.objective.traits, state.accuracy.due
    sizes = None if traits.sizes is None else np.array(traits.sizes)
    if sizes is not None and not evaluator.objective.has_error_bars:
        raise ValueError(
            f"With limits, `x_error` needs a Hessian, and takes at most {MOST_SAMPLED_VARIABLES} "
            "variables. Choose the last of `sizes` yourself."
        )

    def assess(state: State) -> State:
        state = state if sizes is None else _measured(evaluator, state, cached, due)
        return top.assess(state, sizes, np.array(traits.refines))

    return when(due, assess, state)


def with_standard_errors(result: Result, errors: Array | None) -> Result:
    """With that of the value, or with a vector of it and those of the limits."""
    if errors is None:
        return result
    if not errors.ndim:
        return dataclasses.replace(result, standard_error=errors)
    return dataclasses.replace(result, standard_error=errors[0], _limit_errors=errors[1:])


def with_error_bars(
    result: Result, evaluator: Evaluator, state: State, cached: SampleCache | None, most: Array
) -> Result:
    """`result` with the sampling error of its point, for a cost of at `most` that."""
    traits, n = evaluator.objective.traits, len(state.origin)
    if not evaluator.objective.has_error_bars:
        return result
    good = Status.CONVERGED, Status.STALLED, Status.SAMPLING_ERROR, Status.INACCURATE
    due = xp.isin(result.status, *good)
    unknown = xp.full_like(state.origin, xp.nan, shape=(n, n)), 0 * state.tol, 0 * state.tol
    size = xp.look_up(np.array(traits.sizes, state.tol.dtype), state.top)
    if state.accuracy is not None and not traits.measures_residuals:
        assert state.accuracy.covariance is not None
        matrix, left, cost = xp.where(due, state.accuracy.covariance / size, xp.nan), *unknown[1:]
    else:
        due &= most > 0
        given = evaluator, state, cached, state.top, result.cost, most, due
        matrix, left, cost = when(due, lambda _: _covariance(*given), unknown)
    stretch = state.space.stretch(state.current.x[None])[0]
    matrix = matrix * outer(stretch, stretch)
    if traits.measures_residuals:
        matrix += _from_the_data(result, state, left)
    elif state.settings.outputs.fits and state.settings.outputs.limits is not None:
        matrix += _from_the_data_under_limits(result, state)
    errors = xp.sqrt(diagonal(matrix))
    return dataclasses.replace(result, covariance=matrix, x_stderr=errors, cost=result.cost + cost)


def _from_the_data(result: Result, state: State, left: Array) -> Array:
    """A fit's own covariance, less the part of its residuals that sampling has `left`."""
    assert result.covariance is not None
    share = xp.ones_like(left)
    if state.settings.outputs.loss == "linear":
        share = xp.fmax(1 - xp.fmax(left, 0) / state.best.value, 0)
    data = xp.where(xp.isinf(result.covariance), xp.inf, share * result.covariance)
    # With no more residuals than variables, nothing shows the error of the data.
    free = xp.count(~xp.isnan(diagonal(result.covariance))).astype(left.dtype)
    return xp.where(state.method_state.local.length <= free, 0, data)


def _from_the_data_under_limits(result: Result, state: State) -> Array:
    """A fit's own covariance, if the limits leave more residuals than free variables."""
    assert result.covariance is not None
    x, space = state.current.x, state.space
    free = xp.count((x > space.lower) & (x < space.upper)) - xp.count(result._multipliers != 0)
    shown = state.method_state.local.squares.length > free.astype(x.dtype)
    return xp.where(shown & (free > 0), result.covariance, 0)


def _measured(evaluator: Evaluator, state: State, cached: SampleCache | None, due: Array) -> State:
    """With the covariance for one sample, and its cost taken from the budget."""
    accuracy, sizes = state.accuracy, evaluator.objective.traits.sizes
    assert accuracy is not None
    level, n = accuracy.level, len(state.origin)
    # If the level before has made this one the top, that figure stands.
    foreseen = (accuracy.measured_level >= level - 1) & (accuracy.needed == level)
    foreseen &= level < state.settings.top
    following = xp.look_up(state.prices, xp.minimum(level + 1, accuracy.top))
    run_cost = xp.maximum(state.cost, _GRADIENTS * (n + 1) * following)
    due &= ~foreseen

    def measure(state: State) -> State:
        most = state.max_cost - state.cost - following * state.running.astype(following.dtype)
        matrix, _, cost = _covariance(evaluator, state, cached, level, run_cost, most, due)
        size = xp.look_up(np.array(sizes, matrix.dtype), level)
        measured = accuracy._replace(
            covariance=matrix * size, measured_level=level, cost=accuracy.cost + cost
        )
        return state._replace(accuracy=measured, max_cost=state.max_cost - cost)

    return when(due, measure, state)


def _covariance(
    evaluator: Evaluator,
    state: State,
    cached: SampleCache | None,
    level: Array,
    run_cost: Array,
    most: Array,
    due: Array,
) -> tuple[Array, Array, Array]:
    """In solver coordinates; the sum of squares that sampling leaves in a fit; and the cost."""
    assert cached is not None
    traits, x = evaluator.objective.traits, state.current.x
    size = xp.look_up(np.array(traits.sizes, np.int32), level)
    price = xp.look_up(state.prices, level) / size.astype(x.dtype)
    known = xp.all(cached.x == x) & (cached.level == level)

    def measure(points: Array, count: Array) -> Any:
        flats = state.space.rows_to_flat(points)
        return evaluator.departures(flats, count, level, cached.tally, known, due)

    samples = sampling.Samples(size, price, measure)
    if not traits.measures_residuals:
        of_values = sampling.of_values if state.settings.outputs.limits is None else under_limits
        matrix, cost = of_values(state, samples, run_cost, most, due)
        return matrix, 0 * cost, cost
    count = sampling.count_for_a_fit(samples, run_cost, most)
    matrix, left = sampling.of_residuals(state, measure(x[None], count)[0])
    return matrix, left, count.astype(x.dtype) * price
