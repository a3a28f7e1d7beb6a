"""The points of a survey, and the slopes and curvatures that their values give.

A survey takes turns of n points: ahead along each row, then behind, and then ahead along pairs of
rows. A forward gradient is one turn, a central one two, and a Hessian all of them.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.stencil import room_along, three_point

# No difference is longer than this, relative to the size of each variable.
WIDEST = 0.1
# A difference that sizes a variable is this share of its size, or more if the floats need it.
_SIZING = 3e-3
# A second difference carries about this many times the noise of one value.
_NOISE_OF_BEND = 5
# A variable is held by its bound if its slope does this many times what its curvature does.
_FIRMLY = 4


class Stencil(NamedTuple):
    """Row i is evaluated at the multiples `ahead[i]` and `behind[i]`, which are 0 if it is fixed.

    `rows` is a matrix, or a vector of steps along the axes.
    """

    rows: Array
    ahead: Array
    behind: Array

    def as_matrix(self) -> "Stencil":
        return self._replace(rows=linalg.diagonal_matrix(self.rows))

    def as_axes(self) -> "Stencil":
        return self if self.rows.ndim == 1 else self._replace(rows=linalg.diagonal(self.rows))

    def along(self, gradient: Array) -> Array:
        """The slopes of `gradient` along the rows."""
        return self.rows * gradient if self.rows.ndim == 1 else linalg.matvec(self.rows, gradient)

    def offsets(self, turn: Array, indices: Array | None = None) -> Array:
        """The displacements of a turn. Those along the axes may be asked for in parts."""
        n, multiples = len(self.rows), xp.where(turn == 1, self.behind, self.ahead)
        if indices is not None:
            steps = (multiples * self.rows)[None, :]
            return xp.where(indices[:, None] == xp.arange(n)[None, :], steps, 0)
        rows = linalg.diagonal_matrix(self.rows) if self.rows.ndim == 1 else self.rows
        steps = multiples[:, None] * rows
        return steps + xp.where(turn > 1, xp.roll(steps, 1 - turn, axis=0), 0)

    def wanted(self, turn: Array, rises: Array) -> Array:
        """No fixed variable is moved, and none that a bound holds is paired."""
        paired = self.paired(rises)
        return xp.where(turn > 1, paired & xp.roll(paired, 1 - turn), self.ahead != 0)

    def paired(self, rises: Array) -> Array:
        return self.is_free(*three_point(self.ahead, rises[0], self.behind, rises[1]))

    def is_free(self, slopes: Array, bends: Array) -> Array:
        """Whether a row is neither fixed nor held by a bound."""
        firm = slopes * self.ahead > _FIRMLY * xp.abs(bends) * self.ahead**2
        return (self.ahead != 0) & ~((self.behind * self.ahead > 0) & firm)

    def errors(self, noise: Array) -> Array:
        """Of the curvature along each row."""
        return xp.where(
            self.ahead == 0, 0, _NOISE_OF_BEND * noise / xp.abs(self.ahead * self.behind)
        )


def sizing_share(x: Array) -> float:
    return float(max(_SIZING, xp.epsilon(x) ** 0.25))


def hessian_turns(n: int) -> int:
    return 2 + n // 2


def fitted(rows: Array, widths: Array, x: Array, context: Context) -> Stencil:
    """A stencil that is no wider than `widths`, and whose pairs too lie within the bounds."""
    if not context.bounded:
        return Stencil(rows, widths, -widths)
    above, below = context.upper - x, x - context.lower
    if rows.ndim == 1:
        forth, back = above / rows, below / rows
    else:
        forth, back = room_along(rows, below, above), room_along(-rows, below, above)
    turned = (forth < 2 * xp.abs(widths)) & (back > forth)
    turned = xp.where(widths < 0, (back >= -2 * widths) | (back > forth), turned)
    forth, back = xp.where(turned, back, forth), xp.where(turned, forth, back)
    width = xp.minimum(xp.abs(widths), forth / 2)
    ahead = xp.where(turned, -width, width)
    return Stencil(rows, ahead, xp.where(back >= width, -ahead, ahead / 2))


def slopes_and_bends(
    stencil: Stencil, rises: Array, central: Array, noise: Array
) -> tuple[Array, Array]:
    """Along each row. A bend that was not measured is NaN.

    The model's own curvature, 1, takes the bias out of a one-sided difference.
    """
    up, down = rises[0], xp.where(central, rises[1], xp.nan)
    slopes, bends = three_point(stencil.ahead, up, stencil.behind, down)
    rise, step = (xp.where(xp.isfinite(up), *pair) for pair in ((up, down), stencil[1:]))
    slopes = xp.where(xp.isfinite(slopes), slopes, rise / step - step / 2)
    # A slope that noise could explain would send the step far along a flat direction.
    heard = xp.isfinite(slopes) & (rise != 0) & (xp.abs(slopes * step) > noise / 2)
    return xp.where(heard, slopes, 0), xp.where(xp.isfinite(bends), bends, xp.nan)


def second_differences(stencil: Stencil, rises: Array, bends: Array) -> Array:
    """The Hessian along the rows. An entry whose point failed, or was left out, is not finite.

    With a last axis for several functions, so has the result.
    """
    n = len(bends)
    row, column = np.indices((n, n))
    apart = (column - row) % n
    # Turn t pairs row i with row i + t - 1, so each pair is in the turn of its nearer side.
    index = np.where(apart <= n // 2, (apart + 1) * n + row, (n - apart + 1) * n + column)
    cross = xp.take(rises.reshape(-1, *rises.shape[2:]), index) - rises[0][:, None] - rises[0][None]
    shape = (n, n, 1)[: rises.ndim]
    cross = cross / linalg.outer(stencil.ahead, stencil.ahead).reshape(shape)
    return xp.where((row == column).reshape(shape), bends[:, None], cross)
