"""What a smooth method keeps, forgets and tries first when it enters a level."""

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._smooth.compass import begin_compass
from irjax.methods._smooth.line_search import length_of
from irjax.methods._smooth.noise import HARMLESS_NOISE, seek_kinks
from irjax.methods._smooth.state import Noise, Phase, Progress, SmoothState
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select
from irjax_kernels.linalg import dot

# Tuned. Two shifts form a series if their squared cosine is above the first, and the ratio of their
# lengths below the second.
_ALIGNED, _SHRINKING = 0.8, 0.8
# Tuned. The last steps on a level are tiny, and say nothing about the first on the next.
_ENTRY_RADIUS = 0.3
# Tuned. How many gradients a noisy level needs to make headway.
_NOISY_GRADIENTS = 10
# Tuned. Noise matters from this share of what the last level gained, or of this many times what a
# step of `tol` would.
_AUDIBLE, _TOLERANCES = 1e-4, 100


def enter_level(state: SmoothState, context: Context) -> SmoothState:
    progress, size = state.progress, state.size(context)
    shift = context.x - progress.level_start
    new, old = shift / size, progress.level_shift / size
    guess = xp.clip(context.x + dot(new, old) / dot(old, old) * shift, context.lower, context.upper)
    # Neither extrapolation nor the compass knows of general constraints.
    free = context.constraints is None and len(context.prices) > 1
    extrapolates = is_geometric(new, old) & state.has_curvature & xp.any(guess != context.x) & free
    phase = xp.where(extrapolates, Phase.EXTRAPOLATE, Phase.PLAN)
    phase = xp.where(is_too_noisy_for_gradients(state, context) & free, Phase.COMPASS, phase)
    drift = progress.drift + xp.where(extrapolates, length_of(guess - context.x, size), 0)
    return state._replace(
        phase=phase.astype(xp.int32),
        compass=begin_compass(context),
        search=state.search._replace(trial=state.search.trial._replace(x=guess)),
        noise=select(state.has_curvature, _noise_on_new_level(state, context), state.noise),
        progress=_on_new_level(progress._replace(drift=drift), context),
        has_secant=xp.false,
        rechecks=xp.int32(0),
        remeasure=~state.has_curvature,
    )


def is_geometric(new: Array, old: Array) -> Array:
    """A discretisation moves the minimum the same way at each level, by shrinking shifts."""
    ratio = dot(new, old) / dot(old, old)
    return (ratio > 0) & (ratio < _SHRINKING) & (ratio * dot(new, old) > _ALIGNED * dot(new, new))


def is_too_noisy_for_gradients(state: SmoothState, context: Context) -> Array:
    """Noisy gradients need many tries, so a level that can pay for only a few does without."""
    affordable = context.allowance / (context.prices[context.level] * (len(context.x) + 1))
    harmful = state.noise.estimate > HARMLESS_NOISE * state.progress.total_decrease
    noisy = (state.has_curvature & harmful) | state.at(Phase.COMPASS)
    return noisy & (affordable < _NOISY_GRADIENTS)


def is_noise_audible(noise: Noise, progress: Progress, context: Context) -> Array:
    """Each level has noise of its own, which is worth a probe if the gains are about to reach it.

    An adaptive solver gets quieter from level to level, and a long sum in float32 louder.
    """
    least = _TOLERANCES * context.tol**2 * progress.total_decrease
    expected = xp.maximum(noise.estimate, xp.epsilon(context.x) * xp.abs(context.value))
    return expected > _AUDIBLE * xp.maximum(progress.level_decrease, least)


def _noise_on_new_level(state: SmoothState, context: Context) -> Noise:
    old = state.noise
    # What passed for noise on a rough level were its kinks, of which dearer ones have finer.
    estimate = xp.where(old.rough, xp.fmin(old.estimate, old.initial), old.estimate)
    noise = seek_kinks(old._replace(estimate=estimate, up_to_date=xp.false), context)
    due = is_noise_audible(noise, state.progress, context) & ~noise.seeking_kinks
    return noise._replace(next_probe=xp.where(due, 0, noise.next_probe))


def _on_new_level(progress: Progress, context: Context) -> Progress:
    # The first level's decrease shows how far the start was, not how much the next will bring.
    telling = progress.level_decrease < progress.total_decrease
    return progress._replace(
        trust_radius=xp.maximum(progress.trust_radius, _ENTRY_RADIUS),
        last_length=0 * progress.last_length,
        last_decrease=xp.where(telling, progress.level_decrease, progress.last_decrease),
        level_decrease=0 * progress.level_decrease,
        earlier_level_decrease=xp.where(telling, progress.level_decrease, 0),
        level_start=context.x,
        level_shift=xp.where(telling, context.x - progress.level_start, 0),
    )
