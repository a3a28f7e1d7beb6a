"""The compiled driver: one `while_loop` that serves requests until the run ends."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from irjax._gate import Call, Gate, Kept, Shape
from irjax._iteration import Answer, advance
from irjax._problem import Problem, start
from irjax._result import Result, flat_result
from irjax._state import State
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import any_lane, least_lane, loop, select, vary, when

Carry = tuple[State, Kept | None]


def queue(state: State) -> Array:
    """Which queue a request waits in: cheap levels first, and single points before batches.

    Serving the first queue that is not empty makes the lanes of a `vmap` gather before each dear
    evaluation. Queue 0 holds the empty requests, which cost nothing.
    """
    wanted = state.request.wanted
    rank = 1 + 2 * state.request.level + jnp.all(wanted).astype(jnp.int32)
    return jnp.where(jnp.any(wanted), rank, 0)


def serve(gate: Gate, carry: Carry, waiting: Array) -> Carry:
    """Evaluate and answer the first queue among the `waiting` lanes."""
    state, kept = carry
    mine = queue(state)
    first = least_lane(jnp.where(waiting, mine, 2 * len(state.settings.levels)))
    served = waiting & (mine == first)
    answer, drawn = gate.answer(state, kept, jnp.maximum(first - 1, 0) // 2, served)
    return take_answer(carry, answer, drawn, served)


def take_answer(carry: Carry, answer: Answer, drawn: Kept | None, served: Array) -> Carry:
    """Advance the `served` lanes, and keep the samples `drawn` if they are the new point's."""
    state, kept = advance(carry[0], answer, served), carry[1]
    if drawn is not None:
        kept = select(served & xp.all(drawn.x == state.inner.x), drawn, kept)
    return state, kept


def run(gate: Gate, carry: Carry, go_on: Callable[[State], Any] = lambda _: True) -> Carry:
    """Serve requests while the solver is running and `go_on` holds."""

    def waiting(carry: Carry) -> Array:
        return carry[0].running & go_on(carry[0])

    carry = vary(carry, (carry, gate.call.arrays))
    return loop(lambda c: any_lane(waiting(c)), lambda c: serve(gate, c, waiting(c)), carry)


def begin(problem: Problem, call: Call, shape: Shape) -> tuple[Gate, Carry]:
    """The first carry, its budget less what `conclude` will spend."""
    state = start(problem)
    gate = Gate(call, state, shape)
    extra = _closing_cost(gate, shape)
    budget = xp.where(_can_conclude(problem, extra), state.max_cost - extra, state.max_cost)
    return gate, (state._replace(max_cost=budget), gate.empty(state))


def conclude(gate: Gate, state: State, problem: Problem, shape: Shape) -> Result:
    """The flat result, with the auxiliary output and the standard error at its point."""
    result, extra = flat_result(state), _closing_cost(gate, shape)
    if not extra:
        return result

    def report() -> tuple[Any, Any]:
        if gate.sampled:
            return None, gate.fun._standard_error(problem.layout.unflatten(result.x), *gate.args)
        return gate.output(result.x, state.settings.top)[1], None

    def blank(leaf: Any) -> Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return xp.namespace(state.stage).full(leaf.shape, jnp.nan if inexact else 0, leaf.dtype)

    due = _can_conclude(problem, extra) & xp.isfinite(result.fun)
    at_top = xp.arange(len(result.nfev)) == state.settings.top
    aux, error = when(due, lambda _: report(), jax.tree.map(blank, jax.eval_shape(report)))
    return dataclasses.replace(
        result,
        aux=aux,
        standard_error=error,
        cost=xp.where(due, result.cost + extra, result.cost),
        nfev=result.nfev + (at_top & due & shape.has_aux).astype(xp.int32),
    )


@partial(jax.jit, static_argnums=2)
def solve(problem: Problem, call: Call, shape: Shape) -> Result:
    """A whole run, as a flat result."""
    gate, carry = begin(problem, call, shape)
    return conclude(gate, run(gate, carry)[0], problem, shape)


def _closing_cost(gate: Gate, shape: Shape) -> float:
    if gate.sampled and shape.has_aux:
        raise ValueError("A `MonteCarlo` objective has no auxiliary output. Drop `has_aux`.")
    return gate.fun._standard_error_cost if gate.sampled else float(shape.has_aux)


def _can_conclude(problem: Problem, extra: float) -> Array:
    return problem.max_cost >= 1 + extra
