"""The solver on the host, in NumPy, with a plain Python objective or a compiled one."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np

from irjax._checkpoints.checkpoint import Checkpoint
from irjax._checkpoints.record import Evaluation, Kind, Resumption
from irjax._core.iteration import Answer, advance
from irjax._core.problem import start, with_capacity
from irjax._core.queries import Query, next_query
from irjax._core.report import flat_result
from irjax._core.state import State
from irjax._drivers.compiled import begin, conclude, keep_samples
from irjax._drivers.deadline import Deadline
from irjax._drivers.evaluator import SampleCache
from irjax._drivers.lanes import LaneInputs
from irjax._drivers.pruning import LaneSummary, summarise
from irjax._drivers.resuming import is_feasible, kind_of, must_resample, resume
from irjax._drivers.simulator import Simulator
from irjax._drivers.traced import CallStyle
from irjax._inputs.trees import is_key, stack
from irjax._outputs import COUNT
from irjax._result import Result
from irjax_kernels import arrays as xp

# The solver computes with NaN and infinity on purpose, as JAX does without a word.
quietly = partial(np.errstate, all="ignore")


class HostRun:
    """One solve, advanced a request at a time, and replayed from `log` where that can be."""

    def __init__(
        self,
        inputs: LaneInputs,
        lane: int,
        state: State,
        cached: SampleCache | None,
        log: Checkpoint | None,
    ) -> None:
        self.state, self.cached = state, cached
        self.query: Query
        self._inputs, self._lane, self._log = inputs, lane, log
        self._resume(log.beginning(lane) if log else None)

    def ask(self) -> list[tuple[int, Evaluation, Evaluation | None]]:
        """Each wanted row of the request, what it asks for, and the log's answer if it has one."""
        query, space = self.query, self.state.space
        rows = np.flatnonzero(query.wanted).tolist()
        with quietly():
            points = space.rows_to_flat(query.points)
        level, kind = int(query.plan.level), kind_of(self.state.settings, query.plan.derivative)
        asked = [Evaluation(self._lane, level, points[row], kind=kind) for row in rows]
        if not self._log:
            return [(row, one, None) for row, one in zip(rows, asked, strict=True)]
        found = self._log.look_up(asked, self.state.settings.answer_shape(len(space.scale)))
        if asked and not any(found) and self.take_over(ended=False):
            return self.ask()
        return list(zip(rows, asked, found, strict=True))

    def tell(self, answer: Answer, drawn: SampleCache | None = None) -> None:
        with quietly():
            state = advance(self.state, self.query, answer, xp.true)
            self._settle(*keep_samples((state, self.cached), drawn, xp.true))

    def take_over(self, ended: bool) -> bool:
        """Take what the log holds beyond the replay, and say whether the run has restarted."""
        feasible = partial(is_feasible, self._inputs, self._lane)
        resumption = self._log.take_over(self._lane, feasible, ended) if self._log else None
        self._resume(resumption)
        return bool(resumption and resumption.restarts)

    def summary(self) -> LaneSummary:
        with quietly():
            return summarise(self.state)

    def blank_values(self) -> np.ndarray:
        width, n = self.query.points.shape
        return np.full((width, *self.state.settings.answer_shape(n)), np.inf, self.state.tol.dtype)

    def _resume(self, resumption: Resumption | None) -> None:
        state = self.state
        with quietly():
            if resumption:
                state = resume(state, self._inputs.problem(self._lane), resumption)
            self._settle(state, self.cached)

    def _settle(self, state: State, cached: SampleCache | None) -> None:
        """Go on from `state`, past the queries that want nothing."""
        self.state, self.cached, self.query = state, cached, next_query(state)
        if state.running and not self.query.plan.count:
            self._settle(advance(state, self.query, Answer(self.blank_values()), xp.true), cached)


