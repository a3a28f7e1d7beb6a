"""The direction in which a measured Hessian is least sure, and the bracket that tests it."""

from typing import NamedTuple

from jax import Array

from irjax.methods._confirmation.bracket import Bracket
from irjax.methods._protocol import Context
from irjax.methods._smooth.line_search import length_of
from irjax.methods._smooth.state import SmoothState
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.directions import uneven
from irjax_kernels.linalg import dot, matvec, outer

# All the thresholds here are tuned.
# A Hessian can vouch for a point within this relative distance.
_VOUCHING_DRIFT = 0.05
# An eigenvalue is resolved from this many times the error of its measurement.
RESOLVED = 3
# A bracket is at least this many times `tol` long, and rises this many times the noise; or the
# last, if that is to average over kinks.
_TOLERANCES, _ABOVE_NOISE, _ABOVE_KINKS = 10, 100, 1e4
# The relative length of a step along negative curvature, and the most for any bracket.
_ESCAPE, _LONGEST = 0.03, 0.25


class Definiteness(NamedTuple):
    """What the last whole Hessian showed, before it was made positive."""

    positive: Array  # The variables in which it was clearly positive definite, or none.
    downward: Array  # A direction of clearly negative curvature, or 0.


def aim_bracket(
    hessian: Array,
    seen: Definiteness,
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
    scaled = xp.where(outer(free, free), hessian * outer(size, size), 0)
    scaled += linalg.diagonal_matrix(xp.where(free, 0, 2 * xp.sum(linalg.diagonal(scaled))))
    weakest = linalg.eigenpairs(scaled)[1][:, 0] * size
    mixed = matvec(rows.T, xp.asarray(0.5 + uneven(len(size)), size.dtype))
    rise = xp.where(state.noise.rough, _ABOVE_KINKS, _ABOVE_NOISE) * noise

    def aim(direction: Array, rise: Array) -> tuple[Array, Array]:
        unit = xp.where(free, direction, 0)
        unit /= length_of(unit, size)
        bend = dot(unit, matvec(hessian, unit)) / 2
        length = xp.maximum(_TOLERANCES * context.tol, xp.sqrt(rise / bend))
        length = xp.minimum(length, _LONGEST)
        return length * unit, bend * length * length

    (first, first_rise), (second, second_rise) = (
        aim(weakest, rise),
        aim(mixed, _ABOVE_NOISE * noise),
    )
    reach = xp.maximum(xp.abs(first), xp.abs(second))
    inside = (context.x - reach >= context.lower) & (context.x + reach <= context.upper)
    vouches = xp.all((seen.positive & inside) | ~free) & (state.progress.drift <= _VOUCHING_DRIFT)
    vouches &= xp.any(free) & (first_rise >= rise / 2)
    both = vouches & (own_level | state.noise.rough) & (len(size) > 1)

    saddle = xp.any(seen.downward != 0)
    escape = seen.downward * (_ESCAPE / length_of(seen.downward, size))
    first_rise = xp.where(saddle, -1, xp.where(vouches, first_rise, 0))
    steps = xp.stack([xp.where(saddle, escape, first), second])
    return Bracket(xp.nan_to_num(steps), xp.stack([first_rise, xp.where(both, second_rise, 0)]))


def is_held(hessian: Array, state: SmoothState, context: Context, noise: Array) -> Array:
    """Which variables are fixed, or pressed so firmly against a bound that curvature is moot."""
    size = state.size(context)
    least = _TOLERANCES * context.tol * linalg.diagonal(hessian) * size
    firm = xp.abs(state.gradient) > xp.maximum(
        least, xp.sqrt(_ABOVE_NOISE * noise * linalg.diagonal(hessian))
    )
    return (state.active_bounds(context) & firm) | (context.lower == context.upper)
