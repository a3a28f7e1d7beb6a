"""The loop on the host that runs a plain solve or a study, batch after batch."""

import dataclasses
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import jax
import numpy as np

from irjax._checkpoints.checkpoint import Checkpoint
from irjax._checkpoints.identity import describe_settings
from irjax._checkpoints.journal import Journal
from irjax._checkpoints.record import Evaluation
from irjax._core.problem import start
from irjax._core.report import structured
from irjax._drivers.control import RunControl
from irjax._drivers.device_batch import DeviceBatch, Program
from irjax._drivers.evaluator import Evaluator
from irjax._drivers.host import AskTell, HostBatch, PlainRun, SingleSolve
from irjax._drivers.lanes import LaneInputs
from irjax._drivers.progress import Progress
from irjax._drivers.pruning import LaneSummary, clearly_behind
from irjax._drivers.simulator import Simulator
from irjax._drivers.verification import Verifier
from irjax._inputs.trees import stack, take
from irjax._inputs.warning import warn
from irjax._result import Result
from irjax._status import JAC_DROPPED, Status

BLOCKS_A_BATCH = 64

Batch = DeviceBatch | SingleSolve | HostBatch


class Runner:
    """Runs the `share` of the lanes that falls to this process."""

    def __init__(
        self, inputs: LaneInputs, control: RunControl, share: np.ndarray | None = None
    ) -> None:
        self._inputs, self._control = inputs, control
        self._share = np.ones(inputs.count, bool) if share is None else share
        self._simulator = Simulator(inputs, control.style, control.executor, control.on_error)
        self._log: Checkpoint | None = None
        self._verifier: Verifier
        self._progress: Progress | None = None
        self._results: Any = None
        self._placement: Any = None
        self._batch: Batch | None = None
        self._active = np.zeros(0, bool)
        methods = (inputs.problem(group[0]).settings.method for group in inputs.groups())
        if inputs.on_host and any(method.needs_gradients for method in methods):
            raise ValueError(
                "`jit=False` cannot use autodiff. Choose a `method` that needs only values."
            )

    def run(self) -> Result:
        """The flat results of all lanes. Any exception carries the result so far."""
        with ExitStack() as resources:
            if self._control.checkpoint is not None:
                journal = Journal(self._control.checkpoint)
                resources.callback(journal.close)
                self._resume(journal)
            if self._control.progress:
                self._progress = Progress(self._inputs, int(self._share.sum()))
                resources.callback(self._progress.close)
            try:
                self._run_batches()
            except BaseException as error:
                self._attach_result(error)
                raise
        if self._results is None:
            self._store(self._open(np.array([0]), 1), np.zeros(1, bool))
        if self._simulator.first_error and np.all(self._results.status == Status.ALL_FAILED):
            text = "".join(traceback.format_exception(self._simulator.first_error))
            warn(f"Every evaluation failed. The first exception:\n{text}")
        if np.any(self._results._jac_dropped):
            warn(JAC_DROPPED)
        return self._stopped()

    def present(self, flat: Result) -> Result:
        """Flat results as the user gets them."""
        if not self._control.batched:
            flat = jax.tree.map(lambda a: a[0] if a.dtype == object else a[0, ...], flat)
        elif self._control.style.fits and isinstance(flat.aux, np.ndarray):
            flat = dataclasses.replace(flat, aux=_unzipped(flat.aux, self._control.style.has_aux))
        result = structured(flat, self._inputs.first.layout)
        return result if self._control.batched or self._inputs.on_host else self._on_device(result)

    def _on_device(self, result: Result) -> Result:
        def put(leaf: Any) -> Any:
            return jax.device_put(leaf, self._placement) if isinstance(leaf, np.ndarray) else leaf

        with jax.debug_nans(False), jax.debug_infs(False):  # The history's spare rows are NaN.
            return jax.tree.map(put, result)

    def _run_batches(self) -> None:
        control = self._control
        limit = BLOCKS_A_BATCH * control.block * (control.mesh.size if control.mesh else 1)
        # Plain Python compiles nothing for a choice, so all lanes can share an executor.
        groups = [np.arange(self._inputs.count)] if self._inputs.on_host else self._inputs.groups()
        for group in groups:
            group = group[self._share[group]]
            size = min(limit, len(group))
            for first in range(0, len(group), limit):
                lanes = self._unfinished(group[first : first + limit], size)
                if len(lanes) and not self._run_batch(self._open(lanes, size)):
                    return

    def _open(self, lanes: np.ndarray, size: int) -> Batch:
        if self._inputs.on_host:
            runs = [self._host_run(lane) for lane in lanes.tolist()]
            return HostBatch(runs, lanes, self._simulator, self._log, self._control.deadline)
        if not self._control.batched:
            return SingleSolve(self._inputs, self._control.style, self._log)
        program = Program(self._control.style, self._control.block, self._control.mesh)
        return DeviceBatch(self._inputs, lanes, size, program, self._log)

    def _host_run(self, lane: int) -> AskTell:
        return PlainRun(self._inputs, lane, self._log)

    def _run_batch(self, batch: Batch) -> bool:
        """Run the lanes of `batch` to their end. False if they were stopped first."""
        self._batch, self._active = batch, np.ones(len(batch.lanes), bool)
        top, going = self._inputs.first.settings.top, True
        # To be compared, lanes wait for one another at the foot of each level.
        for ceiling in range(0 if self._control.retire else top, top + 1):
            going = going and self._run_up_to(batch, ceiling)
            if going and ceiling < top:
                self._active &= ~clearly_behind(batch.summaries(), self._active, ceiling + 1)
        if going:
            batch.close()
        self._store(batch, self._active)
        if self._progress:
            self._progress.show(batch.summaries(), self._active, final=True)
        self._batch = None
        if self._log and going:
            if isinstance(batch, HostBatch) and self._control.style.keeps_aux:
                self._renew_aux(batch.lanes[self._active & batch.replayed_answers()])
            self._save(self._log, batch.lanes)
        return going

    def _run_up_to(self, batch: Batch, ceiling: int) -> bool:
        callback, waiting = self._control.callback, True
        # Copying the result of a larger study after every round would cost more than the round.
        briefly = (
            callback is not None and self._inputs.count <= BLOCKS_A_BATCH * self._control.block
        )
        while waiting:
            waiting = batch.advance(self._active, ceiling, briefly)
            if self._progress and self._progress.due:
                self._progress.show(batch.summaries(), self._active, final=False)
            if callback is not None:
                self._store(batch, np.zeros_like(self._active))
                if _asks_to_stop(callback, self.present(jax.tree.map(np.copy, self._results))):
                    return False
            # A replay takes next to no time, and to stop in it would lose what the file holds.
            if waiting and self._control.deadline.passed and not batch.replaying:
                return False
        return True

    def _store(self, batch: Batch, closing: np.ndarray) -> None:
        results, self._placement = batch.results(closing), getattr(batch, "placement", None)
        if self._results is None:
            self._results = _unstarted(results, self._inputs)
        for column, rows in zip(*map(jax.tree.leaves, (self._results, results)), strict=True):
            column[batch.lanes] = rows
        if batch is self._batch:
            self._results.status[batch.lanes[~self._active]] = Status.RETIRED

    def _stopped(self) -> Result:
        status = self._results.status
        status = np.where(status == Status.RUNNING, np.int32(Status.STOPPED), status)
        return dataclasses.replace(self._results, status=status)

    def _attach_result(self, error: BaseException) -> None:
        if self._batch is not None:
            try:
                self._store(self._batch, np.zeros_like(self._active))
            except Exception:  # The objective cannot be traced, which `error` already says.
                return
        if self._results is not None:
            setattr(error, "irjax_result", self.present(self._stopped()))  # noqa: B010
            error.add_note("irjax: the result so far is this exception's `irjax_result`.")

    def _resume(self, journal: Journal) -> None:
        inputs, control = self._inputs, self._control
        switches = (control.style.has_aux, control.retire, control.on_error)
        fun = inputs.objective(0)[0]
        settings = describe_settings(inputs.problems, inputs.chosen(), fun, *switches)
        self._log = Checkpoint(journal, inputs.describe(), settings)
        self._verifier = Verifier(self._log, inputs, self._evaluate_again)
        self._verifier.check_objective()
        self._verifier.check_constraints()

    def _evaluate_again(self, asked: list[Evaluation]) -> list[Evaluation]:
        if self._inputs.on_host:
            return self._simulator.evaluate_all(asked)
        with np.errstate(all="ignore"):
            state = start(self._inputs.first)
        done = []
        for one in asked:
            evaluator = Evaluator.of(self._inputs.bound(one.lane), state, self._control.style)
            value, aux = evaluator.output(one.x, one.level)
            done.append(one._replace(value=float(np.ravel(value)[0]), aux=aux))
        return done

    def _save(self, log: Checkpoint, lanes: np.ndarray) -> None:
        results = take(self._results, lanes)
        more = {"max_cost": self._inputs.problems.max_cost[lanes]}
        if self._inputs.problem(lanes[0]).settings.constraints is not None:
            marks = list(map(self._verifier.constraint_marks, lanes.tolist(), results.x))
            more |= {"constraints": np.array(marks)} if len(set(map(len, marks))) == 1 else {}
        log.save(lanes, results, **more)

    def _renew_aux(self, lanes: np.ndarray) -> None:
        """Give the auxiliary output of lanes whose answer came from the checkpoint."""
        results = self._results
        for lane in lanes[np.isfinite(results.fun[lanes])].tolist():
            if self._inputs.on_host and not results.nfev[lane, -1]:
                continue
            top = results.nfev.shape[1] - 1
            aux = self._verifier.aux_at(Evaluation(lane, top, results.x[lane]))
            if isinstance(results.aux, np.ndarray) and results.aux.dtype.hasobject:
                results.aux[lane] = aux
                continue
            for column, leaf in zip(*map(jax.tree.leaves, (results.aux, aux)), strict=True):
                column[lane] = leaf

    def _unfinished(self, lanes: np.ndarray, size: int) -> np.ndarray:
        """Those of `lanes` that must run, once the others have their results from the file."""
        if self._log is None:
            return lanes
        budgets = self._inputs.problems.max_cost[lanes]
        done = self._log.finished(lanes, budgets)
        # Lanes that compete must run together.
        if not done.any() or (self._control.retire and not done.all()):
            return lanes
        if self._results is None:
            blank = self._open(lanes[:1], size).results(np.zeros(1, bool))
            self._results = _unstarted(blank, self._inputs)
        self._log.restore(lanes[done], budgets[done], self._results)
        if self._control.style.keeps_aux:
            self._renew_aux(lanes[done])
        if self._progress:
            self._progress.show(_as_summary(take(self._results, lanes[done])), done[done], True)
        return lanes[~done]


