"""The questions that a smooth method asks of a stencil and of a finished line search.

`state` is as the search left it. Where `progress` is given too, it already counts the step.
"""

from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._smooth.noise import HARMLESS_NOISE, real_noise, value_rounding
from irjax.methods._smooth.state import Noise, Progress, SmoothState
from irjax_kernels import arrays as xp

# Theory. With a curvature error below this, Newton's steps at least halve.
_CONTRACTING = 0.5
# Tuned. A predicted decrease is hidden below this many times the noise; and below the second, if
# even an accurate gradient has led to no decrease beyond it.
_HIDDEN, _HIDDEN_AFTER_FAILURE = 4.0, 30.0
# Tuned. The share of the objective, and of its fall, that is negligible.
_NEGLIGIBLE = 1e-9
# Tuned. A step crawls below this share of the first trial's length; or on a rough objective, below
# this share of `tol` times the decrease so far.
_CRAWLING_LENGTH, _CRAWLING_DECREASE = 1e-3, 0.01
# Tuned. Curvature that was measured further away than this cannot vouch for convergence.
_NEAR = 0.5
# Tuned. The share of its progress that may be left on a level that costs as much as full precision.
_LEFT_SHARE = 0.1
# Tuned. The longest step with which a level is left: a factor, and a power of the level's price.
_LAST_STEP, _LAST_STEP_POWER = 8, 1.5
# Tuned. The share of the discrepancy between levels that this step may gain at most.
_BELOW_DISCREPANCY = 0.1
# Tuned. A gradient is flat below this share of the objective's size, and it pins a point from this
# many times the noise.
_FLAT, _PINNING = 1e-2, 1e3
# Tuned. Differences turn central when a step gains less than this many times n times the noise.
_CENTRAL_BELOW = 10
# Tuned. A secant needs a step that gained this many times the noise.
_SECANT_ABOVE_NOISE = 3


def is_step_short(state: SmoothState, context: Context, trusted: Array) -> Array:
    """Steps below `tol` mean convergence, if the trial bore the model out."""
    search, progress = state.search, state.progress
    # With trusted curvature steps shrink steadily, which spares a gradient just to see the next.
    rate = xp.maximum(search.first_length / progress.last_length, search.curvature_error)
    steady = _is_steady(state, trusted, rate)
    length = search.first_length * xp.where(steady, rate / (1 - rate), 1)
    short = (length <= context.tol) & (length < progress.trust_radius / 4)
    # The decrease matters too, since a start at 0 says nothing about how small a variable is.
    slight = search.decrease <= context.tol * (progress.total_decrease + search.decrease)
    return short & slight & (search.curvature_error <= _CONTRACTING)


def is_hidden(state: SmoothState, noise: Array, corrected: Array) -> Array:
    """A decrease within a few times the noise cannot be seen, so there is no use in seeking it.

    Where the gradient's bias is `corrected`, that of the next step is foreseen.
    """
    search, progress = state.search, state.progress
    rate = xp.maximum(xp.sqrt(search.decrease / progress.last_decrease), search.curvature_error)
    promised = search.first_linear * xp.where(_is_steady(state, corrected, rate), rate * rate, 1)
    failed = ((state.stencil.last_round > 0) | corrected) & (search.decrease <= noise)
    return promised <= xp.where(failed, _HIDDEN_AFTER_FAILURE, _HIDDEN) * noise


def _is_steady(state: SmoothState, trusted: Array, rate: Array) -> Array:
    search, follows = state.search, state.progress.last_length > 0
    return trusted & follows & (search.tries == 1) & (search.decrease > 0) & (rate < _CONTRACTING)


def is_negligible(state: SmoothState, progress: Progress, context: Context) -> Array:
    """A search that was cut back to a decrease that no one would miss has met tiny kinks."""
    unit = xp.minimum(xp.abs(context.value), progress.total_decrease)
    return state.search.backtracked & (state.search.trial.linear <= _NEGLIGIBLE * unit)


def is_crawling(state: SmoothState, progress: Progress, context: Context) -> Array:
    """A step cut to next to nothing is a failure in disguise, as on a kink."""
    search = state.search
    slight = search.decrease < _CRAWLING_DECREASE * context.tol * progress.total_decrease
    tiny = progress.last_length < _CRAWLING_LENGTH * search.first_length
    return (search.decrease > 0) & search.backtracked & (tiny | (state.noise.rough & slight))


def is_noise_stale(known: Noise, noise: Array, value: Array) -> Array:
    """Noise that was measured elsewhere, or on a wider scale, may be no obstacle here."""
    return (known.estimate >= noise) & ~known.up_to_date & (noise > value_rounding(value))


