"""The quadratic model, and the step that it proposes: free, in a box, or under constraints.

Each form holds the last gradient, and learns from the slopes and curvatures along a stencil's rows.
`Frame` is the usual one, `Limited` is for very many variables, and `Signed` is for general
constraints or a surrogate.
"""

from typing import Any, NamedTuple

from jax import Array

from irjax.methods._engine.state import Line, length_of
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import frame, linalg
from irjax_kernels.box_step import box_step, regularised_step
from irjax_kernels.directions import uneven
from irjax_kernels.lanes import masked, select, when
from irjax_kernels.linalg import dot, matmul, matvec
from irjax_kernels.secant import LimitedInverse

# A Hessian is steady if its eigenvalues in the last frame are within this factor of 1. Only then
# were its differences of a suitable length in every direction.
import os
_STEADY = float(os.environ.get('HI',100))
_LOW=float(os.environ.get('LO',300))
# The relative length of a step along negative curvature.
_ESCAPE = 0.03
# A Gauss-Newton Hessian's errors are taken this many times over.
_DAMPING = 3
# A bound is near within this relative distance.
_NEAR_BOUND = 1e-3


class Hessian(NamedTuple):
    """The gradient and the Hessian along `basis`, with the errors of its diagonal."""

    basis: Array
    slopes: Array
    matrix: Array  # Not finite where it could not be measured.
    errors: Array
    width: Any  # Of its differences.
    gauss_newton: bool = False


class Frame(NamedTuple):
    """Conjugate directions, as in `irjax_kernels.frame`."""

    rows: Array
    slopes: Array
    step: Array  # The last direction, along the rows.

    @classmethod
    def of(cls, spacing: Array) -> "Frame":
        """With curvature 1 over the given step along each axis."""
        return cls(linalg.diagonal_matrix(spacing), 0 * spacing, 0 * spacing)

    def basis(self, widths: Array, x: Array, context: Context) -> Array:
        """The rows of a stencil. A variable close to a bound gets one that can point away."""
        if not context.bounded:
            return self.rows
        reach = xp.max(xp.abs(widths[:, None] * self.rows), axis=0)
        alone = xp.minimum(context.upper - x, x - context.lower) <= 2 * reach
        return when(context.active & xp.any(alone), lambda r: frame.decoupled(r, alone), self.rows)

    def reset(self, spacing: Array, gradient: Array, forget: Array) -> "Frame":
        """With a gradient from elsewhere, and only the curvature of `spacing` if it must `forget`."""
        rows = xp.where(forget, linalg.diagonal_matrix(spacing), self.rows)
        return self._replace(rows=rows, slopes=matvec(rows, gradient))

    def learnt(
        self, basis: Array, slopes: Array, stretch: Array, taken: Array, context: Context
    ) -> "Frame":
        """After new `slopes` along `basis`, whose rows have curvature 1 if stretched so."""
        rows, own = self.rows, slopes
        if context.bounded:
            other = context.active & xp.any(basis != rows)
            own = when(other, lambda s: matvec(rows, linalg.solve(basis, s[:, None])[:, 0]), own)
        rows, own = frame.bfgs(rows, own, taken * self.step, own - self.slopes)
        rows, own = select(xp.any(stretch != 1), (basis * stretch[:, None], slopes * stretch), (rows, own))
        return self._replace(rows=rows, slopes=own)

    def measured(self, hessian: Hessian, size: Array, context: Context) -> tuple["Frame", Array]:
        """Also says whether the Hessian can vouch for a minimum."""
        basis, slopes, matrix, errors, width, gauss_newton = hessian
        known = xp.isfinite(matrix)
        matrix = xp.where(known, matrix, linalg.identity(matrix))
        change, values, floors = frame.whitening(matrix, errors)
        rows, slopes, steady = matmul(change, basis), matvec(change, slopes), values > floors
        if gauss_newton:
            # Where a Jacobian lacks full rank, its errors would pass for a gentle slope.
            slopes = xp.where(_DAMPING * xp.abs(values) > floors, slopes, 0)
        else:
            # On a saddle there is no slope, so one is made up.
            push = xp.maximum(xp.abs(slopes), 30 * width * xp.sqrt(xp.abs(values)))
            slopes = xp.where(values < -floors, xp.where(slopes < 0, -push, push), slopes)
            steady &= (values > 3 * floors) & (values > 1 / _LOW) & (values < _STEADY)
        rows, slopes = frame.principal(rows, slopes, size)
        sound = xp.all(xp.isfinite(rows))
        following = select(sound, self._replace(rows=rows, slopes=slopes), self)
        return following, xp.all(steady[:, None] & known) & sound

    def propose(self, x: Array, size: Array, radius: Array, context: Context) -> tuple["Frame", Line]:
        """Newton's step, with the rows damped, longest first, until it fits the radius."""
        lengths = frame.lengths(self.rows, size)
        sigma = xp.maximum(xp.max((xp.abs(self.slopes) / radius - 1 / lengths) / lengths), 0)
        damping = 1 + sigma * lengths * lengths
        step = -self.slopes / damping
        direction = matvec(self.rows.T, step)
        cut = xp.minimum(1.3 * radius / length_of(direction, size), 1)
        step, direction = cut * step, cut * direction
        linear = -dot(step, self.slopes)
        if context.bounded:
            low, high = context.lower - x, context.upper - x
            outside = context.active & xp.any((direction < low) | (direction > high))
            step, direction, linear = when(
                outside, lambda _: self._in_box(size, radius, low, high), (step, direction, linear)
            )
        return self._replace(step=step), Line(direction, linear, dot(step, step))

    def _in_box(self, size: Array, radius: Array, low: Array, high: Array) -> tuple[Array, ...]:
        inverse = linalg.solve(self.rows, linalg.identity(self.rows))
        gradient, hessian = matvec(inverse, self.slopes), matmul(inverse, inverse.T)
        direction = regularised_step(lambda h: box_step(gradient, h, low, high), hessian, size, radius)
        return matvec(inverse.T, direction), direction, -dot(gradient, direction)

    def rounding(self, x: Array, size: Array) -> Array:
        """How far along its stiffest row the rounding of `x` reaches."""
        spacing = xp.maximum(xp.abs(x), xp.epsilon(x) ** 0.25 * size)
        return xp.epsilon(x) / xp.min(frame.lengths(self.rows, spacing))

    def reach(self) -> Array:
        """How far each variable can move, with the others following, for a rise of a half."""
        return linalg.row_norms(self.rows.T)[:, 0]

    def unit_step(self, weakest: Array, x: Array, size: Array, context: Context) -> Array:
        """A step of curvature 1: along the weakest direction, or with a share of every row."""
        rows, shares = self.rows, xp.asarray(0.5 + uneven(len(x)), x.dtype)
        if context.bounded:
            held = (x <= context.lower) | (x >= context.upper)

            def pin(_: object) -> tuple[Array, Array]:
                projector = frame.projector(self.rows, held)
                return xp.where(held[None, :], 0, matmul(projector, rows)), matvec(projector, shares)

            rows, shares = when(context.active & xp.any(held), pin, (rows, shares))
        scaled = rows / size[None, :]
        longest = scaled[xp.argmax(frame.lengths(rows, size))]
        shares = xp.where(weakest, matvec(scaled, longest / xp.max(xp.abs(longest))), shares)
        shares = shares / xp.max(xp.abs(shares))
        return matvec(rows.T, shares) / xp.sqrt(dot(shares, shares))


