"""SciPy's forms of constraints, as irjax's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from irjax._inputs.constraints import Constraints, dense, warn_of_keep_feasible
from irjax._inputs.trees import Static
from irjax_kernels.linalg import matvec


@dataclass(frozen=True)
class _TwoSided:
    """`lower <= function(x, *args) <= upper`."""

    function: Static
    args: tuple[Static, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]


@dataclass(frozen=True)
class _Residuals:
    """The rows of `parts` that are equalities, or else the others."""

    parts: tuple[_TwoSided, ...]
    equal: bool

    def __call__(self, x: Any) -> list[Any]:
        found = []
        for part in self.parts:
            function: Callable[..., Any] = part.function.value
            value = jnp.ravel(jnp.asarray(function(x, *(arg.value for arg in part.args))))
            low, high = (np.broadcast_to(end, value.shape) for end in (part.lower, part.upper))
            if self.equal:
                found.append((value - high)[low == high])
            else:
                found.append((value - high)[(low != high) & np.isfinite(high)])
                found.append((low - value)[(low != high) & np.isfinite(low)])
        return found


def read_scipy_constraints(constraints: Any) -> Any:
    """Dictionaries, `NonlinearConstraint` and `LinearConstraint`, as `minimize` takes them."""
    if constraints is None or isinstance(constraints, Constraints):
        return constraints
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    if all(hasattr(part, "A") for part in given):
        return given
    warn_of_keep_feasible(given)
    parts = tuple(map(_two_sided, given))
    return Constraints(_Residuals(parts, equal=True), _Residuals(parts, equal=False))


def _two_sided(part: Any) -> _TwoSided:
    if isinstance(part, dict):
        kind = str(part.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"`constraints` needs a 'type' of 'eq' or 'ineq' in {part!r}.")
        args = tuple(map(Static, part.get("args", ())))
        return _TwoSided(Static(part["fun"]), args, (0,), (0 if kind == "eq" else np.inf,))
    lower, upper = (tuple(np.ravel(end).tolist()) for end in (part.lb, part.ub))
    if not hasattr(part, "A"):
        return _TwoSided(Static(part.fun), (), lower, upper)
    rows = tuple(map(tuple, dense(part.A).tolist()))
    return _TwoSided(Static(_product), (Static(rows),), lower, upper)


def _product(x: Any, rows: tuple[tuple[float, ...], ...]) -> Any:
    return matvec(jnp.asarray(rows, x.dtype), x)
