"""A search in rounds, each of which waits for all its evaluations.

A round depends only on the key and on the values of earlier rounds, never on the order in which
they came. So an executor changes nothing, and a checkpoint can be replayed.
"""

from fractions import Fraction

import numpy as np

from irjax._search.cohorts import Stage, cost_of, next_cohort
from irjax._search.proposals import Proposer
from irjax._search.search import LEAST_GRADIENTS, LOCAL_SHARE, PERIOD_GRADIENTS, Brief, Search
from irjax._search.trials import keys_of

_CLOSING_ROUND = 16


class Rounds(Search):
    """`jobs` is the open round. Cohorts and the refinement take turns."""

    def __init__(self, brief: Brief) -> None:
        super().__init__(brief)
        # Other numbers than those of a search that is known, whose points are all tried.
        random = np.random.default_rng([*brief.key, len(brief.known)] if brief.known else brief.key)
        self._proposer = Proposer(brief.space, self.trials, random, self._programs)
        self._horizon = Fraction(0)
        self.plan()

    def go_on(self) -> None:
        if self.jobs and len(self._values) == len(self.jobs):
            self._book()
            self._open_round()

    def plan(self) -> None:
        self._cohorts: list[list[Stage]] = []
        self._plan_period()
        self._open_round()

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
        return super()._free() - sum(map(cost_of, self._cohorts))

    def _climb(self) -> None:
        """Start a cohort, and take each one rung further."""
        trials, free = self.trials, self._free() - (self._budget - self._horizon)
        if self._explores:
            planned = self._horizon - free if self._round > 1 else Fraction(0)
            self._cohorts.append(
                next_cohort(trials.prices, self._rungs, trials.incremental, planned, free)
            )
        for cohort in filter(None, self._cohorts):
            below, level, promoted, count, _ = cohort.pop(0)
            if below is not None:
                chosen = self._proposer.promotions(trials.shortlisted(below), promoted, level)
                count -= self._order(chosen, level, "restore")
            if count and self._explores:
                points = self._proposer.new_points(count, self._guess, level)
                self._explores = len(points) == count
                self._order(points, level, "explore")
        self._cohorts = list(filter(None, self._cohorts))

    def _spend_the_rest(self) -> None:
        """When no cohort can start: restore the best paused trials, or else try new points."""
        trials, proposer = self.trials, self._proposer
        free, top = self._free(), trials.top
        paused = [t for t in trials.paused() if trials.job(trials.codes[t], top, "").price <= free]
        if not self._order(proposer.promotions(paused, _CLOSING_ROUND, top), top, "restore"):
            count = min(max(int(free), 0), _CLOSING_ROUND)
            self._order(proposer.new_points(count, self._guess, top), top, "explore")
        if not self.jobs:
            chosen = proposer.promotions(paused, _CLOSING_ROUND, top, risks=True)
            self._order(chosen, top, "restore")

    def _plan_period(self) -> bool:
        """Set the cost up to which cohorts may start, and say whether that has moved on."""
        gradient = self._gradient
        period = min(self._budget - self.trials.spent, Fraction(PERIOD_GRADIENTS * gradient))
        pays = gradient > 1 and LOCAL_SHARE * period >= LEAST_GRADIENTS * gradient
        self._local_cost = LOCAL_SHARE * period * pays
        before, self._horizon = self._horizon, self.trials.spent + period - self._local_cost
        return self._horizon > before

    def _refine(self) -> None:
        rank, best = self.trials.best()
        if self._refinement is None and self._local_cost and rank < self._settled:
            self._begin_refinement(best, min(self._local_cost, self._free()))
        if not self._order(*self._wanted_by_refinement(), "refine"):
            self._end_refinement(rank)
