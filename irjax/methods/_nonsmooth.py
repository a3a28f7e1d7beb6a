"""The cycle that the nonsmooth methods share: sample a region, search a line, reshape the region.

The region is an ellipsoid over which the objective varies by about `unit` in every direction. It
grows thin across a kink and stays long along it, which is what lets a method follow one.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

from jax import Array

from irjax.methods import _audit
from irjax.methods._line import Line, begin_line, follow_line, line_at_rest
from irjax.methods._protocol import Context, Method, Request, Step, Verdict
from irjax.methods._rows import collect, next_rows
from irjax_kernels import arrays as xp
from irjax_kernels.directions import fold_in, two_words
from irjax_kernels.ellipsoid import confine, extents
from irjax_kernels.lanes import select, when
from irjax_kernels.linalg import diagonal_matrix, dot

# The phases. PROBE opens a run; REPROBE and AUDIT close it; ESCAPE follows a lower poll of AUDIT.
PROBE, SAMPLE, SEARCH, REPROBE, AUDIT, ESCAPE = range(6)

# A cheap level has given what it can once the region promises this share of what the level gained.
_LEVEL_SHARE = 0.03
_FINE = 1e-10  # Values with less relative noise than this are precise.
_REVIVAL = 100  # How many times a region that coarse values have drowned is enlarged.


class Cycle(NamedTuple):
    seed: Array
    draws: Array
    phase: Array
    attempt: Array  # How often this phase has been repeated.
    pending: Array  # The points of this phase that are still to be evaluated.
    known: Array  # The values of the others.
    points: Array  # The last point asked for in each row of a request.
    line: Line  # While sampling, the last search. While probing or auditing, just the centre.

    axes: Array  # Of the region, one a row.
    unit: Array  # 0 until the first sample sets it.
    slopes: Array  # The size of the slope along each variable.
    noise: Array
    flat: Array  # Whether even the widest probe saw no change.
    summit: Array  # The value from which the gain on this level is counted.
    own: Any

    @property
    def key(self) -> Array:
        return fold_in(self.seed, self.draws)

    def resolution(self, context: Context) -> Array:
        """The least change of the objective that means anything."""
        rounding = xp.abs(context.value) + dot(self.slopes, xp.abs(context.x))
        return xp.maximum(self.noise, xp.epsilon(rounding) * rounding)

    def enter(self, phase: Any, wanted: Array) -> "Cycle":
        return self._replace(
            phase=xp.asarray(phase, xp.int32),
            attempt=xp.int32(0),
            pending=xp.pad(wanted, (0, len(self.pending) - len(wanted))),
        )

    def search(self, line: Line, phase: int = SEARCH) -> "Cycle":
        return self._replace(line=line).enter(phase, (line.fall > 0)[None])


class NonsmoothMethod(Method):
    """Subclasses say where to sample, and what line and region follow from the values.

    Attributes:
        radius: The first radius of the region, relative to each variable's scale.
    """

    radius: float
    _retreats: ClassVar[int]  # How often a line search may shorten its step.
    _noise_margin: ClassVar[float]  # The least `unit` that can be worked with, in noise levels.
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
    def _blank(self, x: Array) -> Any:
        """The method's own state when it knows nothing of the level."""

    @abstractmethod
    def _sample(self, state: Cycle, context: Context) -> Array:
        """The points to evaluate, one for each row of a request."""

    @abstractmethod
    def _digest(self, state: Cycle, context: Context, values: Array) -> Cycle:
        """Begin a search, or ask again for some points. `context` is at the best point so far."""

    @abstractmethod
    def _reshape(self, state: Cycle, context: Context) -> Cycle:
        """Adapt the region to the search that has ended."""

    def _sample_size(self, state: Cycle) -> Array | int:
        """How many of the sample's first rows to evaluate."""
        return len(state.points)

    def init(self, context: Context, key: Array) -> Cycle:
        x, zero, width = context.x, xp.zeros((), context.x.dtype), self.width(len(context.x))
        count = max(width, _audit.audit_size(len(x)))
        return Cycle(
            seed=two_words(key),
            draws=xp.int32(0),
            phase=xp.int32(PROBE),
            attempt=xp.int32(0),
            pending=xp.zeros(count, bool),
            known=xp.zeros(count, x.dtype),
            points=xp.zeros_like(x, shape=(width, len(x))),
            line=line_at_rest(context),
            axes=diagonal_matrix(self.radius * _first_reach(context)),
            unit=zero,
            slopes=xp.zeros_like(x),
            noise=zero,
            flat=xp.bool_(False),
            summit=zero,
            own=self._blank(x),
        )

    def ask(self, state: Cycle, context: Context) -> tuple[Cycle, Request]:
        state = select(context.restarted, self._resume(state, context), state)
        line, phase = state.line, state.phase
        rows, wanted = next_rows(state.pending, len(state.points))
        points = xp.where(
            phase == AUDIT,
            _audit.audit_points(line.start, rows, context),
            _audit.probe_points(line.start, state.attempt, rows, context),
        )
        trial = line.point(line.length, context)[None, :]
        points = xp.where((phase == SEARCH) | (phase == ESCAPE), trial, points)
        sampling = context.active & (phase == SAMPLE)
        points = when(sampling, lambda _: self._sample(state, context), points)
        # A sample keeps its rows, so that some can be asked for again.
        wanted = xp.where(phase == SAMPLE, state.pending[: len(wanted)], wanted)
        points = xp.where(xp.isfinite(points), points, context.x[None, :])
        points = xp.where(wanted[:, None], points, state.points)
        inside = xp.clip(points, context.lower[None, :], context.upper[None, :])
        inside = xp.where(wanted[:, None], inside, context.x[None, :])
        return state._replace(points=points), Request(inside, wanted, context.level)

    def tell(self, state: Cycle, context: Context, values: Array) -> tuple[Cycle, Step]:
        heights = values[:, 0] if self.needs_gradients else values
        best, before, phase = xp.argmin(heights), context.value, state.phase
        found = xp.clip(state.points[best], context.lower, context.upper)
        x, value = select(heights[best] < before, (found, heights[best]), (context.x, before))
        context = replace(context, x=x, value=value)

        known, pending = collect(state.pending, state.known, heights)
        spare = (0, len(known) - len(heights))
        sampled = xp.where(state.pending, xp.pad(heights, spare), state.known)
        known = xp.where(phase == SAMPLE, sampled, known)
        state = state._replace(known=known, pending=pending & (phase != SAMPLE))
        ready = context.active & ~xp.any(state.pending)

        searching = ready & ((phase == SEARCH) | (phase == ESCAPE))
        line, over = follow_line(state.line, heights[0], before, self._retreats)
        going = state._replace(line=line, pending=xp.replace_row(state.pending, 0, True))
        state, over = select(searching, going, state), searching & over
        state = when(ready & (phase == SAMPLE), lambda s: self._digest(s, context, values), state)
        state = when(over & (phase == SEARCH), lambda s: self._reshape(s, context), state)
        state = select(over & (phase == ESCAPE), self._start_afresh(state, context), state)

        probed = ready & ((phase == PROBE) | (phase == REPROBE))
        carry = state, xp.int32(Verdict.WORKING)
        carry = when(over | probed, lambda c: self._decide(c[0], context, probed), carry)
        state, verdict = when(ready & (phase == AUDIT), lambda c: self._judge(c[0], context), carry)
        return state, Step(x, value, verdict)

    def _resume(self, state: Cycle, context: Context) -> Cycle:
        """Begin on a new level. The region carries over, widened because the minimum has moved."""
        room = xp.min(reach_limits(context) / extents(state.axes))
        growth, first = xp.minimum(xp.where(state.unit > 0, 2.0, 1.0), room), state.draws == 0
        state = state._replace(
            line=line_at_rest(context),
            axes=growth * state.axes,
            unit=growth**2 * state.unit,
            summit=context.value + state.unit,
            own=self._blank(context.x),
        )
        return self._enter(state, xp.where(first, PROBE, SAMPLE))

    def _start_afresh(self, state: Cycle, context: Context) -> Cycle:
        """Forget the metric, which hid a way down or may have."""
        limits, line = _first_reach(context), state.line
        moved = xp.max(xp.abs(context.x - line.start) / limits) / self.radius
        radius = self.radius * xp.where(line.fall > 0, xp.clip(moved, 1e-3, 1), 1)
        return state._replace(
            line=line_at_rest(context),
            axes=diagonal_matrix(radius * limits),
            summit=context.value,
            unit=xp.zeros_like(state.unit),
            own=self._blank(context.x),
        )

    def _decide(self, state: Cycle, context: Context, probed: Array) -> tuple[Cycle, Array]:
        """After a search or a probe: sample again, or move towards a verdict."""
        noise, flat, wider = _audit.read_probe(state.known, state.attempt, context)
        state = select(probed, state._replace(noise=noise, flat=flat), state)
        widen, top = probed & flat & wider, context.full_precision

        settled, drowned = self._exhaustion(state, context)
        ending = (settled | drowned) & (state.phase != PROBE) & (state.phase != ESCAPE)
        # Coarse values can drown a region before it has found the length of a valley.
        noise = state.resolution(context)
        coarse = noise > _FINE * (xp.abs(context.value) + dot(state.slopes, context.size))
        gained = state.summit - context.value > _REVIVAL * xp.maximum(noise, state.unit)
        coarse &= state.unit <= _REVIVAL * noise
        revive = ending & top & probed & ~flat & coarse & gained
        revived = state._replace(unit=_REVIVAL * state.unit, summit=context.value)
        revived = fit_region(revived, _REVIVAL * state.axes, reach_limits(context))
        state, ending = select(revive, revived, state), ending & ~revive

        phase = xp.where(ending, xp.where(probed, AUDIT, REPROBE), SAMPLE)
        restore = ending & ~top & (settled | probed) & ~widen
        following = self._enter(state, xp.where(widen, state.phase, phase))
        audit = following.enter(AUDIT, _audit.near_polls(context))
        following = select(following.phase == AUDIT, audit, following)
        following = following._replace(
            attempt=xp.where(widen, state.attempt + 1, 0),
            draws=state.draws + 1,
            line=select(ending | probed, line_at_rest(context), state.line),
        )
        return following, xp.where(restore, Verdict.CONVERGED, Verdict.WORKING)

    def _exhaustion(self, state: Cycle, context: Context) -> tuple[Array, Array]:
        """Whether the region is as small as is wanted, and whether noise allows none smaller."""
        tol, eps = context.tol, xp.epsilon(context.tol)
        small = extents(state.axes) <= xp.maximum(tol**self._strictness, eps) * context.size
        settled = xp.all(small | (context.lower == context.upper))
        # Along a flat valley the region stays long, so what it promises must count too.
        settled |= state.unit <= xp.maximum(tol**1.5, eps) * dot(state.slopes, context.size)
        enough = state.unit <= _LEVEL_SHARE * (state.summit - context.value)
        margin = xp.where(context.full_precision, self._noise_margin, 4.0)
        drowned = state.unit <= margin * state.resolution(context)
        return settled | (enough & ~context.full_precision), drowned

    def _judge(self, state: Cycle, context: Context) -> tuple[Cycle, Array]:
        """Follow the audit's lower poll, start afresh, or give the verdict."""
        centre, value, noise = state.line.start, state.line.value, state.resolution(context)
        finding = _audit.read_audit(centre, value, state.known, noise, context)
        line = begin_line(centre, value, finding.step, finding.fall, reach_limits(context))
        line = line._replace(length=xp.full_like(value, 2), taken=xp.ones_like(value))
        sure = finding.continuous & ~state.flat & (state.noise <= finding.rounding)
        # Noise or a wall may have shrunk the region early, so go on for as long as that pays.
        hopeful = ~sure & (state.summit - value > xp.maximum(4 * noise, finding.rounding))
        verdict = xp.where(sure, Verdict.CONVERGED, Verdict.STALLED)
        far = _audit.far_polls(value, state.known, noise, context)
        further = xp.any(far) & (state.attempt == 0) & (finding.fall == 0)
        verdict = xp.where((finding.fall > 0) | hopeful | further, Verdict.WORKING, verdict)
        wider = state.enter(AUDIT, far)._replace(attempt=xp.int32(1))
        return select(further, wider, state.search(line, ESCAPE)), verdict

    def _enter(self, state: Cycle, phase: Array) -> Cycle:
        count = xp.where(phase == SAMPLE, self._sample_size(state), _audit.PROBE_POINTS)
        return state.enter(phase, xp.arange(len(state.pending)) < count)._replace(
            known=xp.full_like(state.known, xp.inf)
        )


def reach_limits(context: Context) -> Array:
    """How far the region may reach. A start near 0 need not mean that a variable is small."""
    return _within_bounds(xp.clip(1 / context.scale, 1, 1e4), context)


def _first_reach(context: Context) -> Array:
    return _within_bounds(1, context)


def _within_bounds(least: Array | float, context: Context) -> Array:
    # A fixed variable is treated as one that has no effect.
    width = context.upper - context.lower
    return xp.minimum(xp.maximum(xp.abs(context.x), least), xp.where(width > 0, width / 2, 1))


def fit_region(state: Cycle, axes: Array, limits: Array) -> Cycle:
    axes = confine(axes, limits)
    return state._replace(axes=xp.where(xp.all(xp.isfinite(axes)), axes, state.axes / 2))
