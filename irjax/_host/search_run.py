"""A global search as one lane of the loop on the host."""

import dataclasses
from collections import OrderedDict
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from irjax._checkpoints.identity import describe_space
from irjax._checkpoints.limits import counts_of, responses
from irjax._checkpoints.probes import differences
from irjax._checkpoints.record import Evaluation, Kind
from irjax._core.problem import start
from irjax._core.report import flat_result
from irjax._host.batch import Batch, HostBatch, HostRun
from irjax._host.control import RunControl
from irjax._host.evaluators.blocks import BlockSimulator
from irjax._host.evaluators.feed import Feed
from irjax._host.gate import Gate, Wanted
from irjax._host.jobs import PythonSolves
from irjax._host.lanes import LaneInputs
from irjax._host.pruning import LaneSummary
from irjax._inputs.arguments import MinimizeArguments, TuneArguments
from irjax._inputs.trees import take
from irjax._limit_text import columns
from irjax._outputs import Outputs
from irjax._result import Result
from irjax._search.known.rows import Known
from irjax._search.rounds import Rounds
from irjax._search.search import Brief, Found, Search
from irjax._search.space.labels import as_column
from irjax._search.space.search_space import SearchSpace
from irjax._search.stream import Stream
from irjax._search.trials import FAILED, Rank, keys_of
from irjax._search.violations import SIZING
from irjax._status import Status


class SearchInputs(LaneInputs):
    """One lane, whose flat points are the codes of `space`."""

    def __init__(self, arguments: MinimizeArguments, space: SearchSpace) -> None:
        super().__init__(arguments)
        self.space, self.is_endless = space, bool(np.isinf(arguments.max_cost))

    def to_user(self, flat: np.ndarray) -> Any:
        return self.space.unflatten(flat)

    def describe(self) -> dict[str, Any]:
        described = super().describe()
        shared = {name: described[name] for name in ("lanes", "dtype", "levels", "args", "fun")}
        return shared | {"space": describe_space(self.space.outline())}


class SearchRun(HostRun):
    """A search, whose request is its open jobs."""

    def __init__(self, inputs: SearchInputs, search: Search) -> None:
        super().__init__(0)
        self._search, self._top = search, search.trials.top
        self._inputs, self._blank = inputs, flat_result(start(take(inputs.problems, 0)))

    def waits(self, ceiling: int) -> bool:
        return bool(self._search.jobs)

    def ask(self) -> list[Evaluation]:
        kind = Kind.VALUE if self._inputs.limits is None else Kind.ROW
        return [Evaluation(0, job.level, job.codes, kind=kind) for job in self._search.jobs]

    def wanted(self, asked: Evaluation) -> Wanted:
        """An evaluation that an earlier request may have started, with its place in this one."""
        jobs = enumerate(self._search.jobs)
        place = next(i for i, job in jobs if job.codes is asked.x and job.level == asked.level)
        return Wanted(self, place, asked)

    def take(self, index: int, done: Evaluation, replayed: bool) -> None:
        self._search.take(index, done.f, self._found(done))
        if done.level == self._top:
            self._keep_aux(done, replayed)

    def take_over(self, gate: Gate, replayed: int, ended: bool) -> bool:
        """Another budget, key or processor has led the search off the recorded path."""
        rest = gate.log.leftovers(0) if gate.log else []
        if rest:
            self._search.adopt([(done.x, done.level, done.f, self._found(done)) for done in rest])
        return bool(rest)

    def tell(self) -> None:
        # Until the limits have their sizes, an earlier point may yet become the best.
        is_sized = self._inputs.limits is None or len(self._search.trials.rows) >= SIZING
        if is_sized and len(self._aux) > 1:
            self._drop_other_aux()
        if lacking := self._search.trials.violations.lacking:
            raise ValueError(
                f"`fun` gives limits that `known` does not: add the columns {lacking}, with a "
                "number in each row that has a value."
            )
        self._search.go_on()

    def summary(self) -> LaneSummary:
        _, (violation, value), level = self._best()
        best = value if level == self._top and not violation else np.inf
        return LaneSummary(self.waits(self._top), level, value, 0, best, self._search.cost())

    def result(self, closing: bool) -> Result:
        trial, (violation, value), level = self._best()
        codes = self._search.trials.codes[trial]
        jobs = (job for _, job, _ in self._search.rows())
        levels = np.array([job.level for job in jobs if job.phase != "known"], int)
        status = Status.COMPLETED if level == self._top and value < np.inf else Status.ALL_FAILED
        status = Status.INFEASIBLE if status == Status.COMPLETED and violation else status
        status = Status.RUNNING if self.waits(self._top) else status
        fields: dict[str, Any] = {
            "x": codes,
            "fun": np.float64(value if value < np.inf and status != Status.ALL_FAILED else np.nan),
            "status": np.int32(status),
            "cost": np.float64(self._search.cost()),
            "nfev": np.bincount(levels, minlength=self._top + 1).astype(np.int32),
        }
        if self._search.trials.violations.shape is not None:
            fields |= self._limits_at(trial, level)
        return dataclasses.replace(
            self._blank, aux=self._aux.get((self._top, codes.tobytes())), **fields
        )

    def table(self, space: SearchSpace) -> OrderedDict[str, np.ndarray]:
        rows = self._search.rows()
        jobs = [job for _, job, _ in rows]
        return OrderedDict(
            trial=np.array([trial for trial, _, _ in rows], int),
            level=as_column(self._blank.levels.values)[[job.level for job in jobs]],
            fun=np.array([f if f < np.inf else np.nan for _, _, f in rows]),
            **self._limit_columns(),
            cost=np.array([job.price for job in jobs], float),
            phase=np.array([job.phase for job in jobs], str),
            **space.columns(np.reshape([job.codes for job in jobs], (-1, space.size))),
        )

    def _candidates(self) -> list[tuple[int, np.ndarray]]:
        return [(self._top, self._search.trials.codes[self._best()[0]])]

    def _best(self) -> tuple[int, Rank, int]:
        """The best trial of the dearest level that has a finite value, its rank and that level."""
        rows = self._search.rows()
        pairs = zip(self._search.trials.ranks(rows), rows, strict=True)
        ranked = ((-job.level, rank, n) for rank, (n, job, f) in pairs if f < np.inf)
        level, rank, trial = min(ranked, default=(0, FAILED, 0))
        return trial, rank, -level

    def _found(self, done: Evaluation) -> Found:
        limits = self._inputs.limits
        if limits is None:
            return None
        flat = responses(done.value, counts_of(limits))[1:]
        # A row holds an inequality of -inf as a number.
        return limits, np.where(flat <= -np.sqrt(np.finfo(flat.dtype).max), -np.inf, flat)

    def _limits_at(self, trial: int, level: int) -> dict[str, Any]:
        """The result's fields for the limits of one evaluation."""
        violations = self._search.trials.violations
        values = violations.table([(trial, level)])[0]
        excess = violations.excess(values, violations.sizes(keys_of(self._search.rows())))
        broken = np.int32(np.argmax(excess) if np.any(excess > 0) else -1)
        outputs = Outputs(limits=violations.shape)
        return {"_outputs": outputs, "_limit_values": values, "_broken": broken}

    def _limit_columns(self) -> dict[str, np.ndarray]:
        violations, keys = self._search.trials.violations, keys_of(self._search.rows())
        if violations.shape is None:
            return {}
        feasible = (violations.measured(keys) == 0) & [key in violations.found for key in keys]
        limits = columns(violations.shape, violations.table(keys), None, None)
        return {"feasible": feasible, **limits}


