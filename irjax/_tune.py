"""`tune`: a global search over real, integer and categorical variables."""

import dataclasses
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from irjax._host.control import read_control, read_devices
from irjax._host.lanes import marks_by_name
from irjax._host.loop import run
from irjax._ignored import warn_of_ignored
from irjax._inputs.arguments import MinimizeArguments, RunOptions, TuneArguments, takes
from irjax._inputs.bounds import Bounds
from irjax._inputs.numbers import read_count, read_number
from irjax._inputs.trees import inside_transformation
from irjax._levels import Levels, as_levels
from irjax._objectives.counts import counted_levels
from irjax._objectives.training import Training
from irjax._result import Result
from irjax._search.known.rows import read_known
from irjax._search.space.guess import read_guess
from irjax._search.space.search_space import SearchSpace
from irjax._warning import warn


@takes(TuneArguments)
def tune(arguments: TuneArguments) -> Result:
    """Search a whole space under one budget: widely at cheap levels, and the best at dear ones.

    Args:
        fun: `fun(x, level, *args) -> scalar`, where `x` is `space` with values in it. Under `jit`,
            `Real` and `Integer` values are traced and `Choice` values are static. With `jit=False`
            all are plain Python. NaN or infinity marks a failed evaluation. It may return a
            `Constrained`, and the search then looks for the best point that meets the limits.
        space: A pytree of `Real`, `Integer` and `Choice`. A `Choice`'s values may hold
            variables of their own, to any depth.
        max_cost: The budget in full-precision evaluations, at least 1 and never exceeded.
        levels: As for `minimize`. A `Training` brings its own, and continues the runs that are
            promoted. If your `fun` does that itself, pass `Levels(..., incremental=True)`.
        x0: A good guess, in the structure of `space`. It is evaluated at full precision first, so
            the result is never worse, and a third of the first points lie near it.
        known: Evaluations of the same `fun` from elsewhere: an earlier `Result`, a table with the
            columns of its `table()` or of Optuna's `trials_dataframe()`, or a list of those. They
            cost nothing and are not repeated. Those outside `space` or `levels` guide the search.
        key: A JAX key or a seed. Without `workers`, the same key gives the same search, in
            whichever order an executor's values come. By default 0.
        workers: How many evaluations the `executor` runs at once. One that ends is then followed
            by the next at once, and not at the end of a round, so the search depends on timing.
        mesh: A `jax.sharding.Mesh` of this process's devices, which share each round.
        block_size: How many points a device evaluates in one `vmap`. By default 16, on a CPU
            only once that is worth its compilation. A CPU evaluates the rest of a round singly.

    The other arguments are those of `minimize`.

    Returns:
        A `Result` with the status `COMPLETED`. Its `x` holds plain Python values, and was evaluated
        at full precision. Its `table()` has a row for each evaluation. If no such point met the
        limits, the status is `INFEASIBLE`, and `x` is the nearest to meeting them.

    Examples:
        >>> import irjax, jax.numpy as jnp
        >>> def error(x, steps):
        ...     return jnp.log10(x["rate"] / 0.01) ** 2 + (x["rule"] == "sgd") + 1 / steps
        >>> space = {"rate": irjax.Real(1e-5, 1, log=True), "rule": irjax.Choice(["sgd", "adam"])}
        >>> result = irjax.tune(error, space, levels=(10, 30, 90), max_cost=30)
        >>> round(result.x["rate"], 3), result.x["rule"]
        (0.01, 'adam')
    """
    # The search needs SciPy, which is slow to import.
    from irjax._host.search_run import SearchInputs, Tuning

    if inside_transformation():
        raise TypeError("`tune` cannot run inside `jit`, `vmap` or `grad`. Call it from Python.")
    dtype = jax.dtypes.canonicalize_dtype(float) if arguments.jit else np.dtype(float)
    space = SearchSpace(arguments.space, dtype)
    guess = None if arguments.x0 is None else read_guess(space, arguments.x0)
    solve = _as_solve(arguments, space)
    workers = read_count(arguments.workers, "workers")
    control = read_devices(read_control(solve), arguments.jit, arguments.mesh, _block(arguments))
    if arguments.mesh is not None and arguments.mesh.is_multi_process:
        raise ValueError("`mesh` of `tune` must be of one process. Use `jax.local_devices()`.")
    warn_of_ignored(arguments)
    if workers and workers > 1 and control.executor is None:
        warn(
            "`workers` has no effect on `tune` without an `executor`. Pass a pool of that size, "
            "and `jit=False`. A JAX objective is evaluated in blocks of `block_size`."
        )
    with jax.set_mesh(control.mesh) if control.mesh else nullcontext():
        inputs = SearchInputs(dataclasses.replace(solve, jit=False), space)
        known = read_known(arguments.known, space, inputs.first.settings.levels)
        job = Tuning(inputs, control, guess, known, arguments, workers)
        return job.present(run(job))


def _as_solve(arguments: TuneArguments, space: SearchSpace) -> MinimizeArguments:
    """The call as the drivers know it: a solve in the box of the space's codes."""
    solve = MinimizeArguments(
        arguments.fun,
        space.lower,
        args=arguments.args,
        levels=_read_levels(arguments),
        bounds=Bounds(space.lower, space.upper),
        max_cost=arguments.max_cost,
        key=arguments.key,
        history=0,
        **{field.name: getattr(arguments, field.name) for field in dataclasses.fields(RunOptions)},
    )
    for name in marks_by_name(solve):
        raise TypeError(
            f"`{name}` holds an `Each`, which is for `study`. Put a `Choice` in `space`."
        )
    if not read_number(arguments.max_cost, "max_cost", 0, np.dtype(float)) >= 1:
        raise ValueError(
            f"`max_cost` must be at least 1, one evaluation at full precision; got "
            f"{arguments.max_cost!r}. It counts such evaluations, and 30 is a fair start."
        )
    if np.isinf(arguments.max_cost) and arguments.max_time is None and arguments.callback is None:
        raise ValueError("`max_cost` is infinite, so nothing would end `tune`. Add `max_time`.")
    return solve


def _read_levels(arguments: TuneArguments) -> Any:
    if not (isinstance(arguments.fun, Training) and arguments.jit):
        return arguments.levels
    levels = arguments.fun.levels if arguments.levels is None else as_levels(arguments.levels)
    steps = counted_levels(levels.values, "levels").values
    return Levels(steps, levels.cost, traced=True, incremental=True)


def _block(arguments: TuneArguments) -> int:
    return arguments.block_size if arguments.block_size is not None else arguments.batch_size or 16
