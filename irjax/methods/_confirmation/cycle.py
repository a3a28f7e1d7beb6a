"""A method whose verdicts at full precision are checked before they stand.

A verdict is followed by a kick, and then by a measurement of the variables' sizes. A lower point
that a check finds is where the method goes on.
"""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

from jax import Array

from irjax.methods._confirmation import endings, polls, ravine, restart
from irjax.methods._confirmation.endings import Outcome
from irjax.methods._confirmation.state import (
    AWAY,
    POLLING,
    News,
    Phase,
    VerdictChecks,
    VerdictReport,
    first_checks,
    no_news,
)
from irjax.methods._protocol import Context, Method, Request, Step
from irjax_kernels import arrays as xp
from irjax_kernels.directions import two_words
from irjax_kernels.lanes import choose, masked, possibly, when
from irjax_kernels.packed import Packed, pack
from irjax_kernels.records import changed


class CheckedState(NamedTuple):
    own: Any
    outcome: Packed[Outcome]  # The checks, and their last answer to the iteration.

    @property
    def checks(self) -> VerdictChecks:
        return self.outcome.open()[0]


class ConfirmedMethod(Method):
    """Subclasses descend, in `_init`, `_ask` and `_tell`, and say what they know at a verdict."""

    # How many of the method's moves make about as much headway as one step of Newton's kind.
    _patience: ClassVar[int] = 1

    @abstractmethod
    def _init(self, context: Context, seed: Array) -> Any: ...

    @abstractmethod
    def _ask(self, state: Any, context: Context) -> tuple[Any, Request]:
        """The state stays as it is unless `context.active`."""

    @abstractmethod
    def _tell(self, state: Any, context: Context, values: Array) -> tuple[Any, Step]:
        """The step is to the lowest point so far, which may be `context.x`."""

    @abstractmethod
    def _catch_up(self, state: Any, context: Context, news: News, seed: Array) -> Any:
        """The state after the `news`, where `context.active`. `seed` is for a fresh start."""

    @abstractmethod
    def _report(self, state: Any, context: Context) -> VerdictReport:
        """What the method knows."""

    def init(self, context: Context, key: Array) -> CheckedState:
        seed = two_words(key)
        outcome = first_checks(context, seed), endings.stay(context)
        return CheckedState(self._init(context, seed), pack(outcome))

    def ask(self, state: CheckedState, context: Context) -> tuple[CheckedState, Request]:
        (checks, step), close = state.outcome.edit()
        context, width = checks.sized(context), self.width(len(context.x))
        checks = masked(context.restarted, lambda c: polls.begin_level(c, context), checks)
        told = checks.for_method(context)

        def descend() -> tuple[Any, Request]:
            return self._ask(self._catch_up(state.own, told, checks.news, checks.seed), told)

        def poll() -> Request:
            return polls.request(checks, context, width)

        # The method leaves its own state alone in the lanes that poll.
        own, asked = descend() if possibly(told.active) else (state.own, poll())
        request = choose(checks.at(*POLLING), poll, lambda: asked)
        heard = masked(told.active, lambda c: c._replace(news=no_news(context)), checks)
        return CheckedState(own, close((heard, step))), request

    def tell(
        self, state: CheckedState, context: Context, values: Array
    ) -> tuple[CheckedState, Step]:
        (checks, _), close = state.outcome.edit()
        context = checks.sized(context)
        told, polled = checks.for_method(context), context.active & checks.at(*POLLING)

        idle = state.own, endings.stay(context)
        own, step = when(told.active, lambda _: self._tell(state.own, told, values), idle)
        checks = masked(told.active, lambda c: _follow(c, context, step, told.value), checks)

        ended = endings.has_ended(step) | ravine.is_stretch_over(checks.path, self._patience)
        if possibly(returning := checks.at(Phase.RETURN)):
            ended |= returning & restart.has_returned(checks.restart, xp.false)

        def judge(outcome: Outcome) -> Outcome:
            checks, step = outcome
            here = changed(context, x=step.x, value=step.value)
            checks, step = choose(
                polled,
                lambda: polls.take_values(checks, context, values.reshape(len(values), -1)[:, 0]),
                lambda: endings.take_ending(checks, context, step, self._report(own, here)),
            )
            final = context.full_precision & endings.has_ended(step)
            return masked(final, lambda o: endings.unless_beaten(o, context), (checks, step))

        outcome = close((checks, step)).when(polled | (told.active & ended), judge)
        return CheckedState(own, outcome), outcome.open()[1]


def _follow(checks: VerdictChecks, context: Context, step: Step, before: Array) -> VerdictChecks:
    """Note where the method now stands."""
    standing = masked(
        checks.at(*AWAY),
        lambda r: restart.follow(r, context, step.x, step.value),
        checks.restart,
    )
    path = checks.path._replace(moves=checks.path.moves + (step.value < before).astype(xp.int32))
    return checks._replace(restart=standing, path=path)
