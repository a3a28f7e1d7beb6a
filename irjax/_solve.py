"""One solve: compiled inside a transformation, and else on the host."""

from irjax._compiled.evaluator import HOST_ONLY
from irjax._compiled.implicit import differentiable_solve
from irjax._core.own_code import with_traced_code
from irjax._core.problem import read_problem
from irjax._core.report import structured
from irjax._host.control import read_control
from irjax._host.jobs import CompiledSolve, PythonSolves
from irjax._host.lanes import LaneInputs, has_tracers, marks_by_name
from irjax._host.loop import run
from irjax._ignored import warn_of_ignored
from irjax._inputs.arguments import MinimizeArguments
from irjax._inputs.call import bind
from irjax._inputs.order import warn_of_order
from irjax._inputs.trees import inside_transformation
from irjax._result import Result


def solve_one(arguments: MinimizeArguments) -> Result:
    if marks_by_name(arguments):
        fit = (
            f", with `loss={arguments.loss!r}` for residuals" if hasattr(arguments, "loss") else ""
        )
        raise TypeError(f"`Each` makes a batch. Pass it to `irjax.study`{fit}.")
    control = read_control(arguments)
    warn_of_ignored(arguments)
    watchers = arguments.callback, arguments.checkpoint, arguments.max_time
    watched = arguments.progress or any(watcher is not None for watcher in watchers)
    if arguments.jit and not watched and inside_transformation():
        warn_of_order(arguments.x0, arguments)
        problem = with_traced_code(read_problem(arguments.x0, arguments, arguments.fun))
        call = bind(arguments.fun, arguments.args, problem.settings.levels, problem.layout.dtype)
        return structured(differentiable_solve(problem, call, control.style), problem.layout)
    if has_tracers(arguments):
        raise TypeError(
            HOST_ONLY
            if arguments.jit
            else "`jit=False` cannot run inside `jax.jit`, `jax.vmap` or `jax.grad`. "
            "Call it from plain Python, or write `fun` in JAX and drop `jit=False`."
        )
    job = (CompiledSolve if arguments.jit else PythonSolves)(LaneInputs(arguments), control)
    return job.present(run(job))
