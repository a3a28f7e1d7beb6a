"""Measurements of time on the wall, and of memory."""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time in seconds that `call` takes over `repeats` calls, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times), result


def compile_timed(fun: Callable, *args) -> tuple[float, jax.stages.Compiled]:
    """The time to trace, lower and compile `fun`, and the executable."""
    return timed(lambda: jax.jit(fun).lower(*args).compile())


def peak_mib() -> float:
    """The most memory used so far: that of the accelerator, or else of the whole process."""
    if statistics := jax.devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"] / 2**20
    if sys.platform == "linux":  # There `ru_maxrss` starts from the peak of the parent process.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20
