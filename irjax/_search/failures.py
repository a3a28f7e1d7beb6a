"""Where runs fail on the dearer levels, as wide models do when memory runs out.

The surrogate cannot learn this in time: a few failures there stand against many good cheap scores.
"""

import numpy as np

from irjax._search.space.metric import Metric
from irjax._search.space.search_space import SearchSpace
from irjax._search.trials import Trials

_MOST_POINTS = 256  # Of each kind, so that a long search does not slow down.
# A variable's length grows as its separation's inverse square, up to this many times the least.
_LONGEST = 20


class Failures:
    """A point is *risky* if on some level the nearest run to it has failed.

    So proposals halve the gap between a success and a failure. A variable counts in the distance as
    far as it tells the two apart. While all k runs of a level have failed, so is the nearest
    (k + 1) / (k + 2) of the space supposed to, by the rule of succession. The space at large then
    stands in for the successes, or the next run would differ only in what does not matter.
    """

    def __init__(self, trials: Trials, space: SearchSpace) -> None:
        self._space, self._metric = space, Metric(space)
        # For each level with failures: those, the successes, the variables' lengths, and the reach.
        self._levels: list[tuple[np.ndarray, np.ndarray, np.ndarray, float]] = []
        for level in sorted({job.level for _, job, f in trials.rows if job.level and f == np.inf}):
            runs = [(job, f < np.inf) for _, job, f in trials.rows if job.level >= level]
            failed = self._positions(
                [job.codes for job, ok in runs if job.level == level and not ok]
            )
            passed = self._positions([job.codes for job, ok in runs if ok])
            if len(passed):
                self._levels.append((failed, passed, self._lengths(failed, passed), np.inf))
            else:
                self._levels.append((failed, passed, *self._lengths_and_reach(failed)))

    def are_risky(self, positions: np.ndarray) -> np.ndarray:
        risky = np.zeros(len(positions), bool)
        for failed, passed, lengths, reach in self._levels:
            safety = np.minimum(self._nearest(positions, passed, lengths), reach)
            risky |= self._nearest(positions, failed, lengths) < safety
        return risky

    def _positions(self, codes: list[np.ndarray]) -> np.ndarray:
        return self._space.positions(np.reshape(codes[-_MOST_POINTS:], (-1, self._space.size)))

    def _lengths(self, failed: np.ndarray, passed: np.ndarray) -> np.ndarray:
        """From each ordered variable's Somers' D, and from how little a choice's values overlap."""
        differences = failed[:, None] - passed
        ordered = np.abs(np.mean(np.sign(np.nan_to_num(differences)), axis=(0, 1)))
        alike = np.mean(failed[:, None] == failed, axis=(0, 1))
        unordered = 1 - np.mean(differences == 0, axis=(0, 1)) / np.maximum(alike, 1e-9)
        separations = np.where(self._space.is_choice, unordered * (alike > 0), ordered).clip(1e-9)
        return np.minimum((separations.max() / separations) ** 2, _LONGEST)

    def _lengths_and_reach(self, failed: np.ndarray) -> tuple[np.ndarray, float]:
        space, count = self._space, len(failed)
        draws = np.random.default_rng(0).random((_MOST_POINTS, space.size))
        anywhere = space.positions(space.codes(draws))
        lengths = self._lengths(failed, anywhere)
        squares = self._nearest(anywhere, failed, lengths)
        return lengths, float(np.quantile(squares, (count + 1) / (count + 2)))

    def _nearest(self, rows: np.ndarray, others: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The least squared distance of each row."""
        return self._metric.squares(rows, others, lengths).min(axis=1, initial=np.inf)
