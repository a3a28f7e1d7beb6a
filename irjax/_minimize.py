"""`minimize`: read the arguments, choose a driver, and return its result."""

from irjax._core.problem import read_problem
from irjax._core.report import structured
from irjax._drivers.control import RunControl, read_control
from irjax._drivers.evaluator import HOST_ONLY
from irjax._drivers.implicit import differentiable_solve
from irjax._drivers.lanes import LaneInputs, has_tracers, marks_by_name, watching_user_code
from irjax._drivers.runner import Runner
from irjax._inputs.arguments import MinimizeArguments, takes
from irjax._inputs.call import bind
from irjax._inputs.order import warn_of_order
from irjax._inputs.trees import inside_transformation
from irjax._result import Result


@takes(MinimizeArguments)
def minimize(arguments: MinimizeArguments) -> Result:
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
    if marks_by_name(arguments):
        raise TypeError("`Each` makes a batch. Pass it to `irjax.study`, not to `minimize`.")
    with watching_user_code(arguments):
        return _solve(arguments, read_control(arguments))


def _solve(arguments: MinimizeArguments, control: RunControl) -> Result:
    watchers = arguments.callback, arguments.checkpoint, arguments.max_time
    watched = arguments.progress or any(watcher is not None for watcher in watchers)
    if arguments.jit and not watched and inside_transformation():
        warn_of_order(arguments.x0, arguments)
        problem = read_problem(arguments.x0, arguments, arguments.fun)
        call = bind(arguments.fun, arguments.args, problem.settings.levels, problem.layout.dtype)
        return structured(differentiable_solve(problem, call, control.style), problem.layout)
    if has_tracers(arguments):
        raise TypeError(
            HOST_ONLY
            if arguments.jit
            else "`jit=False` cannot run inside `jax.jit`, `jax.vmap` or `jax.grad`. "
            "Call it from plain Python, or write `fun` in JAX and drop `jit=False`."
        )
    runner = Runner(LaneInputs(arguments), control)
    return runner.present(runner.run())
