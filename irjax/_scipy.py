"""irjax as a `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from irjax._inputs.bounds import Bounds
from irjax._inputs.call import read_args
from irjax._inputs.scipy_constraints import read_scipy_constraints
from irjax._levels import as_levels
from irjax._minimize import minimize
from irjax._result import Result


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
    as another name for `max_cost`. `jit` is off unless it is given. Derivatives are ignored.
    Nonlinear constraints must be written with `jax.numpy`.

    Returns:
        An `OptimizeResult` that also has `cost`, and the whole `Result` as `irjax_result`.
    """
    from scipy.optimize import OptimizeWarning

    if "maxfev" in options:
        options.setdefault("max_cost", options.pop("maxfev"))
    options.setdefault("jit", False)
    known = inspect.signature(minimize).parameters
    unknown = sorted(set(options) - {*known, "jac", "hess", "hessp", "disp"})
    if unknown:
        message = f"irjax ignores the `options` {unknown}. Limit a run with `max_cost` or `maxfev`."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    fun = _without_memory(fun)
    result = minimize(
        fun,
        x0,
        args=read_args(
            fun, args, as_levels(options.get("levels", getattr(fun, "levels", None))), True
        ),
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
        nit=_iterations(result),
        cost=float(result.cost),
        irjax_result=result,
    )


def _without_memory(fun: Callable[..., Any]) -> Callable[..., Any]:
    """For `jac=True`, SciPy wraps `fun` in a memory of the last x that knows nothing of levels."""
    if type(fun).__name__ != "MemoizeJac":
        return fun
    return _ValueOnly(fun.fun)  # type: ignore[attr-defined]


@dataclass(frozen=True)
class _ValueOnly:
    fun: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.fun(*arguments)[0]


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
    return [tuple(pair) for pair in bounds]
