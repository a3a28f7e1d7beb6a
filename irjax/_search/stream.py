"""A search without a barrier, which keeps a number of workers busy.

A free worker goes to the refinement if that waits for one. Otherwise it goes to the dearest rung
that has had less than its share of what the rung below has finished, as in asynchronous successive
halving. The last of the budget, or of the time, goes to full precision.
"""

from collections import Counter
from fractions import Fraction
from typing import Protocol

import numpy as np

from irjax._search.cohorts import NEW_SHARE, rung_widths
from irjax._search.proposals import StockedProposer
from irjax._search.search import LEAST_GRADIENTS, LOCAL_SHARE, PERIOD_GRADIENTS, Brief, Search
from irjax._search.trials import keys_of

# Tuned. The closing takes this many full runs of each worker, and at most this share of the cost.
_CLOSING_RUNS, _CLOSING_SHARE = 1.5, 0.4
# The model learns whenever that keeps it within this share of the time, since workers that end
# meanwhile are idle. It always does once the cost has grown by this factor.
_THINKING_SHARE, _STALE_GROWTH = 0.1, 1.2
# The local solver takes two requests in turn for a gradient and its step, however many workers
# there are. It is left out if those would take more than this share of the search.
_LEAST_REQUESTS, _MOST_LOCAL_SHARE = 2 * LEAST_GRADIENTS, 0.6
_FIRST_FINALISTS = 2  # Until so many have begun at full precision, the rungs are a first cohort's.


class Clock(Protocol):
    """Seconds since the call began, and until `max_time`."""

    @property
    def elapsed(self) -> float: ...

    @property
    def remaining(self) -> float: ...


