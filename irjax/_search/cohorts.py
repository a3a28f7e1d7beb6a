"""How a search shares its budget between the levels.

A *cohort* is a number of evaluations for each rung: many on the cheapest, and ever fewer above.
It climbs one rung a round.
"""

import itertools
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

# Tuned. A level closer than this factor to the rung above it is passed over.
_LEAST_RATIO = 2.5
# Tuned. A rung has price ** -power evaluations for each at full precision.
_FIRST_POWER, _POWER = 0.85, 0.55
_MOST_FOR_ONE = 64
# Tuned. The share of a dearer rung that goes to new points, in case the cheap levels mislead.
NEW_SHARE = 0.5
# A cohort has this share of the cost so far, so that rounds grow with what is known, and this
# range of evaluations at full precision.
_GROWTH, _FINALISTS = 0.2, (2, 8)


class Stage(NamedTuple):
    """`size` evaluations on `level`: `promoted` of trials paused on `below`, and the rest new."""

    below: int | None
    level: int
    promoted: int
    size: int
    cost: Fraction


def rungs(prices: list[Fraction]) -> list[int]:
    """The levels that a search uses. The cheapest and the dearest are always among them."""
    used = [len(prices) - 1]
    for level in reversed(range(len(prices) - 1)):
        if level == 0 or _LEAST_RATIO * prices[level] <= prices[used[0]]:
            used.insert(0, level)
    return used


def rung_widths(prices: list[Fraction], levels: list[int], first: bool) -> np.ndarray:
    """The evaluations on each rung for one at full precision. The `first` cohort looks wider."""
    power = _FIRST_POWER if first else _POWER
    return np.minimum([float(prices[level]) ** -power for level in levels], _MOST_FOR_ONE)


def next_cohort(
    prices: list[Fraction], levels: list[int], incremental: bool, planned: Fraction, free: Fraction
) -> list[Stage]:
    """A cohort on `levels` that costs at most `free`, or all of it if the rest is of little use."""
    widths = rung_widths(prices, levels, first=not planned)

    def stage(below: int | None, level: int, count: int) -> Stage:
        if below is None:
            return Stage(below, level, 0, count, count * prices[level])
        promoted = count - int(NEW_SHARE * count)
        cost = count * prices[level] - incremental * promoted * prices[below]
        return Stage(below, level, promoted, count, cost)

    def cohort(finalists: int, breadth: float) -> list[Stage]:
        counts = (finalists * (1 + breadth * (widths - 1))).astype(int).tolist()
        return list(map(stage, [None, *levels], levels, counts))

    unit = cost_of(cohort(_FINALISTS[1], 1)) / _FINALISTS[1]
    finalists = int(np.clip(round(_GROWTH * planned / unit), *_FINALISTS))
    if free >= (finalists + 1) * unit:
        return cohort(finalists, 1)
    sizes = itertools.product(range(max(round(free / unit), 1), 0, -1), np.linspace(2, 0, 65))
    return next((one for one in itertools.starmap(cohort, sizes) if cost_of(one) <= free), [])


def cost_of(stages: Iterable[Stage]) -> Fraction:
    return sum((stage.cost for stage in stages), Fraction(0))
