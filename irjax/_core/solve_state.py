"""The solver's state: one pytree that every phase and driver shares."""

from typing import Any, NamedTuple

from jax import Array
from jax.core import Tracer
from jax.tree_util import Partial

from irjax._core.accuracy.state import Accuracy
from irjax._core.ring import Ring, empty_ring
from irjax._core.settings import Settings
from irjax._core.stages import Stage
from irjax._core.waves.memo import Memo
from irjax._inputs.constraints import flat_constraints
from irjax._inputs.space import Space
from irjax._status import Status
from irjax.methods import _calls as calls
from irjax.methods._penalty import Penalty
from irjax.methods._protocol import Context, Noisy, Request, single_request
from irjax.methods._stepper import MOST_WAVES, Plan
from irjax.methods._with_rows import GaussNewton
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import once, possibly
from irjax_kernels.records import changed, filled, quick_to_change

_INITIAL_THETA = 0.9  # Theory allows any value in (0, 1).
_LONG_STEPS = 2  # Tuned. How many show at first that the way is long.
_FOR_GUESSES = 0.5  # The share of `max_cost` after which nothing is guessed.
_DONE = int(Stage.DONE)


class Point(NamedTuple):
    x: Array
    value: Array
    level: Array
    responses: Array | None = None  # With limits: the plain value, and their sides.

    def as_incumbent(self) -> "Incumbent":
        return Incumbent(self.x, self.value, self.responses)


class Incumbent(NamedTuple):
    """The best point so far on a level that goes without saying."""

    x: Array
    value: Array
    responses: Array | None = None

    def on(self, level: Array) -> Point:
        return Point(self.x, self.value, level, self.responses)


class Walk(NamedTuple):
    """The method's steps since it entered its level."""

    last_gain: Array  # Infinite before the first.
    long_steps: Array
    patience: Array  # After this many long steps, the run comes down to a cheap level.


