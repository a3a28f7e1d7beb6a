"""The direction in which a measured Hessian is least sure, and the bracket that tests it."""

from typing import NamedTuple

from jax import Array

from irjax.methods._confirmation.bracket import Bracket
from irjax.methods._protocol import Context
from irjax.methods._smooth.line_search import LineSearch, length_of
from irjax.methods._smooth.state import SmoothState
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.directions import uneven
from irjax_kernels.lanes import masked
from irjax_kernels.linalg import dot, matvec, outer

# All the thresholds here are tuned.
# A Hessian can vouch for a point within this relative distance. One from a cheaper level is given
# more, since a run has then come by way of that level's minimum.
_VOUCHING_DRIFT, _BORROWED_DRIFT = 0.05, 0.5
# The relative error of the curvature along a step that bears it out.
_BORNE_OUT = 0.5
# Curvature up to this many times the objective's size cannot hide a slope that matters.
_AT_STAKE = 10
# An eigenvalue is resolved from this many times the error of its measurement.
RESOLVED = 3
# A bracket is at least this many times `tol` long, and rises this many times the noise.
_TOLERANCES, _ABOVE_NOISE = 10, 100
# Where the scale matters, the first step rises this many times as much.
_SECOND_SCALE = 100.0
# The relative length of a step along negative curvature, and the most for any bracket.
_ESCAPE, _LONGEST = 0.03, 0.25


class Evidence(NamedTuple):
    """What the last whole Hessian showed, before it was made positive."""

    positive: Array  # The variables in which it was clearly positive definite, or none.
    downward: Array  # A direction of clearly negative curvature, or 0.
    borne_out: Array  # Whether every step since has gone as predicted.


def no_evidence(x: Array) -> Evidence:
    return Evidence(xp.zeros_like(x, dtype=bool), xp.zeros_like(x), borne_out=xp.false)


def tested(evidence: Evidence, search: LineSearch) -> Evidence:
    return evidence._replace(borne_out=evidence.borne_out & (search.curvature_error < _BORNE_OUT))


def aim_bracket(
    hessian: Array,
    seen: Evidence,
    rows: Array,
    own_level: Array,
    state: SmoothState,
    context: Context,
    noise: Array,
) -> Bracket:
    """Along the weakest direction; and on its own level, where kinks pass for curvature, along all.

    `rows` are conjugate directions of `hessian`.
    """
    size, free = state.size(context), ~is_held(hessian, state, context, noise)
    weakest, narrowness = _weakest(hessian, free, state, context)
    mixed = xp.where(free, matvec(rows.T, xp.asarray(0.5 + uneven(len(size)), size.dtype)), 0)
    units = xp.stack([weakest / length_of(weakest, size), mixed / length_of(mixed, size)])
    bends = linalg.quadratic_forms(units, hessian)

    safe = is_little_at_stake(bends[0], state, context)
    # A kink or a curved valley passes for a parabola on one scale, but not on two.
    least = _ABOVE_NOISE * noise
    wanted = xp.stack([xp.where(safe & ~state.noise.rough, least, _SECOND_SCALE * least), least])
    lengths = xp.minimum(
        xp.maximum(xp.sqrt(2 * wanted / bends), _TOLERANCES * context.tol), _LONGEST
    )
    steps, rises = lengths[:, None] * units, bends * lengths * lengths / 2

    reach = xp.max(xp.abs(steps), axis=0)
    inside = (context.x - reach >= context.lower) & (context.x + reach <= context.upper)
    near = state.progress.drift <= xp.where(own_level, _VOUCHING_DRIFT, _BORROWED_DRIFT)
    vouches = xp.all((seen.positive & inside) | ~free) & near & xp.all(rises >= wanted / 2)
    vouches &= safe | is_unturned(seen, narrowness, state)
    tried = xp.stack([vouches, vouches & (own_level | state.noise.rough)])
    bracket = Bracket(xp.where(tried[:, None], steps, 0), xp.where(tried, rises, 0))
    return masked(xp.any(seen.downward != 0), lambda _: _escape(seen.downward, size), bracket)


def _weakest(
    hessian: Array, free: Array, state: SmoothState, context: Context
) -> tuple[Array, Array]:
    """The direction of least curvature, and how many times as much its variables have alone."""
    size = state.size(context)
    scaled = xp.where(outer(free, free), hessian * outer(size, size), 0)
    alone = linalg.diagonal(scaled)
    values, vectors = linalg.eigenpairs(
        scaled + linalg.diagonal_matrix(xp.where(free, 0, 2 * xp.sum(alone)))
    )
    weakest = xp.where(free, vectors[:, 0], 0)
    # Onwards, where a shelf would fall away.
    backward = dot(weakest, (context.x - state.gradient_x) / size) < 0
    return xp.where(backward, -weakest, weakest) * size, dot(alone, weakest**2) / xp.abs(values[0])


def _escape(downward: Array, size: Array) -> Bracket:
    step = downward * (_ESCAPE / length_of(downward, size))
    return Bracket(xp.stack([step, 0 * step]), xp.asarray([-1, 0], size.dtype))


def is_fresh(evidence: Evidence, state: SmoothState, context: Context) -> Array:
    """Measuring again is of no use at the same point, or nearby if steps went as planned."""
    drift = state.progress.drift
    return (drift <= _TOLERANCES * context.tol) | (evidence.borne_out & (drift <= _VOUCHING_DRIFT))


def is_little_at_stake(bend: Array, state: SmoothState, context: Context) -> Array:
    """After a short step, a valley's slope is at most `tol` times the supposed curvature."""
    unit = xp.minimum(xp.abs(context.value), state.progress.total_decrease)
    return bend <= _AT_STAKE * unit


def is_unturned(seen: Evidence, narrowness: Array, state: SmoothState) -> Array:
    """A valley turns by about the distance moved, and BFGS then takes its wall for its floor."""
    drift = state.progress.drift
    return seen.borne_out & tested(seen, state.search).borne_out & (narrowness * drift * drift < 1)


def is_held(hessian: Array, state: SmoothState, context: Context, noise: Array) -> Array:
    """Which variables are fixed, or pressed so firmly against a bound that curvature is moot."""
    size = state.size(context)
    least = _TOLERANCES * context.tol * linalg.diagonal(hessian) * size
    firm = xp.abs(state.gradient) > xp.maximum(
        least, xp.sqrt(_ABOVE_NOISE * noise * linalg.diagonal(hessian))
    )
    return (state.active_bounds(context) & firm) | (context.lower == context.upper)
