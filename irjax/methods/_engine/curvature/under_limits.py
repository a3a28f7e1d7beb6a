"""The step under limits: the least of the value's quadratic, where those of the limits allow it.

Its multipliers then set the penalty, the lengths of the next differences, and the directions along
which a verdict must look.
"""

from typing import NamedTuple

import jax
from jax import Array

from irjax.methods._engine.design import Design
from irjax.methods._engine.local.limits import is_last_chance
from irjax.methods._engine.state import Depth, EngineState, Line, length_of
from irjax.methods._needs_jax import needs_jax
from irjax.methods._penalty import Penalty
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.lanes import loop, masked
from irjax_kernels.linalg import matmul, matvec
from irjax_kernels.programs.feasibility import project
from irjax_kernels.programs.quadratic_program import (
    Program,
    Solution,
    convexified,
    implied,
    most_multiplier,
    solve,
    violation,
)
from irjax_kernels.programs.quadratics import Quadratics

# A scale is kept until it is off by the first factor, so that the penalised value seldom changes.
# Between limits that conflict it sets the compromise, which must not keep moving.
_DRIFTED, _DRIFTED_IN_CONFLICT = 3, 30
# A response that hardly responds has the first share of its curvature, or the second of its value.
_OF_CURVATURE, _OF_VALUE = 1e-3, 1e-2
# The weight is the first multiple of the least that would do, and is kept above the second.
_MARGIN, _LEAST_MARGIN = 2, 1.3
# Each time that it falls, the next fall is this much harder, so that it settles.
_HARDER = 2
# A limit is met within this share of `tol`, or within this many times the noise.
_OF_TOL, _OF_NOISE = 0.01, 10
# The error of the gradients is the first multiple of the root of the noise, up to the second.
_BLUR, _MOST_BLUR = 10, 1e-2
# A limit or a bound holds x from the first share of the gradient, and what the second times `tol`
# could change that by.
_PRESSING, _OFF = 1e-3, 30
# Where they are not yet met, the gradients of two copies of an equality may be this far apart.
_MOST_ANGLE = 1e-3
# Cheap constraints must hold at every trial, so they outweigh the limits by this factor.
_HARD = 100
_MOST_SHRINKS, _AT_RADIUS = 6, 0.9


class _Attempt(NamedTuple):
    shrinks: Array
    going: Array
    radius: Array
    solution: Solution
    weight: Array
    gain: Array


def propose(state: EngineState, design: Design, context: Context) -> tuple[EngineState, Line]:
    local, size = state.local, context.size
    jump = local.stairs.height * local.penalty.lagrangian(local.penalty.scales) / 2
    state = state._replace(noise=xp.maximum(state.noise, jump))
    noise = design.local.noise(state)
    penalty = local.penalty._replace(scales=_scales(state, size))
    penalty = penalty._replace(tolerance=_tolerance(state, context))
    model = _scaled(_aimed_inside(state, penalty, design, context), penalty.scales, context)
    blur = _BLUR * xp.sqrt(noise / penalty.lagrangian(penalty.scales))
    blur = xp.clip(blur, _BLUR * xp.epsilon(size) ** 0.5, _MOST_BLUR)

    state, model = _without_implied(state, model, blur, penalty.tolerance, design, size)

    # Meeting a limit must gain more than the value's rounding can hide.
    audible = _OF_NOISE * 2 * xp.epsilon(size) * xp.abs(local.model.values[0]) / penalty.tolerance
    least = xp.maximum(audible / penalty.scales[0], 1)
    found = _search(state, model, penalty, least, blur, context)
    weight, (step, active, multipliers, consistent) = found.weight, found.solution

    # While the limits cannot be met, the penalty itself says how much each matters.
    count, there = len(penalty.scales), model.moved(step)
    broken = xp.maximum(there.values[1:], 0)
    pull = weight * broken / xp.maximum(violation(broken), xp.finfo(size.dtype).tiny)
    weights = xp.concatenate([xp.ones_like(size[:1]), xp.where(consistent, multipliers, pull)])
    fell = weight * penalty.scales[0] < penalty.weight / _MARGIN
    margin = xp.where(fell, _HARDER * state.curvature.margin, state.curvature.margin)
    penalty = penalty._replace(
        weight=weight * penalty.scales[0],
        multipliers=weights[:count] * penalty.scales[0] / penalty.scales,
    )
    rows = size / xp.sqrt(penalty.scales[0] * _stiffness(there, weights))
    tangent = state.curvature._replace(
        rows=rows, active=active, consistent=consistent, margin=margin
    )
    drift = state.drift
    if design.brackets:
        hessian = there.combined(weights)[1] * penalty.scales[0] / linalg.outer(size, size)
        normals = _normals(there, weights, step, penalty, design, context) / size[None, :]
        tangent, positive = tangent.along(hessian, normals, blur)
        drift = xp.where(positive & consistent & ~state.curvature.vertex, drift, xp.inf)
        drift = xp.where(tangent.vertex & consistent, 0, drift)

    gain = found.gain * penalty.scales[0]
    # Described as a straight line if the radius stopped it, and else as a parabola at its foot.
    cut_short = xp.max(xp.abs(step)) > _AT_RADIUS * found.radius
    state = state._replace(
        local=local._replace(penalty=penalty),
        curvature=tangent,
        drift=drift,
        value=penalty.value(local.model.values),
        home_value=xp.where(state.kicks > 0, penalty.value(local.home), state.home_value),
    )
    return state, Line(step * size, xp.where(cut_short, gain, 2 * gain), gain)


