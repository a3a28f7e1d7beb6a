"""The state of the quasi-Newton method, and what it asks for next."""

import enum
from typing import Any, NamedTuple

from jax import Array

from irjax._outputs import DERIVED, HEADER
from irjax.methods._newton import derivative_check, hessian, trust_region
from irjax.methods._newton.derivative_check import DerivativeCheck
from irjax.methods._newton.metric import Dense, Limited, natural_size
from irjax.methods._newton.trust_region import Region
from irjax.methods._protocol import Context, Verdict
from irjax.methods._smooth.line_search import length_of
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select, when
from irjax_kernels.linalg import dot

# All the thresholds here are tuned.
# The share of f that is ignored, since a long computation rounds many times over.
_IGNORED = 1e-14
# Trials may fail for noise or tiny kinks where they promise less than this share of f or its fall.
_HARMLESS = 1e-6
# A step that gains within this share of its promise has borne a measured Hessian out.
_BORNE_OUT = 0.15
# The first step is this long, relative to each variable's size.
_FIRST_LENGTH = 0.2
# A Newton step is likely to be the last on its level below this length.
_LAST_LENGTH = 0.04
# If the last level left no Hessian, this one measures it after this many steps.
_HURRIED_AFTER = 4


class Phase(enum.IntEnum):
    """`PLAN` and `END` ask for nothing, and the others wait for values."""

    PLAN = 0
    GRADIENT = 1  # Of the current point.
    HESSIAN = 2
    TRIAL = 3
    CHECK = 4  # Compare the gradient with a difference.
    END = 5  # Give the verdict.
    FALLBACK = 6  # A method without gradients has taken over.


class Gradient(NamedTuple):
    x: Array
    level: Array
    gradient: Array


class NewtonState(NamedTuple):
    phase: Array
    here: Gradient
    region: Region
    metric: Dense | Limited
    secants: Array  # How many the metric has learnt; -1 before the first gradient.
    step: Array  # The last secant,
    change: Array  # and the change of the gradient along it.
    measurement: hessian.Measurement | None
    gradients_spent: Array  # On this level.
    values_only: Array  # Whether the trial is likely this level's last, and needs no gradient.
    least_size: Array
    noise: Array  # The promise of trials that have failed harmlessly.
    check: DerivativeCheck
    verdict: Array
    fallback: Any

    def at(self, *phases: Phase) -> Array:
        return xp.isin(self.phase, *phases)

    def go_to(self, phase: Phase | Array) -> "NewtonState":
        return self._replace(phase=xp.asarray(phase, xp.int32))

    def size(self, context: Context) -> Array:
        return xp.maximum(context.size, self.least_size)

    def rounding(self, context: Context) -> Array:
        terms = xp.abs(context.value) + dot(xp.abs(self.here.gradient), xp.abs(context.x))
        return 2 * xp.epsilon(terms) * terms

    def value_noise(self, context: Context) -> Array:
        ignored = _IGNORED * xp.minimum(xp.abs(context.value), self.region.fall)
        return self.rounding(context) + ignored + self.noise

    def drifted(self, length: Array) -> "NewtonState":
        if self.measurement is None:
            return self
        drift = self.measurement.drift + length
        return self._replace(measurement=self.measurement._replace(drift=drift))


def enter_level(state: NewtonState, context: Context) -> NewtonState:
    zero, other = xp.zeros_like(context.tol), state.here.level != context.level
    moved = length_of(context.x - state.region.trial.x, state.size(context))
    return (
        state.drifted(moved)
        .go_to(Phase.PLAN)
        ._replace(
            region=trust_region.entering(state.region),
            gradients_spent=xp.where(other, 0, state.gradients_spent),
            values_only=xp.false,
            noise=zero,
            check=state.check._replace(done_here=state.check.done_here & ~other),
        )
    )


def learn(state: NewtonState, x: Array, gradient: Array) -> NewtonState:
    """Take the secant from the last gradient to that at `x`, on the same level."""
    step, change = x - state.here.x, gradient - state.here.gradient
    learnt = state._replace(
        metric=state.metric.update(step, change, first=state.secants == 0),
        secants=state.secants + 1,
        step=step,
        change=change,
        gradients_spent=state.gradients_spent + 1,
    )
    return select(xp.all(xp.isfinite(gradient)), learnt, state)


def arrive(state: NewtonState, x: Array, row: Array, context: Context) -> NewtonState:
    """Take the gradient of the current point."""
    gradient = row[HEADER:]

    def begin(state: NewtonState) -> NewtonState:
        size = natural_size(gradient, context)
        steepest = xp.max(xp.abs(gradient) * size)
        curvatures = xp.where(steepest > 0, steepest, 1) / (_FIRST_LENGTH * size * size)
        metric = state.metric.of(curvatures)
        return state._replace(metric=metric, least_size=size, secants=xp.int32(0))

    stepped = state.values_only & (state.here.level == context.level) & xp.any(state.here.x != x)
    state = masked(stepped, lambda s: learn(s, x, gradient), state)
    state = masked(state.secants < 0, begin, state)
    return state._replace(here=Gradient(x, context.level, gradient), values_only=xp.false)


