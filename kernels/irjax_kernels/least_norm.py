"""The point of least norm in a convex hull, by an active-set method on the weights.

The iteration is that of Wolfe, "Finding the nearest point in a polytope" (1976), with masks in
place of a corral of changing size, so that it compiles once and runs under `vmap`.
"""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, loop, select, vary
from irjax_kernels.linalg import dot, identity, matmul, matvec, outer, solve_positive


class _Corral(NamedTuple):
    weights: Array
    members: Array
    steps_left: Array


def least_norm(vectors: Array, offsets: Array | None = None, rays: int = 0) -> tuple[Array, Array]:
    """The point `v = weights @ vectors` that minimises `|v|^2 / 2 + weights @ offsets`.

    Args:
        vectors: One a row. A row that is not finite is left out.
        offsets: The price of each row, by default 0. An infinite one leaves its row out.
        rays: How many of the last rows span a cone. The weights of the others sum to 1.

    Returns:
        The point and its weights, which are not negative. Both are 0 if the hull is empty.
    """
    count, limits = len(vectors), xp.finfo(vectors.dtype)
    index = xp.arange(count)
    offsets = xp.zeros(count, vectors.dtype) if offsets is None else offsets
    usable = xp.all(xp.isfinite(vectors), axis=1) & xp.isfinite(offsets)
    vectors, hull = xp.where(usable[:, None], vectors, 0), usable & (index < count - rays)
    if count == 2 and not rays:
        weights = _on_segment(vectors, offsets, usable)
        return matvec(vectors.T, weights), weights

    # Lifting the hull by a constant coordinate changes no minimiser, and makes rows that are
    # affinely independent linearly so. Rows of unit length then keep the pivots comparable.
    squares = xp.sum(vectors**2, axis=1)
    lift = xp.min(xp.where(hull & (squares > 0), squares, xp.inf))
    lift = xp.where(xp.isfinite(lift), lift, 1)
    lengths = xp.sqrt(squares + xp.where(hull | (squares == 0), lift, 0))
    rows, share = vectors / lengths[:, None], xp.where(hull, xp.sqrt(lift) / lengths, 0)
    prices = xp.where(usable, offsets, 0) / lengths / xp.sqrt(lift)
    # The ridge turns a dependent corral into a long step that drops one of its members.
    ridge, diagonal = 4 * count**0.5 * limits.eps.item(), identity(vectors, bool)
    gram = matmul(rows, rows.T) + outer(share, share)
    gram = xp.where(diagonal, 1 + ridge, gram)
    sides = xp.stack([share, prices], axis=1)

    def step(corral: _Corral) -> _Corral:
        weights, members, steps_left = corral
        system = xp.where(members[:, None] & members[None, :] | diagonal, gram, 0)
        along, priced = solve_positive(system, xp.where(members[:, None], sides, 0)).T
        height = (1 + dot(share, priced)) / dot(share, along)
        target = height * along - priced
        leaving = members & (target < 0)

        def grow() -> _Corral:
            gains = xp.where(usable & ~members, height * share - prices - matvec(gram, target), 0)
            optimal = xp.max(gains) <= 2 * ridge * xp.sum(target)
            joined = members | (index == xp.argmax(gains))
            return _Corral(target, joined, xp.where(optimal, 0, steps_left - 1))

        def shrink() -> _Corral:
            room = xp.where(leaving, weights / xp.where(leaving, weights - target, 1), xp.inf)
            kept, reach = members & (index != xp.argmin(room)), xp.minimum(xp.min(room), 1)
            moved = xp.where(kept, xp.maximum(weights + reach * (target - weights), 0), 0)
            return _Corral(moved, kept, xp.where(reach > 0, steps_left - 1, 0))

        broken = _Corral(weights, members, xp.int32(0))
        return select(xp.all(xp.isfinite(target)), choose(xp.any(leaving), shrink, grow), broken)

    first = hull & (index == xp.argmin(xp.where(hull, squares / 2 + offsets, xp.inf)))
    start = _Corral(xp.where(first, 1 / share, 0), first, xp.int32(5 * count))
    weights = loop(lambda corral: corral.steps_left > 0, step, vary(start, gram)).weights / lengths
    total = xp.sum(xp.where(hull, weights, 0))
    weights = weights / xp.where(total > 0, total, 1)
    return matvec(vectors.T, weights), weights


def _on_segment(vectors: Array, offsets: Array, usable: Array) -> Array:
    """The weights of two rows, which need no iteration."""
    # Each comes from its own end, since a tiny weight on a long row would not survive `1 - w`.
    pulls = xp.sum((vectors[::-1] - vectors) * vectors[::-1], axis=1) + (offsets[::-1] - offsets)
    shares = xp.maximum(pulls, 0)
    total = shares + shares[::-1]
    shares = xp.where(total > 0, shares / total, 0.5)
    return xp.where(usable, xp.where(usable[::-1], shares, 1), 0)
