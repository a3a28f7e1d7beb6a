"""A call's checkpoint: opened, checked, and holding the results of finished lanes."""

from contextlib import ExitStack
from typing import Any

import jax
import numpy as np

from irjax._checkpoints.checkpoint import Checkpoint
from irjax._checkpoints.identity import describe_settings
from irjax._checkpoints.journal import Journal
from irjax._checkpoints.limits import counts_of
from irjax._checkpoints.record import Evaluation
from irjax._host.batch import Batch, like_a_regression
from irjax._host.jobs import Job
from irjax._host.results import Results
from irjax._host.verification import Verifier


class Storage:
    """While it is open, the job's gate replays and records evaluations."""

    def __init__(self, job: Job, results: Results) -> None:
        inputs, control = job.inputs, job.control
        self._job, self._results = job, results
        self._journal = Journal(control.checkpoint)
        with ExitStack() as on_failure:
            on_failure.callback(self._journal.close)
            switches = (control.style.has_aux, control.retire, control.on_error)
            fun = inputs.objective(0)[0]
            settings = describe_settings(inputs.problems, inputs.chosen(), fun, *switches)
            self._log = job.gate.log = Checkpoint(self._journal, inputs.describe(), settings)
            self._verifier = Verifier(self._log, inputs, job.repeat)
            self._verifier.check_objective()
            self._verifier.check_constraints()
            on_failure.pop_all()

    def __enter__(self) -> "Storage":
        return self

    def __exit__(self, *_: Any) -> None:
        self._journal.close()

    def restore(self, lanes: np.ndarray, size: int) -> np.ndarray:
        """Take from the file the results that stand, and say for which of `lanes`."""
        budgets = self._job.inputs.problems.max_cost[lanes]
        done = self._log.finished(lanes, budgets)
        # Lanes that compete must run together.
        if not done.any() or (self._job.control.retire and not done.all()):
            return np.zeros_like(done)
        if self._results.flat is None:
            self._results.shape_like(self._job.open(lanes[:1], size).results(np.zeros(1, bool)))
        if self._log.has_noisy_result(lanes[done], budgets[done]):
            self._results.flat = like_a_regression(self._results.flat)
        self._log.restore(lanes[done], budgets[done], self._results.flat)
        self._renew_aux(lanes[done])
        return done

    def save(self, batch: Batch) -> None:
        inputs, lanes = self._job.inputs, batch.lanes
        self._renew_aux(lanes[batch.active & batch.lacks_aux()])
        if not self._job.saves_results:
            return
        results, more = self._results.of(lanes), {"max_cost": inputs.problems.max_cost[lanes]}
        if inputs.problem(lanes[0]).settings.constraints is not None:
            marks = list(map(self._verifier.constraint_marks, lanes.tolist(), results.x))
            more |= {"constraints": np.array(marks)} if len(set(map(len, marks))) == 1 else {}
        self._log.note_limits(counts_of(inputs.limits))
        self._log.save(lanes, results, **more)

    def _renew_aux(self, lanes: np.ndarray) -> None:
        """Give the auxiliary output of lanes whose answer came from the checkpoint."""
        if not self._job.control.style.keeps_aux:
            return
        results = self._results.flat
        for lane in lanes[np.isfinite(results.fun[lanes])].tolist():
            top = results.nfev.shape[1] - 1 if results._top is None else int(results._top[lane])
            if self._job.inputs.on_host and not results.nfev[lane, top]:
                continue
            aux = self._verifier.aux_at(Evaluation(lane, top, results.x[lane]))
            if isinstance(results.aux, np.ndarray) and results.aux.dtype.hasobject:
                results.aux[lane] = aux
                continue
            for column, leaf in zip(*map(jax.tree.leaves, (results.aux, aux)), strict=True):
                column[lane] = leaf
