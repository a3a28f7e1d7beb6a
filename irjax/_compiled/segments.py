"""The programs of a study: its lanes begin, advance in segments, and conclude.

Progress, Ctrl-C, saving and retiring all happen between segments, so the loop itself holds no
callback and no collective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from irjax._checkpoints.record import Resumption
from irjax._checkpoints.resuming import resume
from irjax._compiled import loop
from irjax._compiled.evaluator import Evaluator
from irjax._compiled.objective import TracedObjective
from irjax._compiled.packing import Round, join, per_lane
from irjax._core.problem import Problem
from irjax._core.queries import next_query
from irjax._core.settings import Settings
from irjax._core.solve_state import State
from irjax._inputs.space import Space
from irjax._result import Result
from irjax._tracing.cache import cached_jit
from irjax.methods._stepper import Plan
from irjax_kernels.lanes import select

T = TypeVar("T")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Devices:
    """Those of `mesh`, or the default one. Each evaluates up to `block` lanes at once."""

    block: int
    mesh: Mesh | None

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def place(self, tree: Any, *axes: str) -> Any:
        """`tree` on the devices, split along `axes` or else copied to each."""
        return jax.device_put(tree, self.mesh and NamedSharding(self.mesh, PartitionSpec(*axes)))

    def trace(self, trace: Callable[[Any], T], arrays: Any) -> T:
        """`trace(arrays)` as on one device, since a jaxpr runs only under the mesh of its trace."""
        if self.mesh is None:
            return trace(arrays)
        traced: list[T] = []
        specs: Any = {"in_specs": PartitionSpec(), "out_specs": None, "check_vma": False}
        local = jax.shard_map(lambda a: traced.append(trace(a)), mesh=self.mesh, **specs)
        jax.eval_shape(local, self.place(arrays))
        return traced[0]


def is_cpu(mesh: Mesh | None) -> bool:
    return (jax.default_backend() if mesh is None else mesh.local_devices[0].platform) == "cpu"


def on_each_device(function: Callable[[Any, Any, Devices], Any]) -> cached_jit[Any]:
    """Compile `function(lanes, shared, devices)`, with each device on its own part of `lanes`."""

    @wraps(function)
    def spread(lanes: Any, shared: Any, devices: Devices) -> Any:
        def local(lanes: Any, shared: Any) -> Any:
            return function(lanes, shared, devices)

        if devices.mesh is None:
            return local(lanes, shared)
        split = PartitionSpec("lanes")
        specs: Any = {"in_specs": (split, PartitionSpec()), "out_specs": split}
        return jax.shard_map(local, mesh=devices.mesh, check_vma=False, **specs)(lanes, shared)

    return cached_jit(spread)


@on_each_device
def begin(lanes: Any, shared: TracedObjective, _: Devices) -> loop.Carry:
    return per_lane(lambda problem, own: loop.begin(problem, join(shared, own))[1], *lanes)


@on_each_device
def resume_lanes(lanes: Any, *_: Any) -> loop.Carry:
    def one(carry: loop.Carry, problem: Problem, chosen: Array, given: Resumption) -> loop.Carry:
        return select(chosen, resume(carry[0], problem, given), carry[0]), carry[1]

    return per_lane(one, *lanes)


@on_each_device
def segment(lanes: Any, shared: Any, devices: Devices) -> tuple[loop.Carry, Any, Array]:
    """One round, and more until the `allowance` is spent. A `replay` is for a single round.

    Also gives the values of the last round, how many lanes still wait, and the cost spent.
    """
    (carry, own, active, allowance, replay), (objective, ceiling) = lanes, shared
    before = per_lane(lambda state: state.cost, carry[0])
    server = Round(objective, own, devices.block, is_cpu(devices.mesh))
    waiting = partial(_waiting, active=active, ceiling=ceiling)

    def spent(carry: loop.Carry) -> Array:
        return jnp.sum(per_lane(lambda state: state.cost, carry[0]) - before)

    def goes_on(state: Any) -> Array:
        carry, _, first = state
        return jnp.any(waiting(carry[0])) & (first | (spent(carry) < allowance[0]))

    def one_round(state: Any) -> Any:
        if replay is None:
            return server.play(state[0], waiting), None, jnp.bool_(False)
        return *server.replay(state[0], waiting(state[0][0]), replay), jnp.bool_(False)

    start = (carry, replay and replay.values, jnp.bool_(True))
    carry, values, _ = lax.while_loop(goes_on, one_round, start)
    left = jnp.sum(waiting(carry[0])).astype(before.dtype)
    return carry, values, jnp.stack([left, spent(carry)])[None]


@on_each_device
def conclude(lanes: Any, shared: TracedObjective, _: Devices) -> Result:
    def one(carry: loop.Carry, problem: Problem, own: list[Any]) -> Result:
        return loop.conclude(Evaluator.of(join(shared, own), carry[0]), carry, problem)

    if shared.traits.closing_costs[-1]:
        # In turn, because `vmap` would evaluate the idle and the retired lanes too.
        return lax.map(lambda lane: one(*lane), lanes)
    return per_lane(one, *lanes)


@jax.tree_util.register_static
@dataclass(frozen=True)
class AtLevel:
    settings: Settings
    index: int


@on_each_device
def output(lanes: Any, shared: tuple[TracedObjective, AtLevel], _: Devices) -> Any:
    """The value, or its row, and the auxiliary data at each lane's point."""
    objective, level = shared

    def one(flat: Array, own: list[Any]) -> Any:
        return Evaluator(join(objective, own), level.settings, len(flat)).output(flat, level.index)

    return per_lane(one, *lanes)


@cached_jit
def queries(state: State, active: Array, ceiling: Array) -> tuple[Array, Array, Plan]:
    """Each lane's points in the user's units, which of them it wants, and its plan."""
    query = jax.vmap(next_query)(state)
    points = jax.vmap(Space.rows_to_flat)(state.space, query.points)
    return points, query.wanted & _waiting(state, active, ceiling)[:, None], query.plan


def _waiting(state: State, active: Array, ceiling: Array) -> Array:
    return active & state.running & (state.current.level <= ceiling)
