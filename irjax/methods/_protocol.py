"""The contract between the Inexact Restoration iteration and an optimization method."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.records import changed

MOST_VARIABLES = 1_000_000


class Verdict(enum.IntEnum):
    """What a method makes of its current point. Below full precision both ends mean: restore.

    Attributes:
        WORKING: It has more to try.
        CONVERGED: The point is a minimum of this level.
        STALLED: It finds no descent, but cannot vouch for the point.
    """

    WORKING = 0
    CONVERGED = 1
    STALLED = 2


class Noisy(NamedTuple):
    """What a method for noise is told besides, since it ends the run itself."""

    cost: Array
    max_cost: Array
    x_error: Array | None  # In solver coordinates.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Context:
    """What a method is told. Points are flat vectors, scaled so that a typical entry is 1.

    Attributes:
        x: The current point.
        value: Its value at `level`, always finite.
        level: The index of the level to descend on.
        restarted: In `ask`: this is the first call, or the last step gave a verdict, or the
            iteration has changed `x` or `level`. Work in progress is then void.
        lower: The lower bounds. A variable is fixed where they equal `upper`.
        upper: The upper bounds.
        size: The size of each variable, to which `tol` is relative.
        scale: What each variable was divided by.
        tol: The relative step below which the method should report convergence.
        prices: The cost of each level in full-precision evaluations.
        allowance: The cost that may still be spent before `level` must be left.
        active: False in the lanes of a `vmap` whose result will be thrown away.
        to_user: Maps a point to the pytree that the objective sees.
        constraints: Maps a point to the vectors `(eq, ineq)`. None without constraints.
        best: The lowest point evaluated at full precision, stencils included, and its value.
        discrepancy: By how much the last restoration changed f.
        lowest: With residuals or `jac`, the iteration's own point on each level, and its row.
        bounded: False if the call has no bounds, so that nothing need be compiled for them.
        least_size: What `size` is where a variable is near 0.
    """

    x: Array
    value: Array
    level: Array
    restarted: Array
    lower: Array
    upper: Array
    size: Array
    scale: Array
    tol: Array
    prices: Array
    allowance: Array
    active: Array
    to_user: Callable[[Array], Any] = field(metadata={"static": True})
    constraints: Callable[[Array], tuple[Array, Array]] | None = field(metadata={"static": True})
    best: tuple[Array, Array] | None = None
    discrepancy: Array | float = xp.inf
    lowest: tuple[Array, Array] | None = None
    bounded: bool = field(default=True, metadata={"static": True})
    least_size: Array | None = None
    _stretch: Any = None  # For a fit's Jacobians, which come in the user's variables: see `Space`.
    _top: Array | None = None  # With `x_error`, the level that counts as full precision.
    _noisy: Noisy | None = None
    _workers: int = field(default=1, metadata={"static": True})
    _can_guess: Array | None = None  # With workers, whether cost may be spent to save waiting.
    # What the user's own code computes now, so that no compilation of it goes stale.
    _revision: Any = field(default=None, metadata={"static": True})

    @property
    def full_precision(self) -> Array:
        """Whether `level` is the last, or the first that gives the run's `x_error`."""
        return self.level == self._last

    @property
    def _last(self) -> Any:
        return len(self.prices) - 1 if self._top is None else self._top

    def _at(self, x: Array, size: Array) -> "Context":
        return changed(self, x=x, size=size)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Request:
    """Points to evaluate at one level.

    Attributes:
        points: The points, along a leading axis of fixed length.
        wanted: Which rows to evaluate. A request that wants them all runs as one `vmap`.
        level: The index of the level.
        derivative: Whether a built-in method also wants the derivatives that `jac` gives.
    """

    points: Any
    wanted: Array
    level: Array
    derivative: Any = xp.false


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Step:
    """A method's answer to its values.

    Attributes:
        x: The point to go on from. It is taken only if `value` is below the current value.
        value: The evaluated value of `x` at the current level.
        verdict: A `Verdict`.
    """

    x: Array
    value: Array
    verdict: Array | Verdict = Verdict.WORKING


class Method(ABC):
    """An optimization phase: pure transitions that ask for points and take their values.

    A method descends on one level and never calls the objective. The iteration chooses the level,
    tests the descent and merit conditions, keeps points in the bounds and charges the budget.
    Instances are static under `jit`, so make subclasses frozen dataclasses.

    Attributes:
        power: The exponent of the step length in the descent condition.
        takes_constraints: Whether the method keeps its steps inside `Context.constraints`.
    """

    power: ClassVar[int] = 2
    takes_constraints: ClassVar[bool] = False
    # Whether its steps shrink fast near a minimum, so that long ones call for a cheaper level.
    _comes_down: ClassVar[bool] = False
    # Whether `tell` gets whole rows of residuals and derivatives, and not only values.
    _reads_rows: ClassVar[bool] = False
    # Whether its steps and their values are estimates, which the conditions must allow for.
    _is_noisy: ClassVar[bool] = False

    @property
    def needs_gradients(self) -> bool:
        """If true, `tell` gets a row `[value, *gradient]` for each point.

        Gradients come by autodiff, and only for requests that want every row.
        """
        return False

    @abstractmethod
    def width(self, n: int) -> int:
        """The number of rows in every request, for `n` variables."""

    @abstractmethod
    def init(self, context: Context, key: Array) -> Any:
        """The method's state, a pytree of arrays. No value is known yet."""

    @abstractmethod
    def ask(self, state: Any, context: Context) -> tuple[Any, Request]:
        """Choose the next points."""

    @abstractmethod
    def tell(self, state: Any, context: Context, values: Array) -> tuple[Any, Step]:
        """Take one value a row: infinity where the evaluation failed or was not wanted."""


def check_size(name: str, n: int, most: int, reason: str) -> None:
    """Refuse a problem that would exhaust memory, before anything is allocated."""
    if n > most:
        cure = (
            "Use method='simplex-gradient'." if n <= MOST_VARIABLES else "Optimise fewer at once."
        )
        raise ValueError(
            f"method='{name}' {reason} and takes at most {most} variables, but `x0` has {n}. "
            + cure
        )


def single_request(x: Array, level: Array, width: int) -> Request:
    """A request for one point."""
    return Request(xp.broadcast_to(x, (width, *x.shape)), xp.arange(width) == 0, level)
