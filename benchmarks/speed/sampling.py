"""Speed and memory of `irjax.MonteCarlo`, against a hand-written mean of the same samples."""

import functools
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import irjax
from benchmarks.harness.page import Table


def square(x, key):
    """So cheap that any overhead shows."""
    return (x[0] - jax.random.normal(key)) ** 2


def portfolio(x, key):
    returns = jnp.expm1(0.2 * jax.random.normal(key, x.shape))
    return jnp.exp(-returns @ x)


def asian_option(x, key):
    def step(log_price, shock):
        log_price += x[0] * shock / 8 - x[0] ** 2 / 128
        return log_price, jnp.exp(log_price)

    _, path = jax.lax.scan(step, jnp.zeros_like(x[0]), jax.random.normal(key, (64,)))
    return jnp.maximum(path.mean() - 1, 0)


CASES = ((square, 4**10), (portfolio, 4**9), (asian_option, 4**8))


@functools.partial(jax.jit, static_argnums=(0, 1))
def by_hand(sample, size, x, key):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(size))
    return jax.vmap(sample, (None, 0))(x, keys).mean()


@jax.jit
def by_irjax(objective, size, x):
    """With the size traced, as the solver passes it."""
    return objective(x, size)


def best_times(calls, repeats: int) -> np.ndarray:
    """The least time of each call. They take turns, so that other load hits them alike."""
    times = np.empty((repeats, len(calls)))
    for repeat, index in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[index]().block_until_ready()
        times[repeat, index] = time.perf_counter() - start
    return times.min(axis=0)


def scratch_bytes(function, *args) -> int:
    return function.lower(*args).compile().memory_analysis().temp_size_in_bytes


def main(quick: bool) -> Iterator[Table]:
    x, key = jnp.full(16, 0.2), jax.random.key(0)
    rows = []
    for sample, full in CASES[:1] if quick else CASES:
        sizes = [full // 4**power for power in (4, 3, 2, 1, 0)]
        objective = irjax.MonteCarlo(sample, sizes, key=key)
        for size in sizes[-1:] if quick else sizes:
            ours = functools.partial(by_irjax, objective, jnp.int32(size), x)
            theirs = functools.partial(by_hand, sample, size, x, key)
            np.testing.assert_allclose(ours(), theirs(), rtol=1e-5)
            rates = size / best_times((ours, theirs), 3 if quick else 25)
            rows.append([sample.__name__, size, *rates / 1e6, rates[0] / rates[1]])
    ratios: dict[str, list[float]] = {}
    for name, *_, ratio in rows:
        ratios.setdefault(name, []).append(ratio)
    yield Table(
        "Samples a second, over those of the mean by hand",
        ["sample", "at the full size", "least at any size"],
        [(name, each[-1], min(each)) for name, each in ratios.items()],
    )
    yield Table(
        "Each size: millions of samples a second",
        ["sample", "size", "irjax", "by hand", "ratio"],
        rows,
        f"In {x.dtype}.",
        folded=True,
    )

    rows = []
    for size in (10**6, 10**7):
        objective = irjax.MonteCarlo(portfolio, (1000, size), key=key)
        ours = scratch_bytes(by_irjax, objective, size, x)
        rows.append([size, ours / 1e6, scratch_bytes(by_hand, portfolio, size, x, key) / 1e6])
    yield Table(
        "Peak scratch memory in MB",
        ["size", "irjax", "by hand"],
        rows,
        "XLA's own figure for the compiled mean of `portfolio`.",
    )
