"""Conjugate directions, as in `irjax_kernels.frame`. The stencil lies along them."""

from typing import NamedTuple

from jax import Array

from irjax.methods._engine.state import Line, length_of
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import frame, linalg
from irjax_kernels.box_step import box_step, regularised_step
from irjax_kernels.directions import uneven
from irjax_kernels.lanes import select, when
from irjax_kernels.linalg import dot, matmul, matvec

# A Hessian is steady if its eigenvalues in the last frame lie between these. Only then were its
# differences of a suitable length in every direction.
_STEADY = 1 / 5, 10
# Beyond these it was not even measured soundly.
_SOUND = 1 / 300, 100
# It was measured on the floor if the gradient is below this many times its least eigenvalue.
_ON_THE_FLOOR = 10
# An eigenvalue is resolved from this many times its error.
_RESOLVED = 3
# A step along negative curvature is this many times the differences that showed it.
_ESCAPE = 30
# Damping holds each row within the radius, and their sum is cut to this many times it.
_OVERHANG = 1.3


class Hessian(NamedTuple):
    """The gradient and the Hessian along `basis`, with the errors of its diagonal."""

    basis: Array
    slopes: Array
    matrix: Array  # Not finite where it could not be measured.
    errors: Array
    width: Array | None  # Of its differences; None for Gauss and Newton's, which has none.


