"""The least of one quadratic in a box, where others are at most 0. None need be convex.

It is found by sequential quadratic programming. While the linearised inequalities contradict each
other, Newton's method lowers their violation instead.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.box_step import box_step
from irjax_kernels.lanes import loop, when
from irjax_kernels.linalg import dot, matmul, matvec
from irjax_kernels.programs import active_set
from irjax_kernels.programs.quadratics import Quadratics

_MOST_PASSES = 25
_SHARES = np.array([1, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4])
# A pass that moves by less than this share of the whole step is the last.
_SETTLED = 1e-3
# The inequalities contradict each other if one stays broken by this share of the step.
_CONTRADICTED = 1e-2
# Curvature is negative beyond the first share of the gradient, and the second of the Hessian.
_NEGATIVE = 1e-2, 1e-3
# Along a slope that errors could explain, the curvature is at least this share of the gradient.
_IF_FAINT = 0.1
# Copies of an equation that curve differently agree within this share of their values.
_AGREEING = 0.3


class Program(NamedTuple):
    """Every function is scaled so that a step of 1 changes it by about 1."""

    model: Quadratics  # The objective, and then the inequalities.
    low: Array
    high: Array
    blur: Array  # The relative error of the gradients.


class Solution(NamedTuple):
    step: Array
    active: Array  # As in `active_set`, of the inequalities, the upper bounds and the lower ones.
    multipliers: Array  # Of the inequalities.
    consistent: Array  # Whether they can be met within the box.


class _Pass(NamedTuple):
    passes: Array
    going: Array
    solution: Solution
    weight: Array  # Of the violation in the merit function.


def violation(values: Array) -> Array:
    """The length of the positive part, along the last axis, without overflow."""
    positive = xp.maximum(values, 0)
    most = xp.max(positive, axis=-1, keepdims=True)
    return most[..., 0] * xp.sqrt(xp.sum((positive / xp.where(most > 0, most, 1)) ** 2, axis=-1))


def most_multiplier(like: Array) -> float:
    """A larger one comes of rows that nearly cancel, and is set by their errors."""
    return float(xp.epsilon(like) ** -0.4)


def null_projector(rows: Array, blur: Array) -> Array:
    """On to the directions that no row sees. Rows that differ by their errors count as one."""
    values, vectors = linalg.eigenpairs(matmul(rows.T, rows))
    unseen = values < xp.maximum((3 * blur) ** 2, xp.epsilon(rows) ** 0.5)
    return matmul(xp.where(unseen[None, :], vectors, 0), vectors.T)


def implied(values: Array, rows: Array, angle: Array, tolerance: Array) -> Array:
    """Which of the equations `values + rows @ s = 0` follow from the others, within `angle`."""

    def eliminate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, left, kept = carry
        pivot = xp.argmax(linalg.row_norms(rest)[:, 0])
        row = xp.take(rest, pivot)
        shares = matvec(rest, row) / dot(row, row)
        kept = kept | (xp.arange(len(kept)) == pivot)
        return rest - linalg.outer(shares, row), left - shares * xp.take(left, pivot), kept

    start: tuple[Array, ...] = rows, values, xp.zeros_like(values, dtype=bool)
    _, left, kept = loop(lambda c: xp.max(linalg.row_norms(c[0])[:, 0]) > angle, eliminate, start)
    agree = xp.abs(left) <= _AGREEING * xp.max(xp.abs(values)) + tolerance
    # One without a slope may hold by its curvature.
    return ~kept & agree & (linalg.row_norms(rows)[:, 0] > angle)


def convexified(model: Quadratics, active: Array, multipliers: Array, blur: Array) -> Quadratics:
    """With the Lagrangian's negative curvature along the `active` rows made positive."""
    axes = linalg.identity(model.slopes[0])
    normals = active_set.gathered(xp.concatenate([model.slopes[1:], axes, axes]), active)
    along, hessian = null_projector(normals, blur), _lagrangian_hessian(model, multipliers)
    values, vectors = linalg.eigenpairs(matmul(along, matmul(hessian, along)))
    shift = matmul(vectors * xp.maximum(-2 * values, 0)[None, :], vectors.T)
    return model._replace(hessians=xp.replace_row(model.hessians, 0, model.hessians[0] + shift))


def _lagrangian_hessian(model: Quadratics, multipliers: Array) -> Array:
    return model.combined(xp.concatenate([xp.ones_like(model.values[:1]), multipliers]))[1]


def solve(program: Program, active: Array, multipliers: Array) -> Solution:
    """`active` and `multipliers` are guesses, from an earlier solution."""
    start = Solution(0 * program.low, active, multipliers, xp.true)
    first = _Pass(xp.int32(0), xp.true, start, xp.ones_like(program.blur))
    return loop(
        lambda state: state.going & (state.passes < _MOST_PASSES),
        lambda state: _improve(program, state),
        first,
    ).solution


