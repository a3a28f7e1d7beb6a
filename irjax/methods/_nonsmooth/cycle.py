"""The cycle that the nonsmooth methods share: sample a region, search a line, reshape it."""

from abc import abstractmethod
from typing import Any, ClassVar

from jax import Array

from irjax._status import Cause
from irjax.methods._confirmation.cycle import ConfirmedMethod
from irjax.methods._confirmation.state import News, VerdictReport
from irjax.methods._nonsmooth import rules, stationarity
from irjax.methods._nonsmooth.line_search import begin_line, follow_line, inside, line_at_rest
from irjax.methods._nonsmooth.state import (
    CycleState,
    Phase,
    first_reach,
    fit_region,
    reach_limits,
)
from irjax.methods._protocol import Context, Request, Step, Verdict
from irjax.methods._rows import collect, next_rows
from irjax_kernels import arrays as xp
from irjax_kernels.ellipsoid import extents
from irjax_kernels.lanes import choose, masked, select, when
from irjax_kernels.linalg import diagonal_matrix
from irjax_kernels.packed import Packed, pack
from irjax_kernels.records import changed

# Tuned. How much the region grows on a new level, and its least share of `radius` when renewed.
_LEVEL_GROWTH, _LEAST_RENEWED = 2.0, 1e-3

# Tuned. The most by which a region that grows to a move stays longer than it is thin.
_MOST_THINNESS = 10

# In float64 a run of this size already holds several gigabytes.
MAX_VARIABLES = 5000

_FIRST_DRAWS = 2
# Tuned. A method has placed the minimum within this many times its region.
_BLUR = 3

_PROBING = Phase.PROBE, Phase.REPROBE
_SEARCHING = Phase.SEARCH, Phase.ESCAPE

Stored = Packed[CycleState]


