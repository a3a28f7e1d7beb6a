"""`least_squares`: one solve of an objective that returns residuals."""

from irjax._inputs.arguments import LeastSquaresArguments, takes
from irjax._result import Result
from irjax._solve import solve_one


@takes(LeastSquaresArguments)
def least_squares(arguments: LeastSquaresArguments) -> Result:
    """Minimise the sum of squares of the residuals that `fun` returns.

    Residuals come from the current level, and their Jacobian from the cheapest level that still
    predicts well. That costs several times less than giving the sum to `minimize`.

    Args:
        fun: `fun(x, level, *args)`, or `fun(x, *args)` without `levels`, gives any pytree of
            arrays. Their number may change with the level. NaN or infinity in any of them marks a
            failed evaluation. With limits, it returns `Constrained(residuals, ineq, eq)`.
        x0: The start: any pytree of numbers or arrays.
        loss: `"linear"`, or one of SciPy's robust losses: `"soft_l1"`, `"huber"`, `"cauchy"` or
            `"arctan"`.
        loss_scale: The size from which a residual is an outlier; SciPy's `f_scale`.
        jac: `"autodiff"`; a function with the arguments of `fun` that returns the Jacobian, with a
            row for each residual; or True if `fun` returns `(residuals, jacobian)`. By default it
            comes from differences.
        gradient_cost: The price of the residuals with their Jacobian, in evaluations at that
            level. By default n + 1, as for differences.

    The other arguments are those of `minimize`.

    Returns:
        A `Result` whose `fun` is the sum of squares through `loss`, with `residuals`,
        `covariance` and `x_stderr`.

    Examples:
        >>> import irjax, jax.numpy as jnp
        >>> times, counts = jnp.arange(4.0), jnp.array([1.0, 2.1, 3.9, 8.0])
        >>> def residuals(rate, steps):
        ...     return (1 + rate * times / steps) ** steps - counts
        >>> result = irjax.least_squares(residuals, 0.5, levels=(16, 64, 256, 1024))
        >>> round(float(result.x), 2), round(float(result.x_stderr), 3)
        (0.69, 0.003)
    """
    if arguments.loss is None:
        raise ValueError("`loss` must be a name such as 'linear'. For a scalar, use `minimize`.")
    return solve_one(arguments)