@quick_to_change
class State(NamedTuple):
    """The state of one solve. `running`, `cost` and `nfev` are public; the rest may change.

    XLA compiles about one kernel for each leaf that a transition changes. So nothing is stored
    that can be derived, and a leaf that a call has no use for is never touched.
    """

    settings: Settings
    space: Space
    origin: Array
    tol: Array
    max_cost: Array

    stage: Array  # A `Stage`.
    status: Array
    cost: Array  # In full-precision evaluations.
    nfev: Array
    njev: Array  # Those among them that gave a derivative.
    reused: Array  # Evaluations that a dearer one extended, and so did not pay for again.

    iterate: Point
    restored: Point
    current: Point  # Where the method stands.
    best_checked: Incumbent  # Of this iteration, at the restored level.
    best: Incumbent  # At full precision.
    lowest: tuple[Array, Array] | None  # For a method that reads rows: see `Context`.
    checked_trial_value: Array  # The value on the trial level at the last check.
    checked_cost: Array  # The effort then.
    trial_level: Array

    theta: Array
    alpha: Array  # NaN until the first value sets it.
    beta: Array
    h_unit: Array  # NaN until the first restoration sets it.
    unit: Array | None  # That of the residuals, if the method reads any.

    method_state: Any
    request: Request | None  # The method's last, unless it is driven as a `Stepper`.
    plan: Plan | None  # A `Stepper`'s next.
    restarted: Array  # Whether the method must drop its work in progress.
    exhausted: Array  # Whether it has finished with its level.
    attempts: Array  # Failed evaluations in this restoration.
    idle: Array  # Empty requests in a row.
    level_budget: Array  # The cost at which the method must leave its level.
    entry_value: Array  # The value with which the method entered its level.
    walk: Walk

    history: Ring
    accuracy: Accuracy | None = None
    x_error: Array | None = None  # In place of `accuracy`, for a method that measures its own.
    checked_responses: Array | None = None  # With limits, those of `checked_trial_value`.
    memo: Memo | None = None  # With workers.

    @property
    def running(self) -> Array:
        """Whether the solver still wants values."""
        return self.stage != _DONE

    @property
    def top(self) -> Any:
        """The level that counts as full precision."""
        return self.settings.top if self.accuracy is None else self.accuracy.top

    @property
    def has_limits(self) -> bool:
        return self.settings.outputs.limits is not None

    @property
    def penalty(self) -> Penalty:
        """With limits, the weights that the method has chosen."""
        penalty: Penalty = self.method_state.local.penalty
        return penalty

    @property
    def descending(self) -> Array:
        """Whether the method has the next turn."""
        return self.at(Stage.TRIAL, Stage.FALLBACK)

    @property
    def effort(self) -> Array:
        """What the run economises on: its cost, or with workers its waiting."""
        return self.cost if self.memo is None else self.memo.waited

    @property
    def can_guess(self) -> Array:
        """Whether the budget has room for guesses. What is left near its end goes to steps."""
        price = self.settings.outputs.price * xp.look_up(self.prices, self.current.level)
        allowance = xp.minimum(self.level_budget, _FOR_GUESSES * self.max_cost) - self.cost
        return self.settings.room(len(self.origin)) * price <= allowance

    @property
    def prices(self) -> Any:
        return self.settings.prices.astype(self.tol.dtype)

    def cost_of(self, counts: Array, njev: Array) -> Array:
        """The cost of `counts` evaluations, of which `njev` gave a derivative."""
        outputs, dtype = self.settings.outputs, self.tol.dtype
        # Summed anew from whole counts, so that float32 does not drift over a long run.
        weights = counts.astype(dtype)
        if outputs.jac == "returned":
            weights = outputs.price * weights
        elif outputs.jac:
            weights = weights + (outputs.price - 1) * njev.astype(dtype)
        return xp.sum(weights * self.prices)

    def with_counts(self, nfev: Array, njev: Array, reused: Array) -> "State":
        cost = self.cost_of(nfev - reused, njev)
        return self._replace(nfev=nfev, njev=njev, reused=reused, cost=cost)

    def error_share(self, level: Array) -> Array:
        return xp.look_up(xp.asarray(self.settings.error_profile, self.tol.dtype), level)

    def h(self, level: Array, top: Array | None = None) -> Array:
        """The imprecision of a level, in the units of f."""
        return xp.where(
            level == (self.top if top is None else top), 0, self.h_unit * self.error_share(level)
        )

    def context(self, active: Array) -> Context:
        known = xp.isfinite(self.iterate.value)
        x, value, level = self.current[:3]
        context = filled(
            Context,
            x=x,
            value=value,
            level=level,
            restarted=self.restarted,
            lower=self.space.lower,
            upper=self.space.upper,
            size=self.space.size(x),
            scale=self.space.scale,
            tol=self.tol,
            prices=xp.namespace(self.tol).asarray(self.prices),
            allowance=xp.minimum(self.level_budget, self.max_cost) - self.cost,
            active=active,
            to_user=Partial(Space.to_user, self.space),
            constraints=flat_constraints(self.settings.constraints, self.space),
            best=(self.best.x, self.best.value),
            discrepancy=xp.abs(self.restored.value - xp.where(known, self.iterate.value, 0)),
            lowest=self.lowest,
            bounded=self.space.bounded,
            least_size=self.space.least_size,
            _revision=self.settings.revision,
        )
        if self.memo is not None:
            context = changed(context, _workers=self.settings.workers, _can_guess=self.can_guess)
        if self.settings.outputs.jac and self.settings.outputs.fits:
            context = changed(context, _stretch=Partial(Space.stretch, self.space))
        if self.settings.noisy:
            wanted = self.x_error
            wanted = None if wanted is None else wanted / self.space.stretch(context.x[None])[0]
            return changed(context, _noisy=Noisy(self.cost, self.max_cost, wanted))
        if self.accuracy is None:
            return context
        prices = context.prices / xp.look_up(context.prices, self.top)
        tol = self.accuracy.tolerance(
            self.space,
            calls.size_of(self.method_state, context),
            context.x,
            xp.look_up(prices, context.level),
        )
        return changed(context, tol=xp.maximum(self.tol, tol), prices=prices, _top=self.top)

    def move_to(self, point: Point) -> "State":
        """Put the method at `point`, and restart it if that is on another level.

        On the same level it is moved only by a null step, after a verdict that restarts it anyway.
        """
        moved = point.level != self.current.level
        return self._replace(current=point, restarted=self.restarted | moved)

    def set_down_at(self, point: Point) -> "State":
        """Put a new solve at a point that an earlier one has reached, with no iterate to beat."""
        unknown = point._replace(value=xp.full_like(point.value, xp.inf))
        return self._replace(iterate=unknown, restored=unknown, current=point)

    def at(self, *stages: Stage) -> Array:
        return xp.isin(self.stage, *stages)

    def go_to(self, stage: Any) -> "State":
        return self._replace(stage=xp.asarray(stage, xp.int32))

    def go_to_where(self, flag: Array, stage: Any) -> "State":
        return self.go_to(xp.where(flag, stage, self.stage)) if possibly(flag) else self

    def settled(self) -> "State":
        """The same state. What follows reads the stage, and need not repeat how it came about."""
        return self._replace(stage=once(self.stage)) if isinstance(self.stage, Tracer) else self

    def finish(self, status: Any) -> "State":
        return self.go_to(Stage.DONE)._replace(status=xp.asarray(status, xp.int32))