def _improve(program: Program, state: _Pass) -> _Pass:
    step, active, multipliers, _ = state.solution
    here, count = program.model.moved(step), len(multipliers)
    low, high, axes = program.low - step, program.high - step, linalg.identity(step)
    rows = xp.concatenate([here.slopes[1:], axes, -axes])
    room = xp.concatenate([-here.values[1:], high, -low])
    norms = xp.maximum(xp.max(xp.abs(rows), axis=1), xp.epsilon(step) * (1 + xp.abs(room)))
    rows, room = rows / norms[:, None], room / norms

    gradient, curvature = _convex(program, here, multipliers, active_set.gathered(rows, active))
    unit = xp.max(linalg.diagonal(curvature))
    found = active_set.minimise(
        gradient / unit, curvature / unit, rows, room, active, program.blur, step
    )
    way = xp.clip(found.step, low, high)
    slack = xp.maximum(_CONTRADICTED, 2 * program.blur) * xp.max(xp.abs(step + way))
    consistent = xp.max(matvec(rows, way) - room) <= slack
    forces = active_set.scattered(found.multipliers, found.active, len(room)) * unit / norms
    multipliers = xp.where(consistent, xp.clip(forces[:count], 0, most_multiplier(step)), 0)
    weight = xp.maximum(state.weight, 2 * violation(multipliers))

    # The second-order correction keeps the path on the active inequalities.
    bends = xp.pad(matvec(here.bends(way), way)[1:] / 2, (0, 2 * len(step))) / norms
    bend = active_set.on_active(0 * way, axes, rows, -bends, found.active)[0]
    way, bend = when(
        ~consistent,
        lambda _: (_towards_feasible(here, low, high), 0 * way),
        (way, xp.where(xp.isfinite(bend), bend, 0)),
    )
    shares = xp.asarray(_SHARES, step.dtype)[:, None]
    path = shares * way[None, :] + shares * shares * bend[None, :]
    moves = xp.clip(xp.concatenate([0 * way[None], way[None], path]), low[None, :], high[None, :])
    rises = here.rises(moves)
    merits = violation(here.values[None, 1:] + rises[:, 1:])
    merits = xp.where(consistent, rises[:, 0] + weight * merits, merits)
    best = xp.argmin(xp.where(xp.isfinite(merits), merits, xp.inf))
    step = step + xp.where(best > 0, xp.take(moves, best), 0)
    going = (best > 0) & (xp.max(xp.abs(way)) > _SETTLED * xp.max(xp.abs(step)))
    # A wrong guess has hidden the curvature across its rows.
    going |= (state.passes == 0) & xp.any(found.active != active)
    solution = Solution(step, found.active, multipliers, consistent)
    return _Pass(state.passes + 1, going, solution, weight)


def _convex(
    program: Program, here: Quadratics, multipliers: Array, normals: Array
) -> tuple[Array, Array]:
    """A gradient and a positive Hessian, which along the active rows are the Lagrangian's."""
    gradient, radius = here.slopes[0], xp.max(program.high - program.low)
    hessian = _lagrangian_hessian(here, multipliers)
    along = null_projector(normals, program.blur)
    steepness, bend = xp.max(xp.abs(gradient)), xp.max(xp.abs(hessian).ravel())
    stiff = steepness + xp.max(xp.abs(here.hessians[0]).ravel())
    stiff = xp.where(stiff > 0, stiff, 1)
    across = stiff * (linalg.identity(along) - along)
    values, vectors = linalg.eigenpairs(matmul(along, matmul(hessian, along)) + across)
    slopes = matvec(vectors.T, matvec(along, gradient))
    # On a saddle there is no slope, so one is made up that carries the step to the box.
    negative = values < -xp.maximum(_NEGATIVE[0] * steepness, _NEGATIVE[1] * bend)
    push = xp.where(negative, xp.where(slopes < 0, values, -values) * radius, 0)
    faint = xp.abs(slopes) <= program.blur / 10 * steepness
    floors = xp.where(faint, _IF_FAINT * steepness, xp.abs(slopes) / (10 * radius))
    floors = xp.maximum(floors, xp.epsilon(gradient) ** 0.75 * (stiff + bend))
    values = xp.maximum(xp.abs(values), floors)
    return gradient + matvec(vectors, push), matmul(vectors * values[None, :], vectors.T)


def _towards_feasible(here: Quadratics, low: Array, high: Array) -> Array:
    """Newton's step for the sum of the squared violations."""
    broken = (here.values >= 0) & (xp.arange(len(here.values)) > 0)
    gradient, second = here.combined(xp.where(broken, here.values, 0))
    slopes = xp.where(broken[:, None], here.slopes, 0)
    hessian = matmul(slopes.T, slopes) + second
    floor = xp.sqrt(dot(gradient, gradient)) / (100 * xp.max(high - low))
    floor = floor + 10 * xp.epsilon(gradient) * xp.max(xp.abs(hessian).ravel())
    return box_step(gradient, linalg.make_positive(hessian, floor), low, high)