class Limited(NamedTuple):
    """The last few secant pairs, in memory linear in n. Its stencil lies along the axes."""

    rows: Array  # The step along each axis over which the curvature is 1.
    gradient: Array
    direction: Array
    inverse: LimitedInverse

    @classmethod
    def of(cls, spacing: Array) -> "Limited":
        return cls(spacing, 0 * spacing, 0 * spacing, LimitedInverse.of(spacing * spacing))

    def basis(self, widths: Array, x: Array, context: Context) -> Array:
        return self.rows

    def reset(self, spacing: Array, gradient: Array, forget: Array) -> "Limited":
        return select(forget, self.of(spacing), self)._replace(gradient=gradient)

    def learnt(
        self, basis: Array, slopes: Array, stretch: Array, taken: Array, context: Context
    ) -> "Limited":
        gradient, step = slopes / basis, taken * self.direction
        old = xp.where(step == 0, 0, self.gradient)
        change = xp.where(step == 0, 0, gradient) - old
        # Without curvature along the step, pretend to a little, so that the next step is longer.
        change = xp.where(dot(step, change) > -0.01 * dot(step, old), change, -0.1 * old)
        inverse = masked(dot(step, change) > 0, lambda i: i.update(step, change), self.inverse)
        return self._replace(inverse=inverse).reset(basis * stretch, gradient, xp.any(stretch != 1))

    def propose(
        self, x: Array, size: Array, radius: Array, context: Context
    ) -> tuple["Limited", Line]:
        gradient, own = self.gradient, self.gradient * self.rows * self.rows
        room = xp.where(gradient > 0, x - context.lower, context.upper - x)
        # Variables that press on a near bound move alone, or the clipped step need not descend.
        alone = (room <= _NEAR_BOUND * size) & (room <= xp.abs(own))
        together = self.inverse.apply(xp.where(alone, 0, gradient))
        step = -xp.where(alone, xp.clip(own, -2 * room, 2 * room), together)
        cut = xp.minimum(1, radius / length_of(step, size))
        direction = xp.clip(cut * step, context.lower - x, context.upper - x)
        linear = -dot(gradient, direction)
        return self._replace(direction=direction), Line(direction, linear, linear * cut)

    def rounding(self, x: Array, size: Array) -> Array:
        return axes_rounding(self.rows, x, size)

    def reach(self) -> Array:
        return self.rows


def axes_rounding(spacing: Array, x: Array, size: Array) -> Array:
    eps = xp.epsilon(x)
    return eps * xp.max(xp.maximum(xp.abs(x), eps**0.25 * size) / spacing)
