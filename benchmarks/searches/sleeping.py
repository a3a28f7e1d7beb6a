"""A tuning task that sleeps for as long as it would train."""

import time
from typing import NamedTuple

import numpy as np

from benchmarks.searches.curves import FULL, Curves


class Outcome(NamedTuple):
    regret: float
    busy: float  # The mean number of workers.
    seconds: float


class Trainer:
    """Continues its runs, of which a full one takes `seconds` on average. Its time starts now."""

    def __init__(self, task: Curves, seconds: float, clock=time) -> None:
        self._task, self._seconds, self._clock = task, seconds, clock
        self._began = clock.monotonic()
        self._reached: dict[tuple, int] = {}
        self._spans: list[tuple[float, float]] = []
        self._finished: list[tuple[float, float, float]] = []

    @property
    def elapsed(self) -> float:
        return self._clock.monotonic() - self._began

    def __call__(self, x: dict, steps: int) -> float:
        point, start = tuple(x.values()), self.elapsed
        done = self._reached.get(point, 0)
        self._reached[point], more = steps, steps - done * (done < steps)
        sleep = self._seconds * self._task.length(x) * more / FULL
        self._clock.sleep(sleep)
        score = self._task.score(x, steps)
        self._spans.append((start, start + sleep))
        if steps == FULL and np.isfinite(score):
            self._finished.append((start + sleep, score, self._task.loss(x, 0)))
        return score

    def outcome(self, wall: float | None = None) -> Outcome:
        """After `wall` seconds, or now. The regret is that of the best score, without its noise."""
        wall = self.elapsed if wall is None else wall
        in_time = [(score, loss) for end, score, loss in self._finished if end <= wall]
        busy = np.sum(np.diff(np.minimum(self._spans, wall))) / wall
        return Outcome(min(in_time, default=(0, np.inf))[1], float(busy), wall)
