"""The curvature of a mean of kinks, which autodiff misses.

Between its kinks a sample of `max(x - demand, 0)` is straight, though its expectation curves with
the density of demand. That shows as a change of slope which the second derivatives do not explain.
If this *hidden* change shrinks with the interval, the kinks are many, and a difference over them
gives the curvature. That of a single kink stays as it is, and then vanishes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irjax_kernels.lanes import vary
from irjax_kernels.linalg import cholesky, row_norms, solve_lower

# Widths shrink threefold, from a third of a variable's size to under a millionth. Those before
# the first are tried only if it shows a kink, since the objective may not be meant for them.
_SHRINK, _WIDTHS, _FIRST = 3, 17, 3
# An interval takes this share of the room to a bound, where the objective may be singular.
_ROOM = 0.9
# A smaller share of the change of slope may be rounding, in float32.
_EXPLAINED = 1e-3
# A hidden change counts from this many times Simpson's correction to the midpoint rule.
_CLEAR = 4
# From one width to the next it falls by `_SHRINK`, give or take this factor for a small sample.
_SCATTER = 2.5
# After a fall by this factor no kink is left, for a third of so many would hardly be one.
_COLLAPSE = 30
# Fewer kinks than the first count are the objective's own shape, whose exact derivative stands.
# The second gives their density to a fifth.
_MANY, _ENOUGH = 10, 25
# These give it to 3%, and to 10%, which still beats an interval that a bound makes lopsided.
_PLENTY, _PLENTY_AT_BOUND = 1000, 100
# Curvatures that agree to this share have too little bias to be worth more noise.
_LEVEL = 0.05
# The share by which the curvatures over two widths may differ, in any direction.
_PLATEAU = 0.3


class Box(NamedTuple):
    """A point within its bounds."""

    x: Array
    lower: Array
    upper: Array

    def ends(self, widths: Array) -> tuple[Array, Array]:
        behind = jnp.minimum(widths, _ROOM * (self.x - self.lower))
        ahead = jnp.minimum(widths, _ROOM * (self.upper - self.x))
        return self.x - behind, self.x + ahead

    def along_axes(self, function: Callable[..., Any], places: Array, *rest: Array) -> Any:
        """`function` with each variable in turn at its place, for each row of `places`."""
        points = jnp.where(
            jnp.eye(len(self.x), dtype=bool)[None], places[:, None], self.x[None, None]
        )
        return lax.map(lambda row: jax.vmap(function)(row, *rest), points)

    def differences(self, function: Callable[[Array], Array], widths: Array) -> Array:
        """The mean slope of `function` along each axis, a row for each. It is 0 without a width."""
        low, high = self.ends(widths)
        behind, ahead = self.along_axes(function, jnp.stack([low, high]))
        lengths = jnp.where(high > low, high - low, 1)
        return (ahead - behind) / jnp.expand_dims(lengths, range(1, ahead.ndim))


class _Scan(NamedTuple):
    rung: Array
    begun: Array
    explained: Array  # On the last width.
    done: Array  # Explained on two widths in a row.
    table: Array  # For each width: the hidden change of slope, the whole one, and the length.


def widths_over_kinks(
    value: Callable[[Array], Array], box: Box, size: Array, free: Array
) -> tuple[Array, Array]:
    """The half-width that best shows each variable's kinks, or 0, and whether they are enough."""
    axes = jnp.eye(len(box.x), dtype=box.x.dtype)
    shares = float(_SHRINK) ** (_FIRST - 1 - jnp.arange(_WIDTHS, dtype=size.dtype))
    widths = shares[:, None] * jnp.minimum(size, box.upper - box.lower)[None]

    def slope_and_bend(y: Array, axis: Array) -> Any:
        return jax.jvp(lambda y: jax.jvp(value, (y,), (axis,))[1], (y,), (axis,))

    def measure(scan: _Scan) -> _Scan:
        low, high = box.ends(jnp.where(scan.done, 0, widths[scan.rung]))
        places = jnp.stack([low, (low + high) / 2, high])
        slopes, bends = box.along_axes(slope_and_bend, places, vary(axes, box))
        change, correction = slopes[2] - slopes[0], (bends[0] - 2 * bends[1] + bends[2]) / 6
        hidden = change - (bends[1] + correction) * (high - low)
        explained = jnp.abs(hidden) <= _EXPLAINED * jnp.abs(change)
        clear = ~explained & (jnp.abs(hidden) > _CLEAR * jnp.abs(correction) * (high - low))
        row = jnp.stack([jnp.where(clear, hidden, jnp.nan), change, high - low])
        widens = ~scan.begun & jnp.any(clear)
        return _Scan(
            rung=jnp.where(widens, 0, scan.rung + 1),
            begun=scan.begun | True,
            explained=explained,
            done=scan.done | (explained & scan.explained & (scan.rung > _FIRST)),
            table=scan.table.at[scan.rung].set(row),
        )

    table = jnp.full((_WIDTHS, 3, len(free)), jnp.nan, size.dtype)
    start = vary(_Scan(jnp.int32(_FIRST), jnp.bool_(False), ~free, ~free, table), (box, free))
    end = lax.while_loop(lambda scan: (scan.rung < _WIDTHS) & ~jnp.all(scan.done), measure, start)
    return _best_widths(widths, *jnp.unstack(end.table, axis=1))


