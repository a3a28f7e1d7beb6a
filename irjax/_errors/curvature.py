"""The Hessian of a sample mean, from differences that are as wide as it needs.

A mean of kinks curves only over a width that holds many of them, and a smooth mean is measured best
over a narrow one. So each width starts wide, and shrinks while that changes the curvature by more
than the samples can explain. This is Lepski's rule for a bandwidth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.chunked_mean import GROUPS
from irjax_kernels.lanes import any_lane, choose, loop, select

# The first two rounds only find the scale, each on this share of the samples.
_PILOTS, _PILOT_SHARE = 2, 1 / 6
# A pilot may widen a difference by this factor at most.
_GROWTH = 3
# Over this many deviations of a single sample's minimum, times the count to the power of -1/5, the
# bias of a density estimate balances its noise.
_BANDWIDTH = 1.2
_SHRINK, MOST_ROUNDS = 4, 8
# Two curvatures agree within the first number of standard errors, plus the second share, of which
# the narrower one has a fifteenth as its bias.
_STANDARD_ERRORS, _SLACK = 3, 0.1
# Kinks make the narrower of two differences twice as noisy. Below this factor there are none.
_SMOOTH = 1.3
_LEAST_NOISE = 0.01
# A difference is not narrowed below the first number of roundings of f, and shows nothing below the
# second.
_ROUNDINGS, _AUDIBLE = 60, 8

# From 2n + 1 offsets, of which the first is 0, and a count of samples: a row for each offset, with
# the value and then its departures.
Measure = Callable[[Array, Array], Array]


class Differences(NamedTuple):
    """Central differences along some rows. A slope or a bend is followed by its departures."""

    widths: Array
    slopes: Array
    bends: Array


class Curvature(NamedTuple):
    """Along rows as long as their differences were. What rounding could explain is 0."""

    rows: Array
    hessian: Array
    slopes: Array  # With their departures.
    rounds: Array  # How many times the `count` was drawn at 2n + 1 points.


class _Search(NamedTuple):
    turn: Array
    widths: Array  # To try next.
    settled: Array
    kept: Differences  # Those that show the curvature best.
    slopes: Array  # From the narrowest.
    rounding: Array  # That of f.
    rounds: Array


def usual_rounds(n: int) -> float:
    return _PILOTS * _PILOT_SHARE + 2 + n // 2


def measure_curvature(
    measure: Measure, rows: Array, widest: Array, count: Array, size: Array, active: Array
) -> Curvature:
    """On `count` of the `size` samples of the mean. A row's width is at most `widest`."""
    *_, kept, slopes, rounding, rounds = _find_widths(measure, rows, widest, count, size, active)
    widths = xp.where(widest > 0, kept.widths, 0)[:, None]
    bends = xp.where(widths > 0, kept.bends * widths**2, 0)[:, 0]
    hessian = _with_pairs(measure, widths * rows, bends, count, active)
    hessian = xp.where(xp.abs(hessian) < _AUDIBLE * rounding, 0, hessian)
    slopes = xp.where(widths > 0, slopes * widths, 0)
    return Curvature(widths * rows, hessian, slopes, rounds + len(rows) // 2)


def _differences(
    measure: Measure, rows: Array, widths: Array, count: Array
) -> tuple[Differences, Array]:
    """Also gives the rounding error of f."""
    n, steps = len(rows), widths[:, None] * rows
    values = measure(xp.concatenate([0 * steps[:1], steps, -steps]), count)
    centre, up, down, width = values[:1], values[1 : n + 1], values[n + 1 :], widths[:, None]
    slopes, bends = (up - down) / (2 * width), (up - centre + (down - centre)) / width**2
    return Differences(widths, slopes, bends), xp.epsilon(values) * xp.max(
        xp.abs(xp.where(xp.isfinite(values), values, 0)[:, 0])
    )


def _deviation(measured: Array) -> Array:
    return xp.sqrt(xp.sum(measured[:, 1:] ** 2, axis=1))


def _find_widths(
    measure: Measure, rows: Array, widest: Array, count: Array, size: Array, active: Array
) -> _Search:
    samples, root = count.astype(rows.dtype), xp.sqrt(size.astype(rows.dtype))
    few = xp.maximum(_PILOT_SHARE * samples, xp.minimum(samples, GROUPS))

    def goes_on(search: _Search) -> Array:
        return active & (search.turn < MOST_ROUNDS) & ~xp.all(search.settled)

    def one_round(search: _Search) -> _Search:
        piloting = search.turn < _PILOTS
        drawn = xp.where(piloting, few, samples)
        new, rounding = _differences(measure, rows, search.widths, drawn.astype(xp.int32))
        following = choose(
            piloting,
            lambda: search._replace(widths=_scaled(new, rounding, samples, root, widest)),
            lambda: _compared(search, new, rounding, root / xp.sqrt(samples)),
        )
        following = following._replace(turn=search.turn + 1, rounds=search.rounds + drawn / samples)
        return select(goes_on(search), following, search)

    blank = xp.full_like(rows, xp.nan, shape=(len(rows), 1 + GROUPS))
    nothing = Differences(widest, blank, blank)
    start = _Search(xp.int32(0), widest, widest == 0, nothing, blank, 0 * root, 0 * root)
    return loop(lambda search: any_lane(goes_on(search)), one_round, start)


def _scaled(pilot: Differences, rounding: Array, count: Array, root: Array, widest: Array) -> Array:
    """The widths that suit kinks. The `root` of the mean's size gives a single sample's error."""
    bends = pilot.bends[:, 0]
    spread = _BANDWIDTH * count**-0.2 * root * _deviation(pilot.slopes) / bends
    audible = _SHRINK**2 * xp.sqrt(_ROUNDINGS * rounding / bends)
    widths = xp.where(bends > 0, xp.maximum(spread, audible), xp.inf)
    widths = xp.minimum(widths, xp.minimum(_GROWTH * pilot.widths, widest))
    return xp.where(xp.isfinite(bends) & (widths > 0), widths, pilot.widths / _SHRINK)


def _compared(search: _Search, new: Differences, rounding: Array, rougher: Array) -> _Search:
    """After `new`, narrower differences, on samples whose errors are `rougher` than the mean's."""
    kept, bends, gap = search.kept, new.bends[:, 0], new.bends - search.kept.bends
    noise, wider_noise = rougher * _deviation(new.bends), rougher * _deviation(kept.bends)
    # A difference that holds few kinks understates its own noise, and the wider one shows it.
    gap_noise = xp.maximum(rougher * _deviation(gap), _SHRINK**0.5 * wider_noise)
    agrees = xp.abs(gap[:, 0]) <= _STANDARD_ERRORS * gap_noise + _SLACK * xp.abs(bends)
    lost = xp.abs(bends) * new.widths**2 < _ROUNDINGS * rounding
    lost &= xp.isfinite(kept.bends[:, 0])
    smooth = noise / bends <= _SMOOTH * wider_noise / kept.bends[:, 0] + _LEAST_NOISE
    smooth &= bends > 0
    taken = ~search.settled & ~lost & (~agrees | smooth)
    # A difference blurs a kink's jump of slope, in proportion to its width.
    blur = (1 - _deviation(kept.slopes) / _deviation(new.slopes)) / (_SHRINK - 1)
    sharpened = new.slopes * (1 + xp.where(agrees & ~smooth & (blur > 0), blur, 0))[:, None]
    return search._replace(
        rounding=rounding,
        widths=new.widths / _SHRINK,
        settled=search.settled | agrees | lost,
        kept=Differences(
            xp.where(taken, new.widths, kept.widths),
            xp.where(taken[:, None], new.slopes, kept.slopes),
            xp.where(taken[:, None], new.bends, kept.bends),
        ),
        slopes=xp.where((search.settled | (lost & ~agrees))[:, None], search.slopes, sharpened),
    )


def _with_pairs(measure: Measure, rows: Array, bends: Array, count: Array, active: Array) -> Array:
    """The Hessian along `rows`. Turn t pairs each row with the one t further on."""
    n = len(rows)
    row, column = np.indices((n, n), np.int32)

    def one_turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, hessian = carry
        diagonals = (rows + xp.roll(rows, -turn, axis=0)) / 2**0.5
        both = _differences(measure, diagonals, xp.ones_like(bends), count)[0].bends[:, 0]
        cross = both - (bends + xp.roll(bends, -turn)) / 2
        found = xp.where((column - row) % n == turn, cross[:, None], 0)
        # Half way round, each pair is measured twice.
        return turn + 1, hessian + xp.where(2 * turn == n, (found + found.T) / 2, found + found.T)

    start = xp.int32(1), linalg.diagonal_matrix(bends)
    hessian = loop(lambda carry: any_lane(active) & (carry[0] <= n // 2), one_turn, start)[1]
    still = xp.all(rows == 0, axis=1)
    return xp.where(still[:, None] | still[None, :], 0, hessian)