class Stream(Search):
    """`jobs` are those under way, at most `workers`. It begins with `plan` or `adopt`."""

    def __init__(self, brief: Brief, workers: int, clock: Clock) -> None:
        super().__init__(brief)
        self._key, self._workers, self._clock = brief.key, workers, clock
        self._widths = [
            rung_widths(self.trials.prices, self._rungs, first) for first in (False, True)
        ]
        self.trials.room = max(self.trials.room, workers)

    def go_on(self) -> None:
        if self._values:
            ended = (self.jobs[index] for index in self._values)
            self._ended.update(job.level for job in ended if job.phase != "refine")
            self._book()
            self._fill()

    def plan(self) -> None:
        trials = self.trials
        # Other numbers than those of the search that is taken over, whose points are all tried.
        random = np.random.default_rng([*self._key, len(trials.rows) + len(trials.hints)])
        self._proposer = StockedProposer(self._space, trials, random, self._programs)
        # By level: the jobs that have ended, those that have begun, and what the new ones are due.
        self._ended = Counter(job.level for _, job, _ in trials.rows if job.phase != "known")
        self._begun = self._ended.copy()
        self._new_due = dict.fromkeys(self._rungs, 0.0)
        self._began = self._clock.elapsed, trials.spent
        self._learnt, self._next_lesson = Fraction(0), 0.0
        self._period_start = trials.spent
        self._refined: set[int] = set()  # The trials of the latest local solve.
        self._has_refined = False
        self._try_guess()
        self._fill()

    def _fill(self) -> None:
        """Give every free worker a job, as far as the budget and the space allow."""
        trials, began = self.trials, self._clock.elapsed
        if learns := began >= self._next_lesson or trials.spent > _STALE_GROWTH * self._learnt:
            trials.violations.learn(keys_of(trials.rows))
            self._proposer.learn(self.jobs)
            self._learnt = trials.spent
        self._refine(self._due_local_cost())
        self._start_all()
        if not self.jobs and self._kept_for_equalities():
            self._refine(self._free())
            self._has_refined = self._refinement is None
            self._start_all()
        if learns:
            self._next_lesson = began + (self._clock.elapsed - began) / _THINKING_SHARE

    def _left(self) -> float:
        """The cost that can still be started, in the budget and at the pace so far."""
        left, (time, cost) = float(self._free() - self._kept_for_equalities()), self._began
        if self.trials.spent > cost and (elapsed := self._clock.elapsed - time) > 0:
            done = self.trials.spent - cost + sum(job.price for job in self.jobs) / 2
            left = min(left, float(done) / elapsed * self._clock.remaining)
        return left

    def _start_all(self) -> None:
        while len(self.jobs) < self._workers and self._start():
            self._begun[self.jobs[-1].level] += 1

    def _start(self) -> bool:
        """Open one job, if any is worth opening now."""
        trials, left, level = self.trials, self._left(), self._due_level()
        whole = left + float(self._budget - self._free())
        closing = max(1, min(_CLOSING_RUNS * self._workers, _CLOSING_SHARE * whole))
        below = self._rungs[: self._rungs.index(level)][-1:]
        is_cheap = level < trials.top and left - trials.prices[level] >= closing
        if is_cheap and self._climb(level, below):
            return True
        # The cheap runs under way will tell more than all that is known so far.
        if sum(job.price for job in self.jobs if job.level < trials.top) > trials.spent:
            return False
        below = self._rungs[:-1] if level < trials.top or left - 1 < closing else below
        return self._climb(trials.top, below) or self._take_up_the_rest()

    def _due_level(self) -> int:
        """The dearest rung that is short of its share."""
        widths = self._widths[self._begun[self.trials.top] < _FIRST_FINALISTS]
        for index in reversed(range(1, len(self._rungs))):
            below, level = self._rungs[index - 1 : index + 1]
            if self._begun[level] + 1 <= self._ended[below] * widths[index] / widths[index - 1]:
                return level
        return self._rungs[0]

    def _climb(self, level: int, below: list[int]) -> bool:
        """Promote a trial from the rungs `below` to `level`, or try a new point there, by turns."""
        paused = [trial for rung in below for trial in self.trials.shortlisted(rung)]
        self._new_due[level] = min(self._new_due[level] + NEW_SHARE, 1)
        if self._new_due[level] < 1 and self._promote(level, paused):
            return True
        self._new_due[level] = 0
        return (self._explores and self._try_new(level)) or self._promote(level, paused)

    def _promote(self, level: int, paused: list[int], risks: bool = False) -> bool:
        trials, free = self.trials, self._free() - self._kept_for_equalities()
        if free < trials.prices[level]:
            paused = [t for t in paused if trials.job(trials.codes[t], level, "").price <= free]
        return bool(
            self._order(self._proposer.promotions(paused, 1, level, risks), level, "restore")
        )

    def _try_new(self, level: int) -> bool:
        if self._free() - self._kept_for_equalities() < self.trials.prices[level]:
            return False
        points = self._proposer.new_points(1, self._guess, level)
        self._explores &= bool(points)
        return bool(self._order(points, level, "explore"))

    def _take_up_the_rest(self) -> bool:
        """Any paused trial, or else a new point, or else a trial that is likely to fail."""
        trials, under_way = self.trials, set(map(self.trials.number, self.jobs))
        paused = [trial for trial in trials.paused() if trial not in under_way]
        top = trials.top
        return self._promote(top, paused) or self._try_new(top) or self._promote(top, paused, True)

    @property
    def _has_equalities(self) -> bool:
        shape = self.trials.violations.shape
        return shape is not None and shape.equalities > 0

    def _kept_for_equalities(self) -> Fraction:
        """Only the local solver meets them, so its share is kept until it has had its turn."""
        share = LOCAL_SHARE * self._budget
        pays = self._gradient > 1 and share >= LEAST_GRADIENTS * self._gradient
        return share if self._has_equalities and pays and not self._has_refined else Fraction(0)

    def _due_local_cost(self) -> Fraction:
        """What a local solve that begins now may spend. It runs in the last part of each period."""
        turns: float = _LEAST_REQUESTS * self._workers  # What all workers spend meanwhile.
        gone = self._budget - self._free()
        longest = max(PERIOD_GRADIENTS * self._gradient, turns / LOCAL_SHARE)
        if gone - self._period_start >= longest:
            self._period_start = gone
        passed, left = float(gone - self._period_start), self._left()
        period = min(passed + left, longest)
        # Time cannot be kept for equalities as cost is, so they get their turn however short.
        if self._has_equalities and left < float(self._free() - self._kept_for_equalities()):
            turns = min(turns, _MOST_LOCAL_SHARE * period)
        local = max(LOCAL_SHARE * period, turns)
        least = max(turns, LEAST_GRADIENTS * self._gradient)
        pays = self._gradient > 1 and least <= local <= _MOST_LOCAL_SHARE * period
        is_due = pays and least / 2 <= period - passed <= local
        return min(Fraction(local), self._free()) if is_due else Fraction(0)

    def _refine(self, cost: Fraction) -> None:
        """Serve the local solver. If it is not running, it may begin with that `cost`."""
        trials = self.trials
        if self._refinement is None and cost > 0:
            rank, best = trials.best()
            if rank < self._settled:
                self._refined = {best}
                self._begin_refinement(best, cost)
        if self._refinement is None:
            return
        points, level = self._wanted_by_refinement()
        under_way = {job.codes.tobytes() for job in self.jobs}
        fresh = [x for x in points if x.tobytes() not in under_way]
        before = len(self.jobs)
        ordered = self._order(fresh[: self._workers - before], level, "refine")
        self._refined.update(map(trials.number, self.jobs[before:]))
        if not ordered and len(fresh) == len(points):  # It has ended, or the budget has.
            rank, best = trials.best()
            self._end_refinement(rank if best in self._refined else self._settled)
            self._has_refined = True