def initial_state(
    settings: Settings,
    space: Space,
    x: Array,
    tol: Array,
    max_cost: Array,
    alpha: Array,
    key: Array,
    x_error: Array | None,
) -> State:
    """A state whose first query is empty."""
    zero, nan, infinity = (xp.asarray(a, x.dtype) for a in (0, xp.nan, xp.inf))
    # With nothing to vary, one evaluation at full precision is the whole run.
    level = xp.where(space.is_a_point(), settings.top, 0).astype(xp.int32)
    limits = settings.outputs.limits
    unknown = None if limits is None else xp.full_like(x, xp.inf, shape=1 + limits.sides)
    start, width = Point(x, infinity, level, unknown), settings.method.width(len(x))
    counts = xp.zeros(len(settings.levels), xp.int32)
    state = State(
        settings=settings,
        space=space,
        origin=x,
        tol=tol,
        max_cost=max_cost,
        stage=xp.int32(Stage.PREPARE),
        status=xp.int32(Status.RUNNING),
        cost=zero,
        nfev=counts,
        njev=counts,
        reused=counts,
        iterate=start,
        restored=start,
        current=start,
        best_checked=start.as_incumbent(),
        best=start.as_incumbent(),
        lowest=_no_lowest(settings, x) if settings.method._reads_rows else None,
        checked_trial_value=infinity,
        checked_cost=zero,
        trial_level=level,
        theta=xp.asarray(_INITIAL_THETA, x.dtype),
        alpha=alpha,
        beta=zero,
        h_unit=nan if settings.levels.error is None else zero + 1,
        unit=zero + 1 if isinstance(settings.method, GaussNewton) else None,
        method_state=None,
        request=None if settings.stepwise else single_request(x, level, width),
        plan=Plan(xp.false, xp.int32(0), level, xp.false, xp.false) if settings.stepwise else None,
        restarted=xp.true,
        exhausted=xp.false,
        attempts=xp.int32(0),
        idle=xp.int32(0),
        level_budget=infinity,
        entry_value=infinity,
        walk=Walk(last_gain=infinity, long_steps=xp.int32(0), patience=xp.int32(_LONG_STEPS)),
        history=empty_ring(
            settings.history, x, settings.has_x_error or settings.noisy, limits is not None
        ),
        checked_responses=unknown,
    )
    if (room := settings.room(len(x))) > 1:
        waves = 1 + min(-(-width // room), MOST_WAVES)
        state = state._replace(memo=Memo.empty(x, waves * room, settings.answer_shape(len(x))))
    if settings.noisy:
        state = state._replace(x_error=x_error)
    elif x_error is not None:
        state = state._replace(accuracy=Accuracy.at_first(x_error, settings.top))
    return state._replace(method_state=calls.init(settings.method, state.context(xp.true), key))


def _no_lowest(settings: Settings, x: Array) -> tuple[Array, Array]:
    levels, columns = len(settings.levels), settings.outputs.at_entry.columns(len(x))
    rows = xp.pad(xp.full_like(x, xp.inf, shape=1), (0, columns - 1))
    rows = xp.namespace(x).broadcast_to(rows, (levels, columns))  # On the host, without a copy.
    return xp.full_like(x, xp.nan, shape=(levels, len(x))), rows
