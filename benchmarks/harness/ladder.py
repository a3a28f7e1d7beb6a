"""The hand ladder: what a careful user does with levels and a one-precision solver."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.harness.cache import fingerprint
from benchmarks.harness.peers import Start, solve
from benchmarks.harness.record import BudgetSpent

# Of six schedules tried on the tuning problems, this was the cheapest.
_SHRINK = 3  # from one level's first step to the next one's
_REFINE = 300  # from a cheap level's first step to its last
_BOBYQA = partial(solve, "BOBYQA")
SETUP = fingerprint(Path(__file__).read_text())


def hand_ladder(
    fun: Callable, levels: Sequence, start: Start, tol: float, peer: Callable = _BOBYQA
) -> str:
    """A peer at each level in turn, from the last answer and with a shorter first step."""
    for level in levels[:-1]:
        # The budget hardly limits a cheap level, so a slow crawl on one has to be cut short.
        rung = _at_most(100 * (len(start.x0) + 1), fun, level)
        x, _ = peer(rung, start, start.step / _REFINE)
        start, tol = replace(start, x0=x, step=start.step / _SHRINK), tol / _SHRINK
    return peer(lambda x: fun(x, levels[-1]), start, tol)[1]


def _at_most(calls: int, fun: Callable, level) -> Callable:
    def limited(x):
        nonlocal calls
        if (calls := calls - 1) < 0:
            raise BudgetSpent
        return fun(x, level)

    return limited
