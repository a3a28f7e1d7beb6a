"""What the iteration does otherwise for a method whose values are estimates.

The conditions are those of `algorithm`, each with an allowance for the noise of the single values
that it compares. The answer is the method's own point, and never the luckiest.
"""

import dataclasses

from jax import Array

from irjax._core.solve_state import State
from irjax._result import Result
from irjax._status import Status
from irjax.methods._regression import closing
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked
from irjax_kernels.linalg import diagonal, outer

# Three standard deviations of the difference between two values.
_DEVIATIONS = 3 * 2**0.5


def allowance(state: State) -> Array:
    """By the noise of the iterate's level or a dearer one, whichever is largest."""
    noises = state.method_state.spreads.noises
    return _DEVIATIONS * xp.max(xp.where(xp.arange(len(noises)) >= state.iterate.level, noises, 0))


def lenient(state: State, value: Array) -> Array:
    """A new `value` as the conditions take it."""
    return value - allowance(state) if state.settings.noisy else value


def end_if_measured(state: State, active: Array) -> State:
    own = state.method_state
    ended = active & own.closing & (own.tally.due == 0)
    failed = (own.tally.count == 0) & xp.isin(own.ending, Status.CONVERGED)
    return masked(ended, lambda s: s.finish(xp.where(failed, Status.STALLED, own.ending)), state)


def with_estimates(result: Result, state: State) -> Result:
    """Until the answer has been evaluated, `fun` is the model's value and has no error."""
    own, x = state.method_state, state.current.x
    fun = xp.where(state.best.value < xp.inf, state.best.value, state.current.value)
    fun = xp.where(own.tally.count > 0, own.tally.mean, xp.where(fun < xp.inf, fun, xp.nan))
    stretch = state.space.stretch(x[None])[0]
    covariance = own.covariance * outer(stretch, stretch)
    result = dataclasses.replace(
        result,
        fun=xp.where(state.best.value == -xp.inf, state.best.value, fun),
        standard_error=closing.standard_error(own),
        covariance=covariance,
        x_stderr=xp.sqrt(diagonal(covariance)),
    )
    if state.settings.outputs.fits:  # As in the history of any fit.
        history = dataclasses.replace(result.history, unit=xp.ones_like(fun))
        result = dataclasses.replace(result, history=history)
    if state.x_error is None:
        return result
    return dataclasses.replace(result, _top=xp.int32(state.top), _shortfall=own.shortfall)
