"""The solver beneath `minimize`, as pure functions of one state pytree, for loops of your own.

Either evaluate the points yourself, with `ask` and `tell`, or hand over the objective, with
`step` or its two halves `restore` and `optimize`. All work under `jit` and `vmap`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from irjax._compiled.evaluator import Evaluator
from irjax._compiled.loop import run
from irjax._compiled.objective import TracedObjective, trace_objective
from irjax._compiled.told import check_residuals, read_told
from irjax._core.iteration import Answer, advance
from irjax._core.own_code import with_revision
from irjax._core.problem import read_problem, start
from irjax._core.queries import next_plan, next_query
from irjax._core.report import flat_result, structured
from irjax._core.settings import LevelChoice
from irjax._core.solve_state import State
from irjax._core.stages import Stage
from irjax._inputs.arguments import InitArguments, takes
from irjax._inputs.call import bind
from irjax._inputs.order import warn_of_order
from irjax._inputs.outputs import CallStyle
from irjax._result import Result
from irjax._tracing.cache import cached_jit
from irjax.methods import Request
from irjax_kernels.lanes import any_lane, loop, possibly, vary

__all__ = ["LevelChoice", "State", "ask", "init", "optimize", "restore", "result", "step", "tell"]

_start, _flat_result = cached_jit(start), cached_jit(flat_result)


@takes(InitArguments)
def init(arguments: InitArguments) -> State:
    """The state of a new solve. The arguments are those of `minimize`, but for two.

    With `jac=True`, `tell` also takes derivatives, whenever a request says `derivative`. Each such
    evaluation is charged as `minimize` or `least_squares` does by default.

    With `residuals=m` the solve is a least-squares fit, and `tell` takes `m` residuals for each
    point. A cheap level may have fewer.
    """
    warn_of_order(arguments.x0, arguments)
    state = _start(with_revision(read_problem(arguments.x0, arguments)))
    n, settings = len(state.origin), state.settings
    shape = (settings.method.width(n), *settings.answer_shape(n))
    return _settle(state, jnp.zeros(shape, state.tol.dtype))  # The first query is empty.


def ask(state: State) -> Request:
    """The points that the solver wants: a pytree like `x0` with a leading axis of fixed length.

    Evaluate the rows that `wanted` marks, at the level whose index is `level`. With `jac=True`,
    `derivative` says whether their derivatives are wanted too.
    """
    request = _flat_request(state)
    return replace(request, points=state.space.layout.unflatten(request.points))


def tell(state: State, values: Any, gradients: Any = None) -> State:
    """Take the outputs for each row of the request. Rows that were not wanted are ignored.

    Args:
        state: The state that made the request.
        values: One value a row, or in a fit one vector of residuals. NaN or infinity marks a
            failed evaluation.
        gradients: One gradient a row, flat or like `x0`, or in a fit one Jacobian of shape
            `(residuals, variables)`. They are needed if the request says `derivative`, and
            always under `jit` or for a method that uses autodiff.
    """
    settings, layout = state.settings, state.space.layout
    if gradients is None and _needs_gradients(state):
        raise ValueError(
            "This request needs `gradients`, one for each of its rows. They may be left out only "
            "if `request.derivative` is false and not traced."
        )
    width = settings.method.width(layout.size)
    return _tell(state, *read_told(values, gradients, settings.outputs, layout, width))


def restore(state: State, fun: Callable[..., Any], args: Any = ()) -> State:
    """The restoration phase: evaluate the iterate one level up and update the penalty parameter.

    A restoration that needs no evaluation is made as the previous iteration ends. This function
    then has nothing left to do.
    """
    return _run_with(state, fun, args, True, False)


def optimize(state: State, fun: Callable[..., Any], args: Any = ()) -> State:
    """The optimization phase: find a step that meets the descent and merit conditions.

    It does nothing to a state that still waits for its restoration.
    """
    return _run_with(state, fun, args, False, True)


def step(state: State, fun: Callable[..., Any], args: Any = ()) -> State:
    """One iteration: `restore`, then `optimize`.

    `fun` returns the value, or in a fit the residuals. With `jac=True`, JAX differentiates it.
    """
    return _run_with(state, fun, args, True, True)


def result(state: State) -> Result:
    """The result so far. The run need not have ended."""
    return structured(_flat_result(state), state.space.layout)


@cached_jit
def _flat_request(state: State) -> Request:
    plan, points, wanted = next_query(state)
    derivative = plan.derivative & (state.settings.outputs.jac is not None)
    return Request(state.space.rows_to_flat(points), wanted, plan.level, derivative)


def _needs_gradients(state: State) -> bool:
    settings = state.settings
    on_request = settings.outputs.jac is not None and settings.method._reads_rows
    return settings.method.needs_gradients or (
        on_request and possibly(_flat_request(state).derivative)
    )


@cached_jit
def _tell(state: State, values: Array, gradients: Array | None) -> State:
    settings, query, n = state.settings, next_query(state), len(state.origin)
    outputs, residuals = settings.outputs, None
    if outputs.fits:
        residuals, values = values, jax.vmap(outputs.total)(values)
    if settings.method._reads_rows:
        rows = jax.vmap(partial(outputs.row, n=n))
        plain = rows(values, residuals, None)
        values = jnp.where(query.plan.derivative, rows(values, residuals, gradients), plain)
        values = jnp.pad(values, [(0, 0), (0, outputs.columns(n) - values.shape[1])])
    elif settings.method.needs_gradients:
        assert gradients is not None
        if residuals is not None:
            gradients = 2 * jnp.sum(residuals[:, :, None] * gradients, axis=1)
        scaled = state.space.pull_back(query.points, gradients)
        values = jnp.concatenate([values[:, None], scaled], axis=1)
    return _settle(state, values)


@cached_jit
def _settle(state: State, values: Array) -> State:
    """Take `values`, and go on until the solver wants a point or has ended."""

    def unsettled(carry: tuple[State, Array]) -> Array:
        state, first = carry
        return state.running & (first | (next_plan(state).count == 0))

    def body(carry: tuple[State, Array]) -> tuple[State, Array]:
        query = next_query(carry[0])
        return advance(carry[0], query, Answer(values), unsettled(carry)), jnp.bool_(False)

    start = vary((state, jnp.bool_(True)), values)
    return loop(lambda carry: any_lane(unsettled(carry)), body, start)[0]


def _run_with(state: State, fun: Any, args: Any, restoring: bool, optimizing: bool) -> State:
    settings = state.settings
    call = bind(fun, args, settings.levels, state.tol.dtype)
    style = CallStyle(fits=settings.outputs.fits)
    try:
        objective = trace_objective(call, settings, state.space.layout, style, like=state)
    except TypeError as error:
        if settings.outputs.jac:
            error.add_note(
                "irjax: here `fun` returns only the value or the residuals, and JAX "
                "differentiates it. For derivatives of your own, use `ask` and `tell`."
            )
        raise
    check_residuals(objective.traits.most_residuals, settings.outputs)
    return _run_phases(state, objective, restoring, optimizing)


@cached_jit
def _run_phases(
    state: State, objective: TracedObjective, restoring: Array, optimizing: Array
) -> State:
    def go_on(now: State) -> Array:
        same_iteration = now.history.total == state.history.total
        in_phase = same_iteration & jnp.where(now.at(Stage.RESTORE), restoring, optimizing)
        return in_phase | now.at(Stage.OVER_BUDGET)

    evaluator = Evaluator.of(objective, state)
    return run(evaluator, (state, evaluator.empty(state)), go_on)[0]
