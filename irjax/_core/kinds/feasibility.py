"""The general constraints, where the iteration and the drivers need them apart from a method."""

from jax import Array

from irjax._core.solve_state import State
from irjax.methods._needs_jax import needs_jax
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.programs.feasibility import project

# Tuned. From how many other points to look for the feasible set before calling it empty.
_RESTARTS = 12


def nearest_feasible(state: State, x: Array) -> tuple[Array, Array]:
    """A point near `x` that meets the general constraints, and whether there is one."""
    return _project(x, state.space.size(x), state.context(xp.true))


def constraint_values(state: State, x: Array) -> Array:
    """The values of the general constraints at `x`, the equalities first."""
    return _evaluate_constraints(x, state.context(xp.true))


@needs_jax
def _project(x: Array, size: Array, context: Context) -> tuple[Array, Array]:
    assert context.constraints is not None
    return project(context.constraints, x, context.lower, context.upper, size, _RESTARTS)


@needs_jax
def _evaluate_constraints(x: Array, context: Context) -> Array:
    return x[:0] if context.constraints is None else xp.concatenate(context.constraints(x))
