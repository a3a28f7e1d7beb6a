"""Derivatives of a solution, by the implicit function theorem.

The solver's loop is never differentiated. At a strict minimum the gradient in the free variables is
zero whatever the parameters, and differentiating that identity gives the derivative of the point.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from irjax._core.problem import Problem
from irjax._drivers.compiled import solve
from irjax._drivers.traced import CallStyle, Signature, read
from irjax._inputs.call import Call
from irjax._result import Result
from irjax_kernels.lanes import is_traced
from irjax_kernels.linalg import matvec, restrict, solve_positive


def differentiable_solve(problem: Problem, call: Call, style: CallStyle) -> Result:
    """A whole run, as a flat result whose `x`, `fun` and `aux` can be differentiated."""
    settings, (arrays, skeleton) = problem.settings, call
    at_top = Signature(
        settings.levels, problem.layout, style, settings.outputs, False, settings.top
    )

    def run(problem: Problem, arrays: list[Any]) -> Result:
        return solve(problem, Call(arrays, skeleton), style)

    def objective(flat: Array, arrays: list[Any]) -> tuple[Array, Any]:
        reading = read(Call(arrays, skeleton), at_top, None, flat, None)
        return reading.value, reading.aux

    # A custom derivative would silently ignore traced values that `fun` has closed over.
    open_run, hidden = jax.closure_convert(run, problem, arrays)
    if not hidden:
        traced = is_traced((problem, arrays))
        return _solve(run, objective, problem, arrays, [], []) if traced else run(problem, arrays)
    open_objective, captured = jax.closure_convert(objective, problem.x0, arrays)
    if jax.config.values["jax_check_tracer_leaks"]:
        jax.clear_caches()  # They know `fun`, and so hold its tracers, though for no later use.
    return _solve(open_run, open_objective, problem, arrays, hidden, captured)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(
    run: Callable[..., Result],
    objective: Callable[..., Any],
    problem: Problem,
    arrays: list[Any],
    hidden: list[Array],
    captured: list[Array],
) -> Result:
    return run(problem, arrays, *hidden)


def _solve_jvp(
    run: Callable[..., Result], objective: Callable[..., Any], primals: Any, tangents: Any
) -> tuple[Result, Result]:
    problem, arrays, _, captured = primals
    if problem.settings.constraints is not None:
        raise NotImplementedError(
            "`minimize` cannot be differentiated with `constraints`. Express them as `bounds` or "
            "as a smooth penalty, or put `jax.lax.stop_gradient` on its inputs."
        )
    result = _solve(run, objective, *primals)
    x = result.x

    # Only what is being varied is differentiated; the rest may be integers or keys.
    tree: Any
    leaves, tree = jax.tree.flatten((arrays, captured))
    changes = tree.flatten_up_to((tangents[1], tangents[3]))
    varied = [index for index, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    values, changes = [leaves[i] for i in varied], [changes[i] for i in varied]

    def output(y: Array, values: list[Array]) -> tuple[Array, Any]:
        given = dict(zip(varied, values, strict=True))
        arrays, captured = tree.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])
        return objective(y, arrays, *captured)

    gradient_at = jax.jacfwd(lambda y, values: output(y, values)[0])
    try:
        gradient, hessian = gradient_at(x, values), jax.jacfwd(gradient_at)(x, values)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise TypeError(
            "Differentiating `minimize` needs a `fun` that JAX can differentiate twice. Give it a "
            "custom derivative, or put `jax.lax.stop_gradient` on the inputs of `minimize`."
        ) from error

    fixed = problem.lower == problem.upper
    low = (x <= problem.lower) & ((gradient > 0) | (fixed & (gradient == 0)))
    high = (x >= problem.upper) & (gradient < 0)
    free = ~(low | high)
    system = jnp.where(free[:, None] | ~jnp.eye(len(x), dtype=bool), restrict(hessian, free), 1)
    newton_step = solve_positive(system, jnp.where(free, gradient, 0))
    poison = _refuse_unless_smooth(problem, result, newton_step)

    held = jnp.where(low, _dense(tangents[0].lower), jnp.where(high, _dense(tangents[0].upper), 0))
    pull = jax.jvp(lambda values: gradient_at(x, values), (values,), (changes,))[1]
    pull = jnp.where(free, pull + matvec(hessian, held), 0)
    # Tied to every input, so that reverse mode gives NaN also where the objective is flat.
    refusal = poison * sum(jnp.sum(change).astype(x.dtype) for change in [held, *changes])
    moved = held - solve_positive(system, pull) + refusal
    # The gradient in the free variables is zero but for the solver's error, so it is left out.
    direct = jax.jvp(lambda values: output(x, values)[0], (values,), (changes,))[1]
    tangent = dataclasses.replace(
        zero_from_primal(result, symbolic_zeros=True),
        x=moved,
        fun=direct + jnp.sum(gradient * held) + refusal,
    )
    if result.aux is not None:
        aux = jax.jvp(lambda y, values: output(y, values)[1], (x, values), (moved, changes))[1]
        tangent = dataclasses.replace(tangent, aux=aux)
    return result, tangent


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _refuse_unless_smooth(problem: Problem, result: Result, newton_step: Array) -> Array:
    """0 at a smooth strict minimum. Elsewhere an error, or NaN where values cannot be seen.

    A kink leaves a gradient that the curvature cannot explain, and a flat spot has no curvature.
    """
    limit = jnp.maximum(100 * problem.tol, 30 * jnp.finfo(result.x.dtype).eps.item() ** 0.5)
    size = jnp.maximum(jnp.abs(result.x), jnp.minimum(result.history.scale, 1))
    smooth = result.success & jnp.all(jnp.abs(newton_step) <= limit * size)
    if not is_traced(smooth) and not smooth:
        reason = "it is at a kink or flat in some direction" if result.success else result.message
        raise ValueError(
            f"The result of `minimize` has no derivative here: {reason.rstrip('.')}. "
            "That needs a converged run and an objective with positive curvature at its minimum."
        )
    return jnp.where(smooth, 0, jnp.nan).astype(result.x.dtype)


def _dense(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
