"""What a call asks of the loop: which batches to open, and how to present their results."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import jax
import numpy as np

from irjax._checkpoints.record import Evaluation
from irjax._compiled import segments
from irjax._compiled.evaluator import HOST_ONLY, Evaluator
from irjax._compiled.objective import TracedObjective, on_device, trace_objective
from irjax._constrained import Limits
from irjax._core.report import structured
from irjax._host.batch import Batch, HostBatch
from irjax._host.control import RunControl
from irjax._host.evaluators.deadline import Deadline
from irjax._host.evaluators.simulator import Simulator
from irjax._host.gate import Gate, Wanted
from irjax._host.lanes import LaneInputs
from irjax._host.solver_run import CompiledRun, PythonRun
from irjax._host.studies.device_batch import DeviceBatch
from irjax._inputs.limits import SOMETIMES_BARE, finding_limits
from irjax._inputs.trees import is_key, stack, take
from irjax._result import Result
from irjax_kernels.lanes import is_traced

BLOCKS_A_BATCH = 64


class Job(ABC):
    saves_results = True  # Whether a checkpoint holds more than its evaluations.

    def __init__(self, inputs: LaneInputs, control: RunControl) -> None:
        self.inputs, self.control, self.gate = inputs, control, Gate(inputs, control)

    def batches(self, share: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """The lanes of each batch, and the size that all batches of its group share."""
        control, inputs = self.control, self.inputs
        limit = BLOCKS_A_BATCH * control.block * (control.mesh.size if control.mesh else 1)
        # Plain Python compiles nothing for a choice, so all lanes can share an executor.
        for group in [np.arange(inputs.count)] if inputs.on_host else inputs.groups():
            group = group[share[group]]
            for first in range(0, len(group), limit):
                yield group[first : first + limit], min(limit, len(group))

    @abstractmethod
    def open(self, lanes: np.ndarray, size: int) -> Batch: ...

    @abstractmethod
    def repeat(self, asked: list[Evaluation]) -> list[Evaluation]:
        """Evaluate outside any run, to check a checkpoint."""

    def under_way(self) -> AbstractContextManager[Any]:
        """Leaving it ends the evaluations that outlast a request."""
        return nullcontext()

    def present(self, flat: Result) -> Result:
        """Flat results as the user gets them."""
        if not self.control.batched:
            flat = jax.tree.map(lambda a: a[0] if a.dtype == object else a[0, ...], flat)
        elif self.control.style.fits and isinstance(flat.aux, np.ndarray):
            flat = dataclasses.replace(flat, aux=_unzipped(flat.aux, self.control.style.has_aux))
        return structured(flat, self.inputs.first.layout)


class PythonSolves(Job):
    """One solve, or a study, of an objective that is called one point at a time."""

    def __init__(self, inputs: LaneInputs, control: RunControl) -> None:
        super().__init__(inputs, control)
        self.simulator: Any = Simulator(inputs, control)
        if any(settings.method.needs_gradients for settings in inputs.chosen()):
            raise ValueError(
                "`jit=False` cannot use autodiff. Choose a `method` that needs only values."
            )

    def open(self, lanes: np.ndarray, size: int) -> Batch:
        runs = [PythonRun(lane, self.inputs, self.gate) for lane in lanes.tolist()]
        return HostBatch(runs, self.gate, self.evaluate, self.control.style.keeps_aux)

    def evaluate(self, missing: list[Wanted]) -> None:
        def deliver(index: int, returned: Any, error: Exception | None) -> None:
            wanted = missing[index]
            is_guess = wanted.run.is_guess(wanted.place)
            self.gate.admit([wanted], [self.gate.read(wanted.asked, returned, error, is_guess)])

        asked = [wanted.asked for wanted in missing]
        self.simulator.evaluate(asked, self.control.deadline, deliver)

    def repeat(self, asked: list[Evaluation]) -> list[Evaluation]:
        done = list(asked)

        def deliver(index: int, returned: Any, error: Exception | None) -> None:
            done[index] = self.gate.read(asked[index], returned, error)

        self.simulator.evaluate(asked, Deadline(None), deliver)
        return done


class CompiledSolve(Job):
    """One solve on the host, of a JAX objective."""

    def __init__(self, inputs: LaneInputs, control: RunControl) -> None:
        super().__init__(inputs, control)
        call, layout = inputs.bound(0), inputs.first.layout
        objective = finding_limits(
            lambda: trace_objective(call, inputs.first.settings, layout, control.style),
            inputs.adopt,
        )
        if is_traced(objective):
            raise TypeError(HOST_ONLY)
        self._objective = on_device(objective)

    def open(self, lanes: np.ndarray, size: int) -> Batch:
        given = self._objective, self.gate, self.inputs.watches_noise
        self._run = run = CompiledRun(self.inputs.problem(0), *given)

        def evaluate(missing: list[Wanted]) -> None:
            if missing and not self.control.deadline.passed:
                run.evaluate(missing)

        return HostBatch([run], self.gate, evaluate, opaque=self.control.style.keeps_aux)

    def repeat(self, asked: list[Evaluation]) -> list[Evaluation]:
        evaluator = Evaluator(self._objective, self.inputs.first.settings, len(asked[0].x))
        return [_with_output(one, *evaluator.output(one.x, one.level)) for one in asked]

    def present(self, flat: Result) -> Result:
        placement = self._run.evaluator.placement
        if isinstance(placement, jax.NamedSharding):
            placement = jax.NamedSharding(placement.mesh, jax.P())

        def put(leaf: Any) -> Any:
            on_host = isinstance(leaf, np.ndarray | np.generic) and not is_key(leaf)
            return jax.device_put(leaf, placement) if on_host else leaf

        with jax.debug_nans(False), jax.debug_infs(False):  # The history's spare rows are NaN.
            return jax.tree.map(put, super().present(flat))


class CompiledStudy(Job):
    """Solves on the devices, of a JAX objective."""

    def __init__(self, inputs: LaneInputs, control: RunControl) -> None:
        super().__init__(inputs, control)
        self._devices = segments.Devices(control.block, control.mesh)
        self._objectives: dict[Any, TracedObjective] = {}

    def open(self, lanes: np.ndarray, size: int) -> Batch:
        # Copying the result of a larger study after every round would cost more than the round.
        small = self.inputs.count <= BLOCKS_A_BATCH * self.control.block
        briefly = small and self.control.callback is not None
        parts = self.inputs, self.gate, self._devices
        return DeviceBatch(lanes, size, self._traced(int(lanes[0])), *parts, briefly)

    def repeat(self, asked: list[Evaluation]) -> list[Evaluation]:
        done = []
        for one in asked:
            lanes, objective = np.full(self._devices.count, one.lane), self._traced(one.lane)
            own = self._devices.place(self.inputs.own_arrays(lanes), "lanes")
            level = segments.AtLevel(self.inputs.problem(one.lane).settings, one.level)
            points = np.stack([one.x] * len(lanes))
            output = segments.output((points, own), (objective, level), self._devices)
            done.append(_with_output(one, *take(jax.device_get(output), 0)))
        return done

    def _traced(self, lane: int) -> TracedObjective:
        """That of the lane's group, with None for the arrays that differ between lanes."""
        inputs, group = self.inputs, self.inputs.group_of(lane)
        if group not in self._objectives:
            call, own = inputs.bound(lane), inputs.own_arrays(np.array([lane]))
            shared = [a if b is None else None for a, b in zip(call.arrays, own, strict=True)]
            arrays = [b[0] if a is None else a for a, b in zip(shared, own, strict=True)]

            def trace() -> TracedObjective:
                given = inputs.problem(lane).settings, inputs.first.layout, self.control.style
                return self._devices.trace(
                    lambda arrays: trace_objective(call._replace(arrays=arrays), *given), arrays
                )

            objective = finding_limits(trace, self._adopt)
            self._objectives[group] = self._devices.place(objective._replace(arrays=shared))
        return self._objectives[group]

    def _adopt(self, limits: Limits) -> None:
        if self._objectives:
            raise TypeError(SOMETIMES_BARE)
        self.inputs.adopt(limits)


def _with_output(asked: Evaluation, value: Any, aux: Any) -> Evaluation:
    row = np.ravel(value)
    return asked._replace(value=row if len(row) > 1 else float(row[0]), aux=aux)


def _unzipped(pairs: np.ndarray, has_aux: bool) -> tuple[Any, Any]:
    """Plain Python's residuals, stacked if all lanes have theirs alike, and its own `aux`."""
    residuals, extras = np.empty((2, len(pairs)), object)
    for lane, pair in enumerate(pairs):
        residuals[lane], extras[lane] = pair or (None, None)
    with suppress(ValueError):
        residuals = stack(list(residuals))
    return residuals, extras if has_aux else None
