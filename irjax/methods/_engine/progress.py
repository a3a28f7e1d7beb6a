"""What a finished search shows: whether to go on, to look closer, or that the descent is over."""

from typing import NamedTuple

from jax import Array

from irjax.methods._engine import hessians, kinks, ravine, verdict
from irjax.methods._engine.design import Design
from irjax.methods._engine.line_search import CLEAR, HIDDEN, negligible
from irjax.methods._engine.noise import begin_probe
from irjax.methods._engine.state import Depth, EngineState, Event, Outcome, length_of
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import flags_once, masked, once

# With an error of the model below this, Newton's steps at least halve.
_CONTRACTING = 0.5
# The contraction that is assumed of a Hessian from another level, until a second step shows it.
_FIRST_RATE = 0.2
# Times its price to the power of 1.5, the share of a level's gain that may be left on it.
_LEFT_BEHIND = 1.6
# The longest step with which a level is left.
_LAST_STEP = 0.1
# No radius is so short that a step cut by it could pass for convergence.
_LEAST_RADIUS, _MOST_RADIUS = 1e-2, 10
# A step is good from this share of its promise.
_GOOD = 0.25
# A step crawls below this share of the model's, and is a move of its own from this length.
_CRAWL, _MOVE = 1e-3, 1e-3
# A step of this length leaves the neighbourhood in which Hessians are counted.
_AWAY = 0.03
# A shortfall refutes a Hessian if the promise was above this share of f. Less may be tiny kinks.
_TELLING = 1e-6
# A level misleads if the first step by its Hessian is off by this share.
_MISLEADING = 0.7
# The first step on a level shows that the last one ended elsewhere, from this length.
_ELSEWHERE = 0.9
# Forward differences are too noisy once a step gains less than this many noises a variable.
_FAINT = 10
# A search that fails even after the noise has been probed may promise this many times more.
_EXCUSE = 100
# A long computation can be this many times noisier than one rounding.
_ACCUMULATED = 3000
# After this many failures, the noise and the curvature have both been measured in vain.
STUCK = 3


class Judgement(NamedTuple):
    short: Array  # The steps have fallen below `tol`.
    hidden: Array  # Noise hides what is left to gain.
    spent: Array  # What is left on a cheap level is not worth its price.
    failed: Array
    doubtful: Array  # Noise that has not been probed could explain the model's error.
    good: Array  # The step did about as well as predicted, or better.


def conclude(state: EngineState, design: Design, context: Context) -> Outcome:
    """End the descent, or choose the next survey."""
    before, span = state, state.taken * length_of(state.line.direction, context.size)
    state, (short, hidden, spent, failed, doubtful, good) = _judge(state, span, design, context)
    stale, stopped = design.local.is_stale(state, context), short | hidden
    away, home = state.kicks > 0, verdict.is_home(state, context)
    returned = away & (verdict.is_level_with_home(state) | (home & stopped))
    refuted = away & ~home & (state.value < state.home_value - state.slack)
    # A short step shows nothing if part of the gradient is missing.
    failures = xp.where(stopped & ~state.complete, before.failures + 1, state.failures)
    state = state._replace(
        failures=failures,
        kicks=xp.where(refuted, 0, state.kicks),
        hessians=xp.where(refuted, 0, state.hessians),
        gradients=state.gradients + 1,
    )
    # Away from home, a gentle slope must have time to show in the last value.
    settled = (hidden | (short & ~away)) & state.complete
    settled &= ~(stale & (context.full_precision | (state.taken == 0)))
    if design.limits is not None:
        settled &= ~design.limits.is_blind(state)
    ended = once(settled | (failures >= STUCK) | spent)
    troubled = (failures > before.failures) & ~ended
    usual = ~(away | troubled | ended)

    depth = _next_depth(state, good & ~stopped, troubled, design)
    if design.workers > 1:
        free = design.has_free_gradients(state, context) & (state.taken > 0)
        depth = xp.where(free & xp.isin(depth, Depth.NOTHING), Depth.FORWARD, depth)
    state = kinks.after_search(state.surveying(depth), usual)
    if design.pairs:
        state = state._replace(
            source=xp.where(troubled & (failures > 1), context.level, state.source)
        )
        level = once(hessians.level_on_the_way(state, span, before, design, context))
        if design.limits is not None:
            # This level's own gradients come first, and so does a correction that is due.
            waits = design.limits.is_blind(state) | state.measures(Depth.NOTHING)
            level = xp.where(waits, -1, level)
        # The descent from a kick goes without Hessians, unless it crawls.
        free = ~(troubled | ended) & (~away | hessians.was_faint(before, context))
        first = xp.int32(1)
        state = masked(
            free & (level >= 0), lambda s: hessians.begin(s, level)._replace(hessians=first), state
        )
    probing = (troubled & (failures == 1)) | (doubtful & ~ended)
    state = masked(probing, lambda s: begin_probe(s, context), state)
    if not design.is_general:
        state = ravine.count_step(state, usual & ~probing, context)
    return state, xp.where(returned, Event.RETURN, xp.where(ended, Event.END, Event.NONE))


