"""The regularised model: a quadratic with this level's gradient and a cheap level's curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from irjax.methods._engine.design import Design
from irjax.methods._engine.engine import Engine
from irjax.methods._engine.local.values import FromValues
from irjax.methods._protocol import Context, check_size

MAX_VARIABLES = 1000


@dataclass(frozen=True)
class Model(Engine):
    """Minimises a regularised quadratic model built from values. The default method.

    The gradient comes from differences on the current level. The Hessian comes from differences on
    a cheaper level where there is one, and is corrected by BFGS. Takes up to 1,000 variables.

    Args:
        surrogate: Your own model, `surrogate(center, x) -> scalar`: a cheap, twice differentiable
            JAX function that resembles the objective near `center`. It is corrected to match the
            measured value and gradient at `center`, so a poor one costs evaluations, not accuracy.
    """

    surrogate: Callable[[Any, Any], Any] | None = None
    takes_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.surrogate is not None and not callable(self.surrogate):
            raise TypeError(f"`surrogate` must be a function (center, x), got {self.surrogate!r}.")

    def width(self, n: int) -> int:
        check_size("model", n, MAX_VARIABLES, "keeps n x n matrices")
        return n

    def _design(self, context: Context) -> Design:
        constrained = context.constraints is not None
        return Design.of(context, FromValues(), surrogate=self.surrogate, constrained=constrained)
