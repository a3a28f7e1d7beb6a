"""Inexact Restoration with a global optimization phase: the budget, and the refinement.

`rounds` and `stream` say which evaluations are made when.
"""

from abc import ABC, abstractmethod
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from irjax._constrained import Limits
from irjax._levels import Levels
from irjax._search.cohorts import rungs
from irjax._search.known.guidance import take_known
from irjax._search.known.rows import Known
from irjax._search.programs import Programs
from irjax._search.refinement import Patience, Refinement
from irjax._search.scores import lowest_useful_level
from irjax._search.space.search_space import SearchSpace
from irjax._search.trials import FAILED, Job, Rank, Release, Row, Trials

# Tuned. The local solver gets this share of the cost, once that pays for this many gradients.
LOCAL_SHARE, LEAST_GRADIENTS = Fraction(3, 10), 3
# A large budget comes back to the local solver after this many gradients, in case time runs out.
PERIOD_GRADIENTS = 100

# The shape and the flat limits of an evaluation that has them.
Found = tuple[Limits, np.ndarray] | None


class Brief(NamedTuple):
    """What a search is given. If it `is_open_ended`, it may be stopped long before `max_cost`."""

    space: SearchSpace
    levels: Levels
    max_cost: float
    key: list[int]
    guess: np.ndarray | None
    release: Release | None
    is_open_ended: bool
    known: list[Known]
    programs: float  # How many compilations it can afford.


class Search(ABC):
    """`jobs` are the open evaluations, and there are none once the search has ended."""

    def __init__(self, brief: Brief) -> None:
        self._space, self._levels, self._guess = brief.space, brief.levels, brief.guess
        self.trials = Trials(brief.levels, brief.release, brief.space.dtype)
        if brief.known:
            take_known(brief.known, self.trials, brief.space, brief.levels)
        self._programs = Programs(brief.space, brief.levels, brief.programs)
        self._rungs = self._programs.rungs or rungs(self.trials.prices)
        self._budget = Fraction(brief.max_cost)
        # A budget that pays for every point at full precision needs no cheap look at any.
        # If it pays for those looks too, they bring the best points before time runs out.
        whole = brief.space.count * float(sum(self.trials.prices))
        self._explores = brief.space.count > brief.max_cost
        self._explores |= brief.is_open_ended and whole <= brief.max_cost
        self._gradient = 1 + brief.space.tree.most_reals()  # Its cost.
        self._refinement: Refinement | None = None
        self._settled = FAILED  # The best rank that the local solver could not improve.
        self._round = 0
        self.jobs: list[Job] = []
        self._values: dict[int, float] = {}

    def take(self, index: int, value: float, found: Found = None) -> None:
        """Take the value of one of `jobs`, and its limits."""
        job = self.jobs[index]
        if np.isfinite(value):
            self.trials.violations.note((self.trials.number(job), job.level), found)
        self._values[index] = value if np.isfinite(value) else np.inf
        self.trials.shortlist(job, self._values[index], self._round)

    @abstractmethod
    def go_on(self) -> None:
        """Open the jobs that the values taken so far allow."""

    def adopt(self, evaluations: list[tuple[np.ndarray, int, float, Found]]) -> None:
        """Take over what another search has paid for, and plan anew."""
        self._book()
        self.jobs, self._refinement = [], None
        for codes, level, value, found in evaluations:
            if level in self.trials.known(codes):
                continue
            self.jobs = [self.trials.job(codes, level, "recorded")]
            self.trials.begin(self.jobs[0])
            self.take(0, value, found)
            self._book()
        self.plan()

    def rows(self) -> list[Row]:
        """The trial, the job and the value of every evaluation, booked or not."""
        ended = ((self.jobs[index], self._values[index]) for index in sorted(self._values))
        return self.trials.rows + [(self.trials.number(job), job, f) for job, f in ended]

    def cost(self) -> float:
        return float(self.trials.spent + sum(self.jobs[index].price for index in self._values))

    @abstractmethod
    def plan(self) -> None:
        """Open the first jobs for the budget that is left."""

    def _book(self) -> None:
        """Move the jobs that have a value to the trials."""
        jobs, values = self.jobs, self._values
        self.jobs, self._values = [job for i, job in enumerate(jobs) if i not in values], {}
        for index in sorted(values):
            self.trials.book(jobs[index], values[index])

    def _free(self) -> Fraction:
        """The budget that is neither spent nor promised."""
        return self._budget - self.trials.spent - sum(job.price for job in self.jobs)

    def _order(self, points: Any, level: int, phase: str) -> int:
        """Open jobs for those of `points` that the budget allows, and count them."""
        free, before = self._free(), len(self.jobs)
        for codes in points:
            job = self.trials.job(codes, level, phase)
            if job.price <= free:
                free -= job.price
                self.trials.begin(job)
                self.jobs.append(job)
        return len(self.jobs) - before

    def _try_guess(self) -> None:
        if self._guess is not None and self.trials.top not in self.trials.known(self._guess):
            self._order([self._guess], self.trials.top, "guess")

    def _begin_refinement(self, trial: int, cost: Fraction) -> None:
        trials, shape = self.trials, self.trials.violations.shape
        lowest = trials.top if self._programs.rungs else lowest_useful_level(trials)
        codes = trials.codes[trial]
        if not self._space.free_reals(codes).any() or (shape and trials.violations.is_presumed):
            return
        limits = (shape, trials.violations.margins(trial, trials.top)) if shape else None
        self._refinement = Refinement(self._space, self._levels, lowest, codes, float(cost), limits)
        full = [f for _, job, f in trials.rows if job.level == trials.top and job.phase != "refine"]
        # The path to a point that meets equalities may stay off them for long.
        gradient = np.inf if shape and shape.equalities else self._gradient
        self._patience = Patience(trials.best()[0], full, gradient)

    def _wanted_by_refinement(self) -> tuple[list[np.ndarray], int]:
        """The points that the local solver waits for, and their level. It is told what is known."""
        trials = self.trials
        while self._refinement and self._refinement.running:
            points, level = self._refinement.ask()
            if missing := {x.tobytes(): x for x in points if level not in trials.known(x)}:
                pays = self._patience.lasts(trials.best()[0], self._refinement.cost)
                return list(missing.values()) if pays else [], level
            table = trials.violations.table([(trials.trial_at(x), level) for x in points])
            self._refinement.tell([trials.known(x)[level] for x in points], table)
        return [], trials.top

    def _end_refinement(self, reached: Rank) -> None:
        if self._refinement and not self._refinement.ran_out:
            self._settled = reached
        self._refinement = None
