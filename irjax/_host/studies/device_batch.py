"""A batch of lanes on the devices. Their values come to the host only for a checkpoint."""

import time
from typing import Any

import jax
import numpy as np

from irjax._checkpoints.record import Evaluation, Resumption
from irjax._checkpoints.resuming import kind_of, must_resample
from irjax._compiled import segments
from irjax._compiled.objective import TracedObjective
from irjax._compiled.packing import BLOCKS_A_STEP, Replay
from irjax._core.solve_state import State
from irjax._host.batch import Batch
from irjax._host.gate import Gate, Run, Wanted
from irjax._host.lanes import LaneInputs
from irjax._host.pruning import LaneSummary, summarise
from irjax._inputs.trees import stack, take
from irjax._result import Result
from irjax._tracing.cache import cached_jit

_SEGMENT_SECONDS = 0.2
_SEGMENT_GROWTH = 256


class _Request(Run):
    """That of the lane in one slot. Recorded values go into its row of a `Replay`."""

    def __init__(self, lane: int, slot: int, asked: dict[int, Evaluation], values: Any) -> None:
        self.lane, self.slot, self.shape = lane, slot, values.shape[1:]
        self.rows, self._asked, self._values = list(asked), list(asked.values()), values
        self.resumption: Resumption | None = None
        self.replayed = 0

    def ask(self) -> list[Evaluation]:
        return self._asked

    def take(self, index: int, done: Evaluation, replayed: bool) -> None:
        if replayed:
            done.write_to(self._values, self.rows[index])
            self.replayed += 1

    def take_over(self, gate: Gate, replayed: int, ended: bool) -> bool:
        self.resumption = None if replayed else gate.resumption(self.lane, ended)
        if self.resumption and self.resumption.restarts:
            self.rows, self._asked = [], []
        return not self.rows


class DeviceBatch(Batch):
    """Lanes of one group. `size` slots hold them, so that all batches share one compilation.

    If it runs `briefly`, it returns to the host after every round.
    """

    def __init__(
        self,
        lanes: np.ndarray,
        size: int,
        objective: TracedObjective,
        inputs: LaneInputs,
        gate: Gate,
        devices: segments.Devices,
        briefly: bool,
    ) -> None:
        super().__init__(lanes)
        self._objective, self._gate, self._devices, self._briefly = (
            objective,
            gate,
            devices,
            briefly,
        )
        share = _slots(-(-size // devices.count), devices.block)
        # Dealt like cards, so that every device gets its share of a short batch.
        index, self._size = np.arange(len(lanes)), devices.count * share
        self._slots = index % devices.count * share + index // devices.count
        filled = self._to_slots(lanes, lanes[0])
        self._problem, self._own = inputs.problem(filled), inputs.own_arrays(filled)
        self._own = devices.place(self._own, "lanes")
        self._carry = segments.begin((self._problem, self._own), objective, devices)
        self._allowance = np.zeros(devices.count, self._problem.layout.dtype)
        self._requests: list[_Request] = []
        self._replay: Replay | None = None
        if gate.log:
            self._resume([gate.log.beginning(lane) for lane in lanes.tolist()])

    def asking(self, ceiling: int) -> list[_Request]:
        log, state, self._requests = self._gate.log, self._carry[0], []
        if log is None:
            return []
        settings, n = state.settings, state.origin.shape[1]
        shape = (self._size, settings.method.width(n), *settings.answer_shape(n))
        self._replay = Replay(np.zeros(self._size, bool), np.full(shape, np.inf, state.tol.dtype))
        if not log.follows(self.lanes):
            return []
        active = self._to_slots(self.active, False)
        points, wanted, plans = jax.device_get(segments.queries(state, active, np.int32(ceiling)))
        for lane, slot in zip(self.lanes.tolist(), self._slots.tolist(), strict=True):
            level, kind = int(plans.level[slot]), kind_of(settings, plans.derivative[slot])
            rows = np.flatnonzero(wanted[slot]).tolist()
            asked = {row: Evaluation(lane, level, points[slot, row], kind=kind) for row in rows}
            self._requests.append(_Request(lane, slot, asked, self._replay.values[slot]))
        return self._requests

    def advance(self, missing: list[Wanted], ceiling: int) -> bool:
        """Run one segment."""
        if self._briefly or self._requests:
            self._allowance = np.zeros_like(self._allowance)
        active = self._to_slots(self.active, False)
        if self._requests and self._replay:
            self._resume([request.resumption for request in self._requests])
            sampled, width = self._objective.sampling is not None, self._replay.values.shape[1]
            for request in self._requests:
                known, rows = request.replayed == len(request.rows), len(request.rows)
                self._replay.known[request.slot] = known and not must_resample(sampled, rows, width)
        lanes = (self._carry, self._own, active, self._allowance, self._replay)
        started = time.perf_counter()
        shared = self._objective, np.int32(ceiling)
        carry, values, report = segments.segment(lanes, shared, self._devices)
        left, spent = np.asarray(report).T
        self._carry = carry
        if missing:
            self._admit(missing, np.asarray(values))
        # A limit on the cost, not on the rounds, keeps a segment short when the level rises.
        growth = min(_SEGMENT_GROWTH, _SEGMENT_SECONDS / (time.perf_counter() - started))
        self._allowance = spent * growth
        return bool(left.any())

    def close(self) -> None:
        if self._gate.log:
            self._resume([self._gate.resumption(lane, ended=True) for lane in self.lanes.tolist()])

    def summaries(self) -> LaneSummary:
        return take(jax.device_get(_summaries(self._carry[0])), self._slots)

    def results(self, closing: np.ndarray) -> Result:
        problem = self._problem
        problem = problem._replace(max_cost=problem.max_cost * self._to_slots(closing, False))
        lanes = self._carry, problem, self._own
        results = segments.conclude(lanes, self._objective, self._devices)
        return take(jax.device_get(results), self._slots)

    def _admit(self, missing: list[Wanted], values: np.ndarray) -> None:
        done = []
        for request, place, asked in missing:
            assert isinstance(request, _Request)
            done.append(asked._replace(value=values[request.slot, request.rows[place]]))
        self._gate.admit(missing, done)

    def _resume(self, resumptions: list[Resumption | None]) -> None:
        """Apply each lane's resumption, if it has one."""
        pairs = zip(self._slots.tolist(), resumptions, strict=True)
        if given := {slot: one for slot, one in pairs if one}:
            rows = [given.get(slot, next(iter(given.values()))) for slot in range(self._size)]
            chosen = np.isin(np.arange(self._size), list(given))
            lanes = (self._carry, self._problem, chosen, stack(rows))
            self._carry = segments.resume_lanes(lanes, None, self._devices)

    def _to_slots(self, values: np.ndarray, idle: Any) -> np.ndarray:
        slots = np.full(self._size, idle, values.dtype)
        slots[self._slots] = values
        return slots


def _slots(lanes: int, block: int) -> int:
    """A size for `lanes` from a short list, so that studies of similar size compile once."""
    span = BLOCKS_A_STEP * block
    if lanes <= span:
        return min(1 << (lanes - 1).bit_length(), span)
    return span << (-(-lanes // span) - 1).bit_length()


@cached_jit
def _summaries(state: State) -> LaneSummary:
    return jax.vmap(summarise)(state)
