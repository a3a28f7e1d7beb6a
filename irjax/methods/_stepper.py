"""A method whose step is one point and then one survey, so that the lanes of a batch keep step."""

from abc import abstractmethod
from typing import Any, NamedTuple

from jax import Array

from irjax.methods._protocol import Context, Method, Request, Step, Verdict, single_request
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, when

# A request that takes more waves than this keeps the workers busy enough by itself.
MOST_WAVES = 3


class Plan(NamedTuple):
    """The next request, without its points.

    Attributes:
        surveying: Whether it is for `take_survey`, and not for `take_point`.
        count: How many evaluations it wants. With none, the method must still be given its turn.
        level: The index of the level, which may be below the method's own.
        derivative: Whether it also wants the derivatives that `jac` gives.
        rare: Whether its linear algebra is so dear that the lanes of a batch should gather first.
    """

    surveying: Array
    count: Array  # type: ignore[assignment]
    level: Array
    derivative: Array
    rare: Array


class Guesses(NamedTuple):
    """Points on the level of the open request, the likeliest first."""

    points: Array
    wanted: Array


class Stepper(Method):
    """Its requests follow from its state, so the iteration stores no points.

    Only `take_point` moves or gives a verdict. Points are finite and inside the bounds.
    """

    @abstractmethod
    def _enter(self, state: Any, context: Context) -> Any:
        """Begin at `context.x`: at first, after a verdict, or where the iteration has moved it."""

    @abstractmethod
    def _plan(self, state: Any, context: Context) -> Plan: ...

    @abstractmethod
    def _point(self, state: Any, context: Context) -> Array: ...

    @abstractmethod
    def _survey(self, state: Any, context: Context) -> tuple[Array, Array]:
        """`width` points, and which of them are wanted."""

    @abstractmethod
    def _take_point(self, state: Any, context: Context, value: Array) -> tuple[Any, Step]:
        """Take the point's value or row, which is infinite if it failed or was not wanted."""

    @abstractmethod
    def _take_survey(self, state: Any, context: Context, values: Array) -> Any: ...

    @abstractmethod
    def _room(self, n: int, workers: int) -> int:
        """The most points that are worth evaluating at once."""

    @abstractmethod
    def _guess(self, state: Any, context: Context, opens: Array, plan: Plan) -> tuple[Any, Guesses]:
        """What is likely to follow `plan`, which `opens` a level at `context.x` or is its own."""

    def _leaves_rows_out(self, n: int, bounded: bool) -> bool:
        """Whether a survey may want some of its rows, and not only all or none."""
        return True

    def ask(self, state: Any, context: Context) -> tuple[Any, Request]:
        state = masked(context.restarted, lambda s: self._enter(s, context), state)
        plan, width = self._plan(state, context), self.width(len(context.x))

        def point() -> tuple[Array, Array]:
            single = single_request(self._point(state, context), plan.level, width)
            return single.points, single.wanted & (plan.count > 0)

        points, wanted = choose(plan.surveying, lambda: self._survey(state, context), point)
        return state, Request(points, wanted, plan.level, plan.derivative)

    def tell(self, state: Any, context: Context, values: Array) -> tuple[Any, Step]:
        surveying = self._plan(state, context).surveying
        stay = Step(context.x, context.value, xp.int32(Verdict.WORKING))
        state, step = when(
            context.active & ~surveying,
            lambda _: self._take_point(state, context, values[0]),
            (state, stay),
        )
        due = context.active & surveying
        return when(due, lambda s: self._take_survey(s, context, values), state), step
