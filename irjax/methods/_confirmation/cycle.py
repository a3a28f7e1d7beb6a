"""A method whose verdicts at full precision are checked before they stand.

A method with a whole Hessian nearby needs only a bracket. Any other ending has its variables' sizes
measured, and is then kicked. A lower point that a check finds is where the method goes on.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

from jax import Array

from irjax._status import Cause
from irjax.methods._confirmation import bracket, restart, sizing
from irjax.methods._confirmation.state import Confirmation, Phase
from irjax.methods._protocol import Context, Method, Request, Step, Verdict
from irjax.methods._rows import collect, next_rows
from irjax_kernels import arrays as xp
from irjax_kernels.directions import fold_in, two_words
from irjax_kernels.lanes import choose, masked, select, when

_POLLING = Phase.BRACKET, Phase.SIZE, Phase.KICK
# Tuned. A variable has an effect from this many times the noise.
_AUDIBLE = 10
# Tuned. A point is another from this many times `tol` away.
_BEYOND_TOL = 3

Outcome = tuple[Confirmation, Step]


class ConfirmedMethod(Method):
    """Subclasses descend, in `_init`, `_ask` and `_tell`, and say what they know at a verdict."""

    @abstractmethod
    def _init(self, context: Context, seed: Array) -> Any: ...

    @abstractmethod
    def _ask(self, state: Any, context: Context) -> tuple[Any, Request]: ...

    @abstractmethod
    def _tell(self, state: Any, context: Context, values: Array) -> tuple[Any, Step]: ...

    @abstractmethod
    def _displace(self, state: Any, context: Context, distance: Array, change: Array) -> Any:
        """The state after a move that the method did not make, by which f made this `change`."""

    @abstractmethod
    def _noise(self, state: Any, context: Context) -> Array:
        """How far values scatter here, whatever the reason."""

    @abstractmethod
    def _accuracy(self, state: Any, context: Context) -> Array:
        """How far above a minimum the method may stop, when it has truly found one."""

    @abstractmethod
    def _cause(self, state: Any, context: Context) -> Array:
        """The likely `Cause`, if the method has stalled."""

    def _bracket(self, state: Any, context: Context) -> bracket.Bracket:
        """The bracket that would bear out the method's Hessian, if it has one that can vouch."""
        return bracket.no_bracket(context.x)

    def init(self, context: Context, key: Array) -> Confirmation:
        seed, count = two_words(key), max(len(context.x), bracket.POINTS)
        return Confirmation(
            phase=xp.int32(Phase.DESCEND),
            own=self._init(context, seed),
            seed=seed,
            origin=context.x,
            first_value=xp.full_like(context.tol, xp.nan),
            restarted=xp.true,
            pending=xp.zeros(count, bool),
            rises=xp.zeros(count, context.x.dtype),
            sizing=sizing.no_sizing(context),
            bracket=bracket.no_bracket(context.x),
            restart=restart.no_restart(context),
            verdict=xp.int32(Verdict.WORKING),
            cause=xp.int32(Cause.UNKNOWN),
        )

    def ask(self, state: Confirmation, context: Context) -> tuple[Confirmation, Request]:
        state = masked(context.restarted, lambda s: _begin(s, context), state)
        told, width = state.for_method(context), self.width(len(context.x))

        def descend() -> tuple[Confirmation, Request]:
            own, request = self._ask(state.own, told)
            return state._replace(own=own, restarted=xp.false), request

        def poll() -> tuple[Confirmation, Request]:
            rows, wanted = next_rows(state.pending, width)
            return state, Request(_polled(state, context, rows), wanted, context.level)

        return choose(state.at(*_POLLING), poll, descend)

    def tell(self, state: Confirmation, context: Context, values: Array) -> Outcome:
        told, polled = state.for_method(context), context.active & state.at(*_POLLING)
        context = state.sized(context)

        def descend(_: Outcome) -> Outcome:
            own, step = self._tell(state.own, told, values)
            moved = step.value < told.value
            x, value = select(moved, (step.x, step.value), (told.x, told.value))
            away = state.at(Phase.RETURN)
            standing = masked(away, lambda r: restart.follow(r, context, x, value), state.restart)
            following = state._replace(own=own, restart=standing)
            return following, Step(x, value, xp.asarray(step.verdict, xp.int32))

        outcome = state, Step(context.x, context.value, xp.int32(Verdict.WORKING))
        outcome = when(told.active, descend, outcome)
        following, step = outcome
        ended = ~xp.isin(step.verdict, Verdict.WORKING)
        returned = state.at(Phase.RETURN) & restart.has_returned(following.restart, ended)
        ended = told.active & (returned | ended)
        heights = values[:, 0] if self.needs_gradients else values

        def check(outcome: Outcome) -> Outcome:
            outcome = when(ended, lambda o: self._take_ending(*o, context, returned), outcome)
            return when(polled, lambda o: self._take_poll(o[0], context, heights), outcome)

        return when(ended | polled, check, outcome)

    def _take_ending(
        self, state: Confirmation, step: Step, context: Context, returned: Array
    ) -> Outcome:
        """Judge the end of a return, or begin the checks of a new verdict."""
        told = replace(state.for_method(context), x=step.x, value=step.value)
        here, accuracy = _moved(context, step), self._accuracy(state.own, told)
        above = step.value - state.restart.home_value
        judged = state.at(Phase.RETURN) & (returned | (above >= -accuracy))

        def judge() -> Outcome:
            confirmed = returned | (above <= accuracy)
            verdict = xp.where(state.restart.second, Verdict.STALLED, Verdict.WORKING)
            verdict = xp.where(confirmed, Verdict.CONVERGED, verdict)
            kicked = _kick(state, here, restart.SECOND_KICK * state.restart.kick)
            kicked = kicked._replace(restart=kicked.restart._replace(second=xp.true))
            return kicked._replace(cause=xp.int32(Cause.VALLEY)), replace(step, verdict=verdict)

        def begin_checks() -> Outcome:
            converged = xp.isin(step.verdict, Verdict.CONVERGED)
            aimed = self._bracket(state.own, here)
            bracketed = xp.where(
                context.full_precision, xp.any(aimed.wanted) & converged, aimed.expected[0] < 0
            )
            noted = state._replace(
                bracket=aimed,
                verdict=xp.asarray(step.verdict, xp.int32),
                cause=self._cause(state.own, here),
            )
            following, verdict = choose(
                bracketed,
                lambda: (noted.poll(Phase.BRACKET, aimed.wanted), xp.int32(Verdict.WORKING)),
                lambda: self._after_bracket(noted, here),
            )
            return following, replace(step, verdict=verdict)

        outcome = choose(judged, judge, begin_checks)
        if context.best is None:
            return outcome
        x, value = context.best
        beaten = context.full_precision & self._is_beaten(state, here, x, value)
        return masked(beaten, lambda _: self._go_on(state, here, x, value), outcome)

    def _after_bracket(self, state: Confirmation, context: Context) -> tuple[Confirmation, Array]:
        """Measure the sizes, unless the point has not changed since that was done."""
        noise = self._noise(state.own, context)
        converged = xp.isin(state.verdict, Verdict.CONVERGED)
        begun = sizing.begin_sizing(state.sizing, context, xp.where(converged, _AUDIBLE * noise, 0))
        measuring = state._replace(sizing=begun._replace(value=context.value))
        due = context.value < state.sizing.value - _AUDIBLE * noise
        following, verdict = choose(
            due,
            lambda: (measuring.poll(Phase.SIZE, begun.moves != 0), xp.int32(Verdict.WORKING)),
            lambda: self._after_sizing(state, context),
        )
        return following, xp.where(context.full_precision, verdict, state.verdict)

    def _after_sizing(self, state: Confirmation, context: Context) -> tuple[Confirmation, Array]:
        seed = fold_in(state.seed, state.sizing.round)
        noise = xp.nan_to_num(self._noise(state.own, context) / _extent(state, context))
        kick = restart.first_kick(context, seed, state.origin, noise)
        kicked = _kick(
            state._replace(seed=seed, restart=restart.no_restart(context)), context, kick
        )
        stalled = xp.isin(state.verdict, Verdict.STALLED)
        return kicked, xp.where(stalled, Verdict.STALLED, Verdict.WORKING)

    def _take_poll(self, state: Confirmation, context: Context, values: Array) -> Outcome:
        rows, wanted = next_rows(state.pending, len(values))
        rises, pending = collect(state.pending, state.rises, values - context.value)
        asked, state = state, state._replace(rises=rises, pending=pending)
        stay = Step(context.x, context.value, xp.int32(Verdict.WORKING))
        heights = xp.where(wanted, values, xp.inf)
        lowest, value = xp.take(rows, xp.argmin(heights)), xp.min(heights)
        x = xp.clip(_polled(asked, context, lowest[None])[0], context.lower, context.upper)

        def take_bracket() -> Outcome:
            following, verdict = self._after_bracket(state, context)
            holds = bracket.bears_out(state.bracket, rises)
            return following, replace(stay, verdict=xp.where(holds, state.verdict, verdict))

        def take_kick() -> Outcome:
            standing = state.restart._replace(x=x, value=value, near_moves=xp.int32(0))
            away = state._replace(phase=xp.int32(Phase.RETURN), restart=standing)
            failures = state.restart.failures + 1
            again = _kick(state, context, restart.AFTER_FAILURE * state.restart.kick)
            again = again._replace(
                restart=again.restart._replace(failures=failures), cause=xp.int32(Cause.FAILURES)
            )
            verdict = xp.where(failures < restart.MOST_FAILURES, Verdict.WORKING, Verdict.STALLED)
            return choose(
                xp.isfinite(value),
                lambda: (self._displaced(away, context, x, value), Step(x, value, stay.verdict)),
                lambda: (again, replace(stay, verdict=verdict)),
            )

        def take_all() -> Outcome:
            return choose(
                state.at(Phase.SIZE),
                lambda: self._take_sizes(state, context, stay),
                lambda: choose(state.at(Phase.KICK), take_kick, take_bracket),
            )

        outcome = choose(xp.any(pending), lambda: (state, stay), take_all)
        # Polls may leave the constraints. Before the first step, they may lie on a far plateau.
        followed = ~xp.isin(state.verdict, Verdict.WORKING) & (context.constraints is None)
        lower = followed & state.at(Phase.BRACKET) & self._is_beaten(state, context, x, value)
        outcome = masked(lower, lambda _: self._go_on(state, context, x, value), outcome)
        resized = state.at(Phase.SIZE) & outcome[0].at(Phase.DESCEND) & outcome[0].sizing.changed
        return when(resized, lambda o: (self._start_afresh(o[0], context), o[1]), outcome)

    def _take_sizes(self, state: Confirmation, context: Context, stay: Step) -> Outcome:
        moved = state.sizing.moves != 0
        rises = xp.where(moved, state.rises[: len(moved)], xp.nan)
        taken, again = sizing.take_round(state.sizing, context, rises, _extent(state, context))
        state = state._replace(sizing=taken._replace(moves=xp.where(again, taken.moves, 0)))
        goes_on = taken.changed | xp.isin(state.verdict, Verdict.WORKING)

        def finish() -> tuple[Confirmation, Array]:
            return choose(
                goes_on,
                lambda: (state._replace(phase=xp.int32(Phase.DESCEND)), stay.verdict),
                lambda: self._after_sizing(state, context),
            )

        following, verdict = choose(
            xp.any(again), lambda: (state.poll(Phase.SIZE, again), stay.verdict), finish
        )
        return following, replace(stay, verdict=verdict)

    def _is_beaten(self, state: Confirmation, context: Context, x: Array, value: Array) -> Array:
        """A verdict does not hold for a point that is clearly lower, and further off than `tol`."""
        clear = self._accuracy(state.own, replace(context, tol=0 * context.tol))
        far = xp.any(xp.abs(x - context.x) > _BEYOND_TOL * context.tol * context.size)
        return far & (value < context.value - clear)

    def _start_afresh(self, state: Confirmation, context: Context) -> Confirmation:
        """What the method has learnt with wrong sizes is of no use."""
        return state._replace(own=self._init(state.sized(context), state.seed), restarted=xp.true)

    def _go_on(self, state: Confirmation, context: Context, x: Array, value: Array) -> Outcome:
        following = self._displaced(state, context, x, value)
        following = following._replace(phase=xp.int32(Phase.DESCEND))
        return following, Step(x, value, xp.int32(Verdict.WORKING))

    def _displaced(
        self, state: Confirmation, context: Context, x: Array, value: Array
    ) -> Confirmation:
        distance, change = xp.max(xp.abs(x - context.x) / context.size), value - context.value
        there = replace(context, x=x, value=value)
        return state._replace(own=self._displace(state.own, there, distance, xp.abs(change)))