def _unzipped(pairs: np.ndarray, has_aux: bool) -> tuple[Any, Any]:
    """Plain Python's residuals, stacked if all lanes have theirs alike, and its own `aux`."""
    residuals, extras = np.empty((2, len(pairs)), object)
    for lane, pair in enumerate(pairs):
        residuals[lane], extras[lane] = pair or (None, None)
    with suppress(ValueError):
        residuals = stack(list(residuals))
    return residuals, extras if has_aux else None


def _asks_to_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        answer = callback(result)
    except StopIteration:
        return True
    # Only a truth value stops the run, not the count that `file.write` happens to return.
    return np.asarray(answer).dtype == bool and bool(answer)


def _unstarted(like: Result, inputs: LaneInputs) -> Result:
    """The flat results of lanes that have not begun."""

    def blank(leaf: np.ndarray) -> np.ndarray:
        fill = {"O": None, "f": np.nan, "c": np.nan}.get(leaf.dtype.kind, 0)
        return np.full((inputs.count, *leaf.shape[1:]), fill, leaf.dtype)

    results = jax.tree.map(blank, like)
    results.x[:] = np.clip(inputs.problems.x0, inputs.problems.lower, inputs.problems.upper)
    results.status[:], results.cost[:] = Status.RUNNING, 0
    if results.history.unit is not None:
        results.history.unit[:] = 1  # As in a checkpoint that has none.
    return results


def _as_summary(results: Result) -> LaneSummary:
    reached = np.max((results.nfev > 0) * np.arange(results.nfev.shape[1]), axis=1)
    value = np.where(np.isnan(results.fun), np.inf, results.fun)
    best = np.where(results.nfev[:, -1] > 0, value, np.inf)
    return LaneSummary(np.zeros(len(value), bool), reached, value, 0, best, results.cost)
