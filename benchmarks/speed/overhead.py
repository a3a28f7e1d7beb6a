"""The solver's own time and memory as the number of variables grows."""

import functools
import tracemalloc
from collections.abc import Iterator

import jax
import numpy as np
import scipy.optimize

import irjax
from benchmarks.harness.page import Table
from benchmarks.harness.report import progress
from benchmarks.harness.timing import compile_timed, timed

_GRADIENTS = 30  # the budget, in units of n + 1 evaluations


def _valley(x):
    """Rosenbrock's chain: next to free, and far from solved within the budget."""
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def main(quick: bool) -> Iterator[Table]:
    rows, refusals = [], []
    for n in (10,) if quick else (10, 100, 1000):
        x0, budget = np.resize([-1.2, 1.0], n), _GRADIENTS * (n + 1)
        peer_time, peer_memory = _measure_peer(x0, budget)
        rows.append((n, "L-BFGS-B", 1e6 * peer_time, 1.0, peer_memory / 1024, 1.0))
        for method in "model", "simplex-gradient":
            progress(f"overhead: {method}, n = {n}")
            try:
                seconds, memory = _measure(method, x0, budget)
            except ValueError as refusal:
                if method != "model" or n <= 10:
                    raise
                rows.append((n, method, "refuses", "", "", ""))
                refusals.append(f"At n = {n}: {refusal}")
            else:
                ratios = seconds / peer_time, memory / peer_memory
                rows.append((n, method, 1e6 * seconds, ratios[0], memory / 1024, ratios[1]))
    yield Table(
        "On Rosenbrock's chain, in float64",
        ("n", "solver", "µs an evaluation", "over the peer's", "KiB", "over the peer's"),
        rows,
        "The peer is SciPy's L-BFGS-B with finite differences, less the time of its objective; its "
        "memory is the peak of its allocations. irjax's time includes the objective, and its "
        "memory is that of all buffers of the compiled solve. " + " ".join(refusals),
    )


def _measure(method: str, x0: np.ndarray, budget: int) -> tuple[float, float]:
    with jax.enable_x64(True):
        solve = functools.partial(irjax.minimize, _valley, method=method, max_cost=budget)
        _, compiled = compile_timed(solve, x0)
        seconds, result = timed(lambda: compiled(x0), 3)
        memory = compiled.memory_analysis()
        return seconds / float(result.cost), memory.temp_size_in_bytes + memory.output_size_in_bytes


def _measure_peer(x0: np.ndarray, budget: int) -> tuple[float, float]:
    def solve():
        return scipy.optimize.minimize(
            _valley, x0, method="L-BFGS-B", options={"maxfun": budget}
        ).nfev

    seconds, calls = timed(solve, 3)
    objective, _ = timed(lambda: sum(_valley(x0) for _ in range(calls)), 3)
    tracemalloc.start()
    solve()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return (seconds - objective) / calls, peak
