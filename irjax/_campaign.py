"""The loop on the host that runs a plain solve or a study, wave after wave."""

import dataclasses
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from irjax._checkpoint import Checkpoint
from irjax._deadline import Deadline
from irjax._gate import Gate, Shape, bind
from irjax._host import DeviceWave, HostWave
from irjax._identity import describe_code, describe_problem, describe_settings
from irjax._journal import Journal
from irjax._plan import Plan, take
from irjax._problem import start
from irjax._progress import Progress
from irjax._record import Evaluation
from irjax._result import Result, structured
from irjax._simulator import Simulator
from irjax._standing import Standing, clearly_behind
from irjax._status import Status
from irjax._wave import CompiledWave, Program

BLOCKS_A_WAVE = 64

Wave = CompiledWave | DeviceWave | HostWave


class Driving(NamedTuple):
    """How a run is carried out and watched, as opposed to what it solves."""

    shape: Shape
    executor: Executor | None
    on_error: str
    progress: bool
    callback: Callable[[Result], Any] | None
    checkpoint: Any
    deadline: Deadline
    retire: bool = False
    block: int = 1
    mesh: Mesh | None = None
    batched: bool = False


class Campaign:
    """Runs the `share` of a plan's lanes that falls to this process."""

    def __init__(self, plan: Plan, driving: Driving, share: np.ndarray | None = None) -> None:
        self._plan, self._driving = plan, driving
        self._share = np.ones(plan.count, bool) if share is None else share
        self._simulator = Simulator(plan, driving.shape.has_aux, driving.executor, driving.on_error)
        self._log: Checkpoint | None = None
        self._progress: Progress | None = None
        self._results: Any = None
        self._placement: Any = None
        self._wave: Wave | None = None
        self._active = np.zeros(0, bool)
        methods = (plan.problem(group[0]).settings.method for group in plan.groups())
        if plan.on_host and any(method.needs_gradients for method in methods):
            raise ValueError(
                "`jit=False` cannot use autodiff. Choose a `method` that needs only values."
            )

    def run(self) -> Result:
        """The flat results of all lanes. Any exception carries the result so far."""
        with ExitStack() as stack:
            if self._driving.checkpoint is not None:
                journal = Journal(self._driving.checkpoint)
                stack.callback(journal.close)
                self._log = self._resume(journal)
            if self._driving.progress:
                self._progress = Progress(self._plan, int(self._share.sum()))
                stack.callback(self._progress.close)
            try:
                self._run_waves()
            except BaseException as error:
                self._attach_result(error)
                raise
        if self._results is None:
            self._store(self._open(np.array([0]), 1), np.zeros(1, bool))
        if self._simulator.first_error and np.all(self._results.status == Status.ALL_FAILED):
            text = "".join(traceback.format_exception(self._simulator.first_error))
            warnings.warn(f"Every evaluation failed. The first exception:\n{text}", stacklevel=3)
        return self._stopped()

    def present(self, flat: Result) -> Result:
        """Flat results as the user gets them."""
        if not self._driving.batched:
            flat = jax.tree.map(lambda a: a[0] if a.dtype == object else a[0, ...], flat)
        result = structured(flat, self._plan.first.layout)
        return result if self._driving.batched or self._plan.on_host else self._on_device(result)

    def _on_device(self, result: Result) -> Result:
        def put(leaf: Any) -> Any:
            return jax.device_put(leaf, self._placement) if isinstance(leaf, np.ndarray) else leaf

        with jax.debug_nans(False), jax.debug_infs(False):  # The history's spare rows are NaN.
            return jax.tree.map(put, result)

    def _run_waves(self) -> None:
        driving = self._driving
        limit = BLOCKS_A_WAVE * driving.block * (driving.mesh.size if driving.mesh else 1)
        # Plain Python compiles nothing for a choice, so all lanes can share an executor.
        for group in [np.arange(self._plan.count)] if self._plan.on_host else self._plan.groups():
            group = group[self._share[group]]
            size = min(limit, len(group))
            for first in range(0, len(group), limit):
                lanes = self._unfinished(group[first : first + limit], size)
                if len(lanes) and not self._run_wave(self._open(lanes, size)):
                    return

    def _open(self, lanes: np.ndarray, size: int) -> Wave:
        if self._plan.on_host:
            return HostWave(self._plan, lanes, self._simulator, self._log, self._driving.deadline)
        if not self._driving.batched:
            return DeviceWave(self._plan, self._driving.shape, self._log)
        program = Program(self._driving.shape, self._driving.block, self._driving.mesh)
        return CompiledWave(self._plan, lanes, size, program, self._log)

    def _run_wave(self, wave: Wave) -> bool:
        """Run the lanes of `wave` to their end. False if they were stopped first."""
        self._wave, self._active = wave, np.ones(len(wave.lanes), bool)
        top, going = self._plan.first.settings.top, True
        # To be compared, lanes wait for one another at the foot of each level.
        for ceiling in range(0 if self._driving.retire else top, top + 1):
            going = going and self._run_up_to(wave, ceiling)
            if going and ceiling < top:
                self._active &= ~clearly_behind(wave.standings(), self._active, ceiling + 1)
        if going:
            wave.close()
        self._store(wave, self._active)
        if self._progress:
            self._progress.show(wave.standings(), self._active, final=True)
        self._wave = None
        if self._log and going:
            budgets = self._plan.problems.max_cost[wave.lanes]
            self._log.save(wave.lanes, budgets, take(self._results, wave.lanes))
        return going

    def _run_up_to(self, wave: Wave, ceiling: int) -> bool:
        callback, waiting = self._driving.callback, True
        # Copying the result of a larger study after every round would cost more than the round.
        briefly = callback is not None and self._plan.count <= BLOCKS_A_WAVE * self._driving.block
        while waiting:
            waiting = wave.advance(self._active, ceiling, briefly)
            if self._progress and self._progress.due:
                self._progress.show(wave.standings(), self._active, final=False)
            if callback is not None:
                self._store(wave, np.zeros_like(self._active))
                if _asks_to_stop(callback, self.present(jax.tree.map(np.copy, self._results))):
                    return False
            # A replay takes next to no time, and to stop in it would lose what the file holds.
            if waiting and self._driving.deadline.passed and not wave.replaying:
                return False
        return True

    def _store(self, wave: Wave, closing: np.ndarray) -> None:
        results, self._placement = wave.results(closing), getattr(wave, "placement", None)
        if self._results is None:
            self._results = _unstarted(results, self._plan)
        for column, rows in zip(*map(jax.tree.leaves, (self._results, results)), strict=True):
            column[wave.lanes] = rows
        if wave is self._wave:
            self._results.status[wave.lanes[~self._active]] = Status.RETIRED

    def _stopped(self) -> Result:
        status = self._results.status
        status = np.where(status == Status.RUNNING, np.int32(Status.STOPPED), status)
        return dataclasses.replace(self._results, status=status)

    def _attach_result(self, error: BaseException) -> None:
        if self._wave is not None:
            try:
                self._store(self._wave, np.zeros_like(self._active))
            except Exception:  # The objective cannot be traced, which `error` already says.
                return
        if self._results is not None:
            setattr(error, "irjax_result", self.present(self._stopped()))  # noqa: B010
            error.add_note("irjax: the result so far is this exception's `irjax_result`.")

    def _resume(self, journal: Journal) -> Checkpoint:
        plan, driving = self._plan, self._driving
        switches = (driving.shape.has_aux, driving.retire, driving.on_error)
        settings = describe_settings(plan, *switches)
        log = Checkpoint(journal, describe_problem(plan), settings, describe_code(plan))
        log.check_objective(self._evaluate_again, always=not plan.on_host)
        return log

    def _evaluate_again(self, asked: Evaluation) -> float:
        if self._plan.on_host:
            return float(self._simulator.evaluate_one(asked).value)
        call = bind(*self._plan.objective(asked.lane), self._plan.first.settings.levels)
        with np.errstate(all="ignore"):
            gate = Gate(call, start(self._plan.first), self._driving.shape)
        return float(gate.output(asked.x, asked.level)[0])

    def _unfinished(self, lanes: np.ndarray, size: int) -> np.ndarray:
        """Those of `lanes` that must run, once the others have their results from the file."""
        if self._log is None:
            return lanes
        budgets = self._plan.problems.max_cost[lanes]
        done = self._log.finished(lanes, budgets)
        # Lanes that compete must run together.
        if not done.any() or (self._driving.retire and not done.all()):
            return lanes
        if self._results is None:
            blank = self._open(lanes[:1], size).results(np.zeros(1, bool))
            self._results = _unstarted(blank, self._plan)
        self._log.restore(lanes[done], budgets[done], self._results)
        if self._progress:
            self._progress.show(_as_standing(take(self._results, lanes[done])), done[done], True)
        return lanes[~done]


def _asks_to_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        answer = callback(result)
    except StopIteration:
        return True
    # Only a truth value stops the run, not the count that `file.write` happens to return.
    return np.asarray(answer).dtype == bool and bool(answer)


def _unstarted(like: Result, plan: Plan) -> Result:
    """The flat results of lanes that have not begun."""

    def blank(leaf: np.ndarray) -> np.ndarray:
        fill = {"O": None, "f": np.nan, "c": np.nan}.get(leaf.dtype.kind, 0)
        return np.full((plan.count, *leaf.shape[1:]), fill, leaf.dtype)

    results = jax.tree.map(blank, like)
    results.x[:] = np.clip(plan.problems.x0, plan.problems.lower, plan.problems.upper)
    results.status[:], results.cost[:] = Status.RUNNING, 0
    return results


def _as_standing(results: Result) -> Standing:
    reached = np.max((results.nfev > 0) * np.arange(results.nfev.shape[1]), axis=1)
    value = np.where(np.isnan(results.fun), np.inf, results.fun)
    best = np.where(results.nfev[:, -1] > 0, value, np.inf)
    return Standing(np.zeros(len(value), bool), reached, value, 0, best, results.cost)