def _begin(state: Confirmation, context: Context) -> Confirmation:
    """Drop any check in progress. At the very start, measure the sizes that look extreme."""
    first = xp.isnan(state.first_value)
    state = state._replace(
        phase=xp.int32(Phase.DESCEND),
        first_value=xp.where(first, context.value, state.first_value),
        restarted=xp.true,
        verdict=xp.int32(Verdict.WORKING),
    )
    extreme = sizing.is_extreme(context) & first

    def measure(state: Confirmation) -> Confirmation:
        begun = sizing.begin_sizing(state.sizing, context, xp.zeros_like(context.tol))
        begun = begun._replace(moves=xp.where(extreme, begun.moves, 0))
        return state._replace(sizing=begun).poll(Phase.SIZE, extreme)

    return masked(xp.any(extreme), measure, state)


def _kick(state: Confirmation, context: Context, kick: Array) -> Confirmation:
    aimed = state.restart._replace(home=context.x, home_value=context.value, kick=kick)
    return state._replace(restart=aimed).poll(Phase.KICK, xp.ones(1, bool))


def _polled(state: Confirmation, context: Context, rows: Array) -> Array:
    """The points of the given rows of the present poll."""

    def kicked() -> Array:
        here = replace(state.sized(context), active=context.active & state.at(Phase.KICK))
        return xp.broadcast_to(restart.kicked_point(state.restart, here), (len(rows), len(here.x)))

    def around() -> Array:
        offsets = choose(
            state.at(Phase.SIZE),
            lambda: state.sizing.offsets(rows),
            lambda: state.bracket.offsets(rows),
        )
        return context.x[None, :] + offsets

    return choose(state.at(Phase.KICK), kicked, around)


def _moved(context: Context, step: Step) -> Context:
    """`context` once the iteration has taken `step`, which it does if that is lower."""
    x, value = select(step.value < context.value, (step.x, step.value), (context.x, context.value))
    return replace(context, x=x, value=value)


def _extent(state: Confirmation, context: Context) -> Array:
    """The range of the objective's values, as far as the run has seen it."""
    return xp.maximum(xp.abs(context.value), state.first_value - context.value)
