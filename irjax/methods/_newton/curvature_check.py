"""The bracket that a model's Hessian must bear out before its verdict stands."""

from jax import Array

from irjax.methods._confirmation.bracket import Bracket, no_bracket
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.directions import uneven
from irjax_kernels.lanes import select

# Tuned. A step is this many `tol` long, up to the second length, and rises this many times the
# noise. If that makes it longer than both, it cannot vouch.
_TOLERANCES, _LONGEST, _ABOVE_NOISE = 30, 0.03, 100


def held_by_bounds(gradient: Array, context: Context) -> Array:
    pushed = context.x == xp.where(gradient > 0, context.lower, context.upper)
    return (pushed & (gradient != 0)) | (context.lower == context.upper)


def aim_bracket(
    hessian: Array, free: Array, size: Array, noise: Array, thorough: Array, context: Context
) -> Bracket:
    """One step along the weakest direction. If `thorough`, another in which all rise equally."""
    scaled = hessian * linalg.outer(size, size)
    stiffest = xp.max(xp.where(free, linalg.diagonal(scaled), 0))
    held = linalg.diagonal_matrix(xp.where(free, 0, 2 * len(size) * stiffest))
    values, vectors = linalg.eigenpairs(xp.where(free[:, None] & free[None, :], scaled, held))
    weights = xp.asarray(1 + uneven(len(size)), size.dtype) / xp.sqrt(values)
    directions = xp.where(
        free[None, :], xp.stack([vectors[:, 0], linalg.matvec(vectors, weights)]), 0
    )
    directions = directions / xp.max(xp.abs(directions), axis=1)[:, None]
    bends = linalg.quadratic_forms(directions, scaled) / 2
    usual = _TOLERANCES * context.tol
    lengths = xp.maximum(xp.minimum(usual, _LONGEST), xp.sqrt(_ABOVE_NOISE * noise / bends))
    expected = xp.where(thorough | (xp.arange(2) == 0), bends * lengths * lengths, 0)
    bracket = Bracket(lengths[:, None] * directions * size[None, :], expected)
    vouches = (
        (values[0] > 0)
        & xp.all(lengths <= xp.maximum(usual, _LONGEST))
        & (context.constraints is None)
    )
    return select(vouches, bracket, no_bracket(context.x))
