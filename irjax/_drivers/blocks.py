"""Evaluating a search's points with a JAX objective, in blocks that share a compilation."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irjax._checkpoints.record import Evaluation
from irjax._drivers.control import RunControl, is_cpu
from irjax._drivers.deadline import Deadline
from irjax._drivers.device_batch import Program, on_each_device
from irjax._drivers.lanes import LaneInputs
from irjax._drivers.simulator import Simulator
from irjax._drivers.traced import call_traced
from irjax._inputs.call import Call, bind, read_output
from irjax._inputs.search_space import SearchSpace, Template
from irjax._inputs.trees import stack, take
from irjax._levels import Levels, level_and_args
from irjax._objectives.training import Training


@jax.tree_util.register_static
@dataclass(frozen=True)
class Variant:
    """What one trace of the objective is for. `level` is None if it is traced."""

    template: Template
    levels: Levels
    level: int | None
    has_aux: bool


class Shared(NamedTuple):
    """What the points of a block have in common. `first` is the step that a run continues from."""

    call: Call
    variant: Variant
    first: Any
    level: Any


class Block(NamedTuple):
    rows: list[int]  # Among the evaluations that were asked for.
    width: int  # With the spare places, which repeat a point.
    shared: Shared


class BlockSimulator(Simulator):
    """`continues` says whether it keeps a training run until that is promoted or released."""

    def __init__(self, inputs: LaneInputs, space: SearchSpace, control: RunControl) -> None:
        super().__init__(inputs, control.style, None, "raise")
        self._space, self._program = space, Program(control.style, control.block, control.mesh)
        fun, args = inputs.objective(0)
        self._call = self._program.place(bind(fun, args, self._levels, space.dtype))
        self.continues = isinstance(fun, Training)
        self._paused: dict[bytes, tuple[int, list[np.ndarray]]] = {}
        self._shapes: dict[Variant, Any] = {}
        self._compiled: set[tuple[Variant, int]] = set()

    def release(self, codes: np.ndarray) -> None:
        self._paused.pop(codes.tobytes(), None)

    def evaluate(
        self,
        asked: list[Evaluation],
        deadline: Deadline,
        deliver: Callable[[int, Evaluation], None],
    ) -> None:
        blocks = list(self._blocks(asked))
        self._compile(blocks, asked, deadline)
        for block in blocks:
            if deadline.passed:
                return
            for row, done in zip(block.rows, self._run(block, asked), strict=False):
                deliver(row, done)

    def evaluate_in_block(self, asked: Evaluation) -> Evaluation:
        self.release(asked.x)
        width = self._program.block * self._program.devices
        return next(self._run(Block([0], width, self._shared(asked)), [asked]))

    def _shared(self, asked: Evaluation) -> Shared:
        levels, traced = self._levels, self._levels.traced
        template = self._space.template(asked.x)
        variant = Variant(template, levels, None if traced else asked.level, self.style.has_aux)
        steps = self._paused.get(asked.x.tobytes(), (0,))[0]
        first = steps if traced and steps < levels.values[asked.level] else 0
        return Shared(self._call, variant, first, asked.level)

    def _blocks(self, asked: list[Evaluation]) -> Iterator[Block]:
        """Whole blocks, and then what is left.

        A spare place takes a CPU as long as a used one, so there the rest goes a point at a time.
        """
        groups, program = defaultdict(list), self._program
        for row, one in enumerate(asked):
            groups[self._shared(one)[1:]].append(row)
        whole, least = program.block * program.devices, program.devices
        for key, rows in groups.items():
            while rows:
                short = len(rows) < whole if is_cpu(program.mesh) else len(rows) <= least
                width = least if short else whole
                yield Block(rows[:width], width, Shared(self._call, *key))
                rows = rows[width:]

    def _compile(self, blocks: list[Block], asked: list[Evaluation], deadline: Deadline) -> None:
        """Trace what is new in turn, while other threads compile it."""
        new = {(block.shared.variant, block.width): block for block in blocks}
        new = {key: block for key, block in new.items() if key not in self._compiled}
        self._compiled |= new.keys()
        if len(new) < 2 or jax.config.jax_disable_jit:
            return
        pool = ThreadPoolExecutor(os.cpu_count())
        try:
            for block in new.values():
                if not deadline.passed:
                    pool.submit(_evaluate_block.lower(*self._arguments(block, asked)).compile)
            pool.shutdown(cancel_futures=deadline.passed)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _arguments(self, block: Block, asked: list[Evaluation]) -> tuple[Any, Shared, Program]:
        points = [asked[row].x for row in np.resize(block.rows, block.width)]
        numbers, saved = self._space.numbers(np.array(points)), None
        shared = block.shared._replace(
            first=np.int32(block.shared.first), level=np.int32(block.shared.level)
        )
        if shared.first:
            saved = stack([self._paused[x.tobytes()][1] for x in points])
        elif self.continues:
            if shared.variant not in self._shapes:
                self._shapes[shared.variant] = jax.eval_shape(_unstarted, take(numbers, 0), shared)
            saved = [
                np.zeros((block.width, *a.shape), a.dtype) for a in self._shapes[shared.variant]
            ]
        return (numbers, saved), shared, self._program

    def _run(self, block: Block, asked: list[Evaluation]) -> Iterator[Evaluation]:
        values, aux, saved = jax.device_get(_evaluate_block(*self._arguments(block, asked)))
        for place, row in enumerate(block.rows):
            one = asked[row]
            self.release(one.x)
            if saved is not None and one.level < self.top:
                # A copy, so that one paused run does not hold its whole block in memory.
                arrays = [array[place].copy() for array in saved]
                self._paused[one.x.tobytes()] = self._levels.values[one.level], arrays
            yield one._replace(value=float(values[place]), aux=take(aux, place))


@on_each_device
def _evaluate_block(lanes: Any, shared: Shared, program: Program) -> Any:
    if len(jax.tree.leaves(lanes)[0]) > 1:
        return jax.vmap(_evaluate_point, (0, None))(lanes, shared)
    return jax.tree.map(lambda leaf: leaf[None], _evaluate_point(take(lanes, 0), shared))


# Jitted for itself, so that blocks and single points share one trace.
@jax.jit
def _evaluate_point(lane: Any, shared: Shared) -> tuple[Array, Any, Any]:
    """The value, the auxiliary output, and what continues a training run."""
    (numbers, saved), variant = lane, shared.variant
    fun, args = shared.call.skeleton.fill(shared.call.arrays)
    x, values = variant.template.fill(numbers), variant.levels.values
    level = jnp.asarray(values)[shared.level] if variant.level is None else values[variant.level]
    try:
        if saved is None:
            output = call_traced("fun", fun, x, *level_and_args(variant.levels, level, args))
        else:
            first = shared.first.astype(level.dtype)
            output, saved = call_traced("fun", fun._continue, x, first, saved, level, args)
    except (TypeError, IndexError) as error:
        error.add_note("irjax: a `Real` or an `Integer` is traced. To set a shape, use a `Choice`.")
        raise
    value, aux = read_output(output, variant.has_aux)
    return jnp.asarray(value), aux, saved


def _unstarted(numbers: Any, shared: Shared) -> list[Array]:
    fun, _ = shared.call.skeleton.fill(shared.call.arrays)
    return fun._unstarted(shared.variant.template.fill(numbers))