class SingleSolve:
    """One solve whose objective is compiled, and runs on its device."""

    def __init__(self, inputs: LaneInputs, style: CallStyle, log: Checkpoint | None) -> None:
        self.lanes, self.replaying = np.zeros(1, int), False
        self._problem, self._style, self._log = inputs.problem(0), style, log
        # Data that is sent once stays on the device.
        call = jax.device_put(inputs.bound(0))
        with quietly():
            self._evaluator, carry = begin(self._problem, call, style)
        self._run = HostRun(inputs, 0, *carry, log)

    @property
    def placement(self) -> Any:
        return self._evaluator.placement

    def advance(self, active: np.ndarray, ceiling: int, briefly: bool) -> bool:
        """Answer one request, and say whether there is another."""
        run, request = self._run, self._run.ask()
        if not request:
            return False
        query, missing = run.query, [(row, asked) for row, asked, found in request if not found]
        width = len(query.wanted)
        fresh: Any = np.bool_(
            bool(missing) or must_resample(self._evaluator.sampled, len(request), width)
        )
        with quietly():
            answer, drawn = self._evaluator.answer(
                run.state.space, query, run.cached, query.plan.level, fresh
            )
            values = np.array(answer.values)
            for row, _, found in request if not fresh else ():
                assert found is not None
                found.write_to(values, row)
        run.tell(answer._replace(values=values), drawn)
        if self._log and missing:
            self._log.record([asked._replace(value=values[row]) for row, asked in missing])
        self.replaying = not missing
        return bool(run.state.running)

    def close(self) -> None:
        self._run.take_over(ended=True)

    def summaries(self) -> LaneSummary:
        return stack([self._run.summary()])

    def results(self, closing: np.ndarray) -> Result:
        """The flat result. Only if `closing` does it pay for aux or a standard error."""
        problem = self._problem._replace(max_cost=self._problem.max_cost * closing[0])
        with quietly():
            result = conclude(self._evaluator, self._run.state, problem, self._style)
        if not any(map(is_key, jax.tree.leaves(result.aux))):
            return stack([result])
        return _with_objects(stack([dataclasses.replace(result, aux=None)]), [result.aux])


class PlainRun(HostRun):
    """A solve that gets its values one by one, with their auxiliary output."""

    def __init__(self, inputs: LaneInputs, lane: int, log: Checkpoint | None) -> None:
        self._taken: dict[int, Evaluation] = {}
        self._aux: dict[bytes, tuple[Any, bool]] = {}  # With whether it is from the checkpoint.
        with quietly():
            state = start(inputs.problem(lane))
        super().__init__(inputs, lane, state, None, log)

    def take(self, row: int, done: Evaluation, replayed: bool = False) -> None:
        self._taken[row] = done
        if done.level == self.state.settings.top:
            self._aux[done.x.tobytes()] = done.aux, replayed

    def waits(self, ceiling: int) -> bool:
        """Whether it wants values, and works at or below the level `ceiling`."""
        return bool(self.state.running and self.state.current.level <= ceiling)

    def has_replayed_answer(self) -> bool:
        return self._aux.get(self._best_key(), (None, True))[1]

    def tell_if_complete(self) -> None:
        """Answer the request, unless time ran out in the middle of it."""
        if not self.state.running or len(self._taken) < self.query.plan.count:
            return
        with quietly():
            self._make_room()
            values = self.blank_values()
            for row, done in self._taken.items():
                done.write_to(values, row)
        self.tell(Answer(values))
        self._taken = {}
        if self._aux:
            best = self._best_key()
            self._aux = {best: self._aux[best]} if best in self._aux else {}

    def result(self) -> tuple[Result, Any]:
        """The flat result so far, counting the finished part of an open request, and its aux."""
        with quietly():
            result = flat_result(self.state)
            for done in self._taken.values():
                result = self._count(result, done)
        return result, self._aux.get(result.x.tobytes(), (None,))[0]

    def _make_room(self) -> None:
        """Plain Python tells its number of residuals only when it is called."""
        rows = (
            done.value for done in self._taken.values() if done.kind and np.size(done.value) > 1
        )
        most = int(max((row[COUNT] for row in rows), default=0))
        if most > self.state.settings.outputs.capacity:
            structure: Any
            wider, structure = jax.tree.flatten(
                start(with_capacity(self._inputs.problem(self._lane), most))
            )
            self.state = structure.unflatten(map(_filled_up, jax.tree.leaves(self.state), wider))

    def _best_key(self) -> bytes:
        with quietly():
            return self.state.space.to_flat(self.state.best.x).tobytes()

    def _count(self, result: Result, done: Evaluation) -> Result:
        settings, value = self.state.settings, result.cost.dtype.type(done.f)
        unbeaten = not result.fun <= value or (
            result.nfev[-1] == 0 and self.state.best.value == np.inf
        )
        here = np.arange(len(result.nfev)) == done.level
        derived = done.kind == Kind.DERIVATIVE or settings.outputs.jac == "returned"
        result = dataclasses.replace(
            result,
            nfev=result.nfev + here,
            njev=result.njev + (here & derived),
            cost=result.cost
            + self.state.prices[done.level] * (settings.outputs.price if derived else 1),
        )
        at_top = done.level == settings.top and settings.constraints is None
        if at_top and unbeaten and np.isfinite(value):
            point: Any = done.x
            return dataclasses.replace(result, x=point, fun=value)
        return result


