"""The compiled driver: one `while_loop` that serves requests until the run ends."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irjax._core.iteration import Answer, advance
from irjax._core.problem import Problem, start, with_capacity
from irjax._core.report import flat_result
from irjax._core.state import State
from irjax._drivers.evaluator import Evaluator, SampleCache
from irjax._drivers.traced import CallStyle
from irjax._inputs.call import Call
from irjax._result import Result
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import any_lane, least_lane, loop, select, vary, when

Carry = tuple[State, SampleCache | None]


def queue(state: State) -> Array:
    """Which queue a request waits in: cheap levels first, and single points before batches.

    Serving the first queue that is not empty makes the lanes of a `vmap` gather before each dear
    evaluation. Queue 0 holds the empty requests, which cost nothing.
    """
    wanted = state.request.wanted
    rank = 1 + 2 * state.request.level + jnp.all(wanted).astype(jnp.int32)
    return jnp.where(jnp.any(wanted), rank, 0)


def serve(evaluator: Evaluator, carry: Carry, waiting: Array) -> Carry:
    """Evaluate and answer the first queue among the `waiting` lanes."""
    state, cached = carry
    mine = queue(state)
    first = least_lane(jnp.where(waiting, mine, 2 * len(state.settings.levels)))
    served = waiting & (mine == first)
    answer, drawn = evaluator.answer(state, cached, jnp.maximum(first - 1, 0) // 2, served)
    return take_answer(carry, answer, drawn, served)


def take_answer(carry: Carry, answer: Answer, drawn: SampleCache | None, served: Array) -> Carry:
    """Advance the `served` lanes, and keep the samples `drawn` if they are the new point's."""
    state, cached = advance(carry[0], answer, served), carry[1]
    if drawn is not None:
        cached = select(served & xp.all(drawn.x == state.current.x), drawn, cached)
    return state, cached


def run(
    evaluator: Evaluator, carry: Carry, go_on: Callable[[State], Any] = lambda _: True
) -> Carry:
    """Serve requests while the solver is running and `go_on` holds."""

    def waiting(carry: Carry) -> Array:
        return carry[0].running & go_on(carry[0])

    carry = vary(carry, (carry, evaluator.call.arrays))
    return loop(lambda c: any_lane(waiting(c)), lambda c: serve(evaluator, c, waiting(c)), carry)


def begin(problem: Problem, call: Call, style: CallStyle) -> tuple[Evaluator, Carry]:
    """The first carry, its budget less what `conclude` will spend."""
    if style.fits and problem.settings.method._reads_rows:
        measuring = Evaluator(call, problem.settings, problem.layout, style)
        problem = with_capacity(problem, measuring.most_residuals())
    state = start(problem)
    evaluator = Evaluator.of(call, state, style)
    extra = _closing_cost(evaluator, problem, style)
    budget = xp.where(_can_conclude(problem, extra), state.max_cost - extra, state.max_cost)
    return evaluator, (state._replace(max_cost=budget), evaluator.empty(state))


def conclude(evaluator: Evaluator, state: State, problem: Problem, style: CallStyle) -> Result:
    """The flat result, with the auxiliary output and the standard error at its point."""
    result, extra = flat_result(state), _closing_cost(evaluator, problem, style)
    if not extra:
        return result

    def report() -> tuple[Any, Any]:
        x, top = problem.layout.unflatten(result.x), state.settings.top
        return (
            evaluator.output(result.x, top)[1] if style.keeps_aux else None,
            evaluator.fun._standard_error(x, *evaluator.args) if evaluator.sampled else None,
        )

    def blank(leaf: Any) -> Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        # NumPy has no dtype for a random key.
        arrays = xp.namespace(state.stage) if isinstance(leaf.dtype, np.dtype) else jnp
        return arrays.full(leaf.shape, jnp.nan if inexact else 0, leaf.dtype)

    due = _can_conclude(problem, extra) & xp.isfinite(result.fun)
    at_top = xp.arange(len(result.nfev)) == state.settings.top
    nfev = result.nfev + (at_top & due & style.keeps_aux).astype(xp.int32)
    aux, error = when(due, lambda _: report(), jax.tree.map(blank, jax.eval_shape(report)))
    return dataclasses.replace(
        result,
        aux=aux,
        standard_error=error,
        cost=xp.where(due, result.cost + extra, result.cost),
        nfev=nfev,
        njev=nfev if state.settings.outputs.jac == "returned" else result.njev,
    )


@partial(jax.jit, static_argnums=2)
def solve(problem: Problem, call: Call, style: CallStyle) -> Result:
    """A whole run, as a flat result."""
    evaluator, carry = begin(problem, call, style)
    return conclude(evaluator, run(evaluator, carry)[0], problem, style)


def _closing_cost(evaluator: Evaluator, problem: Problem, style: CallStyle) -> float:
    outputs = problem.settings.outputs
    if evaluator.sampled and style.has_aux:
        raise ValueError("A `MonteCarlo` objective has no auxiliary output. Drop `has_aux`.")
    if evaluator.sampled and outputs.jac == "returned":
        raise ValueError("A `MonteCarlo` objective returns no derivative. Pass `jac='autodiff'`.")
    sampling = evaluator.fun._standard_error_cost if evaluator.sampled else 0
    return sampling + outputs.least_price * style.keeps_aux


def _can_conclude(problem: Problem, extra: float) -> Array:
    return problem.max_cost >= problem.settings.outputs.least_price + extra
