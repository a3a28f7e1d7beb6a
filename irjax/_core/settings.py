"""What is static in a solve, and what its rule for the trial level is told."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from irjax._inputs.constraints import Constraints
from irjax._levels import Levels, error_profile, prices, restoration_ratio
from irjax._outputs import Outputs
from irjax.methods._protocol import Method
from irjax.methods._registry import is_built_in
from irjax.methods._stepper import Stepper


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LevelChoice:
    """What a trial-level rule is told after each restoration. Levels are indices.

    Attributes:
        iteration: The number of finished iterations.
        level: The level of the iterate.
        restored_level: The level it was restored to, and the highest that a rule can choose.
        exhausted: Whether the method has finished with `level`.
        theta: The penalty parameter.
    """

    iteration: Array
    level: Array
    restored_level: Array
    exhausted: Array
    theta: Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """The choices that shape the compiled program."""

    levels: Levels
    method: Method
    constraints: Constraints | None
    trial_level: Callable[[LevelChoice], Any]
    history: int
    outputs: Outputs = Outputs()
    revision: Any = None  # What the user's functions among these compute now.
    bounded: bool = True  # Whether the call has `bounds`.
    has_x_error: bool = False
    workers: int = 1

    @cached_property
    def top(self) -> int:
        return len(self.levels) - 1

    @cached_property
    def stepwise(self) -> bool:
        """Whether the method is driven as a `Stepper`. A user's subclass may override `ask`."""
        return isinstance(self.method, Stepper) and is_built_in(self.method)

    @cached_property
    def noisy(self) -> bool:
        return self.method._is_noisy

    @cached_property
    def stepper(self) -> Stepper:
        assert isinstance(self.method, Stepper)
        return self.method

    def room(self, n: int) -> int:
        """The most points in a wave, which is 1 if there are no waves."""
        return self.stepper._room(n, self.workers) if self.stepwise and self.workers > 1 else 1

    def answer_shape(self, n: int) -> tuple[int, ...]:
        """The shape of what the solver takes for one point."""
        if self.method._reads_rows:
            return (self.outputs.columns(n),)
        return (1 + n,) if self.method.needs_gradients else ()

    @cached_property
    def prices(self) -> np.ndarray:
        return prices(self.levels)

    @cached_property
    def error_profile(self) -> np.ndarray:
        return error_profile(self.levels)

    @cached_property
    def restoration_ratio(self) -> float:
        return restoration_ratio(self.levels)
