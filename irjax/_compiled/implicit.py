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
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from irjax._compiled.kinks import Box, curvature_over_kinks, widths_over_kinks
from irjax._compiled.loop import solve
from irjax._compiled.objective import Reader, TracedObjective, trace_objective
from irjax._core.problem import Problem, with_limits
from irjax._inputs.call import Call
from irjax._inputs.limits import LimitsFound
from irjax._inputs.outputs import CallStyle
from irjax._result import Result
from irjax._tracing.program import trace
from irjax_kernels.lanes import is_traced, vary
from irjax_kernels.linalg import identity, matvec, restrict, solve_positive

# A Newton step beyond this share of the width is from one great kink, which holds x.
_AMONG_KINKS = 0.1


def differentiable_solve(problem: Problem, call: Call, style: CallStyle) -> Result:
    """A whole run, as a flat result whose `x`, `fun` and `aux` can be differentiated."""
    try:
        return _solve_as_given(problem, call, style)
    except LimitsFound as found:
        limits = found.limits
    return _solve_as_given(with_limits(problem, limits), call, style)


def _solve_as_given(problem: Problem, call: Call, style: CallStyle) -> Result:
    settings, layout = problem.settings, problem.layout
    traced = trace_objective(call, settings, layout, style, like=problem)
    # A custom derivative would silently ignore traced values that the user's code closes over.
    closed_over = [leaf for leaf in jax.tree.leaves(traced[2:]) if is_traced(leaf)]
    if closed_over and jax.sharding.get_abstract_mesh().manual_axes:
        traced = trace_objective(call, settings, layout, style, like=(problem, closed_over))
    reader = Reader(call.skeleton, settings, layout, style)

    def at_level(level: int, flat: Array, arrays: list[Any]) -> tuple[Array, Any]:
        reading = reader.read(level, arrays, None, flat)
        return reading.value, reading.aux

    def at_top(flat: Array, arrays: list[Any], top: Array | None) -> tuple[Array, Any]:
        """`top` is the level at which `x_error` ended the run."""
        if top is None:
            return at_level(settings.top, flat, arrays)
        every = [partial(at_level, level, arrays=arrays) for level in range(settings.top + 1)]
        output: tuple[Array, Any] = lax.switch(top, every, flat)
        return output

    run: Any = jax.tree_util.Partial(solve)
    if settings.revision and settings.revision.closes_over_tracers:
        run = trace(solve.function, problem, traced)
    objective: Any = jax.tree_util.Partial(at_top)
    if closed_over:
        top = jnp.int32(0) if settings.has_x_error else None
        flat, top = vary((problem.x0, top), (problem, traced))
        objective = trace(at_top, flat, call.arrays, top)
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
    if problem.settings.outputs.limits is not None:
        raise NotImplementedError(
            "`minimize` cannot be differentiated when `fun` returns a `Constrained`. Put "
            "`jax.lax.stop_gradient` on its inputs. The derivative of `result.fun` is that of "
            "value + sum(multiplier * limit) with `result.x` and `result.multipliers` held fixed."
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
        value, aux = function(y, arrays, result._top)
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

    box, constants, size = lax.stop_gradient(
        (Box(x, problem.lower, problem.upper), values, jnp.maximum(abs(x), result.history.scale))
    )
    scanned = free & result.success
    widths, measured = widths_over_kinks(lambda y: output(y, constants)[0], box, size, scanned)
    kinked = widths > 0
    some_kinked = jnp.any(kinked)
    if may_be_kinked := is_traced(some_kinked) or bool(some_kinked):
        hessian, steady = curvature_over_kinks(
            lambda y: gradient_at(y, values), hessian, box, widths, free
        )
        hessian, measured = _final(hessian, some_kinked), measured & steady
    system = jnp.where(free[:, None] | ~jnp.eye(len(x), dtype=bool), restrict(hessian, free), 1)

    def divide(sides: Array) -> Array:
        exact = solve_positive(jnp.where(some_kinked, identity(x), system), sides)
        if not may_be_kinked:
            return exact
        wide = jnp.linalg.solve(jnp.where(some_kinked, system, identity(x)), sides)
        return jnp.where(some_kinked, wide, exact)

    stationary = _is_stationary(problem, result, divide, jnp.where(free, gradient, 0), widths)
    valid = result.success & stationary & (measured | ~some_kinked)
    if not is_traced(valid) and not valid:
        raise _no_derivative(result, bool(some_kinked & ~measured))

    held = jnp.where(low, _dense(tangents[2].lower), jnp.where(high, _dense(tangents[2].upper), 0))
    # Tied to every input, so that reverse mode gives NaN also where the objective is flat.
    tie = sum((jnp.sum(change).real.astype(x.dtype) for change in changes), jnp.sum(held))
    # In reverse mode this keeps a failed lane's NaN from the inputs that it shares with others.
    held, *changes = (jnp.where(valid, change, 0) for change in [held, *changes])

    def direct(y: Array) -> Array:
        change: Array = jax.jvp(lambda values: output(y, values)[0], (values,), (changes,))[1]
        return change

    pull = jax.jvp(lambda values: gradient_at(x, values), (values,), (changes,))[1]
    if may_be_kinked:
        pull = jnp.where(kinked, box.differences(direct, widths), pull)
    moved = held - divide(jnp.where(free, pull + matvec(hessian, held), 0))
    # The gradient in the free variables is zero but for the solver's error, so it is left out.
    found = {"x": moved, "fun": direct(x) + jnp.sum(gradient * held)}
    if result.aux is not None:
        found["aux"] = jax.jvp(lambda *at: output(*at)[1], (x, values), (moved, changes))[1]
    found = jax.tree.map(lambda change: _nan_unless(valid, change, tie), found)
    return result, dataclasses.replace(zero_from_primal(result, symbolic_zeros=True), **found)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _is_stationary(
    problem: Problem,
    result: Result,
    divide: Callable[[Array], Array],
    gradient: Array,
    widths: Array,
) -> Array:
    """A kink leaves a gradient that the curvature cannot explain, and a flat spot has none."""
    limit = jnp.maximum(100 * problem.tol, 30 * jnp.finfo(result.x.dtype).eps.item() ** 0.5)
    size = jnp.maximum(jnp.abs(result.x), jnp.minimum(result.history.scale, 1))
    allowed = limit * size
    if problem.x_error is not None:
        allowed = jnp.maximum(allowed, problem.x_error)
    # One of many kinks leaves a gradient too, which may move the other variables with its own.
    smooth_step, step = divide(jnp.where(widths > 0, 0, gradient)), divide(gradient)
    near = jnp.abs(step) <= _AMONG_KINKS * widths
    return jnp.all(jnp.where(widths > 0, near, jnp.abs(smooth_step) <= allowed))


def _no_derivative(result: Result, too_few_kinks: bool) -> ValueError:
    reason = "it is at a kink or flat in some direction" if result.success else result.message
    if too_few_kinks:
        reason = "its kinks are too few to show a curvature, so use more samples or smooth them"
    return ValueError(
        f"The result of `minimize` has no derivative here: {reason.rstrip('.')}. "
        "That needs a converged run and an objective with positive curvature at its minimum."
    )


def _nan_unless(valid: Array, change: Array, tie: Array) -> Array:
    """`change` or NaN. In reverse mode `tie` gets the NaN, and only from an output that is used.

    No linear map does that, and a linear solve is JAX's way to give one a transpose of one's own.
    """
    if not jnp.issubdtype(change.dtype, jnp.inexact):
        return change

    def forward(_: Any, side: Array) -> Array:
        return jnp.where(valid, jnp.zeros_like(side), jnp.nan)

    def backward(_: Any, side: Array) -> Array:
        return jnp.where(valid | (side == 0), jnp.zeros_like(side), jnp.nan)

    side = vary(jnp.broadcast_to(tie, change.shape).astype(change.dtype), (valid, change))
    refusal: Array = lax.custom_linear_solve(lambda side: side, side, forward, backward)
    return change + refusal


@jax.custom_jvp
def _final(curvature: Array, over_kinks: Array) -> Array:
    """The derivative of a difference over kinks would miss their density again, so it is NaN."""
    return curvature


_final.defjvps(lambda change, _, __, over_kinks: change * jnp.where(over_kinks, jnp.nan, 1), None)


def _dense(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