def _scales(state: EngineState, size: Array) -> Array:
    model, old, fresh = state.local.model, state.local.penalty, ~state.measures(Depth.NOTHING)
    is_value = xp.arange(len(old.scales)) == 0
    steepness = matvec(xp.abs(model.slopes), size)
    curvature = matvec(xp.abs(model.diagonals()), size * size)
    # A constant in the value must change nothing.
    scales = xp.maximum(
        _OF_CURVATURE * curvature, xp.where(is_value, 0, _OF_VALUE * xp.abs(model.values))
    )
    scales = xp.maximum(steepness, scales)
    most = xp.where(
        state.curvature.consistent | is_value, _DRIFTED, _DRIFTED_IN_CONFLICT + 0 * scales
    )
    drifted = (scales > most * old.scales) | (most * scales < old.scales)
    usable = (scales > xp.finfo(size.dtype).tiny ** 0.75) & (scales < xp.inf)
    return xp.where(usable & ((fresh & drifted) | (old.weight == 0)), scales, old.scales)


def _tolerance(state: EngineState, context: Context) -> Array:
    eps, weight = xp.epsilon(state.x), state.local.penalty.weight
    noise = xp.where(weight > 0, _OF_NOISE * state.noise / weight, 0)
    rounding = _OF_NOISE * eps * length_of(state.x, context.size)
    tolerance = xp.clip(noise, _OF_TOL * context.tol, context.tol)
    return xp.maximum(xp.maximum(tolerance, eps ** (2 / 3)), rounding)


def _aimed_inside(
    state: EngineState, penalty: Penalty, design: Design, context: Context
) -> Quadratics:
    """A step to the very edge of a limit breaks it half the time.

    That matters if the limit has stairs, or if no budget is left to put it right.
    """
    assert design.limits is not None
    model: Quadratics = state.local.model
    stairs, sides = state.local.stairs, xp.arange(len(penalty.scales))
    margins = xp.where(stairs.found, stairs.height * penalty.scales, 0)
    hurried = is_last_chance(context) & ~penalty.is_met(model.values)
    margins = xp.maximum(margins, xp.where(hurried, model.values / 2, 0))
    inequality = (sides > 0) & (sides <= design.limits.limits.inequalities)
    return model._replace(values=model.values + xp.where(inequality, margins, 0))


def _scaled(model: Quadratics, scales: Array, context: Context) -> Quadratics:
    """In units of the sizes and the scales, followed by any cheap constraints."""
    model = model._replace(values=xp.replace_row(model.values, 0, 0)).scaled(scales, context.size)
    if context.constraints is not None:
        cheap = _cheap_constraints(context)
        model = Quadratics(*(xp.concatenate(pair) for pair in zip(model, cheap, strict=True)))
    return Quadratics(*(xp.where(xp.isfinite(part), part, 0) for part in model))


def _without_implied(
    state: EngineState,
    model: Quadratics,
    blur: Array,
    tolerance: Array,
    design: Design,
    size: Array,
) -> tuple[EngineState, Quadratics]:
    """The models of two copies of an equality differ, and would meet only where they cross."""
    assert design.limits is not None
    limits = design.limits.limits
    if limits.equalities < 2:
        return state, model
    values, rows = (part[1 + limits.inequalities : 1 + limits.size] for part in model[:2])
    steps = xp.where(state.local.steps < xp.inf, state.local.steps / size, 0)
    truncation = xp.max(matvec(xp.abs(rows), steps))
    angle = 3 * (blur + truncation + xp.minimum(xp.max(xp.abs(values)), _MOST_ANGLE))
    found = xp.where(
        state.measures(Depth.NOTHING),
        state.curvature.implied,
        implied(values, rows, angle, tolerance),
    )
    after = len(model.values) - 1 - limits.sides
    dropped = xp.pad(xp.concatenate([found, found]), (1 + limits.inequalities, after))
    model = Quadratics(
        xp.where(dropped, -1, model.values),
        xp.where(dropped[:, None], 0, model.slopes),
        xp.where(dropped[:, None, None], 0, model.hessians),
    )
    return state._replace(curvature=state.curvature._replace(implied=found)), model


