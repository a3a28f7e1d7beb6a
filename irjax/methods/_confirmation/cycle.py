"""A method whose verdicts at full precision are checked before they stand.

A verdict is followed by a kick, and then by a measurement of the variables' sizes. A lower point
that a check finds is where the method goes on.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

from jax import Array

from irjax.methods._confirmation import endings, polls, ravine, restart
from irjax.methods._confirmation.state import (
    AWAY,
    POLLING,
    Checks,
    Jump,
    Phase,
    Report,
    first_checks,
)
from irjax.methods._protocol import Context, Method, Request, Step
from irjax_kernels import arrays as xp
from irjax_kernels.directions import two_words
from irjax_kernels.lanes import choose, masked, select, when


class CheckedState(NamedTuple):
    own: Any
    checks: Checks


class ConfirmedMethod(Method):
    """Subclasses descend, in `_init`, `_ask` and `_tell`, and say what they know at a verdict."""

    # How many of the method's moves make about as much headway as one step of Newton's kind.
    _patience: ClassVar[int] = 1

    @abstractmethod
    def _init(self, context: Context, seed: Array) -> Any: ...

    @abstractmethod
    def _ask(self, state: Any, context: Context) -> tuple[Any, Request]: ...

    @abstractmethod
    def _tell(self, state: Any, context: Context, values: Array) -> tuple[Any, Step]: ...

    @abstractmethod
    def _displace(self, state: Any, context: Context, jump: Jump) -> Any:
        """The state after a move to `context` that the method did not make."""

    @abstractmethod
    def _report(self, state: Any, context: Context) -> Report:
        """What the method knows."""

    def init(self, context: Context, key: Array) -> CheckedState:
        seed = two_words(key)
        return CheckedState(self._init(context, seed), first_checks(context, seed))

    def ask(self, state: CheckedState, context: Context) -> tuple[CheckedState, Request]:
        context, width = state.checks.sized(context), self.width(len(context.x))
        checks = masked(context.restarted, lambda c: polls.begin_level(c, context), state.checks)
        told, jump = checks.for_method(context), checks.jump

        def descend() -> tuple[CheckedState, Request]:
            jumped, forgets = told.active & (jump.distance > 0), told.active & checks.forgets
            own = when(jumped, lambda own: self._displace(own, told, jump), state.own)
            own = when(forgets, lambda _: self._init(told, checks.seed), own)
            own, request = self._ask(own, told)
            heard = jump._replace(distance=0 * jump.distance)
            following = checks._replace(restarted=xp.false, forgets=xp.false, jump=heard)
            return CheckedState(own, following), request

        def poll() -> tuple[CheckedState, Request]:
            return state._replace(checks=checks), polls.request(checks, context, width)

        return choose(checks.at(*POLLING), poll, descend)

    def tell(
        self, state: CheckedState, context: Context, values: Array
    ) -> tuple[CheckedState, Step]:
        context = state.checks.sized(context)
        told, polled = state.checks.for_method(context), context.active & state.checks.at(*POLLING)

        def descend(_: Any) -> tuple[Any, Step]:
            own, step = self._tell(state.own, told, values)
            x, value = select(step.value < told.value, (step.x, step.value), (told.x, told.value))
            return own, Step(x, value, xp.asarray(step.verdict, xp.int32))

        own, step = when(told.active, descend, (state.own, endings.stay(context)))
        checks = masked(told.active, lambda c: _follow(c, context, step, told.value), state.checks)

        def take_ending(_: Any) -> tuple[Checks, Step]:
            judged = told.active & endings.has_ended(step)
            here = replace(context, x=step.x, value=step.value, active=judged)
            return endings.take_ending(checks, context, step, self._report(own, here))

        def take_poll(_: Any) -> tuple[Checks, Step]:
            heights = values if values.ndim == 1 else values[:, 0]
            return polls.take_values(checks, context, heights)

        ended = endings.has_ended(step) | ravine.is_stretch_over(checks.path, self._patience)
        ended |= checks.at(Phase.RETURN) & restart.has_returned(checks.restart, xp.false)
        outcome = when(told.active & ended, take_ending, (checks, step))
        checks, step = when(polled, take_poll, outcome)
        final = context.full_precision & endings.has_ended(step)
        checks, step = masked(final, lambda o: endings.unless_beaten(o, context), (checks, step))
        return CheckedState(own, checks), step


def _follow(checks: Checks, context: Context, step: Step, before: Array) -> Checks:
    """Note where the method now stands."""
    standing = masked(
        checks.at(*AWAY),
        lambda r: restart.follow(r, context, step.x, step.value),
        checks.restart,
    )
    path = checks.path._replace(moves=checks.path.moves + (step.value < before).astype(xp.int32))
    return checks._replace(restart=standing, path=path)
