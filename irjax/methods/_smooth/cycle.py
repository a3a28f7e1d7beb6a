"""What the smooth methods share: measure a gradient, search for a step, and repeat.

Differences are as small as the measured noise allows: one-sided while progress is large, central
near the end. A subclass says how curvature is kept and how it turns a gradient into a step.
"""

from abc import abstractmethod
from typing import Any, ClassVar

from jax import Array

from irjax.methods._confirmation.bracket import no_bracket
from irjax.methods._confirmation.cycle import ConfirmedMethod
from irjax.methods._confirmation.state import HIDDEN_BY_NOISE, Jump, Report
from irjax.methods._protocol import Context, Request, Step, Verdict, single_request
from irjax.methods._rows import next_rows
from irjax.methods._smooth.compass import begin_compass, compass_point, take_compass_value
from irjax.methods._smooth.level_entry import enter_level
from irjax.methods._smooth.line_search import (
    LineSearch,
    Trial,
    begin_search,
    judge,
    needs_new_direction,
    offer,
    rescaled,
)
from irjax.methods._smooth.noise import (
    ignored_change,
    no_noise_yet,
    read_probe,
    real_noise,
    rounding_error,
)
from irjax.methods._smooth.probe import begin_probe, probe_points, take_probe_values
from irjax.methods._smooth.rules import (
    is_bias_corrected,
    is_curvature_renewed,
    is_secant_telling,
    needs_central_differences,
)
from irjax.methods._smooth.state import Phase, Progress, SmoothState, StencilPlan
from irjax.methods._smooth.stencil import Reach, begin_stencil, take_stencil_values
from irjax.methods._smooth.termination import conclude, likely_cause
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, select, when

# All the thresholds here are tuned, but the powers in `_begin_stencil` follow from theory.
# No row of a stencil is longer than this, relative to each variable's size.
WIDEST_ROW = 0.25
# A stencil rises at least this far above the noise: one-sided, and central so as to show curvature.
_ONE_SIDED_RISE, _CENTRAL_RISE = 25, 400
# A probe spans at least this many widths of the narrowest stencil.
_PROBE_WIDTHS = 30
# A first guess at the curvature is at least this many times the noise.
_GUESS_ABOVE_NOISE = 1e3
# A first trial must promise this share of the noise, after one-sided and after central differences.
_ONE_SIDED_PROMISE, _CENTRAL_PROMISE = 0.5, 0.05


