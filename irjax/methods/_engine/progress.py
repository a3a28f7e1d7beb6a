"""What a finished search shows: whether to go on, to look closer, or that the level is spent."""

from typing import NamedTuple

from jax import Array

from irjax._status import Cause
from irjax.methods._engine.line_search import CLEAR, HIDDEN, negligible
from irjax.methods._engine.state import Depth, EngineState, length_of
from irjax.methods._engine.values import FromValues
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
import os
E=lambda k,v: float(os.environ.get(k,v))

# With a curvature error below this, Newton's steps at least halve.
CONTRACTING = 0.5
# The contraction that is assumed of a Hessian from another level, until a second step shows it.
_FIRST_RATE = E("R0",0.2)
# Times its price squared, the share of a level's gain that may be left on it.
_LEFT_BEHIND = E("LEFT",1.6)
_LP=E("LP",1.5)
# The longest step with which a level is left.
_LAST_STEP = E("LAST",0.1)
# No radius is so short that a step cut by it could pass for convergence.
_LEAST_RADIUS, _MOST_RADIUS = 1e-2, E("MR",10)
# A step crawls below this share of the model's, and is a move of its own from this length.
_CRAWL, _MOVE = 1e-3, 1e-3
# After this many failures, the noise and the curvature have both been measured in vain.
STUCK = 3


class Outcome(NamedTuple):
    short: Array  # The steps have fallen below `tol`.
    hidden: Array  # Noise hides what is left to gain.
    spent: Array  # What is left on a cheap level is not worth its price.
    failed: Array
    good: Array  # The step did about as well as predicted, or better.


def judge(state: EngineState, local: FromValues, context: Context) -> tuple[EngineState, Outcome]:
    decrease, promise, noise = state.decrease, state.promise, local.noise(state, context)
    moved, stale = state.taken > 0, local.is_stale(state, context)
    proposed = length_of(state.line.direction, state.size(context))
    span, ratio = state.taken * proposed, decrease / promise
    misfit, tried = xp.abs(ratio - 1), promise > HIDDEN * noise
    # While a Hessian holds, steps shrink steadily, which spares a gradient just to see the next.
    rate = xp.where(state.gain > 0, xp.sqrt(decrease / state.expected), _FIRST_RATE)
    rate = xp.maximum(rate, misfit)
    rate = xp.where(moved & (state.drift < xp.inf) & (rate < CONTRACTING), rate / (1 - rate), 1)

    short = moved & (misfit < CONTRACTING) & (span * rate <= context.tol) & (proposed < state.radius / 4)
    short &= decrease * rate * rate <= context.tol * (state.fall + decrease)
    rough = tried & ~stale & ((ratio < CONTRACTING) | (state.taken < 0.9)) & (promise <= negligible(state, context))
    hidden = ~tried | rough | (xp.where(moved, decrease * rate * rate, promise / CLEAR * HIDDEN) <= HIDDEN * noise) & (promise * rate * rate <= CLEAR * noise)
    gain = state.gain + decrease
    left = xp.where(moved, decrease * rate * rate, promise)
    price = context.prices[context.level]
    spent = (left < _LEFT_BEHIND * price**_LP * gain) & (span < _LAST_STEP) & ~context.full_precision
    failed = ~(short | hidden | stale) & (state.taken < _CRAWL)

    good = (ratio > 0.25) & (decrease > CLEAR * noise)
    failures = xp.where(good | short | hidden | (span > _MOVE), 0, state.failures)
    refuted = tried & ~stale & (misfit > CONTRACTING) & (xp.maximum(promise, decrease) > 100 * noise) & ~rough
    refuted &= (ratio > 1) | (promise > E('REF',1e-6) * state.unit)
    radius = xp.where((ratio > 0.25) & (state.taken >= 1), xp.maximum(state.radius, 2 * span), xp.maximum(2 * span, state.radius / 4))
    # Noise that is in proportion to f falls with it.
    shrink = xp.abs(state.value) / xp.maximum(xp.abs(state.value + decrease), xp.abs(state.value))
    following = state._replace(
        expected=xp.where(moved, decrease, xp.minimum(promise, state.expected)),
        gain=gain,
        lowest=xp.where((state.source < context.level) & (state.gradients == 0) & (state.gain > 0) & (xp.isinf(state.drift) | (misfit > E('MISL',0.7))), state.source + 1, state.lowest),
        rough=state.rough | (failed & ~context.full_precision & (state.failures >= E('RF',0))),
        fall=state.fall + xp.where((state.kicks == 0) & ~state.leaping, decrease, 0),
        failures=failures + failed.astype(xp.int32),
        noise=xp.where(rough & (state.rough | (state.drift < xp.inf) | (state.hessians > 0) | (state.taken == 0)), xp.maximum(state.noise, promise), xp.where(decrease > 0, state.noise * shrink, state.noise)),
        radius=xp.clip(xp.where(tried, radius, state.radius), _LEAST_RADIUS, _MOST_RADIUS),
        drift=xp.where(refuted, xp.inf, state.drift + span),
        hessians=xp.where(span > xp.maximum(E("HM",0.03), 10 * context.tol), 0, state.hessians),
    )
    return following, Outcome(short, hidden, spent, failed, good)
