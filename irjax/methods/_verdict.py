"""What a smooth method concludes from a finished search: go on, look closer, or stop."""

from jax import Array

from irjax.methods._memory import PLAN, Memory, Progress
from irjax.methods._noise import HARMLESS_NOISE
from irjax.methods._probe import LONGEST_PROBE
from irjax.methods._protocol import Context, Step, Verdict
from irjax.methods._search import length_of
from irjax_kernels import arrays as xp

# Curvature that was measured further away than this cannot vouch for convergence.
_CONFIRMED_WITHIN = 0.5
_THOROUGH = 2
# The share of its progress that may be left on a level that costs as much as full precision.
_LEFT_SHARE = 0.1
# Steps cut short by a tiny radius would look like convergence.
_LEAST_RADIUS = 1e-2


def conclude(state: Memory, context: Context, noise: Array, trusted: Array) -> tuple[Memory, Step]:
    """`trusted` says that the curvature is known in every direction, not only along past steps."""
    search, measured = state.search, state.noise
    moved, progress = search.gain > 0, _advanced(state, context)
    value = xp.where(moved, search.best_value, context.value)
    central = state.stencil.last_round > 0

    short = _is_short(state, context, trusted)
    hidden = search.full_fall <= xp.where(central & ~moved, 30.0, 4.0) * noise
    ended = (short | hidden) & state.complete
    stuck = ~moved & ~ended
    chipping = measured.rough & (search.gain < 0.01 * context.tol * progress.total_gain)
    crawling = (progress.last_length < 1e-3 * search.full_length) | chipping
    crawling &= moved & search.backtracked
    # Noise that was seen elsewhere, or on a wider scale, may be no obstacle here.
    outgrown = hidden & ~short & (measured.seen >= noise) & ~measured.fresh
    confirmed = state.progress.drift <= _CONFIRMED_WITHIN
    sure = confirmed & (short | central | (search.full_length <= context.tol))
    quiet = short | _is_harmless(state, context, noise)

    over = (ended & sure & ~outgrown) | (stuck & (state.doubts >= _THOROUGH))
    converged = over & ended & quiet
    # Before giving up, start over with a wide stencil, which sees past small ripples.
    sweep = over & ~converged & (measured.swept_value - value > 1e-3 * progress.total_gain)
    verdict = xp.where(over & ~sweep, Verdict.STALLED, Verdict.WORKING)
    verdict = xp.where(converged, Verdict.CONVERGED, verdict)
    # On a cheap level, failing near the end is no reason to look closer.
    minor = (stuck | crawling) & (search.full_fall < 0.1 * progress.level_gain)
    spent = (ended & ~outgrown) | _level_is_spent(state, context, trusted)
    cheap = xp.where(spent, Verdict.CONVERGED, xp.where(over | minor, Verdict.STALLED, verdict))

    troubled = stuck | crawling | outgrown
    # With good curvature and next to nothing left to gain, noise alone is the likely trouble.
    light = trusted & confirmed & (search.full_fall < HARMLESS_NOISE * progress.total_gain)
    light &= state.doubts == 0
    doubts = xp.where(stuck, xp.where(light, 1, _THOROUGH), xp.where(moved, 0, state.doubts))
    # Smooth bends would pass for noise on a long probe, so it is as short as can be, unless
    # the objective is known to be rough. Then the roughness on the scale of the step matters.
    scale = xp.where(
        measured.rough, xp.minimum(xp.nan_to_num(search.full_length), LONGEST_PROBE), 0
    )
    due = xp.where(troubled, scale, -1)
    measured = measured._replace(
        due=xp.where(sweep, LONGEST_PROBE, due),
        fresh=measured.fresh & ~sweep & (search.gain <= 100 * noise),
        rough=measured.rough | sweep,
        swept_value=xp.where(sweep & context.full_precision, value, measured.swept_value),
    )
    state = state._replace(
        stage=xp.int32(PLAN),
        noise=measured,
        progress=progress,
        comparable=moved,
        surveyed=~(sweep & context.full_precision),
        thorough=(troubled & ~light) | sweep | (ended & ~confirmed),
        doubts=xp.where(sweep, 0, doubts),
    )
    return state, Step(search.best_x, value, xp.where(context.full_precision, verdict, cheap))


def _advanced(state: Memory, context: Context) -> Progress:
    search, progress = state.search, state.progress
    moved, length = search.gain > 0, length_of(search.best_x - context.x, state.size(context))
    kept = xp.where(
        search.backtracked, xp.maximum(progress.radius / 4, _LEAST_RADIUS), progress.radius
    )
    hoped = xp.clip(xp.nan_to_num(search.full_fall), 0, progress.last_gain)
    return progress._replace(
        radius=xp.where(moved, xp.maximum(kept, 2 * length), progress.radius),
        drift=progress.drift + length,
        last_length=length,
        last_gain=xp.where(moved, search.gain, hoped),
        level_gain=progress.level_gain + search.gain,
        total_gain=progress.total_gain + search.gain,
    )


def _is_short(state: Memory, context: Context, trusted: Array) -> Array:
    """Whether steps have fallen below `tol`, and the trial bore the model out."""
    search, progress = state.search, state.progress
    # With trusted curvature steps shrink steadily, which spares a slope just to see the next.
    shrinkage = xp.maximum(search.full_length / progress.last_length, search.mismatch)
    steady = trusted & (search.tries == 1) & (search.gain > 0) & (shrinkage < 0.5)
    length = search.full_length * xp.where(steady, 2 * shrinkage, 1)
    # The gain matters too, since a start at 0 says nothing about how small a variable is.
    slight = search.gain <= context.tol * (progress.total_gain + search.gain)
    return (
        (length <= context.tol) & (length < progress.radius / 4) & slight & (search.mismatch <= 0.5)
    )


def _is_harmless(state: Memory, context: Context, noise: Array) -> Array:
    """Whether a point whose last gains noise hides may still be called a minimum."""
    size = xp.maximum(state.progress.total_gain, xp.abs(context.value))
    # A kink passes for noise too, but leaves a steep slope. Real noise was there from the start.
    eps = xp.finfo(noise.dtype).eps
    real = noise <= 100 * xp.maximum(state.noise.first, 10 * eps * xp.abs(context.value))
    slopes = xp.where(state.pressed(context), 0, xp.abs(state.slope)) * context.size
    level = (xp.max(slopes) <= 1e-2 * size) | (context.constraints is not None)
    # No amount of noise moves a point that its slope pins into a corner.
    cornered = (state.search.full_length <= 10 * eps) & (
        xp.max(xp.abs(state.slope) * context.size) > 1e3 * noise
    )
    return cornered & level | (state.noise.seen <= HARMLESS_NOISE * size) & (
        real | level | (size == 0)
    )


def _level_is_spent(state: Memory, context: Context, trusted: Array) -> Array:
    """Whether what is left to gain on a cheap level is small beside what the next will bring."""
    search, progress = state.search, state.progress
    error = xp.maximum(search.mismatch, search.full_length / 2) ** 2
    left = search.gain * xp.where(trusted, error, 1)
    earlier = xp.minimum(progress.level_gain, progress.last_gain)
    # The cheaper the level, the less it costs to be thorough on it.
    share = _LEFT_SHARE * xp.sqrt(context.prices[context.level])
    small = left <= share * xp.where(progress.level_gain == 0, search.gain, earlier)
    return (search.gain > 0) & (search.tries == 1) & small
