"""The recorded evaluations of one lane, and what a resumed run makes of them.

A run replays the record for as long as it asks for the same points. Other rounding, other options
or another release lead it elsewhere. It then restarts from the best point of the record.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from irjax._checkpoints.limits import Counts, violations, with_sides

# Heuristic. Iterates near a limit may lie beyond it, by about this share of its recorded range.
_NEARLY = 1e-3


class Kind(enum.IntEnum):
    """What was asked for."""

    VALUE = 0  # For `GradientSampling(autodiff=True)` and its like, `[f, *gradient]`.
    ROW = 1  # The row of `Outputs`.
    DERIVATIVE = 2  # That row with its derivative.


class Evaluation(NamedTuple):
    """One call of the objective."""

    lane: int
    level: int
    x: np.ndarray
    value: Any = np.nan
    aux: Any = None
    kind: int = Kind.VALUE

    @property
    def f(self) -> float:
        return self.value if type(self.value) is float else float(np.ravel(self.value)[0])

    def write_to(self, values: np.ndarray, index: Any) -> None:
        """Put the value at `index`. A row is filled up with zeros."""
        if not self.kind:
            values[index] = self.value
            return
        row, target = np.ravel(self.value), values[index]
        length = min(len(row), len(target))
        target[:length], target[length:] = row[:length], 0


class Resumption(NamedTuple):
    """What a run takes over from a record. Points are flat, in the user's units.

    Attributes:
        restarts: Whether the run begins anew from `x` on `level`, having made `nfev` evaluations.
        value: The recorded value of `x` at the dearest level that has one.
        best_value: That of `best_x` at full precision, or infinity.
        responses: With limits, those that go with `value`; `best_responses` likewise.
    """

    restarts: Any
    x: Any
    level: Any
    value: Any
    nfev: Any
    njev: Any
    best_x: Any
    best_value: Any
    responses: Any = None
    best_responses: Any = None


class Record:
    """`gaps` is how many requests may be missing without the run having left the recorded path."""

    def __init__(self) -> None:
        self.gaps, self._taken_over = 0, False
        self.limits: Counts | None = None
        self.evaluations: list[Evaluation] = []
        self._unused: dict[Any, list[Evaluation]] = {}
        self._restart: tuple[int, np.ndarray, list[Evaluation]] | None = None

    def add(self, done: Evaluation) -> None:
        self.evaluations.append(done)
        self._unused.setdefault(_key(done, np.shape(done.value)), []).append(done)

    def take_up_limits(self, limits: Counts) -> None:
        """What failed before the limits showed was asked for as a value, and will be as a row."""
        self.limits = limits
        for key in [key for key in self._unused if key[2] != Kind.ROW]:
            row = *key[:2], Kind.ROW
            self._unused[row] = self._unused.pop(key) + self._unused.get(row, [])

    def take(self, asked: Evaluation, shape: tuple[int, ...]) -> Evaluation | None:
        """The recorded evaluation. Each is given once, so a noisy objective replays exactly."""
        key = _key(asked, shape)
        found = self._unused.get(key)
        if found and len(found) == 1:
            del self._unused[key]
        return found.pop(0) if found else None

    @property
    def is_replaying(self) -> bool:
        return bool(self._unused) and not self._taken_over

    def take_rest(self) -> list[Evaluation]:
        unused = {id(done) for found in self._unused.values() for done in found}
        self._unused = {}
        return [done for done in self.evaluations if id(done) in unused]

    def restart_at(self, level: int, x: np.ndarray) -> None:
        """Set aside what is recorded so far, but for the values that a run from `x` opens with."""
        here = (done for done in self.evaluations if np.array_equal(done.x, x))
        opening = {done.level: done for done in here if done.level in (level, level + 1)}
        self._unused = {_key(done, np.shape(done.value)): [done] for done in opening.values()}
        spent = [done for done in self.evaluations if done is not opening.get(done.level)]
        self._restart = level, x, spent

    def beginning(self, levels: int) -> Resumption | None:
        """The last restart, if there was one."""
        if self._restart is None:
            return None
        level, x, spent = self._restart
        nfev, njev = (
            np.bincount([done.level for done in some], minlength=levels).astype(np.int32)
            for some in (spent, [done for done in spent if done.kind == Kind.DERIVATIVE])
        )
        there = (done for done in ranked(self.evaluations, None) if np.array_equal(done.x, x))
        done, real = next(there, Evaluation(0, level, x, np.inf)), x.dtype.type
        best, responses = (x, real(np.inf)), [self._responses(done)] * 2
        return Resumption(np.True_, x, np.int32(level), real(done.f), nfev, njev, *best, *responses)

    def take_over(
        self, levels: int, feasible: Callable[[np.ndarray], bool], ended: bool, noisy: bool
    ) -> Resumption | None:
        """Once the run has left the record: the best point, and a restart from it if that pays."""
        if self.gaps and not ended:
            self.gaps -= 1
            return None
        if self._taken_over:
            return None
        self._taken_over = True
        # A run that has replayed everything has weighed every point against its limits itself.
        if self.limits and not (self._unused or self._restart):
            return None
        best = self._best(feasible, 0)
        if best is None:
            return None
        # A restart must measure a gradient anew, so it cannot save fewer evaluations than that.
        derived = any(done.kind == Kind.DERIVATIVE for done in self.evaluations)
        gradient, real = 1 if derived else len(best.x) + 1, best.x.dtype.type
        value = real(best.f if best.level == levels - 1 else np.inf)
        responses = self._responses(best)
        # Nor can it for a regression that has replayed the greater part, which it would forget.
        worth = len(self.evaluations) / 2 if noisy else gradient
        if ended or sum(map(len, self._unused.values())) <= worth:
            nothing = np.zeros(levels, np.int32)
            return Resumption(
                np.False_,
                best.x,
                np.int32(0),
                value,
                nothing,
                nothing,
                best.x,
                value,
                responses,
                responses,
            )
        # A level with fewer has only checked the work of a cheaper one, which can go on.
        counts = np.bincount([done.level for done in self.evaluations])
        furthest = (self.limits and self._best(feasible, _NEARLY)) or best
        self.restart_at(int(np.max(np.flatnonzero(counts > gradient), initial=0)), furthest.x)
        restart = self.beginning(levels)
        return restart and restart._replace(
            best_x=best.x, best_value=value, best_responses=responses
        )

    def _best(self, feasible: Callable[[np.ndarray], bool], slack: float) -> Evaluation | None:
        in_order = ranked(self.evaluations, self.limits, slack)
        return next((done for done in in_order if feasible(done.x)), None)

    def _responses(self, done: Evaluation) -> np.ndarray | None:
        return with_sides(done.value, self.limits).astype(done.x.dtype) if self.limits else None


def ranked(
    evaluations: list[Evaluation], limits: Counts | None, slack: float = _NEARLY
) -> list[Evaluation]:
    """Those that did not fail: the dearest level first, and on it the least value.

    Those that break a limit by more than `slack` of its range follow the others of their level.
    """
    finite = [done for done in evaluations if np.isfinite(done.f)]
    pairs = zip(finite, violations([done.value for done in finite], limits), strict=True)
    return [
        done for done, _ in sorted(pairs, key=lambda p: (-p[0].level, max(p[1], slack), p[0].f))
    ]


def _key(evaluation: Evaluation, shape: tuple[int, ...]) -> Any:
    return evaluation.level, evaluation.x.tobytes(), evaluation.kind or shape
