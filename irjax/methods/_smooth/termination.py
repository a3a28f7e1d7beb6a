"""What a smooth method concludes from a finished line search: go on, look closer, or stop.

`conclude` asks the questions of `rules`, and acts on the answers.
"""

from jax import Array

from irjax._status import Cause
from irjax.methods._protocol import Context, Step, Verdict
from irjax.methods._smooth import rules
from irjax.methods._smooth.line_search import length_of
from irjax.methods._smooth.noise import real_noise
from irjax.methods._smooth.probe import LONGEST_PROBE
from irjax.methods._smooth.state import Noise, Phase, Progress, SmoothState
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose

# Tuned. Steps cut short by a tiny radius would look like convergence.
_LEAST_RADIUS = 1e-2
# Tuned. After a decrease this many times the noise, the noise may be another.
_NOISE_OUTDATED = 100
# Tuned. Noise can spoil a gradient so that it promises up to this many times as much.
_EXPLAINED_BY_NOISE = 1e4
# `SmoothState.rechecks` when both noise and curvature have been measured anew.
_ALL_RECHECKED = 2


def conclude(
    state: SmoothState, context: Context, noise: Array, trusted: Array, owed: Array
) -> tuple[SmoothState, Step]:
    """`trusted` says that the curvature is known in every direction, not only along past steps.

    `owed` says that a cheap level is not to be left before its curvature has been measured.
    """
    search, progress = state.search, _advanced(state, context)
    moved = search.decrease > 0
    value = xp.where(moved, search.best_value, context.value)

    short = rules.is_step_short(state, context, trusted)
    slight = short | rules.is_negligible(state, progress, context)
    corrected = rules.is_bias_corrected(context, trusted)
    ended = (slight | rules.is_hidden(state, noise, corrected)) & state.complete
    suspect = ended & ~slight & rules.is_noise_stale(state.noise, noise, value)
    stuck = ~(moved | ended)
    failing = stuck | rules.is_crawling(state, progress, context)
    settled, given_up = ended & ~suspect, stuck & (state.rechecks >= _ALL_RECHECKED)

    def at_full_precision() -> tuple[Array, Array]:
        near = rules.is_curvature_near(state)
        over = settled & near & rules.is_exact(state, context, slight | corrected)
        converged = over & (short | rules.is_harmless(state, context, noise))
        # If the method is asked to go on after an ending, that is for better curvature.
        return _verdict(converged, stalled=over | given_up), over | (settled & ~near)

    def on_cheap_level() -> tuple[Array, Array]:
        spent = rules.is_level_spent(state, context, trusted)
        spent = settled | (spent & rules.is_safe_to_leave(state, context))
        stalled = given_up | (failing & rules.has_looked_closer(state))
        return _verdict(spent & ~owed, stalled), spent & owed

    verdict, measuring = choose(context.full_precision, at_full_precision, on_cheap_level)
    troubled, blamed = failing | suspect, rules.is_noise_to_blame(state, progress, trusted)
    rechecks = xp.maximum(xp.where(moved, 0, state.rechecks), troubled.astype(xp.int32))
    following = state._replace(
        phase=xp.int32(Phase.PLAN),
        noise=_next_probe(state, noise, troubled),
        progress=progress,
        has_secant=moved,
        remeasure=(troubled & ~blamed) | measuring,
        rechecks=xp.where(stuck & ~blamed, _ALL_RECHECKED, rechecks),
    )
    return following, Step(search.best_x, value, verdict)


def likely_cause(state: SmoothState, context: Context) -> Array:
    """Noise can stop only a step that promised little more than it. A kink stops any."""
    estimate = state.noise.estimate
    real = estimate <= real_noise(state.noise, context)
    noisy = real & (state.search.first_linear < _EXPLAINED_BY_NOISE * estimate)
    return xp.where(state.complete, xp.where(noisy, Cause.NOISE, Cause.KINK), Cause.FAILURES)


def _verdict(converged: Array, stalled: Array) -> Array:
    unfinished = xp.where(stalled, Verdict.STALLED, Verdict.WORKING)
    return xp.where(converged, Verdict.CONVERGED, unfinished)


def _next_probe(state: SmoothState, noise: Array, troubled: Array) -> Noise:
    known, search = state.noise, state.search
    # Smooth bends would pass for noise on a long probe, so it is as short as can be, unless
    # the objective is known to be rough. Then the roughness on the scale of the step matters.
    length = xp.where(known.rough, xp.minimum(xp.nan_to_num(search.first_length), LONGEST_PROBE), 0)
    return known._replace(
        next_probe=xp.where(troubled, length, -1),
        up_to_date=known.up_to_date & (search.decrease <= _NOISE_OUTDATED * noise),
    )


def _advanced(state: SmoothState, context: Context) -> Progress:
    search, progress, radius = state.search, state.progress, state.progress.trust_radius
    moved, length = search.decrease > 0, length_of(search.best_x - context.x, state.size(context))
    kept = xp.where(search.backtracked, xp.maximum(radius / 4, _LEAST_RADIUS), radius)
    hoped = xp.clip(xp.nan_to_num(search.first_linear), 0, progress.last_decrease)
    return progress._replace(
        trust_radius=xp.where(moved, xp.maximum(kept, 2 * length), radius),
        drift=progress.drift + length,
        last_length=length,
        last_decrease=xp.where(moved, search.decrease, hoped),
        level_decrease=progress.level_decrease + search.decrease,
        total_decrease=progress.total_decrease + search.decrease,
    )
