"""The peak memory of a study as its batch and its block grow, against `vmap(minimize)`."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import irjax
from benchmarks.harness.page import Table
from benchmarks.harness.report import progress
from benchmarks.harness.timing import peak_mib

_LEVELS = 256, 4096
_OPTIONS = {"levels": _LEVELS, "method": "simplex-gradient", "max_cost": 8, "history": 0}
_MIB = 2**20


def _misfit(x, cells, rate):
    """A fit on a grid. The running sum makes each evaluation hold an array of `cells` numbers."""
    t = jnp.linspace(0, 1, cells, dtype=x.dtype)
    return jnp.mean((jnp.cumsum(x[0] + x[1] * t) / cells - rate * t) ** 2)


def main(quick: bool) -> Iterator[Table]:
    few, many = (1024, 2048) if quick else (10_000, 100_000)
    rows = []
    for block, batches in [(16, (few, many))] + ([] if quick else [(1024, (few, many))]):
        progress(f"study_memory: blocks of {block}")
        # A peak cannot be reset, so each block size gets a process of its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peaks = pool.submit(_peaks, block, batches).result()
        rows += [(f"`study`, `block_size={block}`", *row) for row in peaks]
    if not quick:
        rows += [("`vmap(minimize)`", lanes, _planned(lanes), "") for lanes in (few, many)]
    yield Table(
        f"A two-variable fit on up to {_LEVELS[-1]} cells, in float32",
        ("", "lanes", "peak, MiB", "of which the result"),
        rows,
        "On a CPU a study's peak is that of the whole process, Python and the compiler included. "
        "The figure for `vmap` is the size of the buffers that XLA plans; it is not run.",
    )


def _rates(lanes: int) -> np.ndarray:
    return np.linspace(1, 2, lanes, dtype=np.float32)


def _peaks(block: int, batches: tuple[int, ...]) -> list[tuple[int, float, float]]:
    rows = []
    for lanes in batches:
        args = (irjax.Each(_rates(lanes)),)
        result = irjax.study(_misfit, np.ones(2, "f"), args=args, block_size=block, **_OPTIONS)
        assert np.all(result.nfev[:, -1] > 0)
        rows.append(
            (lanes, peak_mib(), sum(leaf.nbytes for leaf in jax.tree.leaves(result)) / _MIB)
        )
    return rows


def _planned(lanes: int) -> float:
    def solve(rate):
        return irjax.minimize(_misfit, np.ones(2, "f"), args=(rate,), **_OPTIONS)

    memory = jax.jit(jax.vmap(solve)).lower(_rates(lanes)).compile().memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / _MIB
