"""What a smooth method concludes from a finished line search: go on, look closer, or stop.

`conclude` asks the questions of `rules`, and acts on the answers.
"""

from jax import Array

from irjax.methods._protocol import Context, Step, Verdict
from irjax.methods._smooth import rules
from irjax.methods._smooth.line_search import length_of
from irjax.methods._smooth.probe import LONGEST_PROBE
from irjax.methods._smooth.state import Noise, Phase, Progress, SmoothState
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose

# Tuned. Steps cut short by a tiny radius would look like convergence.
_LEAST_RADIUS = 1e-2
# Tuned. After a decrease this many times the noise, the noise may be another.
_NOISE_OUTDATED = 100
# The values of `SmoothState.rechecks`.
_NOISE_RECHECKED, _ALL_RECHECKED = 1, 2


def conclude(
    state: SmoothState, context: Context, noise: Array, trusted: Array, near: Array
) -> tuple[SmoothState, Step]:
    """`trusted` says that the curvature is known in every direction, not only along past steps.

    `near` says that it was measured close enough to support an ending.
    """
    search, progress = state.search, _advanced(state, context)
    moved = search.decrease > 0
    value = xp.where(moved, search.best_value, context.value)

    short, hidden = rules.is_step_short(state, context, trusted), rules.is_hidden(state, noise)
    slight = short | rules.is_negligible(state, progress, context)
    ended = (slight | hidden) & state.complete
    stuck = ~(moved | ended)
    failing = stuck | rules.is_crawling(state, progress, context)
    suspect = hidden & ~slight & rules.is_noise_stale(state.noise, noise)
    settled = ended & ~suspect
    confirmed = settled & near & rules.is_exact(state, context, slight)
    over = confirmed | (stuck & (state.rechecks >= _ALL_RECHECKED))
    converged = choose(
        over & ended, lambda: short | rules.is_harmless(state, context, noise), lambda: xp.false
    )
    wide = over & ~converged & rules.is_worth_restarting(state.noise, value, progress)
    verdict = xp.where(over & ~wide, Verdict.STALLED, Verdict.WORKING)
    verdict = xp.where(converged, Verdict.CONVERGED, verdict)

    def on_cheap_level() -> Array:
        spent = settled | rules.is_level_spent(state, context, trusted)
        stalled = over | (failing & rules.is_little_left(state, progress))
        return xp.where(spent, Verdict.CONVERGED, xp.where(stalled, Verdict.STALLED, verdict))

    troubled, blamed = failing | suspect, rules.is_noise_to_blame(state, progress, trusted)
    rechecks = xp.where(blamed, _NOISE_RECHECKED, _ALL_RECHECKED)
    rechecks = xp.where(stuck, rechecks, xp.where(moved, 0, state.rechecks))
    following = state._replace(
        phase=xp.int32(Phase.PLAN),
        noise=_next_probe(state, context, noise, troubled, wide, value),
        progress=progress,
        has_secant=moved,
        has_curvature=~(wide & context.full_precision),
        remeasure=(troubled & ~blamed) | wide | (ended & ~near),
        rechecks=xp.where(wide, 0, rechecks),
    )
    told = choose(context.full_precision, lambda: verdict, on_cheap_level)
    return following, Step(search.best_x, value, told)


def _next_probe(
    state: SmoothState, context: Context, noise: Array, troubled: Array, wide: Array, value: Array
) -> Noise:
    known, search = state.noise, state.search
    # Smooth bends would pass for noise on a long probe, so it is as short as can be, unless
    # the objective is known to be rough. Then the roughness on the scale of the step matters.
    length = xp.where(known.rough, xp.minimum(xp.nan_to_num(search.first_length), LONGEST_PROBE), 0)
    return known._replace(
        next_probe=xp.where(wide, LONGEST_PROBE, xp.where(troubled, length, -1)),
        up_to_date=known.up_to_date & ~wide & (search.decrease <= _NOISE_OUTDATED * noise),
        rough=known.rough | wide,
        restart_value=xp.where(wide & context.full_precision, value, known.restart_value),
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
