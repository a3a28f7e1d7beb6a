"""Running a global search as one lane on the host."""

import dataclasses
from collections import OrderedDict
from typing import Any

import numpy as np

from irjax._checkpoints.checkpoint import Checkpoint
from irjax._checkpoints.identity import describe_space
from irjax._checkpoints.probes import agree
from irjax._checkpoints.record import Evaluation
from irjax._core.problem import start
from irjax._core.report import flat_result
from irjax._drivers.blocks import BlockSimulator
from irjax._drivers.control import RunControl
from irjax._drivers.host import quietly
from irjax._drivers.lanes import LaneInputs
from irjax._drivers.pruning import LaneSummary
from irjax._drivers.runner import Runner
from irjax._inputs.arguments import MinimizeArguments
from irjax._inputs.search_space import SearchSpace, as_column
from irjax._inputs.trees import take
from irjax._result import Result
from irjax._search.search import Search
from irjax._status import Status


class SearchInputs(LaneInputs):
    """One lane, whose flat points are the codes of `space`."""

    def __init__(self, arguments: MinimizeArguments, space: SearchSpace) -> None:
        super().__init__(arguments)
        self.space = space

    def to_user(self, flat: np.ndarray) -> Any:
        return self.space.unflatten(flat)

    def describe(self) -> dict[str, Any]:
        described = super().describe()
        shared = {name: described[name] for name in ("lanes", "dtype", "levels", "args", "fun")}
        return shared | {"space": describe_space(self.space)}


class SearchRun:
    """A search behind the interface of `HostBatch`, replayed from `log` where that can be."""

    def __init__(self, inputs: SearchInputs, search: Search, log: Checkpoint | None) -> None:
        self._search, self._log, self._top = search, log, search.trials.top
        with quietly():
            self._blank = flat_result(start(inputs.first))
        self._aux: dict[bytes, tuple[Any, bool]] = {}  # With whether it is from the checkpoint.

    def waits(self, ceiling: int) -> bool:
        return bool(self._search.jobs)

    def ask(self) -> list[tuple[int, Evaluation, Evaluation | None]]:
        asked = [Evaluation(0, job.level, job.codes) for job in self._search.jobs]
        found = self._log.look_up(asked) if self._log else [None] * len(asked)
        request = list(zip(range(len(asked)), asked, found, strict=True))
        if self._log and not all(found) and (rest := self._log.leftovers(0)):
            # Another budget, key or processor has led the search off the recorded path.
            for row, _, done in request:
                if done:
                    self.take(row, done, replayed=True)
            self._adopt(rest)
            return self.ask()
        return request

    def take(self, row: int, done: Evaluation, replayed: bool = False) -> None:
        self._search.take(row, done.f)
        if done.level == self._top:
            self._aux[done.x.tobytes()] = done.aux, replayed

    def tell_if_complete(self) -> None:
        best = self._best()[0].tobytes()
        self._aux = {best: self._aux[best]} if best in self._aux else {}
        self._search.go_on()

    def take_over(self, ended: bool) -> bool:
        if self._log and (rest := self._log.leftovers(0)):
            self._adopt(rest)
        return False

    def has_replayed_answer(self) -> bool:
        return self._aux.get(self._best()[0].tobytes(), (None, True))[1]

    def summary(self) -> LaneSummary:
        _, value, level = self._best()
        best = value if level == self._top else np.inf
        return LaneSummary(self.waits(self._top), level, value, 0, best, self._search.cost())

    def result(self) -> tuple[Result, Any]:
        """The flat result so far, and its aux."""
        codes, value, level = self._best()
        levels = np.array([job.level for _, job, _ in self._search.rows()], int)
        status = Status.COMPLETED if level == self._top and value < np.inf else Status.ALL_FAILED
        status = Status.RUNNING if self.waits(self._top) else status
        fields: dict[str, Any] = {
            "x": codes,
            "fun": np.float64(value if value < np.inf and status != Status.ALL_FAILED else np.nan),
            "status": np.int32(status),
            "cost": np.float64(self._search.cost()),
            "nfev": np.bincount(levels, minlength=self._top + 1).astype(np.int32),
        }
        aux = self._aux.get(codes.tobytes(), (None,))[0]
        return dataclasses.replace(self._blank, **fields), aux

    def table(self, space: SearchSpace) -> OrderedDict[str, np.ndarray]:
        rows = self._search.rows()
        jobs = [job for _, job, _ in rows]
        return OrderedDict(
            trial=np.array([trial for trial, _, _ in rows], int),
            level=as_column(self._blank.levels.values)[[job.level for job in jobs]],
            fun=np.array([f if f < np.inf else np.nan for _, _, f in rows]),
            cost=np.array([job.price for job in jobs], float),
            phase=np.array([job.phase for job in jobs], str),
            **space.columns(np.reshape([job.codes for job in jobs], (-1, space.size))),
        )

    def _adopt(self, recorded: list[Evaluation]) -> None:
        self._search.adopt([(done.x, done.level, done.f) for done in recorded])

    def _best(self) -> tuple[np.ndarray, float, int]:
        """The best point of the dearest level that has a finite value, that value and the level."""
        ranked = ((-job.level, f, n) for n, job, f in self._search.rows() if f < np.inf)
        level, value, trial = min(ranked, default=(0, np.inf, 0))
        return self._search.trials.codes[trial], value, -level


class SearchRunner(Runner):
    """`compiled` says whether the objective is JAX's. The search itself is always on the host."""

    _inputs: SearchInputs

    def __init__(
        self, inputs: SearchInputs, control: RunControl, guess: np.ndarray | None, compiled: bool
    ) -> None:
        super().__init__(inputs, control)
        self._guess, self._release = guess, None
        if compiled:
            self._simulator = BlockSimulator(inputs, inputs.space, control)
            self._release = self._simulator.release if self._simulator.continues else None

    def present(self, flat: Result) -> Result:
        result, space = take(flat, 0), self._inputs.space
        x, table = space.unflatten(result.x), self._run.table(space)
        return dataclasses.replace(result, x=x, _evaluations=table)

    def _host_run(self, lane: int) -> SearchRun:
        inputs, problem = self._inputs, self._inputs.first
        key = [0, 0] if problem.key is None else problem.key.tolist()
        levels, budget = problem.settings.levels, float(problem.max_cost)
        search = Search(inputs.space, levels, budget, key, self._guess, self._release)
        self._run = SearchRun(inputs, search, self._log)
        return self._run

    def _save(self, log: Checkpoint, lanes: np.ndarray) -> None:
        """Nothing: a search's result is its evaluations, and the file has those."""

    def _evaluate_again(self, asked: list[Evaluation]) -> list[Evaluation]:
        """A `vmap` rounds otherwise than a single call, and the file does not say which it was."""
        done = super()._evaluate_again(asked)
        for index, now in enumerate(done):
            recorded = self._log and self._log.recorded_at(now)
            if (
                recorded
                and isinstance(self._simulator, BlockSimulator)
                and not agree(recorded, now)
            ):
                in_block = self._simulator.evaluate_in_block(asked[index])
                done[index] = in_block if agree(recorded, in_block) else now
        return done
