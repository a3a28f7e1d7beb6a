"""Lanes that advance together, and those among them whose solver or search runs on the host."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from irjax._checkpoints.record import Evaluation
from irjax._host.gate import Gate, Run, Wanted
from irjax._host.pruning import LaneSummary
from irjax._inputs.trees import stack
from irjax._result import Result


class Batch(ABC):
    """`active` marks the `lanes` that have not been retired."""

    def __init__(self, lanes: np.ndarray) -> None:
        self.lanes, self.active = lanes, np.ones(len(lanes), bool)

    @abstractmethod
    def asking(self, ceiling: int) -> Sequence[Run]:
        """The active lanes at or below the level `ceiling` whose requests go through the gate."""

    @abstractmethod
    def advance(self, missing: list[Wanted], ceiling: int) -> bool:
        """Evaluate what is `missing` and go on. Says whether any such lane wants more."""

    @abstractmethod
    def close(self) -> None:
        """Let no lane end worse than the checkpoint holds."""

    @abstractmethod
    def summaries(self) -> LaneSummary: ...

    @abstractmethod
    def results(self, closing: np.ndarray) -> Result:
        """The flat results. Only `closing` lanes pay for auxiliary output or a standard error."""

    def lacks_aux(self) -> np.ndarray:
        """The lanes whose best point was evaluated by an earlier run alone."""
        return np.zeros_like(self.active)


class HostRun(Run):
    """A lane whose state is on the host."""

    def __init__(self, lane: int) -> None:
        self.lane = lane
        # By level and point, for those that may be the answer.
        self._aux: dict[tuple[int, bytes], Any] = {}
        self._replayed: set[tuple[int, bytes]] = set()

    @abstractmethod
    def waits(self, ceiling: int) -> bool:
        """Whether it wants values, and works at or below the level `ceiling`."""

    @abstractmethod
    def tell(self) -> None:
        """Answer the open request, unless time ran out in the middle of it."""

    @abstractmethod
    def summary(self) -> LaneSummary: ...

    @abstractmethod
    def result(self, closing: bool) -> Result:
        """The flat result so far, which counts the finished part of an open request."""

    @abstractmethod
    def _candidates(self) -> list[tuple[int, np.ndarray]]:
        """The levels and points that may be the answer, the best first."""

    def lacks_aux(self) -> bool:
        level, x = self._candidates()[0]
        return (level, x.tobytes()) in self._replayed or (level, x.tobytes()) not in self._aux

    def _keep_aux(self, done: Evaluation, replayed: bool) -> None:
        key = done.level, done.x.tobytes()
        self._aux[key] = done.aux
        (self._replayed.add if replayed else self._replayed.discard)(key)

    def _drop_other_aux(self, besides: Sequence[tuple[int, np.ndarray]] = ()) -> None:
        if self._aux:
            kept = {(level, x.tobytes()) for level, x in (*self._candidates(), *besides)}
            self._aux = {key: self._aux[key] for key in kept & self._aux.keys()}
            self._replayed &= kept


class HostBatch(Batch):
    """Its runs keep step, so that an executor gets the points of all of them at once.

    If their auxiliary output is `opaque`, the results hold it in an array of objects.
    """

    def __init__(
        self,
        runs: Sequence[HostRun],
        gate: Gate,
        evaluate: Callable[[list[Wanted]], None],
        opaque: bool,
    ) -> None:
        super().__init__(np.array([run.lane for run in runs]))
        self._runs, self._gate, self._evaluate, self._opaque = runs, gate, evaluate, opaque
        self._asking: list[HostRun] = []

    def asking(self, ceiling: int) -> list[HostRun]:
        pairs = zip(self._runs, self.active, strict=True)
        self._asking = [run for run, active in pairs if active and run.waits(ceiling)]
        return self._asking

    def advance(self, missing: list[Wanted], ceiling: int) -> bool:
        self._evaluate(missing)
        for run in self._asking:
            run.tell()
        return any(run.waits(ceiling) for run in self._asking)

    def close(self) -> None:
        for run in self._runs if self._gate.log else ():
            run.take_over(self._gate, 0, ended=True)

    def summaries(self) -> LaneSummary:
        return stack([run.summary() for run in self._runs])

    def results(self, closing: np.ndarray) -> Result:
        results = [run.result(flag) for run, flag in zip(self._runs, closing, strict=True)]
        if any(result.history.noise is not None for result in results):
            results = list(map(like_a_regression, results))
        if not self._opaque:
            return stack(results)
        aux = np.empty(len(results), object)
        for index, result in enumerate(results):
            aux[index] = result.aux
        bare = [dataclasses.replace(result, aux=None) for result in results]
        return dataclasses.replace(stack(bare), aux=aux)

    def lacks_aux(self) -> np.ndarray:
        return np.array([run.lacks_aux() for run in self._runs])


def like_a_regression(result: Result) -> Result:
    """Flat results with NaN for what a regression gives, so that they can stand beside one's."""
    if result.history.noise is not None:
        return result
    unknown = np.full_like(result.x, np.nan)
    history = dataclasses.replace(result.history, noise=result.history.f * np.nan)
    errors: dict[str, Any] = {"standard_error": unknown[..., 0].copy()}
    if result.x_stderr is None:
        errors |= {"x_stderr": unknown, "covariance": unknown[..., None] * unknown[..., None, :]}
    return dataclasses.replace(result, history=history, **errors)
