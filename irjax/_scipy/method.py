"""SciPy's arguments, its callback and its result."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from irjax._inputs.bounds import Bounds
from irjax._inputs.call import can_take, read_args
from irjax._levels import as_levels
from irjax._minimize import minimize
from irjax._result import Result
from irjax._scipy.constraints import read_scipy_constraints


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Pass this as `scipy.optimize.minimize(..., method=irjax.scipy_method)`.

    `options` takes the keywords of `irjax.minimize`, such as `levels` and `max_cost`, and `maxfev`
    as another name for `max_cost`. `jit` is off unless it is given. `hess` is not used.
    Nonlinear constraints must be written with `jax.numpy`.

    SciPy discards a `jac` that is a string before it calls a method like this. So in place of
    `jac="autodiff"`, pass `options={"autodiff": True}`, which also turns `jit` on.

    Returns:
        An `OptimizeResult` that also has `cost`, and the whole `Result` as `irjax_result`.
    """
    from scipy.optimize import OptimizeWarning

    fun, options["jac"] = _read_jac(fun, options.get("jac"))
    if options.pop("autodiff", False):
        options["jac"] = "autodiff"
    options.setdefault("jit", isinstance(options["jac"], str) and options["jac"] == "autodiff")
    levels = as_levels(options.get("levels", getattr(fun, "levels", None)))
    if callable(options["jac"]) and not can_take(options["jac"], args, levels):
        message = "irjax ignores `jac`, which must take the arguments of `fun`, the level too."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        options["jac"] = None
    if "maxfev" in options:
        options.setdefault("max_cost", options.pop("maxfev"))
        if options["jac"]:
            options.setdefault("gradient_cost", 1)  # SciPy counts calls.
    known = inspect.signature(minimize).parameters
    if unknown := sorted(set(options) - {*known, "hess", "hessp", "disp"}):
        message = f"irjax ignores the `options` {unknown}. Limit a run with `max_cost` or `maxfev`."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    for name in "hess", "hessp":
        if options.get(name) is not None:
            warnings.warn(f"irjax does not use `{name}`.", OptimizeWarning, stacklevel=3)
    result = minimize(
        fun,
        x0,
        args=read_args(fun, args, levels, unpack=True),
        bounds=_read_pairs(bounds),
        constraints=read_scipy_constraints(constraints),
        callback=None if callback is None else _adapt(callback),
        **{name: value for name, value in options.items() if name in known},
    )
    if options.get("disp"):
        print(result)
    return _as_scipy(result)


def _as_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        success=bool(result.success),
        status=int(result.status),
        message=result.message,
        nfev=int(np.sum(result.nfev)),
        njev=int(np.sum(np.asarray(result.njev))),
        nit=_iterations(result),
        cost=float(result.cost),
        irjax_result=result,
    )


def _read_jac(fun: Callable[..., Any], jac: Any) -> tuple[Callable[..., Any], Any]:
    """For `jac=True`, SciPy wraps `fun` in a memory of the last x that knows nothing of levels."""
    if type(fun).__name__ == "MemoizeJac":
        return fun.fun, True  # type: ignore[attr-defined]
    return fun, jac


def _adapt(callback: Callable[..., Any]) -> Callable[[Result], bool]:
    """SciPy's callback, which is called once an iteration."""
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    reported = 0

    def watch(result: Result) -> bool:
        nonlocal reported
        while reported < _iterations(result):
            reported += 1
            try:
                if wants_result:
                    callback(intermediate_result=_as_scipy(result))
                else:
                    callback(np.array(result.x))
            except StopIteration:
                return True
        return False

    return watch


def _iterations(result: Result) -> int:
    return int(result.history.length + result.history.dropped)


def _read_pairs(bounds: Any) -> Any:
    """Inside SciPy a sequence always means pairs, even for two variables."""
    if bounds is None or isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
        return bounds
    bounds = list(bounds)
    return [tuple(pair) for pair in bounds] if np.ndim(bounds[0]) else Bounds(*bounds)
