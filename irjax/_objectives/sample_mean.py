"""Drawing a `MonteCarlo`'s samples: in chunks of what widths, and on which devices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from irjax._tracing.cache import cached_jit
from irjax._tracing.program import Traced
from irjax_kernels import chunked_mean

T = TypeVar("T")


class Tally(NamedTuple):
    sums: chunked_mean.Sums
    drawn: Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    sizes: tuple[int, ...]
    chunk_size: int | None
    mesh: jax.sharding.Mesh | None


class Sampler(NamedTuple):
    """`zero` varies over the mesh axes that the index of `draw` must vary over."""

    draw: Any
    zero: Any
    plan: Plan

    def __call__(self, index: Array) -> Any:
        return self.draw(index + self.zero)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Known:
    count: int


def empty_sums(sampler: Sampler, groups: int) -> chunked_mean.Sums:
    return _cached_if_traced(_empty_sums, sampler)(sampler, _Known(groups))


def add_samples(sums: chunked_mean.Sums, sampler: Sampler, start: Any, stop: Any) -> Any:
    """Add samples `start` to `stop - 1`. Python's integers give loops of fixed length."""
    ends = (_Known(end) if type(end) is int else end for end in (start, stop))
    return _cached_if_traced(_add_samples, sampler)(sums, sampler, *ends)


def _cached_if_traced(function: cached_jit[T], sampler: Sampler) -> Callable[..., T]:
    """Then the loops are traced once for a sample, and not again at each call of the objective."""
    return function if isinstance(sampler.draw, Traced) else function.function


@cached_jit
def _empty_sums(sampler: Sampler, groups: _Known) -> chunked_mean.Sums:
    return chunked_mean.empty_sums(sampler.__call__, groups.count)


@cached_jit
def _add_samples(sums: chunked_mean.Sums, sampler: Sampler, *ends: Any) -> chunked_mean.Sums:
    start, stop = (end.count if isinstance(end, _Known) else end for end in ends)
    plan, draw = sampler.plan, jax.jit(sampler.__call__)
    devices = 1 if plan.mesh is None else plan.mesh.size
    sizes = (stop - start,) if isinstance(stop, int) else plan.sizes
    widest = plan.chunk_size or chunked_mean.affordable_width(draw)
    widths = _widths(math.ceil(sizes[0] / devices), math.ceil(sizes[-1] / devices), widest)
    if plan.mesh is None:
        return chunked_mean.add_samples(sums, draw, start, stop, widths)
    return chunked_mean.add_samples_on_mesh(sums, draw, start, stop, widths, plan.mesh)


def _widths(fewest: int, most: int, widest: int) -> tuple[int, ...]:
    """Falling chunk widths for counts from `fewest` to `most`. Each compiles `sample` once."""
    # Equal chunks leave almost no remainder to mask.
    narrow = math.ceil(fewest / math.ceil(fewest / widest))
    wide = narrow * (min(most, widest) // narrow)
    if wide <= 4 * narrow:
        return (narrow,)
    if wide <= 64 * narrow:
        return min(wide, 16 * narrow), narrow
    return wide, narrow * 2 ** round(math.log2(wide / narrow) / 2), narrow
