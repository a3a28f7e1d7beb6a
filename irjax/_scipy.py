"""irjax as a `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from irjax._inputs.bounds import Bounds
from irjax._inputs.constraints import Constraints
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
    result = minimize(
        fun,
        x0,
        args=args,
        bounds=_read_pairs(bounds),
        constraints=_read_constraints(constraints),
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
        nit=int(result.history.length + result.history.dropped),
        cost=float(result.cost),
        irjax_result=result,
    )


def _adapt(callback: Callable[..., Any]) -> Callable[[Result], bool]:
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def watch(result: Result) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=_as_scipy(result))
            else:
                callback(np.array(result.x))
        except StopIteration:
            return True
        return False

    return watch


def _read_pairs(bounds: Any) -> Any:
    """Inside SciPy a sequence always means pairs, even for two variables."""
    if bounds is None or isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
        return bounds
    return [tuple(pair) for pair in bounds]


def _read_constraints(constraints: Any) -> Any:
    if constraints is None or isinstance(constraints, Constraints):
        return constraints
    parts = constraints if isinstance(constraints, list | tuple) else [constraints]
    if all(hasattr(part, "A") for part in parts):
        return parts

    def residuals(x: Any, equal: bool) -> list[Any]:
        found = []
        for value, low, high in (_two_sided(part, x) for part in parts):
            low, high = (np.broadcast_to(end, value.shape) for end in (low, high))
            if equal:
                found.append((value - high)[low == high])
            else:
                found.append((value - high)[(low != high) & np.isfinite(high)])
                found.append((low - value)[(low != high) & np.isfinite(low)])
        return found

    return Constraints(lambda x: residuals(x, True), lambda x: residuals(x, False))


def _two_sided(part: Any, x: Any) -> tuple[Any, Any, Any]:
    if not isinstance(part, dict):
        value = jnp.asarray(part.A) @ x if hasattr(part, "A") else part.fun(x)
        return jnp.ravel(jnp.asarray(value)), part.lb, part.ub
    if part.get("type") not in ("eq", "ineq"):
        raise ValueError(f"`constraints` needs a 'type' of 'eq' or 'ineq' in {part!r}.")
    value = jnp.ravel(jnp.asarray(part["fun"](x, *part.get("args", ()))))
    return value, 0, 0 if part["type"] == "eq" else np.inf
