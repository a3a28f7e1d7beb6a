"""The one loop on the host: lanes ask, the gate answers from the file, the rest is evaluated."""

from collections.abc import Callable
from contextlib import ExitStack

import jax
import numpy as np

from irjax._host.batch import Batch
from irjax._host.jobs import Job
from irjax._host.progress import Progress
from irjax._host.pruning import clearly_behind
from irjax._host.results import Results, as_summary
from irjax._host.storage import Storage
from irjax._result import Result
from irjax._status import JAC_DROPPED, Status
from irjax._warning import users_arithmetic, warn


def run(job: Job, share: np.ndarray | None = None) -> Result:
    """The flat results, of which this process runs a `share`. An exception carries those so far."""
    control, results = job.control, Results(job.inputs)
    share = np.ones(job.inputs.count, bool) if share is None else share
    with ExitStack() as resources:
        storage = progress = batch = None
        if control.checkpoint is not None:
            storage = resources.enter_context(Storage(job, results))
        if control.progress:
            progress = Progress(job.inputs, int(share.sum()))
            resources.push(lambda kind, *_: progress.close(failed=kind is not None))
        try:
            for lanes, size in job.batches(share):
                if storage:
                    restored = storage.restore(lanes, size)
                    if progress and restored.any():
                        summary = as_summary(results.of(lanes[restored]))
                        progress.show(summary, restored[restored], final=True)
                    lanes = lanes[~restored]
                if not len(lanes):
                    continue
                batch = job.open(lanes, size)
                with job.under_way():
                    ended = _drive(job, batch, results, progress)
                results.store(batch, closing=True)
                if progress:
                    progress.show(batch.summaries(), batch.active, final=True)
                finished, batch = batch, None
                if not ended:
                    break
                if storage:
                    storage.save(finished)
        except BaseException as error:
            _attach_result(error, job, batch, results)
            raise
    if results.flat is None:
        results.store(job.open(np.array([0]), 1), closing=False)
    flat = results.stopped()
    if np.all(flat.status == Status.ALL_FAILED):
        job.gate.warn_of_first_error()
    if np.any(flat._jac_dropped):
        warn(JAC_DROPPED)
    return flat


def _drive(job: Job, batch: Batch, results: Results, progress: Progress | None) -> bool:
    """Run the lanes of `batch` to their end. False if they were stopped first."""
    control, top = job.control, job.inputs.first.settings.top
    # To be compared, lanes wait for one another at the foot of each level.
    ceiling = 0 if control.retire else top
    while True:
        runs = batch.asking(ceiling)
        missing = [wanted for run in runs for wanted in job.gate.replay(run)]
        waiting = batch.advance(missing, ceiling)

        if progress and progress.due:
            progress.show(batch.summaries(), batch.active, final=False)
        if control.callback is not None:
            results.store(batch, closing=False)
            if _asks_to_stop(control.callback, job.present(jax.tree.map(np.copy, results.flat))):
                return False
        # A replay takes next to no time, and to stop in it would lose what the file holds.
        if waiting and control.deadline.passed and (missing or not runs):
            return False
        if not waiting and ceiling == top:
            batch.close()
            return True
        if not waiting:
            ceiling += 1
            batch.active &= ~clearly_behind(batch.summaries(), batch.active, ceiling)


def _asks_to_stop(callback: Callable[[Result], object], result: Result) -> bool:
    try:
        with users_arithmetic():
            answer = callback(result)
    except StopIteration:
        return True
    # Only a truth value stops the run, not the count that `file.write` happens to return.
    return np.asarray(answer).dtype == bool and bool(answer)


def _attach_result(error: BaseException, job: Job, batch: Batch | None, results: Results) -> None:
    if batch is not None:
        try:
            results.store(batch, closing=False)
        except Exception:  # The solver cannot be traced, which `error` already says.
            return
    if results.flat is not None:
        setattr(error, "irjax_result", job.present(results.stopped()))  # noqa: B010
        error.add_note("irjax: the result so far is this exception's `irjax_result`.")
