"""The sampling error of a solve's point, for a small share of what the solve costs."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from irjax._core.solve_state import State
from irjax._errors.curvature import MOST_ROUNDS, Curvature, measure_curvature, usual_rounds
from irjax._errors.sandwich import either, normalised, sandwich
from irjax.methods._engine.state import EngineState
from irjax.methods._protocol import Context
from irjax.methods._with_rows import GaussNewton
from irjax_kernels import arrays as xp
from irjax_kernels import frame, linalg
from irjax_kernels.chunked_mean import GROUPS
from irjax_kernels.lanes import any_lane, loop, select
from irjax_kernels.linalg import matmul
from irjax_kernels.stencil import room_along

# The share of the run's cost that is planned for it.
_SHARE = 0.07
# Fewer samples than the first number, or than the second for each variable, give a rough figure.
# More than the third add nothing that matters.
_FEW, _FEW_EACH, _PLENTY = 128, 16, 2**14
# To have those few it may take this share, and below this part of them it is not measured.
_MOST_SHARE, _TOO_FEW = 0.5, 4
# No difference is longer than this, relative to the size of each variable.
_WIDEST = 0.5
_NEAR = 0.02
# Errors of a few percent would spoil a Hessian with an eigenvalue below this, so it is measured
# again along its own eigenvectors.
_ILL_CONDITIONED = 0.15


class Samples(NamedTuple):
    """The mean that has been minimised.

    Attributes:
        size: Its number of samples.
        price: That of one sample.
        measure: From points and a count of samples, a row for each point: the value and its
            departures. For a fit that is such a row for each residual of one point. With
            limits, each point has such a row for the value and for each of them.
    """

    size: Array
    price: Array
    measure: Callable[[Array, Array], Array]


def of_values(
    state: State, samples: Samples, run_cost: Array, most: Array, active: Array
) -> tuple[Array, Array]:
    """The covariance in solver coordinates, and its cost, which is at `most` that."""
    context, rows, held = surroundings(state)
    found, _, cost = curvature_within(state, context, rows, samples, run_cost, most, active)
    return sandwich(found.rows, found.hessian, found.slopes, held, context), cost


def curvature_within(
    state: State,
    context: Context,
    rows: Array,
    samples: Samples,
    run_cost: Array,
    most: Array,
    active: Array,
    spare: int = 0,
) -> tuple[Curvature, Array, Array]:
    """The curvature, its count of samples, and its cost, which leaves room for `spare` rounds."""
    n = len(state.origin)
    per_round = (2 * n + 1) * samples.price
    worst = MOST_ROUNDS + n // 2 + spare
    count, enough = _count(samples, n, run_cost, (usual_rounds(n) + spare) * per_round)
    count = xp.clip(most / ((worst + 1) * per_round), 0, count).astype(xp.int32)
    active &= count >= enough

    def measure(offsets: Array, count: Array) -> Array:
        offsets = xp.where(xp.isfinite(offsets), offsets, 0)
        return samples.measure(state.space.clip(context.x[None, :] + offsets), count)

    def goes_on(carry: tuple[Array, Array, Curvature]) -> Array:
        poor, _, found = carry
        return poor & ((found.rounds + worst) * count.astype(most.dtype) * per_round <= most)

    def one_pass(carry: tuple[Array, Array, Curvature]) -> tuple[Array, Array, Curvature]:
        going, (_, rows, before) = goes_on(carry), carry
        found = measure_curvature(measure, rows, _widest(rows, context), count, samples.size, going)
        rows, hessian, _ = normalised(*found[:3])
        values, vectors = linalg.eigenpairs(hessian)
        poor = xp.any((xp.abs(values) < _ILL_CONDITIONED) & (values != 0)) & (before.rounds == 0)
        found = found._replace(rounds=before.rounds + found.rounds)
        return select(going, (poor, matmul(vectors.T, rows), found), carry)

    blank = Curvature(rows, rows * xp.nan, xp.zeros_like(rows, shape=(n, 1 + GROUPS)), 0 * most)
    found = loop(lambda carry: any_lane(goes_on(carry)), one_pass, (active, rows, blank))[2]
    return found, count, found.rounds * count.astype(most.dtype) * per_round


def of_residuals(state: State, residuals: Array) -> tuple[Array, Array]:
    """From a fit's `residuals`, each followed by its departures, and its last Jacobian.

    Also gives the sum of squares that the sampling error is expected to leave.
    """
    (context, rows, held), method = surroundings(state), state.settings.method
    assert state.unit is not None and isinstance(method, GaussNewton)
    residuals = residuals / state.unit
    _, slope, bend = method.outputs.rho(residuals[:, 0])
    along = matmul(rows, state.method_state.local.measured[:, : len(residuals)])
    weights = xp.maximum(bend, 0)
    hessian = matmul(along * weights[None, :], along.T)
    first = (xp.arange(residuals.shape[1]) == 0)[None, :]
    slopes = matmul(along, xp.where(first, slope[:, None], weights[:, None]) * residuals)
    _, unit_hessian, moves = normalised(rows, hessian, slopes[:, 1:])
    fitted = xp.sum(moves * linalg.solve_positive(unit_hessian, moves))
    left = xp.sum(residuals[:, 1:] ** 2) - fitted
    return sandwich(rows, hessian, slopes, held, context), left


def count_for_a_fit(samples: Samples, run_cost: Array, most: Array) -> Array:
    """Only one point is drawn, so a small share of the cost gives enough."""
    count = xp.maximum(_count(samples, 1, run_cost, samples.price)[0] / _TOO_FEW, _FEW)
    count = xp.minimum(xp.minimum(count, samples.size.astype(count.dtype)), most / samples.price)
    return xp.maximum(count, 0).astype(xp.int32)


def _count(samples: Samples, n: int, run_cost: Array, price: Array) -> tuple[Array, Array]:
    """How many samples to draw at a `price` each, and the fewest that are of use."""
    size = samples.size.astype(run_cost.dtype)
    few = xp.minimum(size, max(_FEW, _FEW_EACH * n))
    wanted = xp.maximum(_SHARE * run_cost / price, xp.minimum(few, _MOST_SHARE * run_cost / price))
    enough = xp.maximum(few / _TOO_FEW, 2).astype(xp.int32)
    return xp.minimum(wanted, xp.minimum(size, _PLENTY)), enough


def surroundings(state: State) -> tuple[Context, Array, Array]:
    """The context at the solve's point, rows to measure along, and the variables on a bound.

    Along the rows that a smooth method has learnt, errors matter equally in every direction.
    """
    context, own = state.context(xp.true), state.method_state
    rows = context.size
    if isinstance(own, EngineState):
        context, rows = context._at(context.x, own.sized(context).size), own.curvature.rows
    rows = linalg.diagonal_matrix(rows) if rows.ndim == 1 else rows
    if not context.bounded:
        return context, rows, xp.zeros(len(rows), bool)
    held = (context.x <= context.lower) | (context.x >= context.upper)
    # A variable near its bound gets a row of its own, so that it leaves the others their room.
    near = xp.minimum(context.x - context.lower, context.upper - context.x) <= _NEAR * context.size
    rows = select(xp.any(near), frame.decoupled(rows, near), rows)
    return context, xp.where(either(held), 0, rows), held


def _widest(rows: Array, context: Context) -> Array:
    lengths = frame.lengths(rows, context.size)
    widest = xp.where(lengths > 0, _WIDEST / lengths, 0)
    if not context.bounded:
        return widest
    # Two rows together must fit as well.
    room = xp.minimum(context.x - context.lower, context.upper - context.x) / 2**0.5
    return xp.minimum(widest, room_along(rows, room, room))