class Tuning(PythonSolves):
    """Whether or not the objective is JAX's, the search itself is on the host."""

    inputs: SearchInputs
    saves_results = False

    def __init__(
        self,
        inputs: SearchInputs,
        control: RunControl,
        guess: np.ndarray | None,
        known: list[Known],
        arguments: TuneArguments,
        workers: int | None,
    ) -> None:
        super().__init__(inputs, control)
        self._guess, self._release, self._workers, self._feed = guess, None, workers, None
        self._known = known
        if arguments.jit:
            insists = arguments.block_size is not None or arguments.batch_size is not None
            self.simulator = BlockSimulator(inputs, inputs.space, control, insists)
            self._release = self.simulator.release if self.simulator.continues else None
        elif workers and control.executor is not None:
            self._feed = Feed(self.simulator, control.executor, control.deadline, self._deliver)

    def open(self, lanes: np.ndarray, size: int) -> Batch:
        inputs, problem = self.inputs, self.inputs.first
        key = [0, 0] if problem.key is None else problem.key.tolist()
        levels, budget = problem.settings.levels, float(problem.max_cost)
        is_open_ended = inputs.is_endless or self.control.deadline.length < np.inf
        is_compiled = isinstance(self.simulator, BlockSimulator)
        programs = self.simulator.affordable_programs() if is_compiled else np.inf
        given = inputs.space, levels, budget, key, self._guess
        brief = Brief(*given, self._release, is_open_ended, self._known, programs)
        if self._feed and self._workers:
            # Values come in another order each time, so there is no path to replay.
            stream = Stream(brief, self._workers, self.control.deadline)
            self._run = SearchRun(inputs, stream)
            if not self._run.take_over(self.gate, 0, ended=False):
                stream.plan()
        else:
            self._run = SearchRun(inputs, Rounds(brief))
        return HostBatch([self._run], self.gate, self.evaluate, self.control.style.keeps_aux)

    def evaluate(self, missing: list[Wanted]) -> None:
        if self._feed:
            self._feed.evaluate([wanted.asked for wanted in missing])
        else:
            super().evaluate(missing)

    def under_way(self) -> AbstractContextManager[Any]:
        return self._feed.calls if self._feed else super().under_way()

    def repeat(self, asked: list[Evaluation]) -> list[Evaluation]:
        """A `vmap` rounds otherwise than a single call, and the file does not say which it was."""
        done, log = super().repeat(asked), self.gate.log

        def agree(recorded: Evaluation, now: Evaluation) -> bool:
            return not differences(recorded, now, log.limits if log else None).any()

        for index, now in enumerate(done if isinstance(self.simulator, BlockSimulator) else ()):
            recorded = log and log.recorded_at(now)
            if recorded and not agree(recorded, now):
                in_block = self.gate.read(now, self.simulator.evaluate_in_block(now), None)
                done[index] = in_block if agree(recorded, in_block) else now
        return done

    def present(self, flat: Result) -> Result:
        result, space = take(flat, 0), self.inputs.space
        x, table = space.unflatten(result.x), self._run.table(space)
        return dataclasses.replace(result, x=x, _evaluations=table)

    def _deliver(self, asked: Evaluation, returned: Any, error: Exception | None) -> None:
        self.gate.admit([self._run.wanted(asked)], [self.gate.read(asked, returned, error)])
