"""SciPy's arguments, its callback and its result."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from irjax._inputs.bounds import Bounds
from irjax._inputs.call import can_take, read_args
from irjax._inputs.constraints import warn_of_keep_feasible
from irjax._levels import as_levels
from irjax._minimize import minimize
from irjax._objectives.base import Objective
from irjax._result import Result
from irjax._scipy.constraints import listed, read_scipy_constraints, violation, worst_violation
from irjax._scipy.simulated import Simulated, WithConstraints, split_off_simulated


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

    A nonlinear constraint that JAX can differentiate counts as cheap. Any other is evaluated with
    `fun`, as a limit of a `Constrained`, and gets the level after `x` if it needs that argument.

    SciPy discards a `jac` that is a string before it calls a method like this. So in place of
    `jac="autodiff"`, pass `options={"autodiff": True}`, which also turns `jit` on.

    Returns:
        An `OptimizeResult` that also has `cost`, and the whole `Result` as `irjax_result`. With
        constraints, `maxcv` is their largest violation at `x`.
    """
    from scipy.optimize import OptimizeWarning

    fun, options["jac"] = _read_jac(fun, options.get("jac"))
    if options.pop("autodiff", False):
        options["jac"] = "autodiff"
    levels = as_levels(options.get("levels", getattr(fun, "levels", None)))
    args = read_args(fun, args, levels, unpack=True)
    cheap, simulated = split_off_simulated(constraints, x0, levels)
    if simulated:
        warn_of_keep_feasible([listed(constraints)[one.place] for one in simulated])
        fun, options = _with_simulated(fun, simulated, options)
    options.setdefault("jit", isinstance(options["jac"], str) and options["jac"] == "autodiff")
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
        args=args,
        bounds=_read_pairs(bounds),
        constraints=read_scipy_constraints(cheap),
        callback=None if callback is None else _adapt(callback),
        **{name: value for name, value in options.items() if name in known},
    )
    if options.get("disp"):
        print(result)
    answer = _as_scipy(result)
    limits = result.constraints
    if limits is not None or cheap:
        own = 0.0 if limits is None else violation(limits.eq, limits.ineq)
        answer.maxcv = float(np.maximum(own, worst_violation(cheap, answer.x)))
    return answer


def _with_simulated(
    fun: Callable[..., Any], simulated: tuple[Simulated, ...], options: dict[str, Any]
) -> tuple[WithConstraints, dict[str, Any]]:
    """The objective that also evaluates the `simulated` constraints, and its options."""
    from scipy.optimize import OptimizeWarning

    name, jac = f"`constraints[{simulated[0].place}]`", options["jac"]
    if options.get("jit"):
        raise TypeError(
            f"{name} takes the level or cannot be differentiated by JAX, so it is called as "
            "ordinary Python. Leave `jit` out, or let `fun` return an `irjax.Constrained`."
        )
    if jac:
        message = f"irjax ignores `jac`, since {name} is simulated and needs differences anyway."
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    options = options | {"jac": None, "gradient_cost": None}
    if isinstance(fun, Objective):
        options.setdefault("levels", fun.levels)
    return WithConstraints(fun, simulated, bool(options.get("has_aux")), jac is True), options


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
