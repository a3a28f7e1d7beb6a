"""`minimize`: read the arguments, choose a driver, and return its result."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from irjax._campaign import Campaign, Driving
from irjax._deadline import Deadline
from irjax._gate import HOST_ONLY, Shape, bind
from irjax._implicit import differentiable_solve
from irjax._plan import Plan, find_marks, read_count, read_inputs
from irjax._result import Result, structured
from irjax._state import LevelChoice
from irjax._trees import inside_transformation, is_traced
from irjax.methods import Method


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    levels: Any = None,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = None,
    method: str | Method = "model",
    max_cost: Any = None,
    max_time: float | None = None,
    tol: Any = None,
    key: Any = None,
    jit: bool = True,
    has_aux: bool = False,
    scale: Any = None,
    alpha: Any = None,
    trial_level: Callable[[LevelChoice], Any] | None = None,
    history: int = 100,
    batch_size: int | None = None,
    executor: Executor | None = None,
    on_error: str = "raise",
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Minimise `fun` without derivatives, raising its precision only when that pays.

    A plain call runs the solver on the host and compiles only `fun`. Inside `jax.jit`, `jax.vmap`,
    `lax.scan` and `jax.shard_map` the solver is compiled with it. New values of `x0`, `args`,
    `bounds`, `max_cost`, `tol` and `key` compile nothing.

    Args:
        fun: `fun(x, level, *args) -> scalar`, or `fun(x, *args)` without `levels`. NaN or infinity
            marks a failed evaluation.
        x0: The start: any pytree of numbers or arrays. A list of numbers is a vector.
        levels: The precisions, cheapest first: increasing numbers that are their own cost, or
            `Levels`. `MonteCarlo` and `Training` objectives bring their own.
        args: A tuple of further arguments of `fun`. Its arrays and numbers are traced.
        bounds: `Bounds`, SciPy's `Bounds`, or a list of `(min, max)` pairs.
        constraints: `Constraints`, or SciPy's `LinearConstraint`.
        method: `"model"`, `"simplex-gradient"`, `"dense-directions"`, `"quasisecant"`,
            `"gradient-sampling"`, or an instance from `irjax.methods`.
        max_cost: The budget in full-precision evaluations, never exceeded. By default 500(n + 1).
        max_time: Seconds after which a plain call starts no more evaluations, and returns its
            result so far with the status `STOPPED`.
        tol: The run has converged once steps at full precision fall below it, relative to the
            size of each variable. By default 1e-5 in float64 and 1e-4 in float32.
        key: A JAX key or a seed, for the methods that draw points at random.
        jit: If false, `fun` is ordinary Python: it gets NumPy arrays, one point a call, and the
            solver works in float64 unless `x0` is float32.
        has_aux: `fun` returns `(value, aux)`, and `Result.aux` is `aux` at the solution. With
            `jit=True` that takes one more evaluation, which is counted.
        scale: The typical size of each variable, a scalar or a pytree like `x0`. By default it is
            read from `x0` and the bounds.
        alpha: The coefficient of the descent condition, in the units of `fun`.
        trial_level: A function from a `solver.LevelChoice` to the index of the level to try.
        history: How many iterations `Result.history` keeps.
        batch_size: The most points to evaluate in one `vmap`, where memory is short.
        executor: With `jit=False`, evaluates the points of a request side by side.
        on_error: With `jit=False`, `"raise"` passes on an exception from `fun`, and `"fail"`
            counts it as a failed evaluation.
        progress: Show a bar with the cost, the level and the best value.
        callback: Called with the `Result` so far after each request. Returning True stops the run.
        checkpoint: A file that records each evaluation. The same call then resumes from it, also
            with a larger `max_cost`. This and the two above work outside `jax.jit` only.

    Returns:
        A `Result`.

    Example:
        >>> import irjax, jax.numpy as jnp
        >>> def misfit(rate, steps):
        ...     return ((1 + rate / steps) ** steps - jnp.e) ** 2
        >>> result = irjax.minimize(misfit, 0.5, levels=(16, 64, 256, 1024))
        >>> round(float(result.x), 2)
        1.0
    """
    inputs = dict(locals())
    jit, driving = read_driving(inputs)
    if find_marks(list(inputs.values())):
        raise TypeError("`Each` makes a batch. Pass it to `irjax.study`, not to `minimize`.")
    watched = progress or any(option is not None for option in (callback, checkpoint, max_time))
    if jit and not watched and inside_transformation():
        problem = read_inputs(inputs, on_host=False)
        call = bind(fun, args, problem.settings.levels)
        return structured(differentiable_solve(problem, call, driving.shape), problem.layout)
    if is_traced(inputs):
        raise TypeError(
            HOST_ONLY
            if jit
            else "`jit=False` cannot run inside `jax.jit`, `jax.vmap` or `jax.grad`. "
            "Call it from plain Python, or write `fun` in JAX and drop `jit=False`."
        )
    plan = Plan(inputs, not jit)
    campaign = Campaign(plan, driving)
    return campaign.present(campaign.run())


def read_driving(inputs: dict[str, Any]) -> tuple[bool, Driving]:
    """Take out of `inputs` the arguments that say how to run, and check them. `jit` comes first."""
    jit, has_aux, batch_size = map(inputs.pop, ("jit", "has_aux", "batch_size"))
    executor, on_error = map(inputs.pop, ("executor", "on_error"))
    progress, callback, checkpoint = map(inputs.pop, ("progress", "callback", "checkpoint"))
    if on_error not in ("raise", "fail"):
        raise ValueError(f"`on_error` must be 'raise' or 'fail', got {on_error!r}.")
    if jit and (executor is not None or on_error != "raise"):
        raise ValueError("`executor` and `on_error` apply to plain Python. Pass `jit=False` too.")
    if hasattr(executor, "get_executor"):  # A Dask client, whose own futures are of another kind.
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"`executor` must be a `concurrent.futures` executor, got {executor!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of a `Result`, got {callback!r}.")
    shape = Shape(has_aux, read_count(batch_size, "batch_size"))
    deadline = Deadline(inputs.pop("max_time"))
    return jit, Driving(shape, executor, on_error, progress, callback, checkpoint, deadline)
