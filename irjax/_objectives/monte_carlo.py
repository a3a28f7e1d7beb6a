"""An objective that is the mean of random samples, or a function of that mean."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irjax._constrained import Constrained
from irjax._inputs.limits import read_limits
from irjax._inputs.outputs import read_returned
from irjax._inputs.trees import Static, replicated, split
from irjax._levels import Levels
from irjax._objectives.base import SampledObjective
from irjax._objectives.counts import (
    as_batchable,
    as_key,
    counted_levels,
    require_function,
    sampled_levels,
)
from irjax._objectives.parameters import with_fewest_statics, with_non_arrays
from irjax._objectives.sample_mean import Plan, Sampler, Tally, add_samples, empty_sums
from irjax._outputs import Outputs
from irjax._tracing.program import jit_afresh, trace
from irjax._warning import warn
from irjax_kernels import arrays as xp
from irjax_kernels import chunked_mean
from irjax_kernels.lanes import vary

# Groups of samples whose spread gives the sampling error: few in a tally, which the solver carries
# along, and many for the reported figure, whose own relative error is then about 4%.
_TALLY_GROUPS = 16
_REPORT_GROUPS = 256
# The few samples of an error bar come in chunks of one width, which compiles `sample` only once.
_ERROR_CHUNK = 256


@dataclass(frozen=True)
class _Recipe:
    """The static half of a `MonteCarlo`."""

    sample: Callable[..., Any]
    levels: Levels
    of_mean: Callable[..., Any] | None
    stop_at_sampling_error: bool
    chunk_size: int | None
    mesh: jax.sharding.Mesh | None
    solved: Outputs | None = None  # While a solve takes it to give residuals or limits.


@jax.tree_util.register_pytree_node_class
class MonteCarlo(SampledObjective):
    """The mean of random samples, with the number of samples as its level.

    Sample `i` always gets the key `jax.random.fold_in(key, i)`. All points thus see the same random
    numbers, and a larger level extends a smaller one. The objective is a pytree whose one leaf is
    the key, and `objective(x, size, *args)` evaluates it.

    Args:
        sample: `sample(x, key, *args)` draws one sample in JAX: a scalar, or any pytree of arrays
            if `of_mean` is given. Booleans and integers are averaged as floats. The limits of a
            `Constrained` apply to their means.
        sizes: Increasing sample sizes, up to 2e9. The last is full precision. Or pairs
            `(paths, steps)`, whose cost is their product; `sample` then gets `steps`, a Python
            integer, after the key.
        key: A JAX random key or an integer seed.
        of_mean: `of_mean(mean, *args)` turns the mean of the samples into the scalar to minimise,
            such as a misfit or a negative log-likelihood, or into the residuals for
            `least_squares`, or into a `Constrained`. It need not be differentiable.
        stop_at_sampling_error: Stop once the solver's progress is smaller than the standard error
            of a full-precision value. It has no effect with a `Constrained`.
        chunk_size: The most samples that a device draws at once for one point. By default it
            follows from the size of the arrays in `sample`.
        mesh: A `jax.sharding.Mesh` whose devices share the samples.

    Examples:
        >>> def sample(x, key):
        ...     return (x - jax.random.normal(key)) ** 2
        >>> objective = irjax.MonteCarlo(sample, (100, 1000, 10_000), key=jax.random.key(0))
        >>> result = irjax.minimize(objective, 3.0)
    """

    def __init__(
        self,
        sample: Callable[..., Any],
        sizes: Iterable[int] | Iterable[tuple[int, int]],
        *,
        key: Array | int,
        of_mean: Callable[..., Any] | None = None,
        stop_at_sampling_error: bool = False,
        chunk_size: int | None = None,
        mesh: jax.sharding.Mesh | None = None,
    ) -> None:
        require_function(sample, "sample", "sample(x, key, *args)")
        if of_mean is not None:
            require_function(of_mean, "of_mean", "of_mean(mean, *args)")
        if chunk_size is not None:
            if not isinstance(chunk_size, numbers.Integral) or chunk_size < 1:
                raise ValueError(
                    f"`chunk_size` must be a positive integer or None, got {chunk_size!r}."
                )
            chunk_size = int(chunk_size)
        if mesh is not None:
            if not isinstance(mesh, jax.sharding.Mesh):
                raise TypeError(
                    f"`mesh` must be a `jax.sharding.Mesh`, got {mesh!r}. "
                    "Make one with `jax.make_mesh((jax.device_count(),), ('samples',))`."
                )
            # Explicit axes would enter the type of every value, and so of the solver's state.
            mesh = jax.sharding.Mesh(mesh.devices, mesh.axis_names)
        levels = sampled_levels(sizes, "sizes")
        stop = bool(stop_at_sampling_error)
        self._recipe = _Recipe(sample, levels, of_mean, stop, chunk_size, mesh)
        self._key = as_key(key)

    def tree_flatten(self) -> tuple[tuple[Array], _Recipe]:
        return (self._key,), self._recipe

    @classmethod
    def tree_unflatten(cls, recipe: _Recipe, leaves: tuple[Array]) -> "MonteCarlo":
        objective = object.__new__(cls)
        objective._recipe, (objective._key,) = recipe, leaves
        return objective

    def __repr__(self) -> str:
        name = getattr(self._recipe.sample, "__name__", self._recipe.sample)
        return f"MonteCarlo({name}, sizes={self.levels.values})"

    @property
    def levels(self) -> Levels:
        """The sample sizes, or their pairs."""
        return self._recipe.levels

    def _as_solved(self, levels: Levels, outputs: Outputs) -> "MonteCarlo":
        sizes = sampled_levels(levels.values, "levels")
        solved = outputs if outputs.fits or outputs.limits is not None else None
        recipe = dataclasses.replace(self._recipe, levels=sizes, solved=solved)
        return self.tree_unflatten(recipe, (self._key,))

    def __call__(self, x: Any, level: Any, *args: Any) -> Array:
        """The value of `x` on the first `level` samples, or at a pair `(paths, steps)`."""
        size, steps = self._parts_of(level)
        if isinstance(size, numbers.Real):
            # Loops of fixed length allow reverse-mode autodiff.
            size = Static(counted_levels(size, "level").values[0])
        return with_fewest_statics(lambda x: self._value(x, size, Static(steps), args), x)

    @jit_afresh
    def _value(self, x: Any, size: Any, steps: Static, args: tuple[Any, ...]) -> Array:
        size = size.value if isinstance(size, Static) else jnp.asarray(size, jnp.int32)
        sampler = self._sampler(x, steps.value, args, size)
        sums = add_samples(empty_sums(sampler, 1), sampler, 0, size)
        return self._finish(chunked_mean.mean(sums, size), args)

    def _parts_of(self, level: Any) -> tuple[Any, tuple[int, ...]]:
        pairs = isinstance(self.levels.values[0], tuple)
        if pairs != (np.shape(level) == (2,)):
            wanted = "a pair (paths, steps)" if pairs else "a number of samples"
            raise ValueError(f"`level` must be {wanted}, as `sizes` are, got {level!r}.")
        return (level[0], (int(level[1]),)) if pairs else (level, ())

    def _empty_tally(self, x: Any, *args: Any) -> Tally:
        def empty(steps: tuple[int, ...]) -> chunked_mean.Sums:
            return empty_sums(self._sampler(x, steps, args), groups)

        if self._recipe.stop_at_sampling_error and self._has_limits:
            warn(
                "`stop_at_sampling_error` has no effect with a `Constrained`, since a run that "
                "gains little may still break its limits. To stop early, give `x_error`."
            )
        groups = _TALLY_GROUPS if self._stops_early else 1
        first, *others = map(empty, dict.fromkeys(self._parts_of(a)[1] for a in self.levels.values))
        if any(jax.tree.map(jnp.shape, sums) != jax.tree.map(jnp.shape, first) for sums in others):
            raise ValueError(
                "`sample` must return the same shapes for any `steps`. Return the path at fixed "
                "times, such as the expiries."
            )
        return Tally(first, jnp.int32(0))

    def _extend(self, tally: Tally, x: Any, level: Any, *args: Any) -> tuple[Array, Tally]:
        size, steps = self._parts_of(level)
        size = jnp.asarray(size, jnp.int32) + jnp.zeros_like(tally.drawn)
        sums = add_samples(tally.sums, self._sampler(x, steps, args, size), tally.drawn, size)
        return self._finish(chunked_mean.mean(sums, size), args), Tally(sums, size)

    @property
    def _stops_early(self) -> bool:
        return self._recipe.stop_at_sampling_error and not self._has_limits

    @property
    def _outputs(self) -> Outputs:
        return self._recipe.solved or Outputs()

    @property
    def _has_limits(self) -> bool:
        return self._outputs.limits is not None

    def _negligible(self, tally: Tally, *args: Any) -> Array:
        size = self._parts_of(self.levels.values[-1])[0]
        error = chunked_mean.standard_error(*tally, partial(self._read, args, "value"), size)
        return jnp.where(jnp.isfinite(error), error, 0)

    def _fresh_size(self, size: Any) -> Any:
        """A sixteenth of them, or up to a quarter where that would be too few."""
        return xp.maximum(xp.maximum(size // 16, xp.minimum(size // 4, _REPORT_GROUPS)), 2)

    def _standard_error(self, x: Any, level: Any, *args: Any) -> Array:
        size, steps = self._parts_of(level)
        count, last = self._fresh_size(size), max(self._sizes(steps))
        sampler = self._sampler(x, steps, args, size, skip=last)
        count = count.astype(jnp.int32) if isinstance(count, Array) else int(count)
        groups = min(_REPORT_GROUPS, int(self._fresh_size(last)))
        sums = add_samples(empty_sums(sampler, groups), self._for_errors(sampler, count), 0, count)
        read = partial(self._read, args, "value")
        if not self._has_limits:
            return chunked_mean.standard_error(sums, count, read, size)
        rows = chunked_mean.departures(sums, count, chunked_mean.mean(sums, count), read, size)
        return jnp.sqrt(jnp.sum(rows[:, 1:] ** 2, axis=1))

    def _departures(self, xs: Any, count: Array, level: Any, at_first: Any, *args: Any) -> Array:
        size, steps = self._parts_of(level)
        arrays, skeleton = split(xs)

        def sums_at(arrays: list[Array]) -> chunked_mean.Sums:
            sampler = self._for_errors(
                self._sampler(skeleton.fill(arrays), steps, args, count), count
            )
            return add_samples(empty_sums(sampler, chunked_mean.GROUPS), sampler, 0, count)

        sums, (tally, known) = jax.vmap(sums_at)(arrays), at_first
        means = jax.vmap(chunked_mean.mean, (0, None))(sums, count)
        if self._recipe.of_mean is not None:
            # A misfit curves otherwise where a few samples put its means, so all move to the
            # level's own.
            def moved(rough: Array, fine: Array) -> Array:
                return rough + jnp.where(known & (tally.drawn > count), fine - rough[0], 0)[None]

            means = jax.tree.map(moved, means, chunked_mean.mean(*tally))
        read = partial(self._read, args, "residuals" if len(arrays[0]) == 1 else "value")
        return jax.vmap(lambda a, b: chunked_mean.departures(a, count, b, read, size))(sums, means)

    def _read(self, args: tuple[Any, ...], field: str, mean: Any) -> Array:
        """The value of a mean, or the flat residuals. With limits, the value and then those."""
        dtype = jax.tree.leaves(mean)[0].real.dtype
        reading = read_returned(self._finish(mean, args), self._outputs, False, dtype)
        if not self._has_limits:
            return getattr(reading, field)
        return jnp.concatenate([jnp.asarray(reading.value, dtype)[None], reading.limits])

    def _sizes(self, steps: tuple[int, ...]) -> tuple[int, ...]:
        """Those of the levels with that many steps, or else of all."""
        parts = [self._parts_of(level) for level in self.levels.values]
        alike = [size for size, own in parts if own == steps]
        return tuple(alike or sorted(size for size, _ in parts))

    def _sampler(
        self, x: Any, steps: tuple[int, ...], args: tuple[Any, ...], size: Any = None, skip: int = 0
    ) -> Sampler:
        """The samples at `x`. All the loops that draw them share this one trace."""
        recipe, zero = self._recipe, vary(np.int32(0), (x, args, size, self._key))
        args = args if recipe.mesh is None else jax.tree.map(replicated, args)
        draw: Any = partial(self._sample, x, (*steps, *args), skip)
        if recipe.mesh is None:  # A jaxpr runs only under the mesh of its trace.
            draw = trace(draw, zero, owners=(self, args), differentiable=True)
        return Sampler(draw, zero, Plan(self._sizes(steps), recipe.chunk_size, recipe.mesh))

    def _for_errors(self, sampler: Sampler, count: Any) -> Sampler:
        if isinstance(count, int):
            return sampler
        devices = 1 if sampler.plan.mesh is None else sampler.plan.mesh.size
        chunk = min(_ERROR_CHUNK * devices, sampler.plan.sizes[-1])
        return sampler._replace(plan=dataclasses.replace(sampler.plan, sizes=(chunk,)))

    def _sample(self, x: Any, args: tuple[Any, ...], skip: int, index: Array) -> Any:
        key = jax.random.fold_in(as_batchable(self._key), index + skip)
        try:
            sample = self._recipe.sample(with_non_arrays(x), key, *args)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "`sample` cannot be traced by JAX. Write it with `jax.numpy` and `jax.random`, or "
                "give `minimize` a plain `fun(x, size)` that averages a seeded simulator, with "
                "`levels=sizes, jit=False`."
            ) from error
        if not jax.tree.leaves(sample):
            raise TypeError(f"`sample` returned {sample!r}. It must return the sample's value.")
        if isinstance(sample, Constrained) and self._recipe.of_mean is None:
            read_limits(sample, np.dtype(np.float32))  # Their mean would hide truth values.
        return jax.tree.map(_summable, sample)

    def _finish(self, mean: Any, args: tuple[Any, ...]) -> Any:
        of_mean = self._recipe.of_mean
        output = mean if of_mean is None else of_mean(mean, *args)
        if isinstance(output, Constrained):
            return dataclasses.replace(output, value=self._checked(output.value))
        return self._checked(output)

    def _checked(self, value: Any) -> Any:
        of_mean = self._recipe.of_mean
        if isinstance(value, Array | int | float) and jnp.ndim(value) == 0:
            return jnp.asarray(value)
        several = sum(map(jnp.size, jax.tree.leaves(value))) > 1
        if self._outputs.fits or (of_mean is not None and several):
            return value
        shapes = jax.tree.map(jnp.shape, value)
        if of_mean is None:
            raise ValueError(
                f"`sample` returned shape {shapes}, not a scalar. Return one sample a call, "
                "or give `of_mean` to turn the mean of such samples into a scalar."
            )
        raise ValueError(f"`of_mean` must return a scalar, or residuals, got shape {shapes}.")


def _summable(leaf: Any) -> Array:
    """Indicators and counts become floats, and half precision is widened."""
    leaf = jnp.asarray(leaf)
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf.astype(float)
    return leaf.astype(jnp.float32 if leaf.dtype.itemsize < 4 else leaf.dtype)
