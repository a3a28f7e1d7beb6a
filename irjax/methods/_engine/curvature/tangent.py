"""The curvature of the Lagrangian, along the directions that the active limits leave free."""

from typing import NamedTuple

from jax import Array

from irjax.methods._engine.curvature.axes import AlongAxes
from irjax.methods._engine.curvature.frame import Hessian
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.directions import uneven
from irjax_kernels.linalg import matmul, matvec
from irjax_kernels.programs import active_set
from irjax_kernels.programs.quadratic_program import null_projector

# An eigenvalue is resolved from this many times its error, and from this share of the diagonal.
_RESOLVED, _LEAST = 3, 1e-4
_MARGIN = 10


class _Parts(NamedTuple):
    rows: Array
    weakest: Array  # Free steps of curvature 1, which are 0 at a vertex: the longest,
    mixed: Array  # and one with a share of them all.
    error: Array  # Of the last Hessian, along the rows.
    active: Array  # As in `active_set`.
    consistent: Array  # Whether the last step could meet the limits.
    vertex: Array  # Whether they and the bounds leave no direction free.
    margin: Array  # How many times too large the penalty's weight may be before it is lowered.
    implied: Array  # Which equalities follow from the others.


class Tangent(_Parts, AlongAxes):
    __slots__ = ()

    @classmethod
    def of(cls, spacing: Array, equalities: int) -> "Tangent":
        implied = xp.zeros_like(spacing, shape=equalities, dtype=bool)
        active = xp.full_like(spacing, active_set.EMPTY, dtype=xp.int32)
        zeros = 0 * spacing
        return cls(
            spacing, zeros, zeros, zeros[0], active, xp.true, xp.false, zeros[0] + _MARGIN, implied
        )

    def reset(self, spacing: Array, gradient: Array, forget: Array) -> "Tangent":
        return self

    def measured(self, hessian: Hessian, context: Context) -> tuple["Tangent", Array]:
        """Whether it can vouch for a minimum is left to `along`, which knows the active limits."""
        known = xp.all(xp.isfinite(hessian.matrix).ravel())
        measured = self._replace(error=xp.max(hessian.errors), vertex=xp.false)
        return measured, xp.where(known, xp.zeros_like(self.error), xp.inf)

    def along(self, hessian: Array, normals: Array, blur: Array) -> tuple["Tangent", Array]:
        """With the free steps of a Lagrangian's `hessian`, and whether it is positive on them.

        `normals` are the gradients of the limits and bounds that hold x.
        """
        normals = normals * self.rows[None, :]
        norms = linalg.row_norms(normals)
        free = null_projector(normals / xp.where(norms > 0, norms, 1), blur)
        hessian = matmul(free, matmul(hessian * linalg.outer(self.rows, self.rows), free))
        stiff = 1 + xp.sum(xp.abs(hessian).ravel())
        values, vectors = linalg.eigenpairs(hessian + stiff * (linalg.identity(free) - free))
        vertex = xp.sum(linalg.diagonal(free)) < 0.5
        positive = values[0] > xp.maximum(_RESOLVED * self.error, _LEAST)
        shares = xp.asarray(0.5 + uneven(len(values)), values.dtype)
        shares = xp.where(values < stiff - 0.5, shares, 0)
        steps = self.rows[:, None] * matmul(free, vectors) / xp.sqrt(values)[None, :]
        weakest, mixed = steps[:, 0], matvec(steps, shares / xp.sqrt(xp.sum(shares * shares)))
        weakest, mixed = (xp.where(positive & ~vertex, step, 0) for step in (weakest, mixed))
        return self._replace(weakest=weakest, mixed=mixed, vertex=vertex), positive | vertex

    def unit_step(self, weakest: Array, x: Array, context: Context) -> Array:
        held = (x <= context.lower) | (x >= context.upper)
        step = xp.where(weakest, self.weakest, self.mixed)
        # Rounding must not point a variable that its bound holds out of the box.
        return xp.where(held & (xp.abs(step) < xp.epsilon(x) ** 0.5 * self.rows), 0, step)
