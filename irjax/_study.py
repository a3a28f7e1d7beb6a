"""`study`: many solves in one call."""

import os
from contextlib import nullcontext

import jax

from irjax._compiled.segments import is_cpu
from irjax._host.control import read_control, read_devices
from irjax._host.jobs import CompiledStudy, Job, PythonSolves
from irjax._host.lanes import LaneInputs, has_tracers
from irjax._host.loop import run
from irjax._host.studies.few_lanes import FEW_LANES, FewLanes
from irjax._host.studies.processes import exchange, share_lanes
from irjax._ignored import warn_of_ignored
from irjax._inputs.arguments import StudyArguments, takes
from irjax._result import Result


@takes(StudyArguments)
def study(arguments: StudyArguments) -> Result:
    """Solve a batch of problems, one in each lane. A lane that has finished costs nothing more.

    Wrap whatever differs between lanes in `Each`: `x0`, `fun`, any part of `args` or `bounds`,
    `key`, `tol`, `x_error`, `max_cost`, `scale`, `alpha`, `method` or `constraints`.

    Args:
        fun: The objective, as for `minimize`. If it returns a `Constrained`, all lanes need limits
            of the same shape.
        x0: The start.
        starts: Solve from this many starts: `x0`, and then a Sobol design in the bounds. With
            `Each`, every entry gets that many lanes in a row.
        loss: With a name such as `"linear"`, `fun` returns residuals and each lane is a fit, as
            in `least_squares`.
        retire: End the lanes that are clearly behind at a cheap level before they pay for a dear
            one. Use it when only the best lane matters.
        mesh: A `jax.sharding.Mesh` whose devices share the lanes. If it spans processes, each of
            them makes the same call and gets the whole result.
        block_size: The most lanes that a device evaluates at once, which memory follows. By
            default 16 on a CPU and 256 elsewhere. Without it or a `mesh`, a CPU runs up to 16 lanes
            as plain calls, which spares the seconds of compiling the solver.

    The other arguments are those of `minimize`. `max_cost` is for each lane, and `history` is 0
    unless given.

    Returns:
        A `Result` of NumPy arrays with a leading axis of lanes. See its `best` and `table`.

    Examples:
        >>> import irjax, jax.numpy as jnp
        >>> def wells(x):
        ...     return 0.1 * (x - 3) ** 2 - jnp.cos(2 * (x - 3))
        >>> result = irjax.study(wells, 0.0, bounds=irjax.Bounds(-8, 8), starts=16)
        >>> round(float(result.best.x), 2)
        3.0
    """
    if has_tracers(arguments):
        raise TypeError("`study` cannot run inside `jit` or `vmap`. Use `vmap(minimize)` there.")
    warn_of_ignored(arguments)
    control, mesh, retire = read_control(arguments), arguments.mesh, arguments.retire
    control = read_devices(control, arguments.jit, mesh, arguments.block_size)
    control = control._replace(retire=bool(retire), batched=True)

    inputs = LaneInputs(arguments, arguments.starts)
    if retire and inputs.first.settings.top == 0:
        raise ValueError("`retire` compares lanes at a cheap level. Give at least two `levels`.")
    owners = (
        share_lanes(inputs, control, mesh) if mesh is not None and mesh.is_multi_process else None
    )
    if owners is not None and control.checkpoint is not None:
        path = f"{os.fspath(control.checkpoint)}.{jax.process_index()}"
        control = control._replace(checkpoint=path)
    job = _kind_of_job(arguments, inputs)(inputs, control)
    with nullcontext() if control.mesh is None else jax.set_mesh(control.mesh):
        results = run(job, None if owners is None else owners == jax.process_index())
    return job.present(results if owners is None else exchange(results, owners))


def _kind_of_job(arguments: StudyArguments, inputs: LaneInputs) -> type[Job]:
    if not arguments.jit:
        return PythonSolves
    is_free = arguments.mesh is None and arguments.block_size is None and is_cpu(None)
    return FewLanes if is_free and max(map(len, inputs.groups())) <= FEW_LANES else CompiledStudy