class SmoothMethod(ConfirmedMethod):
    """A method that steps along gradients from finite differences."""

    _comes_down: ClassVar[bool] = True

    @abstractmethod
    def _initial_curvature(self, diagonal: Array, context: Context) -> Any:
        """Curvature with the given diagonal and no coupling."""

    @abstractmethod
    def _diagonal(self, curvature: Any) -> Array:
        """The curvature along each variable."""

    @abstractmethod
    def _frame(self, state: SmoothState, context: Context, rise: Array) -> tuple[Any, Reach, Array]:
        """Choose the stencil's rows: the curvature that holds them, their reach and lengths."""

    @abstractmethod
    def _displacements(self, state: SmoothState, rows: Array) -> Array:
        """The displacements of the given rows in the stencil's current round."""

    @abstractmethod
    def _absorb(self, state: SmoothState, context: Context) -> Any:
        """The curvature after a stencil that measured some."""

    @abstractmethod
    def _gradient(self, state: SmoothState, context: Context) -> Array:
        """The gradient from the finished stencil."""

    @abstractmethod
    def _learn(self, state: SmoothState, context: Context, gradient: Array) -> Any:
        """The curvature after the gradient has changed from `state.gradient` to `gradient`."""

    @abstractmethod
    def _minimise(self, state: SmoothState, context: Context) -> Trial:
        """The regularised model's minimiser within the search's radius."""

    def _pairs(self, n: int) -> bool:
        """Whether stencils may pair their rows."""
        return False

    def _revise(
        self, plan: StencilPlan, state: SmoothState, context: Context
    ) -> tuple[StencilPlan, Any]:
        """A chance to measure more than `plan`. Also returns the curvature."""
        return plan, state.curvature

    def _steps_straight(self, state: SmoothState) -> bool:
        """Whether later trials lie along the first, so that the model is minimised only once."""
        return True

    def _trusts_curvature(self, state: SmoothState, context: Context) -> Array:
        """Whether the curvature is known in every direction, and not only along past steps."""
        return xp.false

    def _owes_curvature(self, state: SmoothState, context: Context) -> Array:
        """Whether this cheap level is not to be left before its curvature has been measured."""
        return xp.false

    def _init(self, context: Context, seed: Array) -> SmoothState:
        x, zero, ones = context.x, xp.zeros_like(context.tol), xp.ones_like(context.x)
        unused = begin_stencil(
            Reach(ahead=ones, behind=ones, widest=ones),
            context.level,
            center=zero,
            last_round=context.level,
            noise=zero,
            paired=x > 0,
            pairs=self._pairs(len(x)),
        )
        progress = Progress(
            trust_radius=zero + 1,
            drift=zero + xp.inf,
            last_length=zero,
            last_decrease=zero,
            level_decrease=zero,
            earlier_level_decrease=zero,
            total_decrease=zero,
            level_start=x,
            level_shift=0 * ones,
        )
        return SmoothState(
            phase=xp.int32(Phase.PLAN),
            curvature=self._initial_curvature(ones, context),
            probe=begin_probe(context, ones),
            stencil=unused,
            search=begin_search(context, zero),
            compass=begin_compass(context),
            noise=no_noise_yet(context),
            progress=progress,
            gradient=0 * ones,
            gradient_x=x,
            has_secant=xp.false,
            complete=xp.false,
            has_curvature=xp.false,
            remeasure=xp.true,
            rechecks=xp.int32(0),
            least_size=0 * ones,
        )

    def _ask(self, state: SmoothState, context: Context) -> tuple[SmoothState, Request]:
        state = when(context.active & context.restarted, lambda s: enter_level(s, context), state)
        planning, due = context.active & state.at(Phase.PLAN), state.noise.next_probe
        state = when(planning & (due >= 0), lambda s: self._begin_probe(s, context), state)
        state = when(planning & (due < 0), lambda s: self._begin_stencil(s, context), state)
        if len(context.prices) > 1:
            polling = context.active & state.at(Phase.COMPASS)
            state = when(polling, lambda s: self._aim_compass(s, context), state)
        return state, self._request(state, context)

    def _tell(
        self, state: SmoothState, context: Context, values: Array
    ) -> tuple[SmoothState, Step]:
        def at(phase: Phase, of: SmoothState) -> Array:
            return context.active & of.at(phase)

        def end_search(pair: tuple[SmoothState, Step]) -> tuple[SmoothState, Step]:
            noise, trusted = self._noise(state, context), self._trusts_curvature(state, context)
            return conclude(pair[0], context, noise, trusted, self._owes_curvature(state, context))

        asked, first = state, values[0]
        direct = context.active & asked.at(Phase.EXTRAPOLATE, Phase.COMPASS)
        if len(context.prices) > 1:
            state = masked(direct, lambda s: _take_direct_value(s, context, first), state)
        value = xp.where(direct, first, context.value)
        step = Step(state.search.trial.x, value, xp.int32(Verdict.WORKING))

        state = when(at(Phase.PROBE, asked), lambda s: self._take_probe(s, context, values), state)
        state = when(
            at(Phase.STENCIL, asked), lambda s: self._take_stencil(s, context, values), state
        )
        state = when(at(Phase.SEARCH, asked), lambda s: _take_trial(s, context, first), state)
        state = when(at(Phase.PROPOSE, state), lambda s: self._propose(s, context), state)
        return when(at(Phase.SEARCH, state) & state.search.finished, end_search, (state, step))

    def _request(self, state: SmoothState, context: Context) -> Request:
        width = self.width(len(context.x))

        def stencil() -> Request:
            rows, wanted = next_rows(state.stencil.pending, width)
            points = context.x[None, :] + self._displacements(state, rows)
            return Request(points, wanted, state.stencil.level)

        def probe() -> Request:
            return Request(*probe_points(state.probe, context, width), context.level)

        return choose(
            state.at(Phase.SEARCH, Phase.EXTRAPOLATE, Phase.COMPASS),
            lambda: single_request(state.search.trial.x, context.level, width),
            lambda: choose(state.at(Phase.PROBE), probe, stencil),
        )

    def _aim_compass(self, state: SmoothState, context: Context) -> SmoothState:
        size = state.size(context)
        influence = self._diagonal(state.curvature) * size * size
        x = compass_point(state.compass, context, size, influence)
        return state._replace(search=state.search._replace(trial=state.search.trial._replace(x=x)))

    def _noise(self, state: SmoothState, context: Context) -> Array:
        return xp.maximum(self._rounding(state, context), state.noise.estimate)

    def _report(self, state: SmoothState, context: Context) -> Report:
        real = real_noise(state.noise, context)
        rounding = HIDDEN_BY_NOISE * xp.epsilon(context.x) * xp.abs(context.value)
        scatter = HIDDEN_BY_NOISE * (real + ignored_change(state, context))
        return Report(
            noise=self._noise(state, context),
            accuracy=rounding + scatter,
            rounding=rounding,
            negligible=xp.zeros_like(rounding),
            blur=state.search.first_length,
            cause=likely_cause(state, context),
            bracket=no_bracket(context.x),
            improvable=xp.false,
        )

    def _displace(self, state: SmoothState, context: Context, jump: Jump) -> SmoothState:
        progress = state.progress._replace(
            trust_radius=xp.maximum(state.progress.trust_radius, 2 * jump.distance),
            drift=state.progress.drift + jump.distance,
            last_length=0 * jump.distance,
            last_decrease=jump.change,
        )
        return state._replace(
            phase=xp.int32(Phase.PLAN),
            noise=state.noise._replace(up_to_date=xp.false),
            progress=progress,
            has_secant=xp.false,
            remeasure=~state.has_curvature,
            rechecks=xp.int32(0),
        )

    def _rounding(self, state: SmoothState, context: Context) -> Array:
        return rounding_error(state, context, self._diagonal(state.curvature))

    def _begin_probe(self, state: SmoothState, context: Context) -> SmoothState:
        widths = xp.sqrt(self._rounding(state, context) / self._diagonal(state.curvature))
        least = xp.where(state.has_curvature, _PROBE_WIDTHS * widths, 0)
        lengths = xp.maximum(state.noise.next_probe * state.size(context), least)
        return state._replace(phase=xp.int32(Phase.PROBE), probe=begin_probe(context, lengths))

    def _take_probe(self, state: SmoothState, context: Context, values: Array) -> SmoothState:
        def guess_curvature(state: SmoothState) -> SmoothState:
            # Until curvature is measured, the probe's steepness stands in for it.
            steepness = state.probe.steepness(context.size)
            least = _GUESS_ABOVE_NOISE * state.noise.estimate
            steepness = xp.maximum(xp.where(steepness > 0, steepness, 1), least)
            radius = xp.ones_like(steepness)
            return state._replace(
                curvature=self._initial_curvature(steepness / context.size**2, context),
                progress=state.progress._replace(last_decrease=steepness, trust_radius=radius),
            )

        def finish() -> SmoothState:
            noise = read_probe(state, context, self._rounding(state, context))
            finished = state._replace(phase=xp.int32(Phase.PLAN), noise=noise)
            needed = ~(state.has_curvature | state.noise.seeking_kinks)
            return masked(needed, guess_curvature, finished)

        state = state._replace(probe=take_probe_values(state.probe, context, values))
        return choose(xp.any(state.probe.pending), lambda: state, finish)

    def _begin_stencil(self, state: SmoothState, context: Context) -> SmoothState:
        noise, decrease = self._noise(state, context), state.progress.last_decrease
        eps, unconstrained = xp.epsilon(noise), context.constraints is None
        # Each balances the error from noise against the error from the next term of the series.
        narrow = xp.maximum(_ONE_SIDED_RISE * noise, eps**0.75 * decrease)
        wide = xp.maximum(4 * xp.sqrt(noise) * xp.sqrt(decrease), eps**0.5 * decrease)
        corrected = is_bias_corrected(context, self._trusts_curvature(state, context))
        rounds = xp.where(needs_central_differences(state, noise, corrected), 1, 0).astype(xp.int32)
        plan = StencilPlan(context.level, rounds, xp.maximum(wide, _CENTRAL_RISE * noise))
        plan, curvature = self._revise(plan, state, context)
        rise = xp.where(plan.last_round > 0, plan.rise, narrow)
        curvature, reach, lengths = self._frame(state._replace(curvature=curvature), context, rise)
        stencil = begin_stencil(
            reach._replace(widest=WIDEST_ROW / lengths),
            plan.level,
            center=xp.where(plan.level == context.level, context.value, xp.nan),
            last_round=plan.last_round,
            noise=noise,
            paired=~state.active_bounds(context) | (not unconstrained),
            pairs=self._pairs(len(context.x)),
        )
        return state._replace(phase=xp.int32(Phase.STENCIL), curvature=curvature, stencil=stencil)

    def _take_stencil(self, state: SmoothState, context: Context, values: Array) -> SmoothState:
        stencil = take_stencil_values(state.stencil, values)
        state = state._replace(stencil=stencil)
        finished = context.active & state.at(Phase.STENCIL) & stencil.finished
        local, curved = stencil.level == context.level, stencil.last_round > 0
        state = when(finished & local, lambda s: self._take_gradient(s, context), state)
        return when(finished & curved, lambda s: self._take_curvature(s, context), state)

    def _take_gradient(self, state: SmoothState, context: Context) -> SmoothState:
        gradient, stencil = self._gradient(state, context), state.stencil
        complete = xp.all(xp.isfinite(stencil.first_rises) | (context.lower == context.upper))
        return state._replace(
            phase=xp.int32(Phase.PROPOSE),
            curvature=masked(
                complete & is_secant_telling(state),
                lambda _: self._learn(state, context, gradient),
                state.curvature,
            ),
            search=begin_search(context, state.progress.trust_radius),
            gradient=gradient,
            gradient_x=context.x,
            has_secant=xp.false,
            complete=complete,
        )

    def _take_curvature(self, state: SmoothState, context: Context) -> SmoothState:
        local = state.stencil.level == context.level
        curvature = self._absorb(state, context)

        def from_curvature() -> Array:
            # A start near 0 by chance makes a variable look small. Its curvature shows otherwise.
            logs = xp.log(self._diagonal(curvature) * context.size * context.size)
            natural = context.size * xp.exp((xp.mean(logs) - logs) / 2)
            return xp.minimum(natural, 1 / context.scale)

        drift = xp.where(is_curvature_renewed(state), 0, state.progress.drift)
        return state._replace(
            phase=xp.where(local, state.phase, Phase.PLAN),
            curvature=curvature,
            progress=state.progress._replace(drift=drift),
            least_size=choose(state.has_curvature, lambda: state.least_size, from_curvature),
            has_curvature=xp.true,
            remeasure=xp.false,
        )

    def _propose(self, state: SmoothState, context: Context) -> SmoothState:
        search, solving = state.search, context.active & state.at(Phase.PROPOSE)
        if self._steps_straight(state):

            def minimise(search: LineSearch) -> LineSearch:
                first = self._minimise(state, context)
                return search._replace(first=first, step_scale=xp.ones_like(search.step_scale))

            search = when(solving & needs_new_direction(search), minimise, search)
            trial = rescaled(search, context, state.gradient)
        else:
            trial = self._minimise(state, context)
        # A first trial is worth making if it promises more than the error of its gradient could.
        share = xp.where(state.stencil.last_round > 0, _CENTRAL_PROMISE, _ONE_SIDED_PROMISE)
        least = state.stencil.noise * xp.where(search.tries > 0, 1.0, share)
        search = offer(search, trial, context, state.size(context), least)
        return state._replace(phase=xp.int32(Phase.SEARCH), search=search)


def _take_trial(state: SmoothState, context: Context, value: Array) -> SmoothState:
    search = judge(state.search, context, value, state.stencil.noise)
    phase = xp.where(search.finished, Phase.SEARCH, Phase.PROPOSE)
    return state._replace(phase=phase, search=search)


def _take_direct_value(state: SmoothState, context: Context, value: Array) -> SmoothState:
    """Take the value of a point that no model proposed."""
    polled = state.at(Phase.COMPASS)
    compass = select(polled, take_compass_value(state.compass, context, value), state.compass)
    phase = xp.where(polled & ~compass.finished, state.phase, Phase.PLAN)
    return state._replace(phase=phase, compass=compass)
