"""A study so small that its lanes have ended, as plain calls, before the solver is compiled."""

from itertools import groupby

import numpy as np

from irjax._compiled.objective import on_device
from irjax._host.batch import Batch, HostBatch
from irjax._host.gate import Wanted
from irjax._host.jobs import CompiledStudy
from irjax._host.solver_run import CompiledRun

# For each discrete choice. More lanes would still end sooner on the host the first time, but a
# study that is repeated would lose too much.
FEW_LANES = 16


class FewLanes(CompiledStudy):
    """The solver runs on the host, and only the objective is compiled."""

    def open(self, lanes: np.ndarray, size: int) -> Batch:
        runs = {lane: self._run(lane) for lane in lanes.tolist()}

        def evaluate(missing: list[Wanted]) -> None:
            for lane, own in groupby(missing, lambda wanted: wanted.run.lane):
                if not self.control.deadline.passed:
                    runs[lane].evaluate(list(own))

        return HostBatch(list(runs.values()), self.gate, evaluate, opaque=False)

    def _run(self, lane: int) -> CompiledRun:
        shared, own = self._traced(lane), self.inputs.own_arrays(np.array([lane]))
        arrays = [b[0] if a is None else a for a, b in zip(shared.arrays, own, strict=True)]
        objective = on_device(shared._replace(arrays=arrays))
        # As on the devices, so that a lane's method does not depend on the number of lanes.
        run = CompiledRun(self.inputs.problem(lane), objective, self.gate, watches=False)
        run.lane = lane
        return run
