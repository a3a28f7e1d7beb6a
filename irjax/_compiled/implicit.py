"""Derivatives of a solution, by the implicit function theorem.

The solver's loop is never differentiated. At a strict minimum the gradient in the free variables is
zero whatever the parameters, and differentiating that identity gives the derivative of the point.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from irjax._compiled.loop import solve
from irjax._compiled.objective import Reader, TracedObjective, trace_objective
from irjax._core.problem import Problem
from irjax._inputs.call import Call
from irjax._inputs.outputs import CallStyle
from irjax._result import Result
from irjax._tracing.program import trace
from irjax_kernels.lanes import is_traced, vary
from irjax_kernels.linalg import matvec, restrict, solve_positive


def differentiable_solve(problem: Problem, call: Call, style: CallStyle) -> Result:
    """A whole run, as a flat result whose `x`, `fun` and `aux` can be differentiated."""
    settings, layout = problem.settings, problem.layout
    traced = trace_objective(call, settings, layout, style, like=problem)
    # A custom derivative would silently ignore traced values that the user's code closes over.
    closed_over = [leaf for leaf in jax.tree.leaves(traced[2:]) if is_traced(leaf)]
    if closed_over and jax.sharding.get_abstract_mesh().manual_axes:
        traced = trace_objective(call, settings, layout, style, like=(problem, closed_over))
    reader = Reader(call.skeleton, settings, layout, style)

    def at_top(flat: Array, arrays: list[Any]) -> tuple[Array, Any]:
        reading = reader.read(settings.top, arrays, None, flat)
        return reading.value, reading.aux

    run: Any = jax.tree_util.Partial(solve)
    if settings.revision and settings.revision.closes_over_tracers:
        run = trace(solve.function, problem, traced)
    objective: Any = jax.tree_util.Partial(at_top)
    if closed_over:
        objective = trace(at_top, vary(problem.x0, (problem, traced)), call.arrays)
    if not is_traced((problem, traced, run)):
        return solve(problem, traced)
    return _solve(run, objective, problem, traced)


@jax.custom_jvp
def _solve(run: Any, objective: Any, problem: Problem, traced: TracedObjective) -> Result:
    """`run` and `objective` are functions and pytrees, whose leaves are what they close over."""
    result: Result = run(problem, traced)
    return result


def _solve_jvp(primals: Any, tangents: Any) -> tuple[Result, Result]:
    _, objective, problem, traced = primals
    if problem.settings.constraints is not None:
        raise NotImplementedError(
            "`minimize` cannot be differentiated with `constraints`. Express them as `bounds` or "
            "as a smooth penalty, or put `jax.lax.stop_gradient` on its inputs."
        )
    result = _solve(*primals)
    x = result.x

    # Only what is being varied is differentiated; the rest may be integers or keys.
    tree: Any
    leaves, tree = jax.tree.flatten((objective, traced.arrays))
    changes = tree.flatten_up_to((tangents[1], tangents[3].arrays))
    varied = [index for index, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    values, changes = [leaves[i] for i in varied], [changes[i] for i in varied]

    def output(y: Array, values: list[Array]) -> tuple[Array, Any]:
        given = dict(zip(varied, values, strict=True))
        function, arrays = tree.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])
        value, aux = function(y, arrays)
        return value, aux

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

    held = jnp.where(low, _dense(tangents[2].lower), jnp.where(high, _dense(tangents[2].upper), 0))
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