def _next_depth(state: EngineState, going_well: Array, troubled: Array, design: Design) -> Array:
    if design.local.always_curved:
        usual = xp.where(
            going_well & design.local.is_good_for_more(state), Depth.NOTHING, Depth.FORWARD
        )
    else:
        # A Hessian takes the bias out of forward differences, which can then be long.
        faint = state.expected < _FAINT * design.n * design.local.noise(state)
        usual = xp.where(faint & xp.isinf(state.drift), Depth.CENTRAL, Depth.FORWARD)
    if design.limits is not None:
        usual = xp.where(design.limits.is_on_stairs(state), Depth.CENTRAL, usual)
        usual = xp.where(design.limits.is_good_for_more(state), Depth.NOTHING, usual)
    curved = design.is_small and design.is_curved
    closer = xp.where(
        (state.failures > 1) & curved & ~kinks.are_near(state), Depth.HESSIAN, Depth.CENTRAL
    )
    return xp.where(troubled, closer, usual)


def _judge(
    state: EngineState, span: Array, design: Design, context: Context
) -> tuple[EngineState, Judgement]:
    decrease, promise, noise = state.decrease, state.line.promise, design.local.noise(state)
    moved, stale = state.taken > 0, design.local.is_stale(state, context)
    ratio, tried = decrease / promise, promise > HIDDEN * noise
    error = xp.abs(ratio - 1)
    # While a Hessian holds, steps shrink steadily, which spares a gradient just to see the next.
    rate = xp.where(state.gain > 0, xp.sqrt(decrease / state.expected), _FIRST_RATE)
    rate = xp.maximum(rate, error)
    steady = moved & (state.drift < xp.inf) & (rate < _CONTRACTING)
    rate = xp.where(steady, rate / (1 - rate), 1)
    left, gain = xp.where(moved, decrease * rate * rate, promise), state.gain + decrease

    short = moved & (error < _CONTRACTING) & (span * rate <= context.tol)
    short &= (span < state.taken * state.radius / 4) & (
        left <= context.tol * (state.fall + decrease)
    )
    if design.limits is not None:
        owed, blind = design.limits.owed(state), design.limits.is_blind(state)
        left, short = xp.maximum(left, owed), short & (owed == 0)
        # A step by another level's gradients says nothing of what this one has to give.
        left, gain = xp.where(blind, xp.inf, left), xp.where(blind, state.gain, gain)
    fell_short = (ratio < _CONTRACTING) | (state.taken < 0.9)
    if design.local.always_curved:
        # Its curvature is measured anew, so a tiny step that does better shows an error of slope.
        fell_short |= error > _CONTRACTING
    trusted = state.kinked | (state.drift < xp.inf) | (state.hessians > 0) | (state.failures > 0)
    excuse = xp.where(moved | (state.failures == 0), xp.ones_like(promise), _EXCUSE)
    rough = tried & ~stale & fell_short & (promise <= negligible(state, design, context, excuse))
    faint = (promise * rate * rate <= CLEAR * noise) & ((left <= HIDDEN * noise) | ~moved)
    hidden = ~tried | rough | faint
    failed = ~(short | hidden | stale) & (state.taken < _CRAWL)
    price = xp.look_up(context.prices * xp.sqrt(context.prices), context.level)
    spent = (left < _LEFT_BEHIND * price * gain) & (span < _LAST_STEP) & ~context.full_precision
    # While gains grow, as beside a saddle, the last one says nothing of what is left.
    spent &= (state.gain == 0) | (decrease <= state.expected)
    doubtful = tried & ~(stale | short | hidden) & (error > _CONTRACTING) & (state.noise == 0)
    doubtful &= (promise < _ACCUMULATED * noise) & context.full_precision
    good = (ratio > _GOOD) & (decrease > CLEAR * noise)
    judgement = flags_once(Judgement(short, hidden, spent, failed, doubtful, good))
    short, hidden, _, failed, doubtful, good = judgement

    refuted = tried & ~(stale | rough | doubtful) & (error > _CONTRACTING)
    refuted &= xp.maximum(promise, decrease) > 100 * noise
    refuted &= (ratio > 1) | (promise > _TELLING * state.unit)
    if design.local.bends_steps:
        refuted |= (state.tries > 1) & ~stale
    borrowed = (state.source < context.level) & (state.gradients == 0) & (state.gain > 0)
    misled = borrowed & (xp.isinf(state.drift) | (error > _MISLEADING))
    whole = (ratio > _GOOD) & (state.taken >= 1)
    radius = xp.maximum(2 * span, xp.where(whole, state.radius, state.radius / 4))
    if design.limits is not None:
        # No line search shortens its steps cheaply, so one that has barely served is not doubled.
        barely = moved & ~blind & ((state.tries > 1) | (ratio < _CONTRACTING))
        radius = xp.where(barely & (span > _LEAST_RADIUS), span, radius)
    # A shortfall is put down to noise only if the model had reason to be right.
    noisy = rough & (trusted | ~moved)
    if design.limits is not None:
        noisy = xp.false  # It may be the penalty of a limit that is all but met.
    # Noise that is in proportion to f falls with it.
    height = xp.abs(state.value)
    shrink = xp.where(moved, height / xp.maximum(xp.abs(state.value + decrease), height), 1)
    recovered = good | short | hidden | (span > _MOVE)
    following = state._replace(
        expected=xp.where(moved, decrease, xp.minimum(promise, state.expected)),
        gain=gain,
        fall=state.fall + xp.where((state.kicks == 0) & ~state.leaping, decrease, 0),
        failures=xp.where(recovered, 0, state.failures) + failed.astype(xp.int32),
        noise=xp.where(noisy, xp.maximum(state.noise, promise), state.noise * shrink),
        radius=xp.clip(xp.where(tried, radius, state.radius), _LEAST_RADIUS, _MOST_RADIUS),
        drift=xp.where(refuted, xp.inf, state.drift + span),
        hessians=xp.where(span > xp.maximum(_AWAY, 10 * context.tol), 0, state.hessians),
    )
    if design.levels > 1:
        following = following._replace(kinked=state.kinked | (failed & ~context.full_precision))
    if design.goes_down:
        least_source = xp.where(misled, state.source + 1, state.least_source)
        # Nor is curvature borrowed from levels whose minimum lay in another place altogether.
        elsewhere = (state.gain == 0) & (span > _ELSEWHERE) & (state.kicks == 0)
        least_source = xp.where(elsewhere, xp.maximum(least_source, context.level), least_source)
        following = following._replace(least_source=least_source)
    return following, judgement
