"""Cost, counted outside the solver in evaluations at full precision."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


class BudgetSpent(Exception):
    """Raised in place of an evaluation that the budget cannot pay for."""


@dataclass(frozen=True)
class Run:
    """What a solver spent, and how good its incumbent truly was along the way.

    The incumbent is the best point at the highest level evaluated so far.
    """

    costs: np.ndarray  # the cost spent when each incumbent was found
    values: np.ndarray  # the value of each incumbent at full precision
    total: float
    nfev: tuple[int, ...]
    status: str = ""
    answer: float = math.inf  # the full-precision value of the point that the solver returned

    @property
    def least(self) -> float:
        return float(np.nanmin(self.values, initial=math.inf))

    def cost_to(self, target: float) -> float:
        """The cost when the incumbent first reached `target`: at least 1, infinite if never."""
        reached = self.costs[self.values <= target]
        return max(1.0, float(reached[0])) if reached.size else math.inf


class Recorder:
    """Wraps `fun(x, level)`, or `fun(x)` if there are no levels, and notes every call."""

    def __init__(
        self,
        fun: Callable,
        budget: float,
        levels: Sequence = (None,),
        cost: Sequence[float] = (1.0,),
    ):
        self.fun, self.budget, self.levels = fun, budget, tuple(levels)
        self.prices = [price / cost[-1] for price in cost]
        self.spent = 0.0
        self.calls: list[tuple[np.ndarray, int, float, float]] = []  # x, rung, value, spent

    def __call__(self, x, level=None):
        """Evaluate at `level`, by default at full precision."""
        x = np.array(x)
        rung = self.charge(level)
        value = self._evaluate(x, rung)
        self.note(x, rung, value)
        return value

    def charge(self, level=None, multiple: float = 1.0) -> int:
        """Pay for `multiple` evaluations at `level`, and give its index."""
        rung = len(self.levels) - 1 if level is None else self.levels.index(level)
        # The margin forgives rounding in a solver's own sum of the same prices.
        if self.spent + multiple * self.prices[rung] > self.budget * (1 + 1e-6):
            raise BudgetSpent
        self.spent += multiple * self.prices[rung]
        return rung

    def note(self, x, rung: int, value) -> None:
        """Record a value that has been paid for."""
        self.calls.append((np.array(x), rung, float(value), self.spent))

    def _evaluate(self, x, rung):
        return self.fun(x) if self.levels == (None,) else self.fun(x, self.levels[rung])

    def incumbents(self) -> list[int]:
        """The indices of the calls that changed the incumbent. A failed call never does."""
        indices, best = [], (-1, 0.0)
        for index, (_, rung, value, _) in enumerate(self.calls):
            if math.isfinite(value) and (rung, -value) > best:
                indices.append(index)
                best = rung, -value
        return indices

    def run(self, status: str = "", x=None, truth: Callable | None = None) -> Run:
        """Score the calls, free of charge.

        `x` is the solver's answer, by default the last incumbent. `truth(x)` judges points, by
        default as `fun` does at full precision.
        """
        top = len(self.levels) - 1
        judge = truth or (lambda x: self._evaluate(x, top))
        found = [self.calls[index] for index in self.incumbents()]
        values = [
            value if rung == top and truth is None else float(judge(point))
            for point, rung, value, _ in found
        ]
        last = values[-1] if values else math.inf
        return Run(
            costs=np.array([spent for *_, spent in found]),
            values=np.array(values),
            total=self.spent,
            nfev=tuple(sum(call[1] == rung for call in self.calls) for rung in range(top + 1)),
            status=status,
            answer=last if x is None else float(judge(np.asarray(x))),
        )


def charged(cost: float, budget: float) -> float:
    """The cost that enters a mean: a failure counts as twice the budget."""
    return cost if math.isfinite(cost) else 2 * budget


def cheapest_whole_run(runs: Sequence[Run], target: float) -> Run:
    """The cheapest run whose answer reaches `target`, or else the most accurate one."""
    enough = [run for run in runs if run.answer <= target]
    if enough:
        return min(enough, key=lambda run: run.total)
    return min(runs, key=lambda run: (run.answer, run.total))
