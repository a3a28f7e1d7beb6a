"""General constraints as users write them, read into functions of solver coordinates."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from irjax._inputs.space import Space
from irjax._inputs.trees import NOT_TRACEABLE, split
from irjax._levels import Levels
from irjax._warning import warn
from irjax_kernels.linalg import matvec

_SIMULATED = (
    "For limits that come out of a simulation, let `fun` return "
    "`irjax.Constrained(value, ineq, eq)`."
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Constraints:
    """The feasible set `eq(x) == 0` and `ineq(x) <= 0`. For simulated limits, see `Constrained`.

    Args:
        eq: A cheap, differentiable JAX function of `x` that returns a scalar, an array or a pytree.
        ineq: Likewise. Note the sign: SciPy's dictionaries use `>= 0`.
    """

    eq: Callable[[Any], Any] | None = None
    ineq: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        for name, function in (("eq", self.eq), ("ineq", self.ineq)):
            _refuse_objectives(function, f"constraints.{name}")
            if function is not None and not callable(function):
                raise TypeError(
                    f"`constraints.{name}` must be one function of x, got {function!r}. "
                    f"For several constraints, return an array or a list. {_SIMULATED}"
                )


def read_constraints(constraints: Any, n: int) -> Constraints | None:
    """Read `Constraints`, or one or more of SciPy's `LinearConstraint`."""
    if constraints is None or isinstance(constraints, Constraints):
        return None if constraints == Constraints() else constraints
    parts = constraints if isinstance(constraints, list | tuple) else [constraints]
    if not parts:
        return None
    _refuse_objectives(parts, "constraints")
    if not all(hasattr(part, "A") and hasattr(part, "lb") for part in parts):
        raise TypeError(
            f"`constraints` cannot be read from {constraints!r}. Write "
            "`irjax.Constraints(eq, ineq)` with JAX functions, for eq(x) = 0 and ineq(x) <= 0, "
            f"or use SciPy's `LinearConstraint`. {_SIMULATED}"
        )
    warn_of_keep_feasible(parts)
    equal, below = [], []
    for part in parts:
        matrix = dense(part.A)
        if matrix.shape[1] != n:
            raise ValueError(
                f"`constraints` has a matrix of {matrix.shape[1]} columns for {n} variables. "
                "Give one column each."
            )
        limits = (np.broadcast_to(end, len(matrix)) for end in (part.lb, part.ub))
        for row, low, high in zip(matrix, *limits, strict=True):
            if low == high:
                equal.append((*row, -high))
                continue
            below += [(*row, -high)] if np.isfinite(high) else []
            below += [(*-row, low)] if np.isfinite(low) else []
    eq, ineq = (_Affine(tuple(rows)) if rows else None for rows in (equal, below))
    return read_constraints(Constraints(eq, ineq), n)


def _refuse_objectives(given: Any, name: str) -> None:
    """A `MonteCarlo` or a `Training`, which are known here only by their levels."""
    for part in given if isinstance(given, list | tuple) else [given]:
        if callable(part) and isinstance(getattr(part, "levels", None), Levels):
            raise TypeError(
                f"`{name}` takes cheap formulas of `x`, not a `{type(part).__name__}`. Let one "
                "simulation give the value and its limits: return "
                "`irjax.Constrained(value, ineq, eq)` from `fun`, or from the `sample` or "
                "`of_mean` of a `MonteCarlo`."
            )


def dense(matrix: Any) -> np.ndarray:
    return np.atleast_2d(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def warn_of_keep_feasible(parts: Any) -> None:
    if any(np.any(getattr(part, "keep_feasible", False)) for part in parts):
        warn(
            "irjax ignores `keep_feasible` in `constraints`: its iterates are feasible, but the "
            "points of a finite difference may not be. Return NaN from `fun` where it is "
            "undefined, or use `bounds`, which always hold."
        )


def flat_constraints(
    constraints: Constraints | None, space: Space
) -> Callable[[Array], tuple[Array, Array]] | None:
    """A function from solver coordinates to the vectors `(eq, ineq)`."""
    return None if constraints is None else Partial(_evaluate, constraints, space)


def _evaluate(constraints: Constraints, space: Space, x: Array) -> tuple[Array, Array]:
    point, functions = space.to_user(x), (constraints.eq, constraints.ineq)
    with naming_untraceable_constraints():
        eq, ineq = (_ravel([] if c is None else c(point), x.dtype) for c in functions)
    return eq, ineq


@contextmanager
def naming_untraceable_constraints() -> Iterator[None]:
    try:
        yield
    except NOT_TRACEABLE as error:
        raise TypeError(
            "`constraints` cannot be traced by JAX. They are differentiated, also with "
            f"`jit=False`, so write them with `jax.numpy`. {_SIMULATED}"
        ) from error


@dataclass(frozen=True)
class _Affine:
    """Rows `(*coefficients, constant)`."""

    rows: tuple[tuple[float, ...], ...]

    def __call__(self, x: Any) -> Array:
        arrays = split(x)[0]
        flat = _ravel(arrays, jnp.result_type(*arrays))
        rows = jnp.asarray(self.rows, flat.dtype)
        return matvec(rows[:, :-1], flat) + rows[:, -1]


def _ravel(tree: Any, dtype: Any) -> Array:
    leaves = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([jnp.zeros(0, dtype), *leaves])
