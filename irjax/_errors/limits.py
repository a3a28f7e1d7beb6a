"""The sampling error of a solve's point when the samples also give its limits."""

from jax import Array

from irjax._core.solve_state import State
from irjax._errors.kkt import DOUBTFUL, LocalLimits, kkt_sandwich
from irjax._errors.sampling import Samples, curvature_within, of_values, surroundings
from irjax_kernels import arrays as xp
from irjax_kernels.linalg import matmul, row_norms

# The solver's slopes are checked over this share of the widths that showed the curvature. They
# must agree within the first number of standard errors, plus the second share of those measured.
_NARROWER = 0.25
_STANDARD_ERRORS, _SLACK = 5, 1.0


def under_limits(
    state: State, samples: Samples, run_cost: Array, most: Array, active: Array
) -> tuple[Array, Array]:
    """As `sampling.of_values`. Multipliers and slopes are the solver's, which had all samples."""
    shape, own = state.settings.outputs.limits, state.method_state
    assert shape is not None
    (context, rows, held), model = surroundings(state), own.local.model
    multipliers = shape.net(own.local.penalty.multipliers[1:])
    weights = xp.concatenate([xp.ones_like(state.origin[:1]), multipliers])[None, :, None]
    # Where the limits cannot be met, x is no solution of the KKT system.
    active &= own.curvature.consistent

    def lagrangian(points: Array, count: Array) -> Array:
        return xp.sum(xp.where(weights != 0, weights * samples.measure(points, count), 0), axis=1)

    given = samples._replace(measure=lagrangian), run_cost, most, active
    if not shape.size:
        return of_values(state, *given)
    found, count, cost = curvature_within(state, context, rows, *given, spare=1)
    steps = _NARROWER * xp.where(xp.isfinite(found.rows), found.rows, 0)
    points = context.x[None, :] + xp.concatenate([0 * steps[:1], steps, -steps])
    count = xp.where(found.rounds > 0, count, 0)
    measured = samples.measure(state.space.clip(points), count)[:, 1:]
    limits = LocalLimits(
        values=shape.from_sides(model.values[1:]),
        multipliers=multipliers,
        is_equality=xp.arange(shape.size) >= shape.inequalities,
        jacobian=model.slopes[1 : 1 + shape.size],
        departures=measured[0, :, 1:],
    )
    matrix = kkt_sandwich(found.rows, found.hessian, found.slopes, limits, held, context)
    cost += len(points) * count.astype(cost.dtype) * samples.price
    return xp.where((count > 0) & ~_jumps(limits, steps, measured), matrix, xp.nan), cost


def _jumps(limits: LocalLimits, steps: Array, measured: Array) -> Array:
    """Whether a limit within reach is a staircase, of which the solver saw a tread or a riser."""
    n = len(steps)
    rises = (measured[1 : n + 1] - measured[n + 1 :]) / 2
    seen, errors = rises[:, :, 0].T, xp.sqrt(xp.sum(rises[:, :, 1:] ** 2, axis=2)).T
    expected, scatter = matmul(limits.jacobian, steps.T), row_norms(limits.departures)
    allowed = _STANDARD_ERRORS * row_norms(errors) + _SLACK * row_norms(seen)
    riser, tread = row_norms(expected - seen) > allowed, row_norms(limits.jacobian) == 0
    near = limits.active | (xp.abs(limits.values) < DOUBTFUL * scatter[:, 0])
    jumps: Array = xp.count(near & ((riser | tread) & (scatter > 0))[:, 0]) > 0
    return jumps
