"""SciPy's forms of constraints, as irjax's."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._inputs.constraints import Constraints, dense, warn_of_keep_feasible
from irjax._inputs.trees import Static
from irjax_kernels.linalg import matvec


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _TwoSided:
    """`lower <= function(x, *args) <= upper`."""

    function: Static = field(metadata={"static": True})
    args: tuple[Static, ...] = field(metadata={"static": True})
    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def at(self, x: Any, *level: Any) -> Any:
        return self.function.value(x, *level, *(arg.value for arg in self.args))

    def rows(self, value: Any) -> tuple[Any, Any, Any]:
        """Of a flat `value`: the equalities, and how far the rest lie above and below the ends."""
        low, high = (np.broadcast_to(end, value.shape) for end in (self.lower, self.upper))
        above, below = ((low != high) & np.isfinite(end) for end in (high, low))
        return (value - high)[low == high], (value - high)[above], (low - value)[below]


TwoSided = _TwoSided  # The class keeps its name, which is in the digests of checkpoints.


@dataclass(frozen=True)
class _Residuals:
    """The rows of `parts` that are equalities, or else the others."""

    parts: tuple[_TwoSided, ...]
    equal: bool

    def __call__(self, x: Any) -> list[Any]:
        found = []
        for part in self.parts:
            equal, *others = part.rows(jnp.ravel(jnp.asarray(part.at(x))))
            found += [equal] if self.equal else others
        return found


def read_scipy_constraints(constraints: Any) -> Any:
    """Dictionaries, `NonlinearConstraint` and `LinearConstraint`, as `minimize` takes them."""
    if constraints is None or isinstance(constraints, Constraints):
        return constraints
    given = listed(constraints)
    if all(map(is_linear, given)):
        return given
    warn_of_keep_feasible(given)
    parts = tuple(map(two_sided, given))
    return Constraints(_Residuals(parts, equal=True), _Residuals(parts, equal=False))


def listed(constraints: Any) -> Any:
    """Those that are in SciPy's forms."""
    if constraints is None or isinstance(constraints, Constraints):
        return []
    return constraints if isinstance(constraints, list | tuple) else [constraints]


def is_linear(part: Any) -> bool:
    return hasattr(part, "A")


def worst_violation(constraints: Any, x: np.ndarray) -> float:
    """Of cheap `constraints`, as `scipy_method` takes them."""
    eq, ineq = [], []
    with jax.enable_x64(True) if x.dtype == np.float64 else nullcontext():
        point = jax.device_put(x)
        if isinstance(constraints, Constraints):
            eq, ineq = ([f and f(point)] for f in (constraints.eq, constraints.ineq))
        for part in map(two_sided, listed(constraints)):
            equal, *others = part.rows(np.ravel(part.at(point)))
            eq, ineq = [*eq, equal], ineq + others
    return violation(eq, ineq)


def violation(eq: Any, ineq: Any) -> float:
    sides = [*map(np.abs, jax.tree.leaves(eq)), *jax.tree.leaves(ineq)]
    return float(np.max([np.max(np.asarray(side), initial=0) for side in sides], initial=0))


def two_sided(part: Any) -> _TwoSided:
    if isinstance(part, dict):
        kind = str(part.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"`constraints` needs a 'type' of 'eq' or 'ineq' in {part!r}.")
        args = tuple(map(Static, part.get("args", ())))
        return _TwoSided(Static(part["fun"]), args, (0,), (0 if kind == "eq" else np.inf,))
    lower, upper = (tuple(np.ravel(end).tolist()) for end in (part.lb, part.ub))
    if not is_linear(part):
        return _TwoSided(Static(part.fun), (), lower, upper)
    rows = tuple(map(tuple, dense(part.A).tolist()))
    return _TwoSided(Static(_product), (Static(rows),), lower, upper)


def _product(x: Any, rows: tuple[tuple[float, ...], ...]) -> Any:
    return matvec(jnp.asarray(rows, x.dtype), x)
