"""A problem as the solver takes it: arrays and static settings, read from the options."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import numpy as np

from irjax._constrained import Limits
from irjax._core.kinds.residual_unit import with_ordinary_loss_scale
from irjax._core.settings import Settings
from irjax._core.solve_state import State, initial_state
from irjax._core.trial_level import stay_until_exhausted
from irjax._inputs.arguments import InitArguments, MinimizeArguments, SolveArguments, SolverOptions
from irjax._inputs.bounds import read_bounds
from irjax._inputs.constraints import read_constraints
from irjax._inputs.labels import by_label
from irjax._inputs.layout import Layout, read_start
from irjax._inputs.numbers import read_count, read_key, read_number, read_scale, read_x_error
from irjax._inputs.outputs import read_outputs, read_told_outputs
from irjax._inputs.space import create_space
from irjax._levels import as_levels
from irjax._objectives.base import Objective, SampledObjective
from irjax._outputs import Outputs
from irjax._status import Status
from irjax._warning import warn
from irjax.methods import regression
from irjax.methods._protocol import Method
from irjax.methods._registry import check_takes_limits, for_outputs, read_method
from irjax.methods._with_rows import GaussNewton, WithLimits
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import is_traced, masked

_DEFAULT_TOL = {"float32": 1e-4, "float64": 1e-5}
_DEFAULT_GRADIENTS = 500  # The default budget, in n + 1 evaluations, or in waves.
# With gradients n can be so large that a whole default history would outweigh the solver.
_HISTORY_ENTRIES, _LEAST_HISTORY = 200_000, 5
# A sampling error takes n² evaluations, which beyond this would leave too few samples for each.
MOST_SAMPLED_VARIABLES = 100


class Problem(NamedTuple):
    """Everything but the objective. All leaves are traced, so new values compile nothing."""

    settings: Settings
    layout: Layout
    x0: Any
    lower: Any
    upper: Any
    log: Any
    scale: Any
    tol: Any
    max_cost: Any
    alpha: Any
    key: Any  # Its data.
    x_error: Any = None


def read_problem(
    x0: Any, options: SolverOptions, fun: Any = None, on_host: bool = False
) -> Problem:
    """Check the options, and read them into arrays. `fun` may bring its own levels."""
    history, trial_level, levels = options.history, options.trial_level, options.levels
    levels = fun.levels if levels is None and isinstance(fun, Objective) else levels
    layout, flat = read_start(x0, on_host)
    n, dtype = layout.size, layout.dtype
    constraints = read_constraints(options.constraints, n)
    outputs = _read_outputs(options, n)
    method = read_method(options.method, constraints is not None, outputs.fits)
    method = for_outputs(method, with_ordinary_loss_scale(outputs, dtype), constraints is not None)
    if outputs.jac and not method._reads_rows:
        warn(f"{type(method).__name__} makes no use of `jac`. Leave `method` out to use it.")
    method.width(n)  # A method refuses here if the problem is too large for it.
    if not isinstance(history, numbers.Integral) or history < 0:
        raise ValueError(f"`history` must be a number of rows, 0 or more, got {history!r}.")
    if trial_level is not None and not callable(trial_level):
        raise TypeError(
            f"`trial_level` must be a function of a `LevelChoice`, got {trial_level!r}."
        )
    rule = trial_level or stay_until_exhausted
    if outputs.jac and history == SolverOptions.history:
        history = min(history, max(_HISTORY_ENTRIES // n, _LEAST_HISTORY))
    bounded = options.bounds is not None
    x_error = read_x_error(by_label(getattr(options, "x_error", None), x0, "x_error"), layout)
    given = as_levels(levels), method, constraints, rule, int(history), outputs
    settings = Settings(*given, bounded=bounded, has_x_error=x_error is not None)
    if x_error is not None and on_host and not settings.top and may_regress(options, settings, n):
        # Nothing else could tell the error.
        settings = dataclasses.replace(settings, method=regression.Regression())
    settings = dataclasses.replace(settings, workers=read_workers(options))
    if x_error is not None:
        _check_error_can_be_judged(settings, isinstance(fun, SampledObjective) and not on_host, n)
    lower, upper, log = read_bounds(options.bounds, layout, x0, outputs.fits)
    if log is not None and not is_traced((flat, lower, log)):
        _check_positive_start(np.maximum(flat, lower)[log])
    step = max(n + 1, settings.room(n))
    return Problem(
        settings,
        layout,
        flat,
        lower,
        upper,
        log,
        scale=read_scale(by_label(options.scale, x0, "scale"), layout),
        tol=read_number(options.tol, "tol", _DEFAULT_TOL[dtype.name], dtype, zero=True),
        max_cost=read_number(options.max_cost, "max_cost", _DEFAULT_GRADIENTS * step, dtype),
        alpha=read_number(options.alpha, "alpha", np.nan, dtype),
        key=read_key(options.key),
        x_error=x_error,
    )


def may_regress(options: SolverOptions, settings: Settings, n: int) -> bool:
    """Whether the method was left to us, and the regression can take all that the call has."""
    default = isinstance(options.method, str) and options.method == SolverOptions.method
    plain = options.constraints is None and not settings.outputs.jac
    return default and plain and not settings.levels.incremental and n <= regression.MOST_VARIABLES


def start(p: Problem) -> State:
    """The state before the first request. Traced input that is invalid ends the run at once."""
    # An idle lane of a `vmap` is still evaluated with the others, so it needs a harmless point.
    valid, x0, box = xp.isfinite(p.x0), xp.where(xp.isfinite(p.x0), p.x0, 1), None
    if p.settings.bounded:
        ordered = (p.lower <= p.upper) & (p.lower < xp.inf) & (p.upper > -xp.inf)
        valid, box = valid & ordered, (xp.where(ordered, p.lower, 0), xp.where(ordered, p.upper, 0))
    space, x = create_space(p.layout, x0, box, p.log, p.scale)
    valid = xp.all(valid) & (p.max_cost > 0) & (p.tol >= 0)
    valid &= p.scale is None or xp.all(p.scale > 0)
    valid &= p.x_error is None or xp.all(p.x_error > 0)
    key = xp.zeros_like(x, shape=2, dtype=xp.uint32) if p.key is None else p.key
    state = initial_state(p.settings, space, x, p.tol, p.max_cost, p.alpha, key, p.x_error)
    return masked(~valid, lambda s: s.finish(Status.INVALID_INPUT), state)


def with_capacity(problem: Problem, capacity: int) -> Problem:
    """The problem of a fit whose rows have room for `capacity` residuals."""
    outputs = dataclasses.replace(problem.settings.outputs, capacity=capacity)
    method: Method = WithLimits(outputs)
    if outputs.limits is None:
        method = GaussNewton(with_ordinary_loss_scale(outputs, problem.layout.dtype))
    settings = dataclasses.replace(problem.settings, outputs=outputs, method=method)
    return problem._replace(settings=settings)


def with_limits(problem: Problem, limits: Limits) -> Problem:
    """The problem of an objective that has turned out to return a `Constrained`."""
    settings, outputs = problem.settings, problem.settings.outputs
    if outputs.jac == "returned":
        raise ValueError(
            "`jac=True` cannot be used when `fun` returns a `Constrained`, whose limits need "
            "differences anyway. Return the `Constrained` alone, and leave `jac` out."
        )
    check_takes_limits(settings.method)
    if outputs.jac:
        warn("`jac` is ignored, since the limits of a `Constrained` need differences anyway.")
    outputs = dataclasses.replace(outputs, jac=None, price=1.0, limits=limits)
    method = WithLimits(outputs)
    method.width(problem.layout.size)
    return problem._replace(settings=dataclasses.replace(settings, outputs=outputs, method=method))


def read_workers(options: SolverOptions) -> int:
    """Plain Python without an executor makes one call at a time, so guesses would only delay it."""
    if not isinstance(options, SolveArguments):
        return 1
    if callable(options.workers):
        raise TypeError(
            "`workers` must be a number, not a map. Pass the pool as `executor`, and its size as "
            "`workers`."
        )
    workers = read_count(options.workers, "workers") or 1
    return workers if options.jit or options.executor is not None else 1


def _read_outputs(options: SolverOptions, n: int) -> Outputs:
    if isinstance(options, InitArguments):
        return read_told_outputs(options.jac, options.residuals, n)
    if not isinstance(options, MinimizeArguments):
        return Outputs()
    loss = getattr(options, "loss", None), getattr(options, "loss_scale", 1.0)
    return read_outputs(options.jac, options.gradient_cost, *loss, n)


def _check_error_can_be_judged(settings: Settings, sampled: bool, n: int) -> None:
    if settings.noisy and sampled:
        raise ValueError(
            "A `MonteCarlo` has fixed samples, whose error `method='regression'` cannot average "
            "out. For `x_error`, leave `method` out."
        )
    if settings.noisy:
        return
    if not sampled and not settings.top:
        raise ValueError(
            "`x_error` is judged by how the minimum moves from level to level. Give at least two "
            "`levels`, or a `MonteCarlo` with `jit=True`. For noise use method='regression', and "
            "for the solver's own error `tol`."
        )
    if sampled and n > MOST_SAMPLED_VARIABLES and not isinstance(settings.method, GaussNewton):
        raise ValueError(
            f"`x_error` needs a Hessian, and so takes at most {MOST_SAMPLED_VARIABLES} variables, "
            f"but `x0` has {n}. Choose the last of `sizes` yourself."
        )


def _check_positive_start(start: np.ndarray) -> None:
    if np.any(start <= 0):
        raise ValueError(
            "`x0` must be positive where `bounds.log` is set. Start those variables above 0."
        )
