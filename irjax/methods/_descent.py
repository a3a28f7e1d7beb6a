"""What the smooth methods share: measure a slope, search for a step, and repeat.

Differences are as small as the measured noise allows: one-sided while progress is large, central
near the end. A subclass says how curvature is kept and how it turns a slope into a step.
"""

from abc import abstractmethod
from typing import Any

from jax import Array

from irjax.methods._memory import (
    GUESS,
    MEASURE,
    PLAN,
    POLL,
    PROBE,
    PROPOSE,
    SEARCH,
    Memory,
    Noise,
    Plan,
    Progress,
)
from irjax.methods._noise import read_probe, rounding_error
from irjax.methods._poll import begin_poll, poll_point, take_poll_value
from irjax.methods._probe import begin_probe, probe_points, take_probe_values
from irjax.methods._protocol import Context, Method, Request, Step, Verdict, single_request
from irjax.methods._restart import restart
from irjax.methods._rows import next_rows
from irjax.methods._search import Trial, begin_search, judge, offer, stretched
from irjax.methods._stencil import Reach, begin_stencil, take_stencil_values
from irjax.methods._verdict import conclude
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select, when

# No row of a stencil is longer than this, relative to each variable's size.
WIDEST = 0.25
# Differences turn central when a step gains less than this many times n times the noise.
_CENTRAL_BELOW = 10
# A central stencil rises at least this far above the noise, so that it shows curvature too.
_CENTRAL_RISE = 400


