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

from irjax._inputs.outputs import read_returned
from irjax._inputs.trees import Static, replicated
from irjax._levels import Levels
from irjax._objectives.base import SampledObjective
from irjax._objectives.counts import as_batchable, as_key, counted_levels, require_function
from irjax._objectives.parameters import with_fewest_statics, with_non_arrays
from irjax._objectives.sample_mean import Plan, Sampler, Tally, add_samples, empty_sums
from irjax._outputs import Outputs
from irjax._tracing.program import jit_afresh, trace
from irjax_kernels import chunked_mean
from irjax_kernels.lanes import vary

# Groups of samples whose spread gives the sampling error: few in a tally, which the solver carries
# along, and many for the reported figure, whose own relative error is then about 4%.
_TALLY_GROUPS = 16
_REPORT_GROUPS = 256


@dataclass(frozen=True)
class _Recipe:
    """The static half of a `MonteCarlo`."""

    sample: Callable[..., Any]
    levels: Levels
    of_mean: Callable[..., Any] | None
    stop_at_sampling_error: bool
    chunk_size: int | None
    mesh: jax.sharding.Mesh | None
    fit: Outputs | None = None  # While `least_squares` solves it.


@jax.tree_util.register_pytree_node_class
class MonteCarlo(SampledObjective):
    """The mean of random samples, with the number of samples as its level.

    Sample `i` always gets the key `jax.random.fold_in(key, i)`. All points thus see the same random
    numbers, and a larger level extends a smaller one. The objective is a pytree whose one leaf is
    the key, and `objective(x, size, *args)` evaluates it.

    Args:
        sample: `sample(x, key, *args)` draws one sample in JAX: a scalar, or any pytree of arrays
            if `of_mean` is given. Booleans and integers are averaged as floats.
        sizes: Increasing sample sizes, up to 2e9. The last is full precision.
        key: A JAX random key or an integer seed.
        of_mean: `of_mean(mean, *args)` turns the mean of the samples into the scalar to minimise,
            such as a misfit or a negative log-likelihood, or into the residuals for
            `least_squares`. It need not be differentiable.
        stop_at_sampling_error: Stop once the solver's progress is smaller than the standard error
            of a full-precision value.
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
        sizes: Iterable[int],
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
        levels = counted_levels(sizes, "sizes")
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
        """The sample sizes."""
        return self._recipe.levels

    def _as_solved(self, levels: Levels, outputs: Outputs) -> "MonteCarlo":
        sizes, fit = counted_levels(levels.values, "levels"), outputs if outputs.fits else None
        recipe = dataclasses.replace(self._recipe, levels=sizes, fit=fit)
        return self.tree_unflatten(recipe, (self._key,))

    def __call__(self, x: Any, level: Any, *args: Any) -> Array:
        """The value of `x` on the first `level` samples."""
        if isinstance(level, numbers.Real):
            # Loops of fixed length allow reverse-mode autodiff.
            level = Static(counted_levels(level, "level").values[0])
        return with_fewest_statics(lambda x: self._value(x, level, args), x)

    @jit_afresh
    def _value(self, x: Any, level: Any, args: tuple[Any, ...]) -> Array:
        size = level.value if isinstance(level, Static) else jnp.asarray(level, jnp.int32)
        sampler = self._sampler(x, args, size)
        sums = add_samples(empty_sums(sampler, 1), sampler, 0, size)
        return self._finish(chunked_mean.mean(sums, size), args)

    def _empty_tally(self, x: Any, *args: Any) -> Tally:
        groups = _TALLY_GROUPS if self._stops_early else 1
        return Tally(empty_sums(self._sampler(x, args), groups), jnp.int32(0))

    def _extend(self, tally: Tally, x: Any, level: Any, *args: Any) -> tuple[Array, Tally]:
        size = jnp.asarray(level, jnp.int32) + jnp.zeros_like(tally.drawn)
        sums = add_samples(tally.sums, self._sampler(x, args, size), tally.drawn, size)
        return self._finish(chunked_mean.mean(sums, size), args), Tally(sums, size)

    @property
    def _stops_early(self) -> bool:
        return self._recipe.stop_at_sampling_error

    def _negligible(self, tally: Tally, *args: Any) -> Array:
        error = self._error(tally.sums, tally.drawn, args)
        return jnp.where(jnp.isfinite(error), error, 0)

    @property
    def _fresh_size(self) -> int:
        """A sixteenth of full precision, or up to a quarter where that would be too few."""
        full = self.levels.values[-1]
        return max(full // 16, min(full // 4, _REPORT_GROUPS), 2)

    @property
    def _standard_error_cost(self) -> float:
        return self._fresh_size / self.levels.values[-1]

    def _standard_error(self, x: Any, *args: Any) -> Array:
        sampler, size = self._sampler(x, args, skip=self.levels.values[-1]), self._fresh_size
        sums = add_samples(empty_sums(sampler, min(_REPORT_GROUPS, size)), sampler, 0, size)
        return self._error(sums, size, args)

    def _error(self, sums: chunked_mean.Sums, count: Any, args: tuple[Any, ...]) -> Array:
        def finish(mean: Any) -> Array:
            output, fit = self._finish(mean, args), self._recipe.fit
            dtype = jax.tree.leaves(mean)[0].real.dtype
            return read_returned(output, fit or Outputs(), False, dtype).value

        return chunked_mean.standard_error(sums, count, finish, self.levels.values[-1])

    def _sampler(self, x: Any, args: tuple[Any, ...], size: Any = None, skip: int = 0) -> Sampler:
        """The samples at `x`. All the loops that draw them share this one trace."""
        recipe, zero = self._recipe, vary(np.int32(0), (x, args, size, self._key))
        args = args if recipe.mesh is None else jax.tree.map(replicated, args)
        draw: Any = partial(self._sample, x, args, skip)
        if recipe.mesh is None:  # A jaxpr runs only under the mesh of its trace.
            draw = trace(draw, zero, owners=(self, args), differentiable=True)
        return Sampler(draw, zero, Plan(recipe.levels.values, recipe.chunk_size, recipe.mesh))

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
        return jax.tree.map(_summable, sample)

    def _finish(self, mean: Any, args: tuple[Any, ...]) -> Array:
        of_mean = self._recipe.of_mean
        value = mean if of_mean is None else of_mean(mean, *args)
        if isinstance(value, Array | int | float) and jnp.ndim(value) == 0:
            return jnp.asarray(value)
        several = sum(map(jnp.size, jax.tree.leaves(value))) > 1
        if self._recipe.fit or (of_mean is not None and several):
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