class Frame(NamedTuple):
    rows: Array
    slopes: Array
    step: Array  # The last direction, along the rows.

    @classmethod
    def of(cls, spacing: Array) -> "Frame":
        """With curvature 1 over the given step along each axis."""
        return cls(linalg.diagonal_matrix(spacing), 0 * spacing, 0 * spacing)

    @property
    def stiffens(self) -> bool:
        return False

    def basis(self, widths: Array, context: Context) -> Array:
        """The rows of a stencil. A variable close to a bound gets one that can point away."""
        if not context.bounded:
            return self.rows
        reach = xp.max(xp.abs(widths[:, None] * self.rows), axis=0)
        alone = xp.minimum(context.upper - context.x, context.x - context.lower) <= 2 * reach
        return when(context.active & xp.any(alone), lambda r: frame.decoupled(r, alone), self.rows)

    def reset(self, spacing: Array, gradient: Array, forget: Array) -> "Frame":
        """With a gradient from elsewhere, and only the curvature of `spacing` if it must forget."""
        rows = xp.where(forget, linalg.diagonal_matrix(spacing), self.rows)
        return self._replace(rows=rows, slopes=matvec(rows, gradient))

    def learnt(
        self, basis: Array, slopes: Array, stretch: Array, taken: Array, context: Context
    ) -> "Frame":
        """After new `slopes` along `basis`, whose rows have curvature 1 if stretched so."""

        def along_own_rows(slopes: Array) -> Array:
            return matvec(self.rows, linalg.solve(basis, slopes[:, None])[:, 0])

        own = slopes
        if context.bounded:
            own = when(context.active & xp.any(basis != self.rows), along_own_rows, own)
        updated = frame.bfgs(self.rows, own, taken * self.step, own - self.slopes, self.stiffens)
        stretched = basis * stretch[:, None], slopes * stretch
        return type(self)(*select(xp.any(stretch != 1), stretched, updated), self.step)

    def measured(self, hessian: Hessian, context: Context) -> tuple["Frame", Array]:
        """Also gives its drift: 0 if it is steady, 1 if only positive, and else infinite."""
        basis, slopes, matrix, errors, width = hessian
        known = xp.isfinite(matrix)
        matrix = xp.where(known, matrix, linalg.identity(matrix))
        change, values, floors = frame.whitening(matrix, errors)
        rows, slopes = matmul(change, basis), matvec(change, slopes)
        if width is None:
            # Where a Jacobian lacks full rank, its errors would pass for a gentle slope.
            slopes = xp.where(_RESOLVED * xp.abs(values) > floors, slopes, 0)
            sound = steady = values > floors
        else:
            # On a saddle there is no slope, so one is made up.
            push = xp.maximum(xp.abs(slopes), _ESCAPE * width * xp.sqrt(xp.abs(values)))
            slopes = xp.where(values < -floors, xp.where(slopes < 0, -push, push), slopes)
            sound = (values > xp.maximum(_RESOLVED * floors, _SOUND[0])) & (values < _SOUND[1])
            steady = (values > _STEADY[0]) & (values < _STEADY[1])
        rows, slopes = frame.principal(rows, slopes, context.size)
        # On the wall of a curved valley, the gradient across it passes for curvature along it.
        lengths = frame.lengths(rows, context.size)
        steady &= xp.abs(slopes) * xp.max(lengths) ** 2 <= _ON_THE_FLOOR * lengths
        finite = xp.all(xp.isfinite(rows))
        following = select(finite, self._replace(rows=rows, slopes=slopes), self)
        drifts = xp.where(sound[:, None] & known, (~steady[:, None]).astype(rows.dtype), xp.inf)
        return following, xp.where(finite, xp.max(drifts), xp.inf)

    def propose(self, radius: Array, context: Context) -> tuple["Frame", Line]:
        """Newton's step, with the rows damped, longest first, until it fits the radius."""
        lengths = frame.lengths(self.rows, context.size)
        sigma = xp.maximum(xp.max((xp.abs(self.slopes) / radius - 1 / lengths) / lengths), 0)
        step = -self.slopes / (1 + sigma * lengths * lengths)
        direction = matvec(self.rows.T, step)
        cut = xp.minimum(_OVERHANG * radius / length_of(direction, context.size), 1)
        step, direction = cut * step, cut * direction
        linear = -dot(step, self.slopes)
        if context.bounded:
            low, high = context.lower - context.x, context.upper - context.x
            outside = context.active & xp.any((direction < low) | (direction > high))
            step, direction, linear = when(
                outside,
                lambda _: self._in_box(context.size, radius, low, high),
                (step, direction, linear),
            )
        return self._replace(step=step), Line(direction, linear, linear - dot(step, step) / 2)

    def _in_box(
        self, size: Array, radius: Array, low: Array, high: Array
    ) -> tuple[Array, Array, Array]:
        inverse = linalg.solve(self.rows, linalg.identity(self.rows))
        gradient, hessian = matvec(inverse, self.slopes), matmul(inverse, inverse.T)
        step = regularised_step(lambda h: box_step(gradient, h, low, high), hessian, size, radius)
        return matvec(inverse.T, step), step, -dot(gradient, step)

    def stiffest(self, spacing: Array) -> Array:
        """How far along its shortest row a move by `spacing` reaches."""
        return 1 / xp.min(frame.lengths(self.rows, spacing))

    def reach(self) -> Array:
        """How far each variable can move, with the others following, for a rise of a half."""
        return linalg.row_maxima(xp.abs(self.rows).T)

    def is_weak_along(self, way: Array, size: Array) -> Array:
        """Whether a good part of `way` lies along the weakest direction."""
        overlaps = linalg.row_sums(self.rows / size[None, :] * (way / size)[None, :])
        # One reduction is one kernel.
        overlap, longest = xp.max(xp.stack([xp.abs(overlaps), frame.lengths(self.rows, size)]), 1)
        return overlap > longest / 4

    def unit_step(self, weakest: Array, x: Array, context: Context) -> Array:
        """A step of curvature 1: along the weakest direction, or with a share of every row."""
        rows, mixed = self.rows, xp.asarray(0.5 + uneven(len(x)), x.dtype)

        def shares_of(rows: Array) -> Array:
            lengths = frame.lengths(rows, context.size)
            return xp.where(weakest, (lengths == xp.max(lengths)).astype(x.dtype), mixed)

        def pin(_: object) -> tuple[Array, Array]:
            projector = frame.projector(self.rows, held)
            pinned = xp.where(held[None, :], 0, matmul(projector, self.rows))
            return pinned, matvec(projector, shares_of(pinned))

        shares = shares_of(rows)
        if context.bounded:
            held = (x <= context.lower) | (x >= context.upper)
            rows, shares = when(context.active & xp.any(held), pin, (rows, shares))
        return linalg.row_sums(rows.T * shares[None, :]) / xp.sqrt(dot(shares, shares))


class FrameOfMany(Frame):
    """For exact gradients of many variables: BFGS would mend too low a curvature row by row."""

    __slots__ = ()

    @property
    def stiffens(self) -> bool:
        return True