class SlopeMethod(Method):
    """A method that steps along slopes from finite differences."""

    @abstractmethod
    def _initial_curvature(self, diagonal: Array, context: Context) -> Any:
        """Curvature with the given diagonal and no coupling."""

    @abstractmethod
    def _diagonal(self, curvature: Any) -> Array:
        """The curvature along each variable."""

    @abstractmethod
    def _frame(self, state: Memory, context: Context, rise: Array) -> tuple[Any, Reach, Array]:
        """Choose the stencil's rows: the curvature that holds them, their reach and lengths."""

    @abstractmethod
    def _displacements(self, state: Memory, rows: Array) -> Array:
        """The displacements of the given rows in the stencil's current round."""

    @abstractmethod
    def _absorb(self, state: Memory, context: Context) -> Any:
        """The curvature after a stencil that measured some."""

    @abstractmethod
    def _slope(self, state: Memory, context: Context) -> Array:
        """The slope from the finished stencil."""

    @abstractmethod
    def _learn(self, state: Memory, context: Context, slope: Array) -> Any:
        """The curvature after the slope has changed from `state.slope` to `slope`."""

    @abstractmethod
    def _minimise(self, state: Memory, context: Context) -> Trial:
        """The regularised model's minimiserwithin the search's radius."""

    def _pairs(self, n: int) -> bool:
        """Whether stencils may pair their rows."""
        return False

    def _revise(self, plan: Plan, state: Memory, context: Context) -> tuple[Plan, Any]:
        """A chance to measure more than `plan`. Also returns the curvature."""
        return plan, state.curvature

    def _steps_straight(self, state: Memory) -> bool:
        """Whether later trials lie along the first, so that the model is minimised only once."""
        return True

    def _trusts_curvature(self, state: Memory, context: Context) -> Array:
        """Whether the curvature is known in every direction, and not only along past steps."""
        return xp.bool_(False)

    def init(self, context: Context, key: Array) -> Memory:
        x, zero, yes, no = context.x, xp.zeros_like(context.tol), xp.bool_(True), xp.bool_(False)
        ones, level, pairs = xp.ones_like(x), context.level, self._pairs(len(x))
        first_probe = 4 * xp.epsilon(x) ** (1 / 3)
        return Memory(
            stage=xp.int32(PLAN),
            curvature=self._initial_curvature(ones, context),
            probe=begin_probe(context, ones),
            stencil=begin_stencil(
                Reach(ones, ones, ones), level, zero, level, zero, zero, x > 0, pairs
            ),
            search=begin_search(context, zero),
            poll=begin_poll(context),
            noise=Noise(zero, zero + xp.nan, zero + first_probe, no, no, no, no, zero + xp.inf),
            progress=Progress(zero + 1, zero + xp.inf, zero, zero, zero, zero, zero, x, 0 * ones),
            slope=0 * ones,
            slope_x=x,
            comparable=no,
            complete=no,
            surveyed=no,
            thorough=yes,
            doubts=xp.int32(0),
            reach=0 * ones,
        )

    def ask(self, state: Memory, context: Context) -> tuple[Memory, Request]:
        state = when(context.active & context.restarted, lambda s: restart(s, context), state)
        planning, probing = context.active & (state.stage == PLAN), state.noise.due >= 0
        state = when(planning & probing, lambda s: self._begin_probe(s, context), state)
        state = when(planning & ~probing, lambda s: self._begin_stencil(s, context), state)
        if len(context.prices) > 1:
            polling = context.active & (state.stage == POLL)
            state = when(polling, lambda s: self._poll(s, context), state)

        width, stencil = self.width(len(context.x)), state.stencil
        rows, wanted = next_rows(stencil.pending, width)
        points = context.x[None, :] + self._displacements(state, rows)
        request = Request(points, wanted, stencil.level)
        probe = Request(*probe_points(state.probe, context, width), context.level)
        trial = single_request(state.search.trial.x, context.level, width)
        return state, select(
            state.stage >= SEARCH, trial, select(state.stage == PROBE, probe, request)
        )

    def tell(self, state: Memory, context: Context, values: Array) -> tuple[Memory, Step]:
        def at(stage: int, of: Memory) -> Array:
            return context.active & (of.stage == stage)

        def end_search(pair: tuple[Memory, Step]) -> tuple[Memory, Step]:
            noise, trusted = self._noise(state, context), self._trusts_curvature(state, context)
            return conclude(pair[0], context, noise, trusted)

        before, guessed, polled = state, at(GUESS, state), at(POLL, state)
        value = xp.where(guessed | polled, values[0], context.value)
        if len(context.prices) > 1:
            poll = select(polled, take_poll_value(state.poll, context, value), state.poll)
            leaving = guessed | (polled & poll.finished)
            state = state._replace(stage=xp.where(leaving, PLAN, state.stage), poll=poll)
        step = Step(state.search.trial.x, value, xp.int32(Verdict.WORKING))

        state = when(at(PROBE, before), lambda s: self._take_probe(s, context, values), state)
        state = when(at(MEASURE, before), lambda s: self._take_stencil(s, context, values), state)
        state = when(at(SEARCH, before), lambda s: self._take_trial(s, context, values[0]), state)
        state = when(at(PROPOSE, state), lambda s: self._propose(s, context), state)
        return when(at(SEARCH, state) & state.search.finished, end_search, (state, step))

    def _poll(self, state: Memory, context: Context) -> Memory:
        size = state.size(context)
        x = poll_point(state.poll, context, size, self._diagonal(state.curvature) * size * size)
        return state._replace(search=state.search._replace(trial=state.search.trial._replace(x=x)))

    def _noise(self, state: Memory, context: Context) -> Array:
        return xp.maximum(self._rounding(state, context), state.noise.seen)

    def _rounding(self, state: Memory, context: Context) -> Array:
        return rounding_error(state, context, self._diagonal(state.curvature))

    def _begin_probe(self, state: Memory, context: Context) -> Memory:
        # A probe spans at least a few widths of the stencil, where noise would spoil the slope.
        least = 30 * xp.sqrt(self._rounding(state, context) / self._diagonal(state.curvature))
        lengths = xp.maximum(
            state.noise.due * state.size(context), xp.where(state.surveyed, least, 0)
        )
        return state._replace(stage=xp.int32(PROBE), probe=begin_probe(context, lengths))

    def _take_probe(self, state: Memory, context: Context, values: Array) -> Memory:
        state = state._replace(probe=take_probe_values(state.probe, context, values))
        noise = read_probe(state, context, self._rounding(state, context))
        finished = state._replace(stage=xp.int32(PLAN), noise=noise)
        # Until curvature is measured, the probe's steepness stands in for it.
        steepness = state.probe.steepness(context.size)
        steepness = xp.maximum(xp.where(steepness > 0, steepness, 1), 1e3 * noise.seen)
        guessed = finished._replace(
            curvature=self._initial_curvature(steepness / context.size**2, context),
            progress=state.progress._replace(last_gain=steepness, radius=xp.ones_like(steepness)),
        )
        finished = select(state.surveyed | state.noise.testing, finished, guessed)
        return select(xp.any(state.probe.pending), state, finished)

    def _begin_stencil(self, state: Memory, context: Context) -> Memory:
        noise, gain = self._noise(state, context), state.progress.last_gain
        x, eps = context.x, xp.epsilon(noise)
        central = state.thorough | (gain < _CENTRAL_BELOW * len(x) * noise)
        # Each balances the error from noise against the error from the next term of the series.
        narrow = xp.maximum(25 * noise, eps**0.75 * gain)
        wide = xp.maximum(4 * xp.sqrt(noise) * xp.sqrt(gain), eps**0.5 * gain)
        plan = Plan(
            context.level, central.astype(xp.int32), xp.maximum(wide, _CENTRAL_RISE * noise)
        )
        plan, curvature = self._revise(plan, state, context)
        rise = xp.where(plan.last_round > 0, plan.rise, narrow)
        curvature, reach, lengths = self._frame(state._replace(curvature=curvature), context, rise)

        # The first stencil may go far, to find the size of a variable that its start conceals.
        exploring = ~state.surveyed & (state.noise.seen == 0) & (context.constraints is None)
        far = 1e4 * xp.maximum(1, 1 / context.scale / context.size)

        stencil = begin_stencil(
            reach._replace(widest=xp.where(exploring, far, WIDEST) / lengths),
            plan.level,
            center=xp.where(plan.level == context.level, context.value, xp.nan),
            last_round=plan.last_round,
            noise=noise,
            flat=xp.where(exploring, 100 * noise, 0),
            paired=~state.pressed(context) | (context.constraints is not None),
            pairs=self._pairs(len(x)),
        )
        return state._replace(stage=xp.int32(MEASURE), curvature=curvature, stencil=stencil)

    def _take_stencil(self, state: Memory, context: Context, values: Array) -> Memory:
        stencil = take_stencil_values(state.stencil, values)
        state = state._replace(stencil=stencil)
        finished = context.active & (state.stage == MEASURE) & stencil.finished
        local, curved = stencil.level == context.level, stencil.last_round > 0
        state = when(finished & local, lambda s: self._take_slope(s, context), state)
        return when(finished & curved, lambda s: self._take_curvature(s, context), state)

    def _take_slope(self, state: Memory, context: Context) -> Memory:
        slope, stencil = self._slope(state, context), state.stencil
        complete = xp.all(xp.isfinite(stencil.first_rises) | (context.lower == context.upper))
        # Over a step that gained little more than noise, the change of slope is noise too.
        telling = state.comparable & complete & (state.progress.last_gain > 3 * stencil.noise)
        telling &= stencil.last_round <= 1
        return state._replace(
            stage=xp.int32(PROPOSE),
            curvature=select(telling, self._learn(state, context, slope), state.curvature),
            search=begin_search(context, state.progress.radius),
            slope=slope,
            slope_x=context.x,
            comparable=xp.bool_(False),
            complete=complete,
        )

    def _take_curvature(self, state: Memory, context: Context) -> Memory:
        stencil, local = state.stencil, state.stencil.level == context.level
        resolved = xp.abs(stencil.first_rises) > stencil.flat
        widened = xp.where(resolved & (xp.abs(stencil.first) > 1), xp.abs(stencil.first), 0)
        first = ~state.surveyed & (stencil.flat > 0)
        state = state._replace(reach=xp.where(first, widened * context.size, state.reach))
        curvature = self._absorb(state, context)
        # A start near 0 by chance makes a variable look small. Its curvature shows that it is not.
        diagonal = xp.log(self._diagonal(curvature))
        natural = xp.minimum(xp.exp((xp.mean(diagonal) - diagonal) / 2), 1 / context.scale)
        # With one variable, every central stencil is a whole Hessian.
        anew = ((state.thorough | (stencil.last_round > 1)) & state.surveyed) | (len(natural) == 1)
        return state._replace(
            stage=xp.where(local, state.stage, PLAN),
            curvature=curvature,
            progress=state.progress._replace(drift=xp.where(anew, 0, state.progress.drift)),
            reach=xp.where(state.surveyed, state.reach, xp.maximum(state.reach, natural)),
            surveyed=xp.bool_(True),
            thorough=state.thorough & ~local,
        )

    def _propose(self, state: Memory, context: Context) -> Memory:
        search, solving = state.search, context.active & (state.stage == PROPOSE)
        if self._steps_straight(state):
            first = when(
                solving & (search.tries == 0),
                lambda _: self._minimise(state, context),
                search.first,
            )
            search = search._replace(first=first)
            trial = stretched(search, context, state.slope)
        else:
            trial = self._minimise(state, context)
        # A first trial is worth making if it promises more than the error of its slope could.
        share = xp.where(search.tries > 0, 1.0, xp.where(state.stencil.last_round > 0, 0.05, 0.5))
        least = state.stencil.noise * share
        search = offer(search, trial, context, state.size(context), least)
        return state._replace(stage=xp.int32(SEARCH), search=search)

    def _take_trial(self, state: Memory, context: Context, value: Array) -> Memory:
        search = judge(state.search, context, value, state.stencil.noise)
        return state._replace(stage=xp.where(search.finished, SEARCH, PROPOSE), search=search)
