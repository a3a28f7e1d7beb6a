"""Means of many samples in bounded memory, with a rounding error that does not grow with them.

`draw(i)` gives sample number `i`, a pytree of floats. Sample `i` joins group `i % groups`, so that
the spread between groups measures the sampling error.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irjax_kernels.jax_core import subjaxprs

Draw = Callable[[Array], Any]
Count = int | Array

# Entries of a chunk's largest array, and the most samples in a chunk. Wider chunks fall out of a
# CPU's cache and gain nothing.
_CHUNK_ENTRIES = 2**20
_WIDEST_CHUNK = 2**16
# A standard error from this many groups is right to a tenth, and its 95% interval covers 94.6%.
GROUPS = 64


class Sums(NamedTuple):
    """Running sums, a row for each group. `lost` holds what rounding dropped from `total`."""

    total: Any
    lost: Any


def empty_sums(draw: Draw, groups: int) -> Sums:
    """The sums of no samples."""
    sample = jax.eval_shape(draw, jnp.int32(0))
    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=(groups, *leaf.shape)), sample)
    return Sums(zeros, zeros)


def affordable_width(draw: Draw) -> int:
    """How many samples to draw at once, judged by the largest array that one sample adds."""
    small, large = (
        _array_sizes(jax.make_jaxpr(jax.vmap(draw))(np.arange(width, dtype=np.int32)).jaxpr)
        for width in (2, 4)
    )
    entries = max((wide - narrow) // 2 for narrow, wide in zip(small, large, strict=False))
    return min(_WIDEST_CHUNK, 1 << max(0, (_CHUNK_ENTRIES // max(1, entries)).bit_length() - 1))


def add_samples(sums: Sums, draw: Draw, start: Count, stop: Count, widths: tuple[int, ...]) -> Sums:
    """Add samples `start` to `stop - 1`, in as many chunks of each width in turn as fit.

    Only the last chunk of the last width can draw samples in vain. A few falling widths thus serve
    traced counts of any magnitude from one compilation.
    """
    for width in widths[:-1]:
        chunks = (stop - start) // width
        sums = _add_chunks(sums, draw, start, stop, width, chunks)
        start = start + chunks * width
    return _add_chunks(sums, draw, start, stop, widths[-1], -((start - stop) // widths[-1]))


def add_samples_on_mesh(
    sums: Sums,
    draw: Draw,
    start: Count,
    stop: Count,
    widths: tuple[int, ...],
    mesh: jax.sharding.Mesh,
) -> Sums:
    """`add_samples`, with an equal run of the samples on each device and one collective."""
    if mesh.axis_names == jax.sharding.get_abstract_mesh().explicit_axes:
        return _merged(sums, _shares_by_type(draw, start, stop, widths, mesh, _groups(sums)))

    def add_share() -> Sums:
        share = -((start - stop) // mesh.size)
        first = jnp.minimum(start + lax.axis_index(mesh.axis_names) * share, stop)
        last = jnp.minimum(first + share, stop)
        own = add_samples(empty_sums(draw, _groups(sums)), draw, first, last, widths)
        return lax.psum(own, mesh.axis_names)

    # The check would oblige the user to annotate the carries of their own loops.
    new = jax.shard_map(add_share, mesh=mesh, in_specs=(), out_specs=jax.P(), check_vma=False)()
    return _merged(sums, new)


def _shares_by_type(
    draw: Draw,
    start: Count,
    stop: Count,
    widths: tuple[int, ...],
    mesh: jax.sharding.Mesh,
    groups: int,
) -> Sums:
    """As a `vmap` over a sharded axis, since on explicit axes `shard_map` takes no closure."""
    share = -((start - stop) // (mesh.size * groups)) * groups

    def add_share(offset: Array) -> Sums:
        def own(index: Array) -> Any:
            return jax.tree.map(
                lambda a: jnp.where(index + offset < stop, a, 0), draw(index + offset)
            )

        return add_samples(empty_sums(draw, groups), own, start, start + share, widths)

    devices = jax.sharding.reshard(jnp.arange(mesh.size, dtype=jnp.int32), jax.P(mesh.axis_names))
    return jax.tree.map(lambda a: a.sum(0), jax.vmap(add_share)(devices * share))


def _merged(sums: Sums, new: Sums) -> Sums:
    return _add(Sums(sums.total, jax.tree.map(jnp.add, sums.lost, new.lost)), new.total)


def mean(sums: Sums, count: Count) -> Any:
    """The mean of the first `count` samples, which `sums` must hold."""
    return jax.tree.map(lambda total, lost: (total + lost).sum(0) / _like(count, total), *sums)


def standard_error(
    sums: Sums, count: Count, function: Callable[[Any], Array], size: Count
) -> Array:
    """The standard error of `function` of a mean of `size` samples, from sums of `count` samples.

    Each group's departure from the mean is shrunk to what `size` samples would show, and passed
    through `function`. That is the delta method with secants in place of derivatives.
    """
    values, filled = replicas(sums, count, mean(sums, count), function, size)
    return jnp.std(values, ddof=1, where=filled)


def departures(
    sums: Sums, count: Count, centre: Any, function: Callable[[Any], Array], size: Count
) -> Array:
    """`function(centre)`, and along a last axis each group's part in its standard error.

    The products of two such rows sum to the covariance of their values.
    """
    values, filled = replicas(sums, count, centre, function, size)
    value, groups = function(centre), _like(jnp.sum(filled), values)
    gaps = jnp.where(filled, jnp.moveaxis(values, 0, -1) - value[..., None], 0)
    gaps = jnp.where(filled, gaps - jnp.sum(gaps, axis=-1, keepdims=True) / groups, 0)
    return jnp.concatenate([value[..., None], gaps / jnp.sqrt(groups - 1)], axis=-1)


def replicas(
    sums: Sums, count: Count, centre: Any, function: Callable[[Any], Array], size: Count
) -> tuple[Array, Array]:
    """What `function` might give for other means of `size` samples, and which groups have any."""
    groups, own = _groups(sums), mean(sums, count)
    members = (jnp.asarray(count, jnp.int32) + jnp.arange(groups, dtype=jnp.int32)[::-1]) // groups

    def value(group: Sums, members: Array) -> Array:
        def replica(centre: Array, own: Array, total: Array, lost: Array) -> Array:
            weight = _like(members, total)
            departure = (total + lost) / _like(jnp.maximum(members, 1), total) - own
            return centre + departure * jnp.sqrt(weight / _like(size, total))

        return function(jax.tree.map(replica, centre, own, *group))

    return jax.vmap(value)(sums, members), members > 0


def _add_chunks(
    sums: Sums, draw: Draw, start: Count, stop: Count, width: int, chunks: Count
) -> Sums:
    if isinstance(chunks, int) and chunks == 0:
        return sums
    groups = _groups(sums)

    def add_chunk(chunk: Array, sums: Sums) -> Sums:
        first = jnp.asarray(start + chunk * width, jnp.int32)
        index = first + jnp.arange(width, dtype=jnp.int32)

        def sum_by_group(values: Array) -> Array:
            rest = values.shape[1:]
            values = jnp.where((index < stop).reshape(-1, *(1 for _ in rest)), values, 0)
            if groups == 1:
                return values.sum(0, keepdims=True)
            values = jnp.pad(values, [(0, -width % groups), *((0, 0) for _ in rest)])
            return jnp.roll(values.reshape(-1, groups, *rest).sum(0), first % groups, axis=0)

        return _add(sums, jax.tree.map(sum_by_group, jax.vmap(draw)(index)))

    return lax.fori_loop(0, chunks, add_chunk, sums)


def _add(sums: Sums, terms: Any) -> Sums:
    """Compensated addition (Knuth's two-sum)."""

    def lose(lost: Array, old: Array, term: Array, new: Array) -> Array:
        added = new - old
        return lost + jnp.where(jnp.isfinite(new), (old - (new - added)) + (term - added), 0)

    total = jax.tree.map(jnp.add, sums.total, terms)
    return Sums(total, jax.tree.map(lose, sums.lost, sums.total, terms, total))


def _groups(sums: Sums) -> int:
    return len(jax.tree.leaves(sums)[0])


def _like(count: Count, values: Array) -> Array:
    return jnp.asarray(count).astype(values.dtype)


def _array_sizes(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        yield from (getattr(variable.aval, "size", 0) for variable in equation.outvars)
    for inner in subjaxprs(jaxpr):
        yield from _array_sizes(inner)
