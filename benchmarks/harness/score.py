"""Comparisons between irjax and its peers on one case."""

from dataclasses import dataclass

import numpy as np

from benchmarks.harness.case import ACCURACY_FLOOR, LADDER, Case
from benchmarks.harness.peers import PEERS
from benchmarks.harness.record import Run, charged, cheapest_whole_run


@dataclass(frozen=True)
class Score:
    """Every solver's runs on a case. A peer has one for each tolerance and gets its best."""

    name: str
    seed: int
    n: int
    budget: float
    first: float
    least: float
    runs: dict[str, list[Run]]

    @property
    def own(self) -> Run:
        return self.runs["irjax"][0]

    @property
    def peers(self) -> list[str]:
        return [name for name in self.runs if name in PEERS]

    def gap(self, value):
        """The share of the possible decrease that is still missing at `value`."""
        return (value - self.least) / (self.first - self.least)

    def target(self, tau: float) -> float:
        return self.least + tau * (self.first - self.least)

    def cost(self, solver: str, tau: float) -> float:
        return min(run.cost_to(self.target(tau)) for run in self.runs[solver])

    def best_peer(self, tau: float) -> str:
        return min(self.peers, key=lambda name: self.cost(name, tau))

    def saving(self, tau: float, solver: str | None = None) -> float:
        """How many times cheaper irjax is than `solver`, by default than the best peer."""
        theirs, own = self.cost(solver or self.best_peer(tau), tau), self.cost("irjax", tau)
        return charged(theirs, self.budget) / charged(own, self.budget)

    def peer_whole_run(self) -> Run:
        """The cheapest whole run of any peer that is as accurate as irjax's answer."""
        runs = [run for name in self.peers for run in self.runs[name]]
        return cheapest_whole_run(runs, max(self.own.answer, self.target(ACCURACY_FLOOR)))

    def whole_run_saving(self) -> float:
        return self.peer_whole_run().total / max(1.0, self.own.total)


def score(case: Case, own: Run, dtype=np.float64, peers=tuple(PEERS)) -> Score:
    runs = {name: list(case.run_peer(name, dtype).values()) for name in (*peers, LADDER)}
    runs["irjax"] = [own]
    found = [run.least for group in runs.values() for run in group]
    least = min(case.truth(case.reference), *found)
    return Score(case.name, case.seed, case.n, case.budget, case.first, least, runs)
