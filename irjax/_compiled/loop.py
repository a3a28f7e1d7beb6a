"""The compiled driver: one `while_loop`, of which a pass is a step of the method."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irjax._compiled.error_bars import assess_if_due, with_error_bars, with_standard_errors
from irjax._compiled.evaluator import Evaluator, SampleCache
from irjax._compiled.objective import TracedObjective
from irjax._core.iteration import Answer, take_step, take_survey
from irjax._core.problem import Problem, start, with_capacity
from irjax._core.queries import (
    Query,
    next_plan,
    next_query,
    point_query,
    request_query,
    survey_query,
)
from irjax._core.report import flat_result
from irjax._core.solve_state import State
from irjax._core.waves import wave as waves
from irjax._result import Result
from irjax._tracing.cache import cached_jit
from irjax.methods._stepper import Plan
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import any_lane, if_any, least_lane, loop, masked, select, vary, when
from irjax_kernels.packed import Packed, pack

Carry = tuple[State, SampleCache | None]
_Stacked = tuple[Packed[State], SampleCache | None]

_LAST = np.iinfo(np.int32).max


def run(
    evaluator: Evaluator, carry: Carry, go_on: Callable[[State], Any] = lambda _: True
) -> Carry:
    """Serve queries while the solver is running and `go_on` holds."""

    has_waves = carry[0].memo is not None

    def waiting(state: State) -> Array:
        return state.running & go_on(state)

    def one_pass(carry: _Stacked) -> _Stacked:
        packed, ahead = _serve_wave(evaluator, carry, waiting) if has_waves else carry
        state, close = packed.edit()
        state, cached = _serve_step(evaluator, (state, carry[1]), ahead, waiting(state))
        state = assess_if_due(evaluator, state, cached)
        if not state.settings.stepwise:
            return close(state), cached
        return _serve_survey(evaluator, (close(state), cached), waiting), cached

    state, cached = vary(carry, (carry, evaluator.objective))
    packed, cached = loop(
        lambda carry: any_lane(waiting(carry[0].open())),
        one_pass,
        (pack(state, vectors=False), cached),
    )
    return packed.open(), cached


def keep_samples(carry: Carry, drawn: SampleCache | None, served: Array) -> Carry:
    """Keep the samples just `drawn` if they are those of the method's point."""
    state, cached = carry
    if drawn is None:
        return carry
    assert cached is not None
    fewer = xp.all(drawn.x == cached.x) & (drawn.level < cached.level)
    return state, select(served & xp.all(drawn.x == state.current.x) & ~fewer, drawn, cached)


def _serve_wave(
    evaluator: Evaluator, carry: _Stacked, waiting: Callable[[State], Array]
) -> _Stacked:
    """Gives the samples of its first point in place of those that are kept."""
    plan = next_plan(state := carry[0].open())
    level, first = _first_queue(plan, waiting(state))

    def serve(carry: _Stacked, served: Array) -> _Stacked:
        state, close = carry[0].edit()
        wave, due = waves.next_wave(state, next_query(state), whole=True)
        rows, drawn = evaluator.answer_wave(state.space, wave.query, carry[1], level, served & due)
        state = masked(served & ~due, waves.go_without, state)
        return close(waves.take_wave(state, wave, rows, served & due)), drawn

    return if_any(first & waves.may_be_due(state) & (plan.count > 0), serve, carry)


def _answer(
    evaluator: Evaluator, carry: Carry, query: Query, level: Array, served: Array
) -> tuple[State, Answer, SampleCache | None, Array]:
    """Also says which lanes are still `served`, and need not wait for a wave."""
    state, cached = carry
    if state.memo is not None:
        served &= ~(waves.may_be_due(state) & xp.any(waves.lacks(state, query)))
    rest = waves.unanswered(state, query, whole=True)
    answer, drawn = evaluator.answer(state.space, rest, cached, level, served)
    return *waves.recall(state, query, rest, answer, served), drawn, served


def _serve_step(
    evaluator: Evaluator, carry: Carry, ahead: SampleCache | None, waiting: Array
) -> Carry:
    state, cached = carry
    plan = next_plan(state)
    level, first = _first_queue(plan, waiting)
    served = first & ~plan.surveying
    query = (point_query if state.settings.stepwise else request_query)(state, plan)
    state, answer, drawn, served = _answer(evaluator, carry, query, level, served)
    if answer.recalled is not None:
        drawn = select(answer.recalled > 0, ahead, drawn)
    return keep_samples((take_step(state, query, answer, served), cached), drawn, served)


