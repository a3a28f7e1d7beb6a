"""`minimize`: one solve of an objective that returns a number."""

from irjax._inputs.arguments import SolveArguments, takes
from irjax._result import Result
from irjax._solve import solve_one


@takes(SolveArguments)
def minimize(arguments: SolveArguments) -> Result:
    """Minimise `fun`, with or without derivatives, raising its precision only when that pays.

    A plain call runs the solver on the host and compiles only `fun`. Inside `jax.jit`, `jax.vmap`,
    `lax.scan` and `jax.shard_map` the solver is compiled with it. New values of `x0`, `args`,
    `bounds`, `max_cost`, `tol` and `key` compile nothing.

    Args:
        fun: `fun(x, level, *args) -> scalar`, or `fun(x, *args)` without `levels`. NaN or infinity
            marks a failed evaluation. If the simulation also gives limits, it returns a
            `Constrained`, which needs the default `method` and no `jac`.
        x0: The start: any pytree. A list of numbers is a vector, integers become floats, and leaves
            that are not numbers pass through.
        levels: The precisions, cheapest first: increasing numbers that are their own cost, or
            `Levels`. `MonteCarlo` and `Training` objectives bring their own.
        args: A tuple of further arguments of `fun`. Its arrays and numbers are traced.
        jac: True if `fun` returns `(value, gradient)`, a function with the arguments of `fun` that
            returns the gradient, or `"autodiff"`. By default no derivative is used. One that
            disagrees with a difference of `fun` is dropped, with a warning.
        gradient_cost: The price of a value with its gradient, in evaluations at that level.
        bounds: `Bounds`, SciPy's `Bounds`, or a list of `(min, max)` pairs.
        constraints: Cheap formulas of `x`: `Constraints`, or SciPy's `LinearConstraint`.
        method: `"model"`, `"simplex-gradient"`, `"dense-directions"`, `"quasisecant"`,
            `"gradient-sampling"` or `"regression"`, in any letter case; or an instance from
            `irjax.methods`. In a plain call the default gives way to the regression if equal
            points give different values.
        max_cost: The budget in full-precision evaluations, never exceeded. By default 500(n + 1),
            or with `workers` 500 full requests if that is more.
        max_time: Seconds after which a plain call starts no more evaluations, and returns its
            result so far with the status `STOPPED`.
        tol: The run has converged once steps at full precision fall below it, relative to the
            size of each variable. By default 1e-5 in float64 and 1e-4 in float32. The size is the
            variable's magnitude, but no less than its scale or 1, whichever is smaller, and no more
            than the width of its bounds. Where `fun` responds over a very different distance, as
            to a start at 1e-30 or a time stamp, that distance replaces it.
        x_error: The standard error wanted for `x`: a scalar, or a pytree like `x0` with None where
            it does not matter. The first level that gives it counts as full precision, and the
            run polishes no further. If none does, the status is `INACCURATE`. Without a
            `MonteCarlo`, the error is the move of the minimum from the level before. A regression
            goes on at full precision until the noise leaves no more than that.
        key: A JAX key or a seed, for the methods that draw points at random. By default 0.
        jit: If false, `fun` is ordinary Python: it gets NumPy arrays, one point a call, and the
            solver works in float64 unless `x0` is float32.
        has_aux: `fun` returns `(value, aux)`, and `Result.aux` is `aux` at the solution. With
            `jit=True` that takes one more evaluation, which is counted.
        scale: The typical size of each variable, a scalar or a pytree like `x0`, which is rounded
            to a power of two. By default `abs(x0)`; at least 1 at zero or in a box around zero; at
            most the box's width.
        alpha: The coefficient of the descent condition, in the units of `fun`.
        trial_level: A function from a `solver.LevelChoice` to the index of the level to try.
        history: How many iterations `Result.history` keeps.
        workers: How many evaluations take no longer than one: the size of `executor`, or for a JAX
            objective the width of a `vmap` on your accelerator. Requests are then filled with the
            points that are likely to be wanted next, which costs more and waits less.
        batch_size: The most points in one `vmap`, where memory is short. By default all.
        executor: With `jit=False`, evaluates the points of a request side by side.
        on_error: With `jit=False`, `"raise"` passes on an exception from `fun`, and `"fail"`
            counts it as a failed evaluation.
        progress: Show a bar with the cost, the level and the best value.
        callback: Called with the `Result` so far after each request. Returning True stops the run.
        checkpoint: A file that records each evaluation. The same call then resumes from it, also
            with a larger `max_cost`. This and the two above work outside `jax.jit` only.

    Returns:
        A `Result`.

    Examples:
        >>> import irjax, jax.numpy as jnp
        >>> def misfit(rate, steps):
        ...     return ((1 + rate / steps) ** steps - jnp.e) ** 2
        >>> result = irjax.minimize(misfit, 0.5, levels=(16, 64, 256, 1024))
        >>> round(float(result.x), 2)
        1.0
    """
    return solve_one(arguments)