def _search(
    state: EngineState,
    model: Quadratics,
    penalty: Penalty,
    least: Array,
    blur: Array,
    context: Context,
) -> _Attempt:
    """Solve the program, in a smaller box each time until the penalised model falls."""
    x, size, count = state.x, context.size, len(penalty.scales)
    guess = (penalty.multipliers * penalty.scales / penalty.scales[0])[1:]
    guess = xp.where(state.curvature.consistent, xp.pad(guess, (0, len(model.values) - count)), 0)
    # Negative curvature is seldom there, unless a Hessian of this problem has just shown it.
    learnt = ~context.full_precision | (state.hessians == 0) | (state.gradients > 0)
    model = masked(learnt, lambda m: convexified(m, state.curvature.active, guess, blur), model)
    last, before = penalty.weight / penalty.scales[0], violation(model.values[1:count])
    most = xp.maximum(most_multiplier(x), least)

    def attempt(old: _Attempt) -> _Attempt:
        radius = xp.where(old.shrinks == 0, old.radius, old.radius / 4)
        low = xp.maximum((context.lower - x) / size, -radius)
        high = xp.minimum((context.upper - x) / size, radius)
        solution = solve(Program(model, low, high, blur), state.curvature.active, guess)
        wished = step = solution.step
        if context.constraints is not None:
            step = _within_constraints(step * size, context) / size
        rises = model.rises(step[None])[0]
        mended = before - violation(model.values[1:count] + rises[1:count])
        needed = xp.where(mended > 0, rises[0] / mended, 0)
        needed = xp.maximum(needed, violation(solution.multipliers[: count - 1]))
        needed = xp.clip(needed, least / _MARGIN, most)
        # It falls only after a survey that finds a way to meet the limits, or steps could cycle.
        excessive = (
            (last > state.curvature.margin * needed) & solution.consistent & (state.tries == 0)
        )
        weight = xp.where((last < _LEAST_MARGIN * needed) | excessive, _MARGIN * needed, last)
        gain = weight * mended - rises[0]
        going = ~(gain > 0) & (xp.max(xp.abs(wished)) > context.tol)
        solution = solution._replace(step=xp.where(gain > 0, step, 0))
        return _Attempt(old.shrinks + 1, going, radius, solution, weight, xp.fmax(gain, 0))

    nothing = Solution(0 * x, state.curvature.active, guess, xp.true)
    first = _Attempt(xp.int32(0), xp.true, state.radius, nothing, last, 0 * last)
    return loop(lambda a: a.going & (a.shrinks < _MOST_SHRINKS), attempt, first)


def _stiffness(model: Quadratics, weights: Array) -> Array:
    """Along each axis, of the Lagrangian's terms and of the limits that a step could reach."""
    effects = xp.abs(model.slopes) + xp.abs(model.diagonals())
    nearness = 1 / (1 + xp.minimum(xp.abs(model.values), 1e3)) ** 2
    own = xp.max(effects[1:] * nearness[1:, None], axis=0)
    stiffness = xp.maximum(matmul(weights, effects), own)
    return xp.maximum(stiffness, xp.epsilon(weights))


def _normals(
    model: Quadratics,
    weights: Array,
    step: Array,
    penalty: Penalty,
    design: Design,
    context: Context,
) -> Array:
    """The gradients of the limits and the bounds that hold the end of `step`, and zeros."""
    assert design.limits is not None
    limits = design.limits.limits
    gradient, hessian = model.combined(weights)
    margin = _PRESSING * xp.abs(model.slopes[0]) + _OFF * context.tol * xp.sum(xp.abs(hessian), 1)
    effects = weights[:, None] * xp.abs(model.slopes)
    pressing = xp.max(effects, axis=1) > xp.max(margin)
    sides = xp.arange(len(weights)) - 1
    pressing = (pressing & (sides >= 0)) | ((sides >= limits.inequalities) & (sides < limits.size))
    reached = xp.abs(model.values) <= xp.maximum(
        penalty.tolerance, _PRESSING * xp.max(xp.abs(step))
    )
    x, slip = context.x + step * context.size, _PRESSING * xp.abs(step) * context.size
    held = (x - slip <= context.lower) & (gradient > margin)
    held |= ((x + slip >= context.upper) & (gradient < -margin)) | (context.lower == context.upper)
    normals = xp.where((pressing & reached)[:, None], model.slopes, 0)
    return xp.concatenate([normals, linalg.diagonal_matrix(held.astype(step.dtype))])


@needs_jax
def _cheap_constraints(context: Context) -> Quadratics:
    def sides(x: Array) -> Array:
        assert context.constraints is not None
        eq, ineq = context.constraints(x)
        return xp.concatenate([ineq, eq, -eq])

    x, size = context.x, context.size
    model = Quadratics(xp.minimum(sides(x), 0), jax.jacfwd(sides)(x), jax.hessian(sides)(x))
    steepness = matvec(xp.abs(model.slopes), size)
    return model.scaled(xp.where(steepness > 0, steepness, 1) / _HARD, size)


@needs_jax
def _within_constraints(step: Array, context: Context) -> Array:
    assert context.constraints is not None
    x = xp.clip(context.x + step, context.lower, context.upper)
    x, found = project(context.constraints, x, context.lower, context.upper, context.size)
    return xp.where(found, x - context.x, 0)
