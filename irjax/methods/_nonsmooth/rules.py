"""The questions that a nonsmooth method asks of its region, and of its last polls."""

from jax import Array

from irjax.methods._nonsmooth.state import CycleState
from irjax.methods._nonsmooth.stationarity import CLEAR_OF_NOISE, Finding
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.ellipsoid import extents
from irjax_kernels.linalg import dot

# All the thresholds here are tuned.
_LEVEL_SHARE = 0.03  # Of a cheap level's decrease, which may be left on it.
_PRECISE = 1e-10  # Values with less relative noise than this are precise.
ENLARGEMENT = 100  # Of a region that coarse values have shrunk too early.


def is_region_small(state: CycleState, context: Context, strictness: float) -> Array:
    """The region must shrink to `tol ** strictness`.

    Along a flat valley it stays long, so it is also small enough if it promises as little.
    """
    tol, eps = context.tol, xp.epsilon(context.tol)
    narrow = extents(state.axes) <= xp.maximum(tol**strictness, eps) * context.size
    slight = state.variation <= xp.maximum(tol**1.5, eps) * dot(state.slopes, context.size)
    return xp.all(narrow | (context.lower == context.upper)) | slight


def is_level_spent(state: CycleState, context: Context) -> Array:
    """A cheap level has given what it can once the region promises little beside its decrease."""
    little = state.variation <= _LEVEL_SHARE * (state.reference_value - context.value)
    return little & ~context.full_precision


def is_lost_in_noise(state: CycleState, context: Context, margin: float) -> Array:
    """A region within `margin` times the noise shows nothing. A cheap level gives up sooner."""
    least = xp.where(context.full_precision, margin, CLEAR_OF_NOISE)
    return state.variation <= least * state.resolution(context)


def is_worth_enlarging(state: CycleState, context: Context) -> Array:
    """Coarse values can shrink a region before it has found the length of a valley.

    So it is enlarged for as long as that is followed by a clear decrease.
    """
    noise = state.resolution(context)
    coarse = noise > _PRECISE * (xp.abs(context.value) + dot(state.slopes, context.size))
    least = ENLARGEMENT * xp.maximum(noise, state.variation)
    paid = state.reference_value - context.value > least
    limited = state.variation <= ENLARGEMENT * noise
    return coarse & limited & paid & context.full_precision & ~state.flat


def is_minimum(state: CycleState, finding: Finding) -> Array:
    """Without a lower poll, only a jump, a wall, a plateau or noise can fake a minimum."""
    return finding.continuous & ~state.flat & (state.noise <= finding.rounding)


def is_still_descending(state: CycleState, finding: Finding, noise: Array) -> Array:
    """Noise or a wall may have shrunk the region early, so it is renewed while that pays."""
    decrease = state.reference_value - state.line.value
    return decrease > xp.maximum(CLEAR_OF_NOISE * noise, finding.rounding)
