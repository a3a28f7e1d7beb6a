"""Evaluating a search's points with a JAX objective, in blocks that share a compilation."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irjax._checkpoints.record import Evaluation
from irjax._compiled.segments import Devices, is_cpu, on_each_device
from irjax._constrained import Constrained
from irjax._host.control import RunControl
from irjax._host.evaluators.compiler import Compiler
from irjax._host.evaluators.deadline import Deadline
from irjax._host.evaluators.executors import Take
from irjax._host.lanes import LaneInputs
from irjax._inputs.call import bind, naming_untraceable
from irjax._inputs.limits import read_limits
from irjax._inputs.outputs import read_value
from irjax._inputs.trees import stack, take
from irjax._levels import level_and_args, prices
from irjax._objectives.training import Training
from irjax._search.programs import most_programs
from irjax._search.space.search_space import SearchSpace
from irjax._tracing.effort import Effort, effort_of
from irjax._tracing.program import Traced, run, trace

# A search may compile for as long as it evaluates. It may always for these seconds, or this often.
_FREE_SECONDS, _FREE_PROGRAMS = 10, 8
# XLA's first level of optimisation halves a CPU's compiling, and a small model runs a tenth slower.
# It is used if the whole budget takes less time than this many compilations.
_QUICK, _SHORT_SEARCH = {"xla_backend_optimization_level": 1}, 10
# A second width gets its program once it would have sped up the time of this many compilations.
_SECOND_PAYS = 2
_A_CALL = 3e-4  # The seconds that it takes to send a program its arguments.


class Variant(NamedTuple):
    """What one trace of the objective is for. `level` is None if it is traced."""

    choices: tuple[int, ...]
    level: int | None


class Block(NamedTuple):
    rows: list[int]  # Among the evaluations that were asked for.
    width: int  # With the spare places, which repeat a point.
    variant: Variant
    first: int  # The step from which its runs continue.
    level: int


class BlockSimulator:
    """`continues` says whether it keeps a training run until that is promoted or released.

    If it `insists`, there are both blocks and single points whether or not a second program pays.
    """

    def __init__(
        self, inputs: LaneInputs, space: SearchSpace, control: RunControl, insists: bool
    ) -> None:
        self._space, self._devices = space, Devices(control.block, control.mesh)
        self._levels, self._has_aux = inputs.first.settings.levels, control.style.has_aux
        fun, args = inputs.objective(0)
        self._call = self._devices.place(bind(fun, args, self._levels, space.dtype))
        self.continues = isinstance(fun, Training)
        self._paused: dict[bytes, tuple[int, list[np.ndarray]]] = {}
        self._traced: dict[Variant, tuple[Traced, Any]] = {}  # With the shapes of a paused run.
        # A search may use more of these than the cache holds.
        self._compiled: dict[tuple[Variant, int], Any] = {}
        self._compiler = Compiler(per_level=len(self._levels) > 1 and not self._levels.traced)
        self._insists, self._budget = insists, float(inputs.first.max_cost)
        self._max_time = control.deadline.length
        self._efforts: dict[tuple[Variant, int], Effort] = {}
        self._at_stake: dict[Variant, float] = defaultdict(float)

    def affordable_programs(self) -> float:
        """How many compilations the search should keep to, judging by a point in the middle."""
        if most_programs(self._space, self._levels) <= _FREE_PROGRAMS:
            return math.inf
        middle = self._space.codes(np.full((1, self._space.size), 0.5))[0]
        effort = self._effort(Evaluation(0, len(self._levels) - 1, middle))
        seconds = max(min(self._budget * effort.run, self._max_time), _FREE_SECONDS)
        return max(seconds / effort.compile, _FREE_PROGRAMS)

    def release(self, codes: np.ndarray) -> None:
        self._paused.pop(codes.tobytes(), None)

    def evaluate(self, asked: list[Evaluation], deadline: Deadline, deliver: Take) -> None:
        groups = defaultdict(list)
        for block in self._blocks(asked, deadline):
            groups[block.variant, block.width].append(block)
        lower = {key: partial(self._lowered, blocks[0], asked) for key, blocks in groups.items()}
        with closing(self._compiler.as_ready(lower, deadline)) as keys:
            for block in (block for key in keys for block in groups[key]):
                if deadline.passed:
                    return
                for row, returned in zip(block.rows, self._run(block, asked), strict=False):
                    deliver(row, returned, None)

    def evaluate_in_block(self, asked: Evaluation) -> list[Any]:
        self.release(asked.x)
        width = self._devices.block * self._devices.count
        return next(self._run(Block([0], width, *self._shared(asked)), [asked]))

    def _shared(self, asked: Evaluation) -> tuple[Variant, int, int]:
        """What the points of a block have in common."""
        levels, traced = self._levels, self._levels.traced
        variant = Variant(self._space.made_choices(asked.x), None if traced else asked.level)
        steps = self._paused.get(asked.x.tobytes(), (0,))[0]
        return variant, steps if traced and steps < levels.values[asked.level] else 0, asked.level

    def _blocks(self, asked: list[Evaluation], deadline: Deadline) -> Iterator[Block]:
        """Whole blocks, and then what is left.

        A spare place takes a CPU as long as a used one, so there the rest goes a point at a time.
        """
        groups, devices = defaultdict(list), self._devices
        for row, one in enumerate(asked):
            groups[self._shared(one)].append(row)
        whole, least = devices.block * devices.count, devices.count
        for shared, rows in groups.items():
            if deadline.passed:
                return
            in_blocks, rest = len(rows), len(rows) % whole
            if is_cpu(devices.mesh):
                in_blocks -= rest
                in_blocks *= bool(in_blocks) and self._second_pays(asked[rows[0]], in_blocks)
            elif 0 < rest <= least and self._second_pays(asked[rows[0]], whole - rest):
                in_blocks -= rest
            for first in range(0, in_blocks, whole):
                yield Block(rows[first : first + whole], whole, *shared)
            for first in range(in_blocks, len(rows), least):
                yield Block(rows[first : first + least], least, *shared)

    def _second_pays(self, asked: Evaluation, count: int) -> bool:
        """Note that the other width would speed up `count` such runs. Is that worth a program?"""
        variant, effort = self._shared(asked)[0], self._effort(asked)
        self._at_stake[variant] += count * (effort.run + _A_CALL)
        return self._insists or self._at_stake[variant] > _SECOND_PAYS * effort.compile

    def _is_short(self, asked: Evaluation) -> bool:
        effort = self._effort(asked)
        seconds = min(self._budget * effort.run / prices(self._levels)[asked.level], self._max_time)
        return is_cpu(self._devices.mesh) and seconds < _SHORT_SEARCH * effort.compile

    def _effort(self, asked: Evaluation) -> Effort:
        if jax.config.jax_disable_jit:
            return Effort(1, math.inf)
        variant, level = self._shared(asked)[0], self._levels.values[asked.level]
        if (variant, asked.level) not in self._efforts:
            jaxpr = self._program(variant, asked.x)[0].program.closed.jaxpr
            trips = level if self._levels.traced and isinstance(level, int) else math.inf
            self._efforts[variant, asked.level] = effort_of(jaxpr, trips)
        return self._efforts[variant, asked.level]

    def _lowered(self, block: Block, asked: list[Evaluation]) -> Any:
        function, leaves = self._prepared(block, asked)
        return function.lower(*leaves)

    def _prepared(self, block: Block, asked: list[Evaluation]) -> tuple[Any, list[Any]]:
        """The jitted function of a block, and its arguments."""
        points = np.array([asked[row].x for row in np.resize(block.rows, block.width)])
        program, shapes = self._program(block.variant, points[0])
        if block.first:
            saved = stack([self._paused[x.tobytes()][1] for x in points])
        else:
            saved = shapes and [np.zeros((block.width, *a.shape), a.dtype) for a in shapes]
        shared = program, self._call.arrays, np.int32(block.first), np.int32(block.level)
        leaves, structure = jax.tree.flatten(
            ((self._space.numbers(points), saved), shared, self._devices)
        )
        key = block.variant, block.width
        if key not in self._compiled:
            options = _QUICK if self._is_short(asked[block.rows[0]]) else {}
            self._compiled[key] = _evaluate_block.for_structure(structure, **options)
        return self._compiled[key], leaves

    def _program(self, variant: Variant, codes: np.ndarray) -> tuple[Traced, Any]:
        if variant not in self._traced:
            self._traced[variant] = self._trace(codes, variant.level)
        return self._traced[variant]

    def _trace(self, codes: np.ndarray, level: int | None) -> tuple[Traced, Any]:
        """The objective with the choices of `codes`, and the shapes of a run that is paused."""
        space, levels, skeleton = self._space, self._levels, self._call.skeleton

        def unstarted(numbers: Any, arrays: Any) -> Any:
            return skeleton.fill(arrays)[0]._unstarted(space.traced_point(codes, numbers))

        def point(lane: Any, arrays: Any, first: Array, index: Array) -> tuple[Any, Any, Any]:
            (numbers, saved), (fun, args) = lane, skeleton.fill(arrays)
            x = space.traced_point(codes, numbers)
            steps = jnp.asarray(levels.values)[index] if level is None else levels.values[level]
            try:
                with naming_untraceable("fun"):
                    if saved is None:
                        output = fun(x, *level_and_args(levels, steps, args))
                    else:
                        output, saved = fun._continue(
                            x, first.astype(steps.dtype), saved, steps, args
                        )
            except (TypeError, IndexError) as error:
                error.add_note(
                    "irjax: a `Real` or an `Integer` is traced. To set a shape, use a `Choice`."
                )
                raise
            return *_as_arrays(output, self._has_aux, space.dtype), saved

        numbers, arrays, zero = take(space.numbers(codes[None]), 0), self._call.arrays, np.int32(0)
        shapes = jax.eval_shape(unstarted, numbers, arrays) if self.continues else None
        saved = shapes and [np.zeros(a.shape, a.dtype) for a in shapes]
        owners = self._call, space.unflatten(codes)
        given = (numbers, saved), arrays, zero, zero
        program = self._devices.trace(lambda given: trace(point, *given, owners=owners), given)
        return self._devices.place(program), shapes

    def _run(self, block: Block, asked: list[Evaluation]) -> Iterator[list[Any]]:
        """What `fun` has returned for each row of the block."""
        function, leaves = self._prepared(block, asked)
        values, aux, saved = jax.device_get(function(*leaves))
        for place, row in enumerate(block.rows):
            one = asked[row]
            self.release(one.x)
            if saved is not None and one.level < len(self._levels) - 1:
                # A copy, so that one paused run does not hold its whole block in memory.
                arrays = [array[place].copy() for array in saved]
                self._paused[one.x.tobytes()] = self._levels.values[one.level], arrays
            yield [take((values, aux) if self._has_aux else values, place)]


def _as_arrays(output: Any, has_aux: bool, dtype: np.dtype) -> tuple[Any, Any]:
    """The value, or a `Constrained` of arrays, and the auxiliary data."""
    paired = has_aux and isinstance(output, tuple | list) and len(output) == 2
    first, aux = output if paired else (output, None)
    if not isinstance(first, Constrained) or paired != has_aux:
        value, aux = read_value(output, has_aux)
        return jnp.asarray(value), aux
    shape, flat = read_limits(first, dtype)
    value = jnp.asarray(read_value(first.value, False)[0])
    return Constrained(value, *shape.unflatten(jnp.asarray(flat))), aux


@on_each_device
def _evaluate_block(lanes: Any, shared: Any, _: Devices) -> Any:
    """The values, the auxiliary output, and what continues the training runs."""

    def point(lane: Any) -> Any:
        return run(shared[0], lane, *shared[1:])

    if len(jax.tree.leaves(lanes)[0]) > 1:
        return jax.vmap(point)(lanes)
    return jax.tree.map(lambda leaf: leaf[None], point(take(lanes, 0)))
