"""The points that a search has tried, their values, and what each evaluation cost."""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from irjax._levels import Levels
from irjax._search.violations import Violations

# How many trials wait for promotion on each level. It bounds the memory of paused training runs.
SHORTLIST = 32

Release = Callable[[np.ndarray], None]
# The violation and the value, so that any feasible point comes before any other.
Rank = tuple[float, float]
FAILED: Rank = np.inf, np.inf


class Job(NamedTuple):
    """One evaluation to make. `phase` is its purpose, as `Result.table` names it."""

    codes: np.ndarray
    level: int
    phase: str
    price: Fraction


class Hint(NamedTuple):
    """A known evaluation as the model sees it. If it is no trial, `trial` is negative.

    `level` is the nearest that the search has.
    """

    trial: int
    level: int
    value: float
    position: np.ndarray
    depth: float


Row = tuple[int, Job, float]


def keys_of(rows: list[Row]) -> list[tuple[int, int]]:
    return [(trial, job.level) for trial, job, _ in rows]


class Trials:
    """A trial is a point. It is *paused* while its dearest value is finite and below the top.

    With `release`, only shortlisted trials can be continued, and it hears of those that drop out.

    Attributes:
        values: For each trial, its value by level. A failure is infinite.
        rows: The trial, the job and the value of each evaluation.
        begun: For each level, the points that have begun there, but for the local solver's.
        hints: The known evaluations, but for those that crowd around a better one.
        depths: How far each level is below full precision, from 0 to 1 in the log of its price.
        room: The length of a shortlist.
    """

    def __init__(self, levels: Levels, release: Release | None, dtype: np.dtype) -> None:
        self.violations = Violations(len(levels), dtype)
        self.codes: list[np.ndarray] = []
        self.values: list[dict[int, float]] = []
        self.rows: list[Row] = []
        # Fractions are exact, so that rounding never takes the cost past the budget.
        self.prices = [Fraction(cost) / Fraction(levels.cost[-1]) for cost in levels.cost]
        logs = np.log(np.array(self.prices, float))
        self.depths = logs / logs[0] if logs[0] else logs
        self.hints: list[Hint] = []
        self.top, self.spent = len(levels) - 1, Fraction(0)
        self.incremental, self._release = levels.incremental, release
        self.begun: list[list[np.ndarray]] = [[] for _ in levels.values]
        self.room = SHORTLIST
        self._numbers: dict[bytes, int] = {}
        self._run_elsewhere: set[tuple[int, int]] = set()  # These cannot be continued.
        self._shortlists: list[dict[int, tuple[int, Rank, int]]] = [{} for _ in levels.values]

    def __len__(self) -> int:
        return len(self.codes)

    def find(self, codes: np.ndarray) -> int | None:
        return self._numbers.get(codes.tobytes())

    def number(self, job: Job) -> int:
        """The trial of a job that has begun."""
        return self.trial_at(job.codes)

    def trial_at(self, codes: np.ndarray) -> int:
        return self._numbers[codes.tobytes()]

    def known(self, codes: np.ndarray) -> dict[int, float]:
        trial = self.find(codes)
        return {} if trial is None else self.values[trial]

    def job(self, codes: np.ndarray, level: int, phase: str) -> Job:
        """An evaluation at its price, which is less if it continues a cheaper one."""
        reached, price = max(self.known(codes), default=level), self.prices[level]
        if self.incremental and reached < level:
            trial = self.trial_at(codes)
            kept = self._release is None or trial in self._shortlists[reached]
            price -= (kept and (trial, reached) not in self._run_elsewhere) * self.prices[reached]
        return Job(codes, level, phase, price)

    def enter(self, codes: np.ndarray) -> int:
        """The trial of a point, which gets the next number if it is new."""
        trial = self._numbers.setdefault(codes.tobytes(), len(self))
        if trial == len(self):
            self.codes.append(codes)
            self.values.append({})
        return trial

    def begin(self, job: Job) -> None:
        """Number a job's trial, and take it off its shortlist."""
        trial = self.enter(job.codes)
        if job.phase == "known":
            self._run_elsewhere.add((trial, job.level))
        if job.phase != "refine":
            self.begun[job.level].append(job.codes)
        for shortlist in self._shortlists:
            shortlist.pop(trial, None)

    def shortlist(self, job: Job, value: float, round_: int) -> None:
        """Let the latest round's best wait for promotion, in whichever order they end."""
        waiting, trial = self._shortlists[job.level], self.number(job)
        if value < np.inf and job.level < self.top and job.phase != "refine":
            waiting[trial] = -round_, self.rank(trial, job.level, value), trial
            if len(waiting) <= self.room:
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

    def rank(self, trial: int, level: int, value: float) -> Rank:
        """For a promotion."""
        return (self.violations.expected([(trial, level)])[0], value) if value < np.inf else FAILED

    def ranks(self, rows: list[Row]) -> list[Rank]:
        """Of all the evaluations, each on its own level."""
        pairs = zip(self.violations.measured(keys_of(rows)).tolist(), rows, strict=True)
        return [(violation, f) if f < np.inf else FAILED for violation, (_, _, f) in pairs]

    def best(self) -> tuple[Rank, int]:
        """The best rank at full precision, which may be `FAILED`, and its trial."""
        pairs = zip(self.ranks(self.rows), self.rows, strict=True)
        ended = ((rank, trial) for rank, (trial, job, _) in pairs if job.level == self.top)
        return min(ended, default=(FAILED, 0))

    def shortlisted(self, level: int) -> list[int]:
        return sorted(self._shortlists[level])

    def paused(self) -> list[int]:
        def is_paused(values: dict[int, float]) -> bool:
            return bool(values) and max(values) < self.top and values[max(values)] < np.inf

        return [trial for trial, values in enumerate(self.values) if is_paused(values)]