def is_curvature_near(state: SmoothState) -> Array:
    """A step is short only by the curvature that sets it, so that must be from close by."""
    return state.progress.drift <= _NEAR


def is_bias_corrected(context: Context, trusted: Array) -> Array:
    """Trusted curvature makes a one-sided gradient as good as the noise in f allows.

    That is too little along a constraint, or for a tolerance finer than the floats.
    """
    return trusted & (context.tol > xp.epsilon(context.tol)) & (context.constraints is None)


def is_exact(state: SmoothState, context: Context, slight: Array) -> Array:
    """An ending needs a central gradient, unless its error is too slight to matter."""
    return slight | (state.stencil.last_round > 0) | (state.search.first_length <= context.tol)


def is_harmless(state: SmoothState, context: Context, noise: Array) -> Array:
    """Where noise hides the last decrease, the point is a minimum only if the noise is slight."""
    size, eps = xp.maximum(state.progress.total_decrease, xp.abs(context.value)), xp.epsilon(noise)
    estimate = state.noise.estimate
    # A kink passes for noise too, but leaves a steep gradient.
    real = estimate <= real_noise(state.noise, context)
    slopes = xp.abs(state.gradient) * context.size
    flat = xp.max(xp.where(state.active_bounds(context), 0, slopes)) <= _FLAT * size
    flat |= context.constraints is not None
    # No amount of noise moves a point that its gradient pins into a corner.
    cornered = (state.search.first_length <= 10 * eps) & (xp.max(slopes) > _PINNING * noise)
    slight = (estimate <= HARMLESS_NOISE * size) & (real | flat)
    only_rounding = estimate < noise
    # A run that has never moved has nothing to compare the noise with, and leaves it to a restart.
    return (cornered & flat) | slight | only_rounding | (state.progress.total_decrease == 0)


def is_noise_to_blame(state: SmoothState, progress: Progress, trusted: Array) -> Array:
    """With good curvature and next to nothing left to gain, a first failure is the noise's."""
    slight = state.search.first_linear < HARMLESS_NOISE * progress.total_decrease
    return trusted & is_curvature_near(state) & slight & (state.rechecks == 0)


def has_looked_closer(state: SmoothState) -> Array:
    """A cheap level on which a search fails even after a closer look is not worth another."""
    return (state.stencil.last_round > 0) & (state.progress.level_decrease > 0)


def is_level_spent(state: SmoothState, context: Context, trusted: Array) -> Array:
    """A cheap level is left when what remains on it is small beside what the next will bring."""
    search, progress = state.search, state.progress
    error = xp.maximum(search.curvature_error, search.first_length / 2) ** 2
    left = search.decrease * xp.where(trusted, error, 1)
    earlier = xp.minimum(progress.level_decrease, progress.last_decrease)
    # The cheaper the level, the less it costs to be thorough on it.
    share = _LEFT_SHARE * xp.sqrt(context.prices[context.level])
    small = left <= share * xp.where(progress.level_decrease == 0, search.decrease, earlier)
    return (search.decrease > 0) & (search.tries == 1) & small


def is_safe_to_leave(state: SmoothState, context: Context) -> Array:
    """One good step may only have reached the floor of a valley, which costs far more one level up.

    So the step must be short, the more so the less it costs to stay. And a level that agrees with
    the next to within what its steps still gain has nothing to learn from that one.
    """
    longest = _LAST_STEP * context.prices[context.level] ** _LAST_STEP_POWER
    slight = state.search.decrease <= _BELOW_DISCREPANCY * context.discrepancy
    return (state.search.first_length <= longest) & slight


def needs_central_differences(state: SmoothState, noise: Array, corrected: Array) -> Array:
    """Near the end, the bias of one-sided differences would swamp what is left to gain."""
    little = state.progress.last_decrease < _CENTRAL_BELOW * len(state.gradient) * noise
    return state.remeasure | (little & ~corrected)


def is_secant_telling(state: SmoothState) -> Array:
    """Over a step that gained little more than noise, the change of the gradient is noise too.

    A stencil that measures a whole Hessian needs no secant.
    """
    clear = state.progress.last_decrease > _SECANT_ABOVE_NOISE * state.stencil.noise
    return state.has_secant & clear & (state.stencil.last_round <= 1)


def is_curvature_renewed(state: SmoothState) -> Array:
    """A stencil vouches for the curvature if it was made for that, with its widths informed.

    With one variable, every central stencil is a whole Hessian.
    """
    meant = state.remeasure | (state.stencil.last_round > 1)
    return (meant & state.has_curvature) | (len(state.gradient) == 1)