def _best_widths(
    widths: Array, hidden: Array, changes: Array, lengths: Array
) -> tuple[Array, Array]:
    """A wide difference is biased and a narrow one noisy: go down while they agree ever better."""
    falls = hidden[:-1] / hidden[1:]
    shrinks = (falls > _SHRINK / _SCATTER) & (falls < _SHRINK * _SCATTER)
    # Two kinks can pass for many once, but not twice in a row.
    twice = shrinks[:-1] & shrinks[1:]
    spread = jnp.pad(twice, ((0, 1), (0, 0))) | jnp.pad(twice, ((1, 0), (0, 0)))
    counts = (jnp.abs(hidden) / _one_kink(hidden)[None])[:-1]
    many = jnp.any(spread & (counts >= _MANY), axis=0)
    usable = spread & (counts >= _ENOUGH * (hidden / changes)[:-1] ** 2)
    # Far from x, a difference can be level by chance. A narrower one is safer if it has the kinks.
    plenty = jnp.where(lengths[:-1] < (1 + _ROOM) * widths[:-1], _PLENTY_AT_BOUND, _PLENTY)
    usable &= ~jnp.pad(usable[1:] & (counts[1:] >= plenty[:-1]), ((0, 1), (0, 0)))
    curvatures = changes / lengths
    gaps = jnp.where(usable, jnp.abs(curvatures[1:] / curvatures[:-1] - 1), jnp.inf)
    following = jnp.pad(gaps[1:], ((0, 1), (0, 0)), constant_values=jnp.inf)
    best = jnp.argmax(usable & (gaps <= jnp.maximum(following, _LEVEL)), axis=0)
    between = jnp.take_along_axis(widths, best[None], 0)[0] / _SHRINK**0.5
    return jnp.where(many, between, 0), jnp.all(jnp.any(usable, axis=0) | ~many)


def _one_kink(hidden: Array) -> Array:
    """About the change of slope at one kink: the least seen before only rounding is left."""
    least = lax.cummin(jnp.where(jnp.isnan(hidden), jnp.inf, jnp.abs(hidden)), axis=0)
    collapsed = (_COLLAPSE * least[1:] < least[:-1]) & (least[:-1] < jnp.inf)
    return jnp.min(jnp.where(jnp.cumsum(collapsed, axis=0) > 0, jnp.inf, least[1:]), axis=0)


def curvature_over_kinks(
    gradient: Callable[[Array], Array], hessian: Array, box: Box, widths: Array, free: Array
) -> tuple[Array, Array]:
    """`hessian` with differences for the rows that have a width, and whether those can be trusted.

    It is left unsymmetric. A row then counts the same kinks as its mixed term does, and much of
    their noise cancels.
    """
    three = jnp.stack([widths * _SHRINK**0.5, widths, widths / _SHRINK**0.5])
    found = lax.map(lambda widths: box.differences(gradient, widths), three)
    wide, rows, narrow = (jnp.where(widths[:, None] > 0, each, hessian) for each in found)
    pairs = free[:, None] & free[None, :]
    factor = cholesky(jnp.where(pairs, (rows + rows.T) / 2, jnp.eye(len(free), dtype=wide.dtype)))
    gap = solve_lower(factor, solve_lower(factor, jnp.where(pairs, narrow - wide, 0)).T)
    return rows, jnp.all(row_norms((gap + gap.T) / 2) <= _PLATEAU)
