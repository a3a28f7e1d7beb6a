"""Evaluating a search's points with a JAX objective, in blocks that share a compilation."""

import os
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irjax._checkpoints.record import Evaluation
from irjax._compiled.segments import Devices, is_cpu, on_each_device
from irjax._constrained import Constrained
from irjax._host.control import RunControl
from irjax._host.evaluators.deadline import Deadline
from irjax._host.evaluators.executors import Take
from irjax._host.lanes import LaneInputs
from irjax._inputs.call import bind, naming_untraceable
from irjax._inputs.limits import read_limits
from irjax._inputs.outputs import read_value
from irjax._inputs.trees import stack, take
from irjax._levels import level_and_args
from irjax._objectives.training import Training
from irjax._search.space.search_space import SearchSpace
from irjax._tracing.program import Traced, run, trace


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
    """`continues` says whether it keeps a training run until that is promoted or released."""

    def __init__(self, inputs: LaneInputs, space: SearchSpace, control: RunControl) -> None:
        self._space, self._devices = space, Devices(control.block, control.mesh)
        self._levels, self._has_aux = inputs.first.settings.levels, control.style.has_aux
        fun, args = inputs.objective(0)
        self._call = self._devices.place(bind(fun, args, self._levels, space.dtype))
        self.continues = isinstance(fun, Training)
        self._paused: dict[bytes, tuple[int, list[np.ndarray]]] = {}
        self._traced: dict[Variant, tuple[Traced, Any]] = {}  # With the shapes of a paused run.
        # A search may use more of these than the cache holds.
        self._compiled: dict[tuple[Variant, int], Any] = {}

    def release(self, codes: np.ndarray) -> None:
        self._paused.pop(codes.tobytes(), None)

    def evaluate(self, asked: list[Evaluation], deadline: Deadline, deliver: Take) -> None:
        blocks = list(self._blocks(asked))
        self._compile(blocks, asked, deadline)
        for block in blocks:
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

    def _blocks(self, asked: list[Evaluation]) -> Iterator[Block]:
        """Whole blocks, and then what is left.

        A spare place takes a CPU as long as a used one, so there the rest goes a point at a time.
        """
        groups, devices = defaultdict(list), self._devices
        for row, one in enumerate(asked):
            groups[self._shared(one)].append(row)
        whole, least = devices.block * devices.count, devices.count
        for shared, rows in groups.items():
            while rows:
                short = len(rows) < whole if is_cpu(devices.mesh) else len(rows) <= least
                width = least if short else whole
                yield Block(rows[:width], width, *shared)
                rows = rows[width:]

    def _compile(self, blocks: list[Block], asked: list[Evaluation], deadline: Deadline) -> None:
        """Trace what is new in turn, while other threads compile it."""
        new = {(block.variant, block.width): block for block in blocks}
        new = {key: block for key, block in new.items() if key not in self._compiled}
        if len(new) < 2 or jax.config.jax_disable_jit:
            return
        pool = ThreadPoolExecutor(os.cpu_count())
        try:
            for block in new.values():
                if not deadline.passed:
                    function, leaves = self._prepared(block, asked)
                    pool.submit(function.lower(*leaves).compile)
            pool.shutdown(cancel_futures=deadline.passed)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _prepared(self, block: Block, asked: list[Evaluation]) -> tuple[Any, list[Any]]:
        """The jitted function of a block, and its arguments."""
        points = np.array([asked[row].x for row in np.resize(block.rows, block.width)])
        if block.variant not in self._traced:
            self._traced[block.variant] = self._trace(points[0], block.variant.level)
        program, shapes = self._traced[block.variant]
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
            self._compiled[key] = _evaluate_block.for_structure(structure)
        return self._compiled[key], leaves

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
