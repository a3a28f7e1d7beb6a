"""A batch of lanes on the devices, advanced in compiled segments.

Progress, Ctrl-C, saving and retiring all happen between segments, so the loop itself holds no
callback and no collective.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from irjax._checkpoints.checkpoint import Checkpoint
from irjax._checkpoints.record import Evaluation, Resumption
from irjax._core.problem import Problem
from irjax._core.queries import next_query
from irjax._core.state import State
from irjax._drivers.compiled import Carry, begin, conclude
from irjax._drivers.control import is_cpu
from irjax._drivers.evaluator import Evaluator
from irjax._drivers.lanes import LaneInputs
from irjax._drivers.packing import BLOCKS_A_STEP, Replay, Round, join, per_lane
from irjax._drivers.pruning import LaneSummary, summarise
from irjax._drivers.resuming import is_feasible, kind_of, must_resample, resume
from irjax._drivers.traced import CallStyle
from irjax._inputs.call import Call
from irjax._inputs.space import Space
from irjax._inputs.trees import stack, take
from irjax._objectives.base import SampledObjective
from irjax._result import Result
from irjax.methods._stepper import Plan
from irjax_kernels.lanes import select

_SEGMENT_SECONDS = 0.2
_SEGMENT_GROWTH = 256


class Program(NamedTuple):
    """What shapes the compiled programs of a batch."""

    style: CallStyle
    block: int
    mesh: Mesh | None

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def place(self, tree: Any, *axes: str) -> Any:
        """`tree` on the devices, split along `axes` or else copied to each."""
        return jax.device_put(tree, self.mesh and NamedSharding(self.mesh, PartitionSpec(*axes)))


class DeviceBatch:
    """Lanes of one group. `size` slots hold them, so that all batches share one compilation."""

    def __init__(
        self,
        inputs: LaneInputs,
        lanes: np.ndarray,
        size: int,
        program: Program,
        log: Checkpoint | None,
    ) -> None:
        self.lanes, self._inputs, self._program, self._log = lanes, inputs, program, log
        self._devices = program.devices
        self._size = self._devices * _slots(-(-size // self._devices), program.block)
        # Dealt like cards, so that every device gets its share of a short batch.
        index = np.arange(len(lanes))
        self._slots = index % self._devices * (self._size // self._devices) + index // self._devices
        filled = self._to_slots(lanes, lanes[0])
        call, own = inputs.call(filled)
        self._sampled = isinstance(inputs.objective(int(lanes[0]))[0], SampledObjective)
        self._problem = inputs.problem(filled)
        self._own, self._call = program.place(own, "lanes"), program.place(call)
        self._carry = _begin((self._problem, self._own), self._call, program)
        self._allowance = np.zeros(self._devices, self._problem.layout.dtype)
        self.replaying = log is not None
        if log:
            self._resume(
                dict(zip(self._slots.tolist(), map(log.beginning, lanes.tolist()), strict=True))
            )

    def advance(self, active: np.ndarray, ceiling: int, briefly: bool) -> bool:
        """Run one segment, and say whether any `active` lane can go on at or below `ceiling`."""
        log, active = self._log, self._to_slots(active, False)
        logging = log is not None and log.follows(self.lanes)
        if briefly or logging:
            self._allowance = np.zeros_like(self._allowance)
        replay, missing = self._look_up(log, active, ceiling, logging) if log else (None, [])
        lanes = (self._carry, self._own, active, self._allowance, replay)
        started = time.perf_counter()
        carry, values, report = _segment(lanes, (self._call, np.int32(ceiling)), self._program)
        left, spent = np.asarray(report).T
        self._carry = carry
        self.replaying = logging and not missing
        if log and missing:
            values = np.asarray(values)
            log.record([e._replace(value=values[slot, row]) for slot, row, e in missing])
        # A limit on the cost, not on the rounds, keeps a segment short when the level rises.
        growth = min(_SEGMENT_GROWTH, _SEGMENT_SECONDS / (time.perf_counter() - started))
        self._allowance = spent * growth
        return bool(left.any())

    def close(self) -> None:
        """Let no lane end worse than the checkpoint holds."""
        if log := self._log:
            pairs = zip(self._slots.tolist(), self.lanes.tolist(), strict=True)
            self._resume({slot: self._take_over(log, lane, ended=True) for slot, lane in pairs})

    def summaries(self) -> LaneSummary:
        return take(jax.device_get(_summaries(self._carry[0])), self._slots)

    def results(self, closing: np.ndarray) -> Result:
        """The flat results. Only `closing` lanes pay for auxiliary output or a standard error."""
        problem = self._problem
        problem = problem._replace(max_cost=problem.max_cost * self._to_slots(closing, False))
        results = _conclude((self._carry[0], problem, self._own), self._call, self._program)
        return take(jax.device_get(results), self._slots)

    def _look_up(
        self, log: Checkpoint, active: np.ndarray, ceiling: int, logging: bool
    ) -> tuple[Replay, list[tuple[int, int, Evaluation]]]:
        """The requests that `log` answers, and the slot and row of each point that it lacks."""
        state = self._carry[0]
        settings, n = state.settings, state.origin.shape[1]
        shape = (self._size, settings.method.width(n), *settings.answer_shape(n))
        replay = Replay(np.zeros(self._size, bool), np.full(shape, np.inf, state.tol.dtype))
        missing: list[tuple[int, int, Evaluation]] = []
        if not logging:
            return replay, missing
        points, wanted, plans = jax.device_get(_queries(state, active, np.int32(ceiling)))
        resumptions = {}
        for lane, slot in zip(self.lanes.tolist(), self._slots.tolist(), strict=True):
            rows = np.flatnonzero(wanted[slot]).tolist()
            level, kind = int(plans.level[slot]), kind_of(settings, plans.derivative[slot])
            asked = [Evaluation(lane, level, points[slot, row], kind=kind) for row in rows]
            found = log.look_up(asked, shape[2:])
            if asked and not any(found):
                resumptions[slot] = resumption = self._take_over(log, lane, ended=False)
                if resumption and resumption.restarts:
                    rows, asked, found = [], [], []
            for row, one, recorded in zip(rows, asked, found, strict=True):
                if recorded:
                    recorded.write_to(replay.values, (slot, row))
                else:
                    missing.append((slot, row, one))
            replay.known[slot] = all(found) and not must_resample(
                self._sampled, len(rows), shape[1]
            )
        self._resume(resumptions)
        return replay, missing

    def _take_over(self, log: Checkpoint, lane: int, ended: bool) -> Resumption | None:
        return log.take_over(lane, partial(is_feasible, self._inputs, lane), ended)

    def _resume(self, resumptions: dict[int, Resumption | None]) -> None:
        """Apply each resumption to the lane in its slot."""
        given = {slot: one for slot, one in resumptions.items() if one}
        if given:
            rows = [given.get(slot, next(iter(given.values()))) for slot in range(self._size)]
            chosen = np.isin(np.arange(self._size), list(given))
            lanes = (self._carry, self._problem, chosen, stack(rows))
            self._carry = _resume(lanes, None, self._program)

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


def on_each_device(function: Callable[[Any, Any, Program], Any]) -> Any:
    """Compile `function(lanes, shared, program)`, with each device on its own part of `lanes`."""

    @partial(jax.jit, static_argnums=2)
    def spread(lanes: Any, shared: Any, program: Program) -> Any:
        def local(lanes: Any, shared: Any) -> Any:
            return function(lanes, shared, program)

        if program.mesh is None:
            return local(lanes, shared)
        split = PartitionSpec("lanes")
        specs: Any = {"in_specs": (split, PartitionSpec()), "out_specs": split}
        return jax.shard_map(local, mesh=program.mesh, check_vma=False, **specs)(lanes, shared)

    return spread


@on_each_device
def _begin(lanes: Any, call: Call, program: Program) -> Carry:
    return per_lane(lambda problem, own: begin(problem, join(call, own), program.style)[1], *lanes)


@on_each_device
def _resume(lanes: Any, _: None, program: Program) -> Carry:
    def one(carry: Carry, problem: Problem, chosen: Array, resumption: Resumption) -> Carry:
        return select(chosen, resume(carry[0], problem, resumption), carry[0]), carry[1]

    return per_lane(one, *lanes)


@on_each_device
def _segment(lanes: Any, shared: Any, program: Program) -> tuple[Carry, Any, Array]:
    """One round, and more until the `allowance` is spent. A `replay` is for a single round.

    Also gives the values of the last round, how many lanes still wait, and the cost spent.
    """
    (carry, own, active, allowance, replay), (call, ceiling) = lanes, shared
    before = per_lane(lambda state: state.cost, carry[0])
    server, waiting = (
        Round(call, own, program.style, program.block, is_cpu(program.mesh)),
        partial(_waiting, active=active, ceiling=ceiling),
    )

    def spent(carry: Carry) -> Array:
        return jnp.sum(per_lane(lambda state: state.cost, carry[0]) - before)

    def goes_on(loop: Any) -> Array:
        carry, _, first = loop
        return jnp.any(waiting(carry[0])) & (first | (spent(carry) < allowance[0]))

    def one_round(loop: Any) -> Any:
        if replay is None:
            return server.play(loop[0], waiting), None, jnp.bool_(False)
        return *server.replay(loop[0], waiting(loop[0][0]), replay), jnp.bool_(False)

    start = (carry, replay and replay.values, jnp.bool_(True))
    carry, values, _ = lax.while_loop(goes_on, one_round, start)
    left = jnp.sum(waiting(carry[0])).astype(before.dtype)
    return carry, values, jnp.stack([left, spent(carry)])[None]


@on_each_device
def _conclude(lanes: Any, call: Call, program: Program) -> Result:
    def one(state: State, problem: Problem, own: list[Any]) -> Result:
        return conclude(
            Evaluator.of(join(call, own), state, program.style), state, problem, program.style
        )

    sampled = isinstance(call.skeleton.fill(call.arrays)[0], SampledObjective)
    if sampled or program.style.keeps_aux:
        # In turn, because `vmap` would evaluate the idle and the retired lanes too.
        return lax.map(lambda lane: one(*lane), lanes)
    return per_lane(one, *lanes)


def _waiting(state: State, active: Array, ceiling: Array) -> Array:
    return active & state.running & (state.current.level <= ceiling)


@jax.jit
def _queries(state: State, active: Array, ceiling: Array) -> tuple[Array, Array, Plan]:
    query = jax.vmap(next_query)(state)
    points = jax.vmap(Space.rows_to_flat)(state.space, query.points)
    return points, query.wanted & _waiting(state, active, ceiling)[:, None], query.plan


_summaries = jax.jit(jax.vmap(summarise))
