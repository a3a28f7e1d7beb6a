"""The options of a run, checked and in the form that the drivers use."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from irjax._compiled.segments import is_cpu
from irjax._host.evaluators.deadline import Deadline
from irjax._inputs.arguments import MinimizeArguments
from irjax._inputs.numbers import read_count
from irjax._inputs.outputs import CallStyle
from irjax._result import Result


class RunControl(NamedTuple):
    """How a run is carried out and watched, as opposed to what it solves."""

    style: CallStyle
    executor: Executor | None
    on_error: str
    progress: bool
    callback: Callable[[Result], Any] | None
    checkpoint: Any
    deadline: Deadline
    retire: bool = False
    block: int = 1
    mesh: Mesh | None = None
    batched: bool = False


def read_control(options: MinimizeArguments) -> RunControl:
    executor: Any = options.executor
    on_error, callback = options.on_error, options.callback
    if on_error not in ("raise", "fail"):
        raise ValueError(f"`on_error` must be 'raise' or 'fail', got {on_error!r}.")
    if options.jit and (executor is not None or on_error != "raise"):
        raise ValueError("`executor` and `on_error` apply to plain Python. Pass `jit=False` too.")
    if hasattr(executor, "get_executor"):  # A Dask client, whose own futures are of another kind.
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"`executor` must be a `concurrent.futures` executor, got {executor!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of a `Result`, got {callback!r}.")
    return RunControl(
        style=_read_style(options),
        executor=executor,
        on_error=on_error,
        progress=options.progress,
        callback=callback,
        checkpoint=options.checkpoint,
        deadline=Deadline(options.max_time),
    )


def read_devices(control: RunControl, jit: bool, mesh: Any, block_size: Any) -> RunControl:
    """`control` with this process's part of `mesh`, and the size of a block."""
    if mesh is not None and not jit:
        raise ValueError("`mesh` needs a JAX objective. With `jit=False`, pass an `executor`.")
    local = None if mesh is None else _local_mesh(mesh)
    block = read_count(block_size, "block_size") or (16 if is_cpu(local) else 256)
    return control._replace(block=block, mesh=local)


def _local_mesh(mesh: Any) -> Mesh:
    """This process's devices in `mesh`, along one axis."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh`, got {mesh!r}. "
            "Make one with `jax.make_mesh((jax.device_count(),), ('lanes',))`."
        )
    processes = {device.process_index for device in mesh.devices.flat}
    if mesh.is_multi_process and len(processes) < jax.process_count():
        raise ValueError("`mesh` must hold devices of this process alone, or of every process.")
    if not mesh.local_devices:
        raise ValueError("`mesh` holds no device of this process. Make it from `jax.devices()`.")
    return Mesh(np.array(mesh.local_devices), ("lanes",))


def _read_style(options: MinimizeArguments) -> CallStyle:
    if not options.jit and isinstance(options.jac, str) and options.jac == "autodiff":
        raise ValueError("`jac='autodiff'` needs a JAX objective. Drop it, or drop `jit=False`.")
    return CallStyle(
        has_aux=options.has_aux,
        batch_size=read_count(options.batch_size, "batch_size"),
        fits=getattr(options, "loss", None) is not None,
        jac=options.jac if callable(options.jac) else None,
    )