class AskTell(Protocol):
    """What `HostBatch` drives: a `PlainRun`, which documents these, or a search."""

    def waits(self, ceiling: int) -> bool: ...
    def ask(self) -> list[tuple[int, Evaluation, Evaluation | None]]: ...
    def take(self, row: int, done: Evaluation, replayed: bool = False) -> None: ...
    def tell_if_complete(self) -> None: ...
    def take_over(self, ended: bool) -> bool: ...
    def has_replayed_answer(self) -> bool: ...
    def summary(self) -> LaneSummary: ...
    def result(self) -> tuple[Result, Any]: ...


class HostBatch:
    """Runs that advance in step, so that an executor gets the points of all of them at once."""

    def __init__(
        self,
        runs: Sequence[AskTell],
        lanes: np.ndarray,
        simulator: Simulator,
        log: Checkpoint | None,
        deadline: Deadline,
    ) -> None:
        self.lanes, self.replaying = lanes, False
        self._simulator, self._log, self._deadline = simulator, log, deadline
        self._runs = runs

    def advance(self, active: np.ndarray, ceiling: int, briefly: bool) -> bool:
        """Answer one request of each `active` lane at or below `ceiling`; say if any can go on."""
        runs = [run for run, on in zip(self._runs, active, strict=True) if on]
        runs = [run for run in runs if run.waits(ceiling)]
        askers, missing = [], []
        for run in runs:
            for row, asked, found in run.ask():
                if found:
                    run.take(row, found, replayed=True)
                else:
                    askers.append((run, row))
                    missing.append(asked)
        self.replaying = not missing

        def deliver(index: int, done: Evaluation) -> None:
            run, row = askers[index]
            run.take(row, done)
            if self._log:
                useful = done.level == self._simulator.top and self._simulator.style.has_aux
                self._log.record([done if useful else done._replace(aux=None)], always=True)

        self._simulator.evaluate(missing, self._deadline, deliver)
        for run in runs:
            run.tell_if_complete()
        return any(run.waits(ceiling) for run in runs)

    def close(self) -> None:
        """Let no lane end worse than the checkpoint holds."""
        for run in self._runs:
            run.take_over(ended=True)

    def summaries(self) -> LaneSummary:
        return stack([run.summary() for run in self._runs])

    def results(self, closing: np.ndarray) -> Result:
        """The flat results, with the auxiliary output in an array of objects."""
        results, extras = map(list, zip(*(run.result() for run in self._runs), strict=True))
        return (
            _with_objects(stack(results), extras)
            if self._simulator.style.keeps_aux
            else stack(results)
        )

    def replayed_answers(self) -> np.ndarray:
        """The lanes whose best point was evaluated by an earlier run."""
        return np.array([run.has_replayed_answer() for run in self._runs])


def _filled_up(leaf: Any, like: Any) -> Any:
    missing = np.subtract(np.shape(like), np.shape(leaf))
    return np.pad(leaf, [(0, count) for count in missing]) if missing.any() else leaf


def _with_objects(results: Result, extras: list[Any]) -> Result:
    aux = np.empty(len(extras), object)
    for index, extra in enumerate(extras):
        aux[index] = extra
    return dataclasses.replace(results, aux=aux)
