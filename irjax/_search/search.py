"""Inexact Restoration with a global optimization phase, one round of evaluations at a time.

A round depends only on the key and on the values of earlier rounds, never on the order in which
they came. So an executor changes nothing, and a checkpoint can be replayed.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from irjax._constrained import Limits
from irjax._inputs.search_space import SearchSpace
from irjax._levels import Levels
from irjax._search.cohorts import Stage, cost_of, next_cohort
from irjax._search.proposals import Proposer
from irjax._search.refinement import Refinement
from irjax._search.scores import lowest_useful_level
from irjax._search.trials import FAILED, Job, Release, Row, Trials, keys_of

# Tuned. The local solver gets this share of the cost, once that pays for this many gradients.
_LOCAL_SHARE, _LEAST_GRADIENTS = Fraction(3, 10), 3
# A large budget alternates between the two phases at this many gradients, in case time runs out.
_PERIOD_GRADIENTS = 100
_CLOSING_ROUND = 16

# The shape and the flat limits of an evaluation that has them.
Found = tuple[Limits, np.ndarray] | None


class Search:
    """`jobs` is the open round, and is empty once the search has ended."""

    def __init__(
        self,
        space: SearchSpace,
        levels: Levels,
        max_cost: float,
        key: Any,
        guess: np.ndarray | None = None,
        release: Release | None = None,
    ) -> None:
        self.trials, self._space, self._levels = Trials(levels, release, space.dtype), space, levels
        self._budget, self._guess = Fraction(max_cost), guess
        self._proposer = Proposer(space, self.trials, np.random.default_rng(key))
        self._cohorts: list[list[Stage]] = []
        # A budget that pays for every point at full precision needs no cheap look at any.
        self._explores = space.count > max_cost
        self._refinement: Refinement | None = None
        self._settled = FAILED  # The best rank that the local solver could not improve.
        self._round, self._horizon = 0, Fraction(0)
        self._plan_period()
        self.jobs: list[Job] = []
        self._values: dict[int, float] = {}
        self._open_round()

    def take(self, index: int, value: float, found: Found = None) -> None:
        """Take the value of one of `jobs`, and its limits."""
        job, violations = self.jobs[index], self.trials.violations
        if found is not None and np.isfinite(value):
            violations.shape, violations.found[self.trials.number(job), job.level] = found
        self._values[index] = value if np.isfinite(value) else np.inf
        self.trials.shortlist(job, self._values[index], self._round)

    def go_on(self) -> None:
        """Open the next round, if this one is complete."""
        if self.jobs and len(self._values) == len(self.jobs):
            self._close_round()
            self._open_round()

    def adopt(self, evaluations: list[tuple[np.ndarray, int, float, Found]]) -> None:
        """Take over what another search has paid for, and plan anew."""
        self._close_round()
        self._cohorts, self._refinement = [], None
        for codes, level, value, found in evaluations:
            self.jobs = [self.trials.job(codes, level, "recorded")]
            self.trials.begin(self.jobs[0])
            self.take(0, value, found)
            self._close_round()
        self._plan_period()
        self._open_round()

    def rows(self) -> list[Row]:
        """The trial, the job and the value of every evaluation, those of the open round too."""
        ended = ((self.jobs[index], self._values[index]) for index in sorted(self._values))
        return self.trials.rows + [(self.trials.number(job), job, f) for job, f in ended]

    def cost(self) -> float:
        return float(self.trials.spent + sum(self.jobs[index].price for index in self._values))

    def _close_round(self) -> None:
        for _, job, value in self.rows()[len(self.trials.rows) :]:
            self.trials.book(job, value)
        self.jobs, self._values = [], {}

    def _open_round(self) -> None:
        self._round += 1
        self.trials.violations.learn(keys_of(self.trials.rows))
        self._try_guess()
        while True:
            if self._refinement is None:
                self._climb()
            if not (self.jobs or self._cohorts):
                self._refine()
            if self.jobs or not (self._cohorts or self._plan_period()):
                break
        if not self.jobs:
            self._spend_the_rest()
        # The dearest start first, so that an executor's workers end together.
        self.jobs.sort(key=lambda job: -job.price)

    def _free(self) -> Fraction:
        """The budget that is neither spent nor promised."""
        promised = sum(map(cost_of, self._cohorts))
        ordered = sum(job.price for job in self.jobs)
        return self._budget - self.trials.spent - ordered - promised

    def _order(self, points: Any, level: int, phase: str) -> int:
        """Add to the round those of `points` that the budget allows, and count them."""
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

    def _climb(self) -> None:
        """Start a cohort, and take each one rung further."""
        trials, free = self.trials, self._free() - (self._budget - self._horizon)
        if self._explores:
            planned = self._horizon - free if self._round > 1 else Fraction(0)
            self._cohorts.append(next_cohort(trials.prices, trials.incremental, planned, free))
        for cohort in filter(None, self._cohorts):
            below, level, promoted, count, _ = cohort.pop(0)
            if below is not None:
                chosen = self._proposer.promotions(trials.shortlisted(below), promoted)
                count -= self._order(chosen, level, "restore")
            if count and self._explores:
                points = self._proposer.new_points(count, self._guess, cheap=below is None)
                self._explores = len(points) == count
                self._order(points, level, "explore")
        self._cohorts = list(filter(None, self._cohorts))

    def _spend_the_rest(self) -> None:
        """When no cohort can start: restore the best paused trials, or else try new points."""
        trials, proposer = self.trials, self._proposer
        free = self._free()
        paused = [
            t for t in trials.paused() if trials.job(trials.codes[t], trials.top, "").price <= free
        ]
        if not self._order(proposer.promotions(paused, _CLOSING_ROUND), trials.top, "restore"):
            count = min(max(int(free), 0), _CLOSING_ROUND)
            self._order(proposer.new_points(count, self._guess, cheap=False), trials.top, "explore")

    def _plan_period(self) -> bool:
        """Set the cost up to which cohorts may start, and say whether that has moved on."""
        gradient = 1 + int(np.sum(self._space.is_real & self._space.is_free))
        period = min(self._budget - self.trials.spent, Fraction(_PERIOD_GRADIENTS * gradient))
        pays = gradient > 1 and _LOCAL_SHARE * period >= _LEAST_GRADIENTS * gradient
        self._local_cost = _LOCAL_SHARE * period * pays
        before, self._horizon = self._horizon, self.trials.spent + period - self._local_cost
        return self._horizon > before

    def _refine(self) -> None:
        """Order what the local solver asks for next. Known values are not evaluated again."""
        trials = self.trials
        rank, best = trials.best()
        if self._refinement is None and self._local_cost and rank < self._settled:
            cost = float(min(self._local_cost, self._free()))
            lowest, codes = lowest_useful_level(trials), trials.codes[best]
            shape = trials.violations.shape
            limits = (shape, trials.violations.margins(best, trials.top)) if shape else None
            self._refinement = Refinement(self._space, self._levels, lowest, codes, cost, limits)
        while self._refinement and self._refinement.running:
            points, level = self._refinement.ask()
            missing = {x.tobytes(): x for x in points if level not in trials.known(x)}
            if not missing:
                table = trials.violations.table([(trials.trial_at(x), level) for x in points])
                self._refinement.tell([trials.known(x)[level] for x in points], table)
            elif self._order(missing.values(), level, "refine"):
                return
            else:
                break
        if self._refinement and not self._refinement.ran_out:
            self._settled = rank
        self._refinement = None