class NonsmoothMethod(ConfirmedMethod):
    """Subclasses say where to sample, and what line and region follow from the values.

    Attributes:
        radius: The first radius of the region, relative to each variable's scale.
    """

    radius: float
    _retreats: ClassVar[int]  # How often a line search may shorten its step.
    # The least `variation` that can be worked with, in noise levels.
    _noise_margin: ClassVar[float]
    # The power of `tol` that the region must shrink to. More than 1 leaves a margin for a region
    # that is slow to lengthen along a narrow valley.
    _strictness: ClassVar[float] = 1.5

    def __post_init__(self) -> None:
        if not (isinstance(self.radius, int | float) and 0 < self.radius <= 1):
            raise ValueError(
                f"`radius` must be a number in (0, 1], got {self.radius!r}. It is relative to "
                "each variable's scale: for longer steps, pass `scale` to `minimize`."
            )

    @abstractmethod
    def _initial_own(self, x: Array) -> Any:
        """The method's own state when it knows nothing of the level."""

    @abstractmethod
    def _sample(self, state: CycleState, context: Context) -> Array:
        """The points to evaluate, one for each row of a request."""

    @abstractmethod
    def _take_sample(self, state: CycleState, context: Context, values: Array) -> CycleState:
        """Begin a search, or ask again for some points. `context` is at the best point so far."""

    @abstractmethod
    def _reshape(self, state: CycleState, context: Context) -> CycleState:
        """Adapt the region to the search that has ended."""

    def _sample_size(self, state: CycleState) -> Array | int:
        """How many of the sample's first rows to evaluate."""
        return len(state.points)

    def _init(self, context: Context, seed: Array) -> Stored:
        return pack(self._first_state(context, seed))

    def _first_state(self, context: Context, seed: Array) -> CycleState:
        x, zero, width = context.x, xp.zeros((), context.x.dtype), self.width(len(context.x))
        count = max(width, stationarity.poll_count(len(x)))
        return CycleState(
            seed=seed,
            draws=xp.int32(0),
            phase=xp.int32(Phase.PROBE),
            attempt=xp.int32(0),
            known=xp.zeros(count, x.dtype),
            points=xp.zeros_like(x, shape=(width, len(x))),
            line=line_at_rest(context),
            axes=diagonal_matrix(self.radius * first_reach(context)),
            growth=zero,
            limits=xp.zeros_like(x),
            variation=zero,
            slopes=xp.zeros_like(x),
            noise=zero,
            flat=xp.false,
            kink_rise=zero,
            cause=xp.int32(Cause.UNKNOWN),
            reference_value=zero,
            verdict=xp.int32(Verdict.WORKING),
            own=self._initial_own(x),
        )

    def _catch_up(self, stored: Stored, context: Context, news: News, seed: Array) -> Stored:
        def update(state: CycleState) -> CycleState:
            state = masked(news.jump > 0, lambda s: self._displace(s, context, news), state)
            state = masked(state.growth > 0, _grow, state)
            state = masked(news.forgets, lambda _: self._first_state(context, seed), state)
            return masked(news.restarted, lambda s: self._enter_level(s, context), state)

        due = news.restarted | (news.jump > 0) | (stored.open().growth > 0)
        return stored.when(context.active & due, update)

    def _ask(self, stored: Stored, context: Context) -> tuple[Stored, Request]:
        state, close = stored.edit()
        line, sampling = state.line, state.at(Phase.SAMPLE)
        pending = state.pending
        rows, wanted = next_rows(pending, len(state.points))
        points = state.points
        for phases, make in (
            ([Phase.POLL], lambda _: stationarity.poll_points(line.start, rows, context)),
            (
                _PROBING,
                lambda _: stationarity.probe_points(line.start, state.attempt, rows, context),
            ),
            (_SEARCHING, lambda p: xp.broadcast_to(line.point(line.length, context), p.shape)),
        ):
            points = masked(state.at(*phases), make, points)
        points = when(
            context.active & sampling, lambda _: self._sample(stored.open(), context), points
        )
        # A sample keeps its rows, so that some can be asked for again.
        wanted = xp.where(sampling, pending[: len(wanted)], wanted) & context.active
        points = xp.where(wanted[:, None], xp.finite_or(points, context.x[None, :]), state.points)
        asked = xp.where(wanted[:, None], inside(points, context), context.x[None, :])
        return close(state._replace(points=points)), Request(asked, wanted, context.level)

    def _tell(self, stored: Stored, context: Context, values: Array) -> tuple[Stored, Step]:
        state, close = stored.edit()
        heights = values[:, 0] if self.needs_gradients else values
        best, before, asked = xp.argmin(heights), context.value, state
        found = inside(state.points[best], context)
        x, value = select(heights[best] < before, (found, heights[best]), (context.x, before))
        context = changed(context, x=x, value=value)
        state = state._replace(known=_collect(state, heights), verdict=xp.int32(Verdict.WORKING))
        ready = context.active & ~xp.any(state.pending)

        def at(*phases: Phase) -> Array:
            return ready & asked.at(*phases)

        def follow(_: Any) -> tuple[CycleState, Array]:
            line, over = follow_line(state.line, heights[0], before, self._retreats)
            return state._replace(line=line).enter(state.phase, ~over[None]), over

        state, over = masked(at(*_SEARCHING), follow, (state, xp.false))
        probed = at(*_PROBING)
        stored = (
            close(state)
            .when(at(Phase.SAMPLE), lambda s: self._take_sample(s, context, values))
            .when(over & at(Phase.SEARCH), lambda s: self._reshape(s, context))
            .when(over | probed, lambda s: self._next_phase(s, context, probed))
            .when(at(Phase.POLL), lambda s: _judge_polls(s, context))
        )
        return stored, Step(x, value, stored.open().verdict)

    def _report(self, stored: Stored, context: Context) -> VerdictReport:
        state = stored.open()
        noise = state.resolution(context)
        accuracy = stationarity.CLEAR_OF_NOISE * xp.maximum(noise, state.variation)
        return VerdictReport(
            noise=noise,
            accuracy=accuracy,
            rounding=stationarity.CLEAR_OF_NOISE * state.rounding(context),
            negligible=state.kink_rise,
            blur=_BLUR * xp.max(extents(state.axes) / context.size),
            cause=state.cause,
        )

    def _displace(self, state: CycleState, context: Context, news: News) -> CycleState:
        """Grow the region to the move. It keeps its thin sides, as far as those fit."""
        growth = xp.maximum(news.change / state.variation, 1)
        limits = xp.minimum(news.jump * context.size, reach_limits(context))
        state = state._replace(
            growth=xp.fmin(growth, xp.max(limits / extents(state.axes)) * _MOST_THINNESS),
            limits=limits,
            line=line_at_rest(context),
            variation=xp.zeros_like(news.change),
            reference_value=context.value,
            own=self._initial_own(context.x),
        )
        return self._enter(state, xp.int32(Phase.SAMPLE))

    def _enter_level(self, state: CycleState, context: Context) -> CycleState:
        """Begin on a new level. The region carries over, widened because the minimum has moved."""
        room = xp.min(reach_limits(context) / extents(state.axes))
        growth = xp.minimum(xp.where(state.variation > 0, _LEVEL_GROWTH, 1.0), room)
        first = state.draws == 0
        state = state._replace(
            line=line_at_rest(context),
            axes=growth * state.axes,
            variation=growth**2 * state.variation,
            reference_value=context.value + state.variation,
            own=self._initial_own(context.x),
        )
        return self._enter(state, xp.where(first, Phase.PROBE, Phase.SAMPLE))

    def _renew_region(self, state: CycleState, context: Context) -> CycleState:
        """Forget the metric, which hid a way down or may have."""
        limits, line = first_reach(context), state.line
        moved = xp.max(xp.abs(context.x - line.start) / limits) / self.radius
        radius = self.radius * xp.where(line.decrease > 0, xp.clip(moved, _LEAST_RENEWED, 1), 1)
        return state._replace(
            line=line_at_rest(context),
            axes=diagonal_matrix(radius * limits),
            reference_value=context.value,
            variation=xp.zeros_like(state.variation),
            own=self._initial_own(context.x),
        )

    def _next_phase(self, state: CycleState, context: Context, probed: Array) -> CycleState:
        """After a search or a probe: sample again, or move towards a verdict."""
        state = masked(state.at(Phase.ESCAPE), lambda s: self._renew_region(s, context), state)

        def take_probe(_: Any) -> tuple[CycleState, Array]:
            noise, flat, wider = stationarity.read_probe(state.known, state.attempt, context)
            return state._replace(noise=noise, flat=flat), flat & wider

        state, widen = masked(probed, take_probe, (state, xp.false))
        settled = rules.is_region_small(state, context, self._strictness)
        settled |= rules.is_level_spent(state, context)
        ending = settled | rules.is_lost_in_noise(state, context, self._noise_margin)
        # The first sample lies along the variables, where f may be flat by symmetry.
        ending &= ~state.at(Phase.PROBE, Phase.ESCAPE) & (state.draws > _FIRST_DRAWS)
        enlarge = choose(
            ending & probed, lambda: rules.is_worth_enlarging(state, context), lambda: xp.false
        )
        state, ending = masked(enlarge, lambda s: _enlarge(s, context), state), ending & ~enlarge

        phase = xp.where(ending, xp.where(probed, Phase.POLL, Phase.REPROBE), Phase.SAMPLE)
        phase = xp.where(widen, state.phase, phase)
        following = choose(
            xp.isin(phase, Phase.POLL),
            lambda: _blank(state).enter(Phase.POLL, stationarity.near_polls(context)),
            lambda: self._enter(state, phase),
        )
        following = following._replace(
            attempt=xp.where(widen, state.attempt + 1, 0),
            draws=state.draws + 1,
            line=masked(ending | probed, lambda _: line_at_rest(context), state.line),
        )
        restore = ending & (settled | probed) & ~(context.full_precision | widen)
        return following._replace(verdict=xp.where(restore, Verdict.CONVERGED, Verdict.WORKING))

    def _enter(self, state: CycleState, phase: Array) -> CycleState:
        sampling = xp.isin(phase, Phase.SAMPLE)
        count = xp.where(sampling, self._sample_size(state), stationarity.PROBE_POINTS)
        return _blank(state).enter(phase, xp.arange(len(state.known)) < count)


