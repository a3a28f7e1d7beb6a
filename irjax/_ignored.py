"""Arguments that have no effect beside the others. The user expects one, and so must be told."""

from numbers import Integral
from typing import Any

from irjax._inputs.arguments import MinimizeArguments, RunOptions, SolveArguments
from irjax._objectives.base import Objective
from irjax._warning import warn
from irjax.methods import Method, Model, SimplexGradient
from irjax.methods._registry import named_method


def warn_of_ignored(arguments: RunOptions) -> None:
    if not arguments.jit and arguments.batch_size is not None:
        warn("`batch_size` has no effect with `jit=False`, which calls `fun` one point at a time.")
    if not isinstance(arguments, MinimizeArguments):
        return
    loss, jac = getattr(arguments, "loss", None), arguments.jac
    derived = not (jac is None or jac is False or (isinstance(jac, str) and jac != "autodiff"))
    if loss in (None, "linear") and _is_given(arguments, "loss_scale"):
        warn("`loss_scale` has no effect without a robust `loss`, such as `loss='huber'`.")
    if not derived and _is_given(arguments, "gradient_cost"):
        warn("`gradient_cost` has no effect without `jac`. Pass a derivative, or leave it out.")
    method = named_method(arguments.method, fits=loss is not None)
    if type(method) is SimplexGradient and (loss is not None or derived):
        used = "Gauss and Newton's" if loss is not None else "Newton's with the gradients of `jac`"
        warn(f"`method='simplex-gradient'` is not used here: the method is {used}. Leave it out.")
    if isinstance(arguments, SolveArguments):
        _warn_of_idle_workers(arguments, method)
    unused = type(method) in (Model, SimplexGradient) and not getattr(arguments, "starts", None)
    if unused and arguments.key is not None and isinstance(arguments.fun, Objective):
        name = type(arguments.fun).__name__
        warn(
            f"`key` has no effect, since this method draws nothing at random. For other random "
            f"numbers in `fun`, give the key to `{name}`."
        )


def _warn_of_idle_workers(arguments: SolveArguments, method: Any) -> None:
    if not isinstance(arguments.workers, Integral) or int(arguments.workers) <= 1:
        return
    if not arguments.jit and arguments.executor is None:
        warn(
            "`workers` has no effect with `jit=False` and no `executor`, which calls `fun` one "
            "point at a time. Pass a pool of that size as `executor`."
        )
    elif isinstance(method, Method) and type(method) not in (Model, SimplexGradient):
        warn(
            f"`workers` has no effect on {type(method).__name__}, whose requests stay as wide as "
            "they are. Leave it out, or use the default `method`."
        )


def _is_given(arguments: Any, name: str) -> bool:
    value, default = getattr(arguments, name, None), getattr(type(arguments), name, None)
    return value is not None and not (isinstance(value, int | float) and value == default)
