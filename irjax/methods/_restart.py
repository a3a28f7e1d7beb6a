"""What a smooth method keeps, forgets and guesses when it enters a level."""

from irjax.methods._memory import GUESS, PLAN, POLL, Memory
from irjax.methods._noise import HARMLESS_NOISE, seek_kinks
from irjax.methods._poll import begin_poll
from irjax.methods._protocol import Context
from irjax.methods._search import length_of
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select
from irjax_kernels.linalg import dot

# The squared cosine above which two shifts count as going the same way.
_ALIGNED = 0.8
# The last steps on a level are tiny, and say nothing about the first on the next.
_RESTART_RADIUS = 0.3
_POLL_BELOW_SLOPES = 10


def restart(state: Memory, context: Context) -> Memory:
    """Begin a new level, with a guess if the last two levels moved the minimum the same way.

    They do when the error is a discretisation's, and then the shifts shrink geometrically.
    """
    noise, progress, size, no = state.noise, state.progress, state.size(context), xp.bool_(False)
    shift = context.x - progress.level_start
    new, old = shift / size, progress.level_shift / size
    ratio = dot(new, old) / dot(old, old)
    aligned = (ratio > 0) & (ratio < 0.8) & (ratio * dot(new, old) > _ALIGNED * dot(new, new))
    guess = xp.clip(context.x + ratio * shift, context.lower, context.upper)
    guessing = (
        aligned
        & state.surveyed
        & xp.any(guess != context.x)
        & (context.constraints is None)
        & (len(context.prices) > 1)
    )
    # The first level's gain shows how far the start was, not how much the next level will bring.
    later = progress.level_gain < progress.total_gain
    quieter = noise._replace(seen=xp.fmin(noise.seen, noise.first), fresh=no)
    # Noisy slopes need many tries, so a level that can pay for only a few does without them.
    slopes = context.allowance / (context.prices[context.level] * (len(size) + 1))
    noisy = state.surveyed & (noise.seen > HARMLESS_NOISE * progress.total_gain)
    polling = (noisy | (state.stage == POLL)) & (slopes < _POLL_BELOW_SLOPES)
    polling &= context.constraints is None and len(context.prices) > 1
    return state._replace(
        stage=xp.where(polling, POLL, xp.where(guessing, GUESS, PLAN)).astype(xp.int32),
        poll=begin_poll(context),
        search=state.search._replace(trial=state.search.trial._replace(x=guess)),
        noise=select(state.surveyed, seek_kinks(quieter, context), noise),
        progress=progress._replace(
            radius=xp.maximum(progress.radius, _RESTART_RADIUS),
            drift=progress.drift + xp.where(guessing, length_of(guess - context.x, size), 0),
            last_length=0 * progress.last_length,
            last_gain=xp.where(later, progress.level_gain, progress.last_gain),
            level_gain=0 * progress.level_gain,
            earlier_level_gain=xp.where(later, progress.level_gain, 0),
            level_start=context.x,
            level_shift=xp.where(later, shift, 0),
        ),
        comparable=no,
        doubts=xp.int32(0),
        thorough=~state.surveyed,
    )
