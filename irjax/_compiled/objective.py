"""A JAX objective as programs. This is the one place where a solve calls it, to trace it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irjax._core.problem import MOST_SAMPLED_VARIABLES
from irjax._core.settings import Settings
from irjax._inputs.call import Call, naming_untraceable
from irjax._inputs.layout import Layout
from irjax._inputs.outputs import CallStyle, Reading, read_derivative, read_returned
from irjax._inputs.trees import Skeleton
from irjax._levels import level_and_args
from irjax._objectives import base
from irjax._tracing.program import Traced, trace
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import vary


@jax.tree_util.register_static
@dataclass(frozen=True)
class Traits:
    """What the solver must know of the objective before it runs.

    Attributes:
        closing_costs: On each level, in its evaluations: that of the auxiliary output and the
            standard error at the solution.
        sizes: The number of samples on each level, if it has samples.
        refines: Whether each level has more than samples over the one before, such as time steps.
        measures_residuals: Whether the sampling error follows from a fit's residuals.
    """

    batch_size: int | None
    keeps_aux: bool
    closing_costs: tuple[float, ...]
    most_residuals: int
    sizes: tuple[int, ...] | None
    refines: tuple[bool, ...]
    measures_residuals: bool


class Sampling(NamedTuple):
    """The further programs of a `SampledObjective`.

    Without `x_error`, the last two have only that of full precision.
    """

    empty_tally: Any
    extensions: tuple[Traced, ...]  # (arrays, index, flat, tally) -> (value or row, tally)
    negligible: Traced | None  # (arrays, tally) -> decrease
    standard_errors: tuple[Traced, ...]  # (arrays, index, flat) -> error
    departures: tuple[Traced, ...]  # (arrays, index, flats, count, (tally, known)) -> rows


class TracedObjective(NamedTuple):
    """A pytree of arrays alone. A tuple has a program for each level, or one for all of them.

    `arrays` are those of `fun` and `args`, and `index` is the level's if the levels are traced.
    """

    traits: Traits
    arrays: list[Any]
    values: tuple[Traced, ...]  # (arrays, index, flat) -> (value or row, aux)
    gradients: tuple[Traced, ...]  # (arrays, index, flat) -> [value, *gradient]
    derivatives: tuple[Traced, ...]  # (arrays, index, flat) -> row with its derivative
    sampling: Sampling | None

    @property
    def has_error_bars(self) -> bool:
        return bool(self.sampling and self.sampling.departures)


def trace_objective(
    call: Call, settings: Settings, layout: Layout, style: CallStyle, like: Any = None
) -> TracedObjective:
    """Trace what a solve needs. Under `shard_map`, points will vary as the inputs and `like` do."""
    reader, levels = Reader(call.skeleton, settings, layout, style), settings.levels
    flat, index = vary((np.zeros(layout.size, layout.dtype), xp.int32(0)), (like, call.arrays))
    every = tuple(range(len(levels)))
    shared, index = ((None,), index) if levels.traced else (every, None)
    program = partial(trace, owners=(call, style.jac))

    def each(function: Any, levels: tuple[int | None, ...], *more: Any) -> tuple[Traced, ...]:
        programs = []
        for level in levels:
            programs.append(program(partial(function, level), call.arrays, index, *more))
        return tuple(programs)

    values, sampling = each(reader.value, shared, flat), None
    gradients = each(reader.gradient, shared if settings.method.needs_gradients else (), flat)
    on_request = settings.method._reads_rows and settings.outputs.jac in ("function", "autodiff")
    derivatives = each(reader.derivative, every if on_request else (), flat)

    closing_costs = [settings.outputs.least_price * style.keeps_aux] * len(levels)
    sizes, refines, fits = None, (True,) * len(levels), style.fits and settings.method._reads_rows
    # Limits move a fit's minimum as they do any other, so it needs the Lagrangian's Hessian.
    by_residuals = fits and settings.outputs.limits is None
    if sampled := reader.sampled(call.arrays):
        sizes, steps = zip(*map(sampled._parts_of, levels.values), strict=True)
        refines = tuple(a != b for a, b in zip(steps, steps[:1] + steps[:-1], strict=True))
        fresh = (int(sampled._fresh_size(size)) / size for size in sizes)
        closing_costs = [a + b for a, b in zip(closing_costs, fresh, strict=True)]
        shapes = jax.eval_shape(reader.empty_tally, call.arrays, flat)
        empty = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        flats = np.zeros((1 if by_residuals else 2 * layout.size + 1, layout.size), layout.dtype)
        tally, flats, count, known = vary((empty, flats, xp.int32(0), xp.false), flat)
        ending = shared if settings.has_x_error else every[-1:]
        measured = ending if by_residuals or layout.size <= MOST_SAMPLED_VARIABLES else ()
        sampling = Sampling(
            empty,
            each(reader.extension, shared, flat, tally),
            program(reader.negligible, call.arrays, tally) if sampled._stops_early else None,
            each(reader.standard_error, ending, flat),
            each(reader.departures, measured, flats, count, (tally, known)),
        )
    most = 0
    if fits:
        rows = (jax.eval_shape(value.__call__, call.arrays, index, flat)[0] for value in values)
        longest = max(row.size for row in rows)
        most = (longest - settings.outputs.body) // settings.outputs.stride(layout.size)
    costs = tuple(closing_costs)
    traits = Traits(style.batch_size, style.keeps_aux, costs, most, sizes, refines, by_residuals)
    return TracedObjective(traits, call.arrays, values, gradients, derivatives, sampling)


def on_device(objective: TracedObjective) -> TracedObjective:
    """Data that is sent once stays on the device, however many programs read it."""
    leaves = jax.tree.leaves(objective)
    arrays = {id(leaf): leaf for leaf in leaves if not isinstance(leaf, jax.Array | jax.Ref)}
    sent = dict(zip(arrays, jax.device_put(list(arrays.values())), strict=True))
    return jax.tree.map(lambda leaf: sent.get(id(leaf), leaf), objective)


class Reader:
    """Calls the objective in a trace. A `level` of None means the traced `index`."""

    def __init__(
        self, skeleton: Skeleton, settings: Settings, layout: Layout, style: CallStyle
    ) -> None:
        self._skeleton, self._layout, self._style = skeleton, layout, style
        self._levels, self._outputs = settings.levels, replace(settings.outputs, capacity=0)
        self._gives_rows = settings.method._reads_rows

    def sampled(self, arrays: list[Any]) -> base.SampledObjective | None:
        fun = self._open(arrays)[0]
        if not isinstance(fun, base.SampledObjective):
            return None
        if self._style.has_aux:
            raise ValueError("A `MonteCarlo` objective has no auxiliary output. Drop `has_aux`.")
        if self._outputs.jac == "returned":
            raise ValueError(
                "A `MonteCarlo` objective returns no derivative. Pass `jac='autodiff'`."
            )
        return fun

    def read(self, level: int | None, arrays: list[Any], index: Any, flat: Array) -> Reading:
        fun, args = self._open(arrays)
        rest = level_and_args(self._levels, self._level(fun, level, index), args)
        with naming_untraceable("fun"):
            output = fun(self._layout.unflatten(flat), *rest)
        return self._checked(output, flat)

    def value(self, level: int | None, arrays: list[Any], index: Any, flat: Array) -> Any:
        reading = self.read(level, arrays, index, flat)
        return self._as_asked(reading), reading.aux

    def extension(
        self, level: int | None, arrays: list[Any], index: Any, flat: Array, tally: Any
    ) -> Any:
        fun, args = self._open(arrays)
        x, size = self._layout.unflatten(flat), self._level(fun, level, index)
        with naming_untraceable("fun"):
            output, tally = fun._extend(tally, x, size, *args)
        return self._as_asked(self._checked(output, flat)), tally

    def gradient(self, level: int | None, arrays: list[Any], index: Any, flat: Array) -> Array:
        def value(flat: Array) -> Array:
            return jnp.asarray(self.read(level, arrays, index, flat).value)

        if level is None:
            # A traced level may bound a loop, which only forward mode can go through.
            gradient, result = jax.jacfwd(lambda y: (value(y),) * 2, has_aux=True)(flat)
        else:
            result, gradient = jax.value_and_grad(value)(flat)
        return jnp.concatenate([result[None], gradient])

    def derivative(self, level: int, arrays: list[Any], _: Any, flat: Array) -> Array:
        """The row with its derivative, from the user's `jac` or from autodiff."""

        def differentiated(flat: Array) -> tuple[Array, Reading]:
            reading = self.read(level, arrays, None, flat)
            varied = reading.value if reading.residuals is None else reading.residuals
            return varied, reading._replace(aux=None)

        if self._style.jac is None:
            derivative, reading = _autodiff(differentiated, flat, self._outputs.fits)
            return self._row(reading, derivative)
        fun, args = self._open(arrays)
        rest = level_and_args(self._levels, self._level(fun, level, None), args)
        with naming_untraceable("jac"):
            given = self._style.jac(self._layout.unflatten(flat), *rest)
        return self._row(self.read(level, arrays, None, flat), given)

    def empty_tally(self, arrays: list[Any], flat: Array) -> Any:
        fun, args = self._open(arrays)
        return fun._empty_tally(self._layout.unflatten(flat), *args)

    def negligible(self, arrays: list[Any], tally: Any) -> Any:
        fun, args = self._open(arrays)
        return fun._negligible(tally, *args)

    def standard_error(self, level: int | None, arrays: list[Any], index: Any, flat: Array) -> Any:
        fun, args = self._open(arrays)
        return fun._standard_error(
            self._layout.unflatten(flat), self._level(fun, level, index), *args
        )

    def departures(
        self, level: int | None, arrays: list[Any], index: Any, flats: Array, *given: Any
    ) -> Any:
        (fun, args), (count, at_first) = self._open(arrays), given
        xs, at = self._layout.unflatten(flats), self._level(fun, level, index)
        return fun._departures(xs, count, at, at_first, *args).astype(flats.dtype)

    def _open(self, arrays: list[Any]) -> tuple[Any, Any]:
        fun, args = self._skeleton.fill(arrays)
        if isinstance(fun, base.SampledObjective):
            fun = fun._as_solved(self._levels, self._outputs)
        return fun, args

    def _level(self, fun: Any, level: int | None, index: Any) -> Any:
        if level is None:
            return jnp.asarray(self._levels.values)[index]
        # A known level keeps loops of fixed length, which reverse mode needs.
        value, plain = self._levels.values[level], not isinstance(fun, base.Objective)
        return np.asarray(value)[()] if self._levels.traced and plain else value

    def _checked(self, output: Any, flat: Array) -> Reading:
        reading = read_returned(output, self._outputs, self._style.has_aux, flat.dtype)
        return reading._replace(value=jnp.asarray(reading.value).astype(flat.dtype))

    def _as_asked(self, reading: Reading) -> Array:
        return self._row(reading, reading.derivative) if self._gives_rows else reading.value

    def _row(self, reading: Reading, derivative: Any) -> Array:
        if reading.limits is not None:
            return self._outputs.row_with_limits(reading.value, reading.residuals, reading.limits)
        flat = None if derivative is None else read_derivative(derivative, reading, self._layout)
        return self._outputs.row(reading.value, reading.residuals, flat, self._layout.size)


def _autodiff(function: Callable[[Array], Any], flat: Array, forward_first: bool) -> Any:
    """A loop of unknown length has only forward mode, and a custom rule may have only reverse."""
    first, second = (jax.jacfwd, jax.jacrev) if forward_first else (jax.jacrev, jax.jacfwd)
    try:
        return first(function, has_aux=True)(flat)
    except (NotImplementedError, TypeError, ValueError):
        try:
            return second(function, has_aux=True)(flat)
        except (NotImplementedError, TypeError, ValueError) as error:
            error.add_note("irjax: JAX cannot differentiate `fun`. Drop `jac='autodiff'`.")
            raise