def _serve_survey(
    evaluator: Evaluator, carry: _Stacked, waiting: Callable[[State], Array]
) -> Packed[State]:
    plan = next_plan(state := carry[0].open())
    level, first = _first_queue(plan, waiting(state))

    def survey(packed: Packed[State], served: Array) -> Packed[State]:
        state, close = packed.edit()
        query = survey_query(state, plan)
        state, answer, _, served = _answer(evaluator, (state, carry[1]), query, level, served)
        return close(take_survey(state, query, answer, served))

    return if_any(first & plan.surveying, survey, carry[0])


def _first_queue(plan: Plan, waiting: Array) -> tuple[Array, Array]:
    """The level to evaluate, which is the same in all lanes, and whether this lane is served.

    Cheap levels go first, and on each level rare plans go last. So the lanes of a `vmap` gather
    before whatever is dear.
    """
    mine = xp.where(waiting, 2 * plan.level + plan.rare.astype(xp.int32), _LAST)
    first = least_lane(mine)
    return first >> 1, waiting & (mine == first)


def begin(problem: Problem, objective: TracedObjective) -> tuple[Evaluator, Carry]:
    """The first carry, its budget less what `conclude` will spend."""
    traits = objective.traits
    state = start(
        with_capacity(problem, traits.most_residuals) if traits.most_residuals else problem
    )
    if state.accuracy is not None and objective.sampling is not None:
        unknown = xp.full_like(state.origin, xp.nan, shape=state.origin.shape * 2)
        state = state._replace(accuracy=state.accuracy._replace(covariance=unknown))
    evaluator, extra = Evaluator.of(objective, state), traits.closing_costs[-1]
    budget = xp.where(_can_conclude(problem, extra), state.max_cost - extra, state.max_cost)
    return evaluator, (state._replace(max_cost=budget), evaluator.empty(state))


def conclude(evaluator: Evaluator, carry: Carry, problem: Problem) -> Result:
    """The flat result, with the auxiliary output and the standard errors at its point."""
    (state, cached), traits = carry, evaluator.objective.traits
    result, extra = flat_result(state), traits.closing_costs[-1]
    if not extra:
        return result
    affordable = _can_conclude(problem, extra)
    if state.accuracy is not None:
        extra = xp.look_up(
            np.array(traits.closing_costs, state.tol.dtype) * state.prices, state.top
        )
        affordable = result.cost + extra <= problem.max_cost

    def report() -> tuple[Any, Any]:
        return evaluator.report(result.x, state.top)

    def blank(leaf: Any) -> Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        # NumPy has no dtype for a random key.
        arrays = xp.namespace(state.stage) if isinstance(leaf.dtype, np.dtype) else jnp
        filled = arrays.full(leaf.shape, jnp.nan if inexact else 0, leaf.dtype)
        sharded = arrays is jnp and leaf.sharding is not None and any(leaf.sharding.spec)
        return jax.sharding.reshard(filled, leaf.sharding) if sharded else filled

    due = affordable & (result.fun > -xp.inf)
    at_top = xp.arange(len(result.nfev)) == state.top
    nfev = result.nfev + (at_top & due & traits.keeps_aux).astype(xp.int32)
    aux, error = when(due, lambda _: report(), jax.tree.map(blank, jax.eval_shape(report)))
    result = dataclasses.replace(
        with_standard_errors(result, error),
        aux=aux,
        cost=xp.where(due, result.cost + extra, result.cost),
        nfev=nfev,
        njev=nfev if state.settings.outputs.jac == "returned" else result.njev,
    )
    return with_error_bars(result, evaluator, state, cached, problem.max_cost - result.cost)


@cached_jit
def solve(problem: Problem, objective: TracedObjective) -> Result:
    """A whole run, as a flat result."""
    evaluator, carry = begin(problem, objective)
    return conclude(evaluator, run(evaluator, carry), problem)


def _can_conclude(problem: Problem, extra: float) -> Array:
    return problem.max_cost >= problem.settings.outputs.least_price + extra
