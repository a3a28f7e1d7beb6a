"""The points that a search has tried, their values, and what each evaluation cost."""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from irjax._levels import Levels

# How many trials wait for promotion on each level. It bounds the memory of paused training runs.
SHORTLIST = 32

Release = Callable[[np.ndarray], None]


class Job(NamedTuple):
    """One evaluation to make. `phase` is its purpose, as `Result.table` names it."""

    codes: np.ndarray
    level: int
    phase: str
    price: Fraction


class Trials:
    """A trial is a point. It is *paused* while its dearest value is finite and below the top.

    With `release`, only shortlisted trials can be continued, and it hears of those that drop out.

    Attributes:
        values: For each trial, its value by level. A failure is infinite.
        rows: The trial, the job and the value of each evaluation.
    """

    def __init__(self, levels: Levels, release: Release | None) -> None:
        self.codes: list[np.ndarray] = []
        self.values: list[dict[int, float]] = []
        self.rows: list[tuple[int, Job, float]] = []
        # Fractions are exact, so that rounding never takes the cost past the budget.
        self.prices = [Fraction(cost) / Fraction(levels.cost[-1]) for cost in levels.cost]
        self.top, self.spent = len(levels) - 1, Fraction(0)
        self.incremental, self._release = levels.incremental, release
        self._numbers: dict[bytes, int] = {}
        self._shortlists: list[dict[int, tuple[int, float, int]]] = [{} for _ in levels.values]

    def __len__(self) -> int:
        return len(self.codes)

    def find(self, codes: np.ndarray) -> int | None:
        return self._numbers.get(codes.tobytes())

    def number(self, job: Job) -> int:
        """The trial of a job that has begun."""
        return self._numbers[job.codes.tobytes()]

    def known(self, codes: np.ndarray) -> dict[int, float]:
        trial = self.find(codes)
        return {} if trial is None else self.values[trial]

    def job(self, codes: np.ndarray, level: int, phase: str) -> Job:
        """An evaluation at its price, which is less if it continues a cheaper one."""
        reached, price = max(self.known(codes), default=level), self.prices[level]
        if self.incremental and reached < level:
            kept = self._release is None or self.find(codes) in self._shortlists[reached]
            price -= kept * self.prices[reached]
        return Job(codes, level, phase, price)

    def begin(self, job: Job) -> None:
        """Number a job's trial, and take it off its shortlist."""
        trial = self._numbers.setdefault(job.codes.tobytes(), len(self))
        if trial == len(self):
            self.codes.append(job.codes)
            self.values.append({})
        for shortlist in self._shortlists:
            shortlist.pop(trial, None)

    def shortlist(self, job: Job, value: float, round_: int) -> None:
        """Let the latest round's best wait for promotion, in whichever order they end."""
        waiting, trial = self._shortlists[job.level], self.number(job)
        if value < np.inf and job.level < self.top and job.phase != "refine":
            waiting[trial] = -round_, value, trial
            if len(waiting) <= SHORTLIST:
                return
            trial = max(waiting.values())[-1]
            del waiting[trial]
        if self._release:
            self._release(self.codes[trial])

    def book(self, job: Job, value: float) -> None:
        trial = self.number(job)
        self.values[trial][job.level] = value
        self.rows.append((trial, job, value))
        self.spent += job.price

    def best(self) -> tuple[float, int]:
        """The least value at full precision, which may be infinite, and its trial."""
        ended = ((f, trial) for trial, job, f in self.rows if job.level == self.top)
        return min(ended, default=(np.inf, 0))

    def shortlisted(self, level: int) -> list[int]:
        return sorted(self._shortlists[level])

    def paused(self) -> list[int]:
        def is_paused(values: dict[int, float]) -> bool:
            return bool(values) and max(values) < self.top and values[max(values)] < np.inf

        return [trial for trial, values in enumerate(self.values) if is_paused(values)]