def _blank(state: CycleState) -> CycleState:
    return state._replace(known=xp.full_like(state.known, xp.inf))


def _collect(state: CycleState, heights: Array) -> Array:
    def sample() -> Array:
        padded = xp.pad(heights, (0, len(state.known) - len(heights)))
        return xp.where(state.pending, padded, state.known)

    return choose(
        state.at(Phase.SAMPLE), sample, lambda: collect(state.pending, state.known, heights)
    )


def _enlarge(state: CycleState, context: Context) -> CycleState:
    return state._replace(
        growth=xp.full_like(state.growth, rules.ENLARGEMENT),
        limits=reach_limits(context),
        variation=rules.ENLARGEMENT * state.variation,
        reference_value=context.value,
    )


def _grow(state: CycleState) -> CycleState:
    grown = fit_region(state, state.growth * state.axes, state.limits)
    return grown._replace(growth=xp.zeros_like(state.growth))


def _judge_polls(state: CycleState, context: Context) -> CycleState:
    """Follow a lower poll, poll further out, renew the region, or give the verdict."""
    centre, value, noise = state.line.start, state.line.value, state.resolution(context)
    finding = stationarity.read_polls(centre, value, state.known, noise, context)
    line = begin_line(centre, value, finding.step, finding.decrease, reach_limits(context))
    line = line._replace(length=xp.full_like(value, 2), taken=xp.ones_like(value))
    far = stationarity.far_polls(value, state.known, noise, context)
    further = xp.any(far) & (state.attempt == 0) & (finding.decrease == 0)

    unsure = rules.is_still_descending(state, finding, noise)
    verdict = xp.where(unsure, Verdict.WORKING, Verdict.STALLED)
    verdict = xp.where(rules.is_minimum(state, finding), Verdict.CONVERGED, verdict)
    verdict = xp.where((finding.decrease > 0) | further, Verdict.WORKING, verdict)
    cause = xp.where(state.noise > finding.rounding, Cause.NOISE, Cause.KINK)
    cause = xp.where(finding.walled, Cause.FAILURES, cause)
    state = state._replace(cause=cause, kink_rise=finding.kink_rise, verdict=verdict)
    wider = state.enter(Phase.POLL, far)._replace(attempt=xp.int32(1))
    return select(further, wider, state.search(line, Phase.ESCAPE))
