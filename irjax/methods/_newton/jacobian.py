"""The Jacobian of a fit: where to measure it, by what differences, and how to update it."""

from typing import NamedTuple

from jax import Array

from irjax._outputs import COUNT
from irjax.methods._protocol import Context
from irjax.methods._rows import next_rows
from irjax_kernels import arrays as xp
from irjax_kernels import linalg

# Tuned. A Jacobian is first taken on the dearest level where it costs at most this many
# evaluations of the current one.
_ALLOWANCE = 1.0
# Tuned. The longest difference, relative to each variable's size.
_WIDEST = 0.1
# Tuned. Differences are measured anew if they were this many times too long or too short.
_MISFIT = 10


class Jacobian(NamedTuple):
    """Matrices have a row for each variable."""

    measured: Array
    updated: Array  # By Broyden's formula, along the steps since.
    x: Array  # Where it was measured,
    level: Array  # on which level, or -1,
    entries: Array  # and of how many residuals.
    steps: Array  # Its differences. 0 if it is exact.
    complete: Array
    drift: Array  # The relative length of the steps since.


class Differences(NamedTuple):
    """A Jacobian in the making. Its centre may be on another level than the current point."""

    level: Array
    centre: Array
    steps: Array
    rows: Array
    pending: Array
    turned: Array  # The variables whose evaluation failed, and which went the other way.

    def points(self, context: Context, width: int) -> tuple[Array, Array]:
        rows, wanted = next_rows(self.pending, width)
        moved = rows[:, None] == xp.arange(len(self.steps))[None, :]
        return context.x[None, :] + xp.where(moved, self.steps[None, :], 0), wanted


def no_jacobian(context: Context, capacity: int) -> Jacobian:
    x, zero = context.x, xp.zeros_like(context.tol)
    zeros = xp.zeros_like(x, shape=(len(x), capacity))
    return Jacobian(zeros, zeros, x, xp.int32(-1), zero - 1, 0 * x, complete=xp.false, drift=zero)


def source_level(lowest: Array, price: Array, count: Array, context: Context) -> Array:
    """The level to measure on, from `lowest` up. It must have the current level's residuals."""
    assert context.lowest is not None
    prices, levels = context.prices, xp.arange(len(context.prices))
    alike = (context.lowest[1][:, COUNT] == count) & (levels >= lowest) & (levels < context.level)
    cheap = alike & (price * prices <= _ALLOWANCE * prices[context.level])
    cheapest = xp.min(xp.where(alike, levels, context.level))
    return xp.where(xp.any(cheap), xp.max(xp.where(cheap, levels, 0)), cheapest)


def rounding(jacobian: Jacobian, residuals: Array, x: Array) -> Array:
    """The error of a typical residual from the rounding of its terms, which may cancel."""
    terms = xp.abs(residuals) + linalg.matvec(xp.abs(jacobian.updated).T, xp.abs(x))
    return xp.epsilon(x) * xp.sqrt(linalg.dot(terms, terms) / xp.maximum(jacobian.entries, 1))


def best_steps(jacobian: Jacobian, norm: Array, noise: Array, size: Array, x: Array) -> Array:
    """Balance the error from `noise` against that from a slope that changes over `size`.

    Until there is a Jacobian, each variable is taken to be worth the residuals' `norm`.
    """
    known = jacobian.level >= 0
    response = xp.where(known, linalg.row_norms(jacobian.measured)[:, 0] * size, norm)
    spread = noise * xp.sqrt(xp.maximum(jacobian.entries, 1))
    share = xp.where(spread > 0, 2 * xp.sqrt(spread / response), 0)
    least = xp.maximum(2 * xp.epsilon(x) ** 0.5 * size, 4 * xp.epsilon(x) * xp.abs(x))
    return xp.maximum(xp.minimum(share, _WIDEST) * size, least)


def is_well_spaced(jacobian: Jacobian, steps: Array, context: Context) -> Array:
    used, wanted = xp.abs(jacobian.steps), xp.abs(inside(steps, context))
    return xp.all((used == 0) | ((used < _MISFIT * wanted) & (wanted < _MISFIT * used)))


def noise_share(jacobian: Jacobian, noise: Array) -> Array:
    """The share of each variable's row that is noise."""
    effects = xp.abs(jacobian.steps) * linalg.row_norms(jacobian.measured)[:, 0]
    return xp.where(effects > 0, xp.minimum(noise * xp.sqrt(jacobian.entries) / effects, 1), 0)


def relative_errors(jacobian: Jacobian, noise: Array, size: Array) -> Array:
    """Of each variable's row, from its truncation and its noise."""
    errors = xp.maximum(xp.abs(jacobian.steps) / size, noise_share(jacobian, noise))
    return xp.maximum(errors, 100 * xp.epsilon(size))


def inside(steps: Array, context: Context) -> Array:
    """`steps`, or their opposites, within the bounds and exactly representable."""
    low, high = context.lower - context.x, context.upper - context.x
    ahead, behind = xp.clip(steps, low, high), xp.clip(-steps, low, high)
    steps = xp.where(xp.abs(ahead) >= xp.abs(behind), ahead, behind)
    return xp.rounded(context.x + steps) - context.x


def take_differences(
    differences: Differences, values: Array, residuals: Array, context: Context
) -> Differences:
    """Take the rows that `points` asked for. One that failed is tried once on the other side."""
    pending, steps, n = differences.pending, differences.steps, len(context.x)
    position = xp.arange(n) - xp.argmax(pending) if len(values) < n else xp.arange(n)
    served, row = pending & (position < len(values)), xp.clip(position, 0, len(values) - 1)
    good = served & xp.isfinite(values[row])
    slopes = (residuals[row] - differences.centre[None, :]) / steps[:, None]
    back = xp.rounded(xp.clip(context.x - steps, context.lower, context.upper)) - context.x
    again = served & ~good & ~differences.turned & (back != 0)
    return differences._replace(
        steps=xp.where(again, back, steps),
        rows=xp.where(good[:, None], slopes, xp.where(served[:, None], xp.nan, differences.rows)),
        pending=(pending & ~served) | again,
        turned=differences.turned | again,
    )


def broyden(jacobian: Jacobian, step: Array, miss: Array, size: Array) -> Jacobian:
    """The least change that explains the residuals' `miss` after `step`."""
    scaled = step / size
    change = linalg.outer(scaled / size / linalg.dot(scaled, scaled), miss)
    drift = jacobian.drift + xp.max(xp.abs(scaled))
    return jacobian._replace(updated=jacobian.updated + change, drift=drift)