def plan(state: NewtonState, context: Context) -> NewtonState:
    assert context.lowest is not None
    lowest_x, lowest_row = (table[context.level] for table in context.lowest)
    known = (state.here.level == context.level) & xp.all(state.here.x == context.x)
    seen = ~known & xp.all(lowest_x == context.x) & (lowest_row[DERIVED] == 1)
    state = when(context.active & seen, lambda s: arrive(s, context.x, lowest_row, context), state)
    known |= seen
    faulty = known & ~xp.all(xp.isfinite(state.here.gradient))
    state = state._replace(check=state.check._replace(failed=state.check.failed | faulty))

    over = (
        ~known
        & state.values_only
        & has_arrived(state.region, context)
        & ~owes_hessian(state, context)
    )
    ended = state._replace(verdict=xp.int32(Verdict.CONVERGED)).go_to(Phase.END)
    state = select(over, ended, state.go_to(xp.where(known, Phase.PLAN, Phase.GRADIENT)))
    return when(
        context.active & state.at(Phase.PLAN) & ~faulty, lambda s: _decide(s, context), state
    )


def owes_hessian(state: NewtonState, context: Context) -> Array:
    return xp.false if state.measurement is None else hessian.is_owed(state.measurement, context)


def has_arrived(region: Region, context: Context) -> Array:
    """A short step that bore its model out leaves too little to be worth another gradient."""
    borne_out = (region.failures == 0) & (xp.abs(region.ratio - 1) < _BORNE_OUT) & ~region.last_cut
    return trust_region.is_settled(region, context) | (borne_out & ~context.full_precision)


def is_likely_last(state: NewtonState, context: Context) -> Array:
    """With a measured Hessian, one short step is all that a level usually needs."""
    short = trust_region.is_short(state.region, context) & (state.secants > 0)
    if state.measurement is None:
        return short & context.full_precision
    newton = state.measurement.convex & (state.gradients_spent == 0) & ~state.region.is_cut
    near = state.region.length < _LAST_LENGTH
    newton &= ~hessian.is_affordable(context)
    return (short & context.full_precision) | (newton & near & (state.region.failures == 0))


def _decide(state: NewtonState, context: Context) -> NewtonState:
    size, gradient, noise = state.size(context), state.here.gradient, state.value_noise(context)
    trial = state.metric.trial(gradient, size, state.region.radius, context)
    region = trust_region.proposing(state.region, trial, size, context)
    state = state._replace(region=region)
    stuck = trust_region.is_stuck(region, noise, context)
    settled = trust_region.is_settled(region, context) & trust_region.is_short(region, context)
    spent = trust_region.is_level_spent(region, region.level_gain, context) & (state.secants > 0)
    if state.measurement is not None:
        # Among kinks, short steps fail wherever they start.
        spent |= state.measurement.rough & trust_region.is_little_left(
            region, region.level_gain, context
        )

    def end() -> NewtonState:
        slight = _HARMLESS * xp.maximum(xp.minimum(xp.abs(context.value), region.fall), 0)
        harmless = region.first_promise <= slight + 100 * noise
        unexplained = stuck & ~(harmless | trust_region.is_flat(region, context))
        ended = state._replace(
            verdict=xp.where(unexplained, Verdict.STALLED, Verdict.CONVERGED),
            noise=xp.where(stuck & harmless, xp.minimum(region.first_promise, slight), state.noise),
        )
        checking = state._replace(
            check=derivative_check.begin_check(state.check, gradient, size, context)
        )
        due = derivative_check.is_due(state.check, unexplained, context)
        return select(due, checking.go_to(Phase.CHECK), ended.go_to(Phase.END))

    def go_on() -> NewtonState:
        unchecked = derivative_check.is_due(state.check, xp.false, context)
        values_only = is_likely_last(state, context) & ~unchecked
        return state._replace(values_only=values_only).go_to(Phase.TRIAL)

    over = stuck | settled | spent | ~(region.promise > noise)
    following, last = choose(over, end, go_on), state.measurement
    if last is None:
        return following

    def measure(_: NewtonState) -> NewtonState:
        begun = hessian.begin(last, size, region.longest, context)
        return state._replace(measurement=begun).go_to(Phase.HESSIAN)

    # By then BFGS has cost as much as a Hessian, and is likely to cost as much again.
    slow = state.gradients_spent > 2 * len(size)
    # Levels that fit their own noise are left before any verdict, so that must not be awaited.
    hurried = (last.level < context.level - 1) & (state.gradients_spent >= _HURRIED_AFTER)
    return masked((over | slow | hurried) & owes_hessian(state, context), measure, following)
