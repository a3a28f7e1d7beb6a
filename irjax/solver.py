"""The solver beneath `minimize`, as pure functions of one state pytree, for loops of your own.

Either evaluate the points yourself, with `ask` and `tell`, or hand over the objective, with
`step` or its two halves `restore` and `optimize`. All work under `jit` and `vmap`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from irjax._core.iteration import Answer, advance
from irjax._core.problem import read_problem, start
from irjax._core.report import flat_result, structured
from irjax._core.stages import Stage
from irjax._core.state import LevelChoice, State
from irjax._drivers.compiled import run
from irjax._drivers.evaluator import Evaluator
from irjax._drivers.traced import CallStyle
from irjax._inputs.arguments import InitArguments, own_code, takes
from irjax._inputs.call import Call, bind
from irjax._inputs.order import warn_of_order
from irjax._inputs.trees import watching_statics
from irjax._result import Result
from irjax.methods import Request
from irjax_kernels.lanes import any_lane, loop, vary

__all__ = ["LevelChoice", "State", "ask", "init", "optimize", "restore", "result", "step", "tell"]


@takes(InitArguments)
def init(arguments: InitArguments) -> State:
    """The state of a new solve. The arguments are those of `minimize`."""
    warn_of_order(arguments.x0, arguments)
    with watching_statics((arguments.x0, own_code(arguments))):
        state = jax.jit(start)(read_problem(arguments.x0, arguments))
        return tell(state, jnp.zeros(len(state.request.wanted)), _no_gradients(state))


def ask(state: State) -> Request:
    """The points that the solver wants: a pytree like `x0` with a leading axis of fixed length.

    Evaluate the rows that `wanted` marks, at the level whose index is `level`.
    """
    request = state.request
    points = state.space.layout.unflatten(state.space.rows_to_flat(request.points))
    return Request(points, request.wanted & state.running, request.level)


def tell(state: State, values: Any, gradients: Any = None) -> State:
    """Take one value for each row of the request. Rows that were not wanted are ignored.

    NaN or infinity marks a failed evaluation. A method that uses autodiff also needs `gradients`,
    one flat row for each point.
    """
    width, n = state.request.points.shape
    values = jnp.asarray(values, state.tol.dtype)
    if values.shape != (width,):
        raise ValueError(
            f"`values` must have one entry for each of the {width} rows of the request, got shape "
            f"{values.shape}. Fill the rows that are not wanted with NaN."
        )
    if state.settings.method.needs_gradients:
        if gradients is None or jnp.shape(gradients) != (width, n):
            raise ValueError(f"This method needs `gradients`, of shape {(width, n)}.")
        scaled = state.space.pull_back(state.request.points, jnp.asarray(gradients, values.dtype))
        values = jnp.concatenate([values[:, None], scaled], axis=1)
    return _settle(state, Answer(values))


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
    """One iteration: `restore`, then `optimize`."""
    return _run_with(state, fun, args, True, True)


def result(state: State) -> Result:
    """The result so far. The run need not have ended."""
    return structured(jax.jit(flat_result)(state), state.space.layout)


@jax.jit
def _settle(state: State, answer: Answer) -> State:
    """Take `answer`, and go on until the solver wants a point or has ended."""

    def unsettled(carry: tuple[State, Array]) -> Array:
        state, first = carry
        return state.running & (first | ~jnp.any(state.request.wanted))

    def body(carry: tuple[State, Array]) -> tuple[State, Array]:
        return advance(carry[0], answer, unsettled(carry)), jnp.bool_(False)

    start = vary((state, jnp.bool_(True)), answer)
    return loop(lambda carry: any_lane(unsettled(carry)), body, start)[0]


def _run_with(state: State, fun: Any, args: Any, restoring: bool, optimizing: bool) -> State:
    with watching_statics((fun, args)):
        call = bind(fun, args, state.settings.levels, state.tol.dtype)
        return _run_phases(state, call, restoring, optimizing)


@jax.jit
def _run_phases(state: State, call: Call, restoring: Array, optimizing: Array) -> State:
    def go_on(now: State) -> Array:
        same_iteration = now.history.total == state.history.total
        return same_iteration & jnp.where(now.at(Stage.RESTORE), restoring, optimizing)

    evaluator = Evaluator.of(call, state, CallStyle())
    return run(evaluator, (state, evaluator.empty(state)), go_on)[0]


def _no_gradients(state: State) -> Array | None:
    return jnp.zeros_like(state.request.points) if state.settings.method.needs_gradients else None
