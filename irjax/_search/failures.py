"""Where runs fail on the dearer levels, as wide models do when memory runs out.

The surrogate cannot learn this in time: a few failures there stand against many good cheap scores.
"""

import numpy as np

from irjax._search.space.metric import Metric
from irjax._search.space.search_space import SearchSpace
from irjax._search.trials import Trials

_MOST_POINTS = 256  # Of each kind, so that a long search does not slow down.


class Failures:
    """A point is *risky* if on some level the nearest run to it has failed.

    So proposals halve the gap between a success and a failure. While all k runs of a level have
    failed, so is the nearest (k + 1) / (k + 2) of the space supposed to, by the rule of succession.
    """

    def __init__(self, trials: Trials, space: SearchSpace) -> None:
        self._space, self._metric = space, Metric(space)
        # For each level with failures: those, the successes, and how far failures reach at most.
        self._levels: list[tuple[np.ndarray, np.ndarray, float]] = []
        for level in sorted({job.level for _, job, f in trials.rows if job.level and f == np.inf}):
            runs = [(job, f < np.inf) for _, job, f in trials.rows if job.level >= level]
            failed = self._positions(
                [job.codes for job, ok in runs if job.level == level and not ok]
            )
            passed = self._positions([job.codes for job, ok in runs if ok])
            self._levels.append((failed, passed, np.inf if len(passed) else self._reach(failed)))

    def are_risky(self, positions: np.ndarray) -> np.ndarray:
        risky = np.zeros(len(positions), bool)
        for failed, passed, reach in self._levels:
            safety = np.minimum(self._nearest(positions, passed), reach)
            risky |= self._nearest(positions, failed) < safety
        return risky

    def _positions(self, codes: list[np.ndarray]) -> np.ndarray:
        return self._space.positions(np.reshape(codes[-_MOST_POINTS:], (-1, self._space.size)))

    def _reach(self, failed: np.ndarray) -> float:
        space, count = self._space, len(failed)
        anywhere = np.random.default_rng(0).random((_MOST_POINTS, space.size))
        squares = self._nearest(space.positions(space.codes(anywhere)), failed)
        return float(np.quantile(squares, (count + 1) / (count + 2)))

    def _nearest(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The least squared distance of each row."""
        return self._metric.squares(rows, others).min(axis=1, initial=np.inf)
