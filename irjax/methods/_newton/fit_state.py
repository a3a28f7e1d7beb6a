"""The state of the Gauss-Newton method, and the questions that decide its next move."""

import enum
from typing import NamedTuple

from jax import Array

from irjax.methods._newton import jacobian, trust_region
from irjax.methods._newton.derivative_check import DerivativeCheck
from irjax.methods._newton.jacobian import Differences, Jacobian
from irjax.methods._newton.residual_model import SecondOrder
from irjax.methods._newton.trust_region import Region
from irjax.methods._newton.uncertainty import Uncertainty
from irjax.methods._protocol import Context
from irjax.methods._smooth.probe import Probe
from irjax_kernels import arrays as xp
from irjax_kernels.linalg import row_norms

# All the thresholds here are tuned.
# A Jacobian is from nearby within the first relative distance, and good for leaving a cheap level
# within the second.
NEARBY, _GOOD_TO_LEAVE = 0.03, 0.1
# It is current within this many tolerances. A step takes much of f from this share.
_CURRENT, _MUCH = 12, 0.01
# The share of f that is ignored, since a long computation rounds many times over.
_IGNORED = 1e-14
# Noise is harmless below the first share of f, or `tol` if that is more; and below the second if it
# is also below the third share of f's fall. f has vanished below the last share of its fall.
_HARMLESS, _TOLERABLE, _BESIDE_FALL, _VANISHED = 1e-4, 1e-2, 1e-5, 1e-6
# Noise can spoil a Jacobian so that it promises this many times as much.
_EXPLAINED_BY_NOISE = 100
# A variable has no effect below this many times the noise.
_INAUDIBLE = 10


class Phase(enum.IntEnum):
    """`PLAN` and `END` ask for nothing, and the others wait for values."""

    PLAN = 0
    RESIDUALS = 1  # Of the current point.
    PROBE = 2  # Measure the noise.
    CENTRE = 3  # The residuals on the Jacobian's level, or the exact Jacobian.
    DIFFERENCES = 4
    TRIAL = 5
    CHECK = 6  # Compare the exact Jacobian with a difference.
    END = 7  # Give the verdict.


class Evaluated(NamedTuple):
    x: Array
    level: Array
    entries: Array  # How many residuals there are.
    residuals: Array


class Noise(NamedTuple):
    estimate: Array  # In a typical residual, beyond rounding.
    due: Array  # Whether to probe it next.
    current: Array  # Whether it was probed on this level, and nearby.


class FitState(NamedTuple):
    phase: Array
    here: Evaluated
    region: Region
    jacobian: Jacobian
    differences: Differences
    remeasure: Array
    respaced: Array  # Whether a verdict here has already waited for better differences.
    lowest_source: Array  # The Jacobians of cheaper levels have stopped paying.
    best_gain: Array  # The most that a step with this Jacobian has gained on this level.
    second_order: SecondOrder
    bend: Array  # What the last trial's residuals missed, while it is being corrected.
    correcting: Array
    least_size: Array  # Of each variable, where its start understated it.
    heard: Array  # The variables that have had an effect.
    noise: Noise
    probe: Probe
    check: DerivativeCheck | None
    verdict: Array
    doubted: Array  # Whether a verdict at this point has already been given, and has not stood.
    uncertainty: Uncertainty

    def at(self, *phases: Phase) -> Array:
        return xp.isin(self.phase, *phases)

    def go_to(self, phase: Phase | Array) -> "FitState":
        return self._replace(phase=xp.asarray(phase, xp.int32))

    def size(self, context: Context) -> Array:
        return xp.maximum(context.size, self.least_size)

    def residual_noise(self, context: Context) -> Array:
        rounding = jacobian.rounding(self.jacobian, self.here.residuals, context.x)
        return xp.maximum(self.noise.estimate, rounding)

    def value_noise(self, context: Context, of_residual: Array | None = None) -> Array:
        noise = self.residual_noise(context) if of_residual is None else of_residual
        scatter = noise * (2 * xp.sqrt(context.value) + self.here.entries * noise)
        return scatter + max(_IGNORED, 2 * xp.epsilon(noise)) * context.value

    def best_steps(self, context: Context) -> Array:
        norm, noise = xp.sqrt(xp.sum(self.here.residuals**2)), self.residual_noise(context)
        return jacobian.best_steps(self.jacobian, norm, noise, self.size(context), context.x)


def is_fresh(state: FitState) -> Array:
    return state.jacobian.drift == 0


def is_own(state: FitState, context: Context) -> Array:
    """A cheaper level's Jacobian leads to a point beside the minimum, so it gives no verdict."""
    return state.jacobian.level == context.level


def is_current(state: FitState, context: Context) -> Array:
    """Only the last, short steps may lie between a verdict and its Jacobian."""
    return state.jacobian.drift <= _CURRENT * trust_region.tolerance(context)


def is_step_idle(state: FitState, context: Context) -> Array:
    """A short step still counts if it takes much of f, on which the standard errors rest."""
    much = context.full_precision & (state.region.promise > _MUCH * context.value)
    return trust_region.is_short(state.region, context) & ~much


def is_good_to_leave(state: FitState) -> Array:
    return state.jacobian.drift < _GOOD_TO_LEAVE


def still_pays(state: FitState, price: Array, context: Context) -> Array:
    """An updated Jacobian is used while it gains as fast as a new one at `price` would."""
    region = state.region
    predicts = (region.failures == 0) & (region.ratio > trust_region.POOR)
    return predicts & (region.promise * (1 + price) > xp.minimum(state.best_gain, context.value))


def is_level_to_blame(state: FitState) -> Array:
    """Over a short way the residuals hardly bend, so what goes wrong is the Jacobian's level."""
    region, drift = state.region, state.jacobian.drift
    failing = (region.failures > 1) | ((region.failures > 0) & (region.last_length < NEARBY))
    return xp.where(is_fresh(state), failing | (region.failures == 0), drift < NEARBY)


def is_noise_harmless(state: FitState, context: Context) -> Array:
    noise = state.value_noise(context, state.noise.estimate)
    value, fall = context.value, state.region.fall
    slight = noise <= xp.maximum(context.tol, _HARMLESS) * value
    slight |= noise <= xp.minimum(_TOLERABLE * value, _BESIDE_FALL * fall)
    return slight | (value <= _VANISHED * fall)


def is_on_plateau(state: FitState, context: Context) -> Array:
    """A variable that has lost its effect has saturated, unless a bound has switched it off."""
    responses = row_norms(state.jacobian.measured)[:, 0] * state.size(context)
    lost = state.heard & (responses <= _INAUDIBLE * state.residual_noise(context))
    on_bound = (context.x == context.lower) | (context.x == context.upper)
    switched_off = xp.any(on_bound & (context.lower < context.upper))
    return xp.any(lost) & ~switched_off & (context.value > _VANISHED * state.region.fall)


def is_failure_explained(state: FitState, context: Context) -> Array:
    """Trials may fail at a minimum because of noise, or of curvature that the model lacks."""
    noisy = state.region.first_promise <= _EXPLAINED_BY_NOISE * state.value_noise(context)
    return noisy | trust_region.is_flat(state.region, context)
