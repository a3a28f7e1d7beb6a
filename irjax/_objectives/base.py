"""What the drivers can use beyond a plain function: own levels and reusable partial work."""

from abc import ABC, abstractmethod
from typing import Any

from jax import Array

from irjax._levels import Levels
from irjax._outputs import Outputs


class Objective(ABC):
    """An objective that brings its own levels. Subclasses are pytrees, so their data is traced."""

    @property
    @abstractmethod
    def levels(self) -> Levels:
        """The levels that `minimize` uses when it is given none."""

    @abstractmethod
    def __call__(self, x: Any, level: Any, *args: Any) -> Array:
        """The value of `x` at `level`."""


class SampledObjective(Objective):
    """An objective whose larger levels extend the smaller ones, so that work can be reused.

    A tally is a pytree of arrays, of the same shapes at every level, that holds the work done for
    one point.
    """

    @abstractmethod
    def _as_solved(self, levels: Levels, outputs: Outputs) -> "SampledObjective":
        """The same objective, with the `levels` of a solve and what that takes it to return."""

    @abstractmethod
    def _empty_tally(self, x: Any, *args: Any) -> Any:
        """The tally of no samples. All its entries are zero."""

    @abstractmethod
    def _extend(self, tally: Any, x: Any, level: Any, *args: Any) -> tuple[Array, Any]:
        """The value at `level` and its tally, drawing only the samples that `tally` lacks."""

    @property
    @abstractmethod
    def _stops_early(self) -> bool:
        """Whether any decrease is negligible."""

    @abstractmethod
    def _negligible(self, tally: Any, *args: Any) -> Array:
        """The decrease that is not worth pursuing near the tally's point."""

    @abstractmethod
    def _parts_of(self, level: Any) -> tuple[Any, tuple[int, ...]]:
        """A level's number of samples, and whatever else it sets."""

    @abstractmethod
    def _fresh_size(self, size: Any) -> Any:
        """How many samples `_standard_error` draws on a level of that size."""

    @abstractmethod
    def _standard_error(self, x: Any, level: Any, *args: Any) -> Array:
        """That of the value at `x`, from fresh samples. With limits, theirs follow it."""

    @abstractmethod
    def _departures(self, xs: Any, count: Array, level: Any, at_first: Any, *args: Any) -> Array:
        """For each of `xs`, `chunked_mean.departures` of `level` from its first `count` samples.

        `at_first` is a tally, and whether it is that of the first point. For a single point, they
        are those of a fit's residuals. With limits, they are those of the value and of each limit.
        """
