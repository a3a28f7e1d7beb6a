"""Compiling a search's programs on other threads, while those that are ready run."""

import os
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from time import monotonic
from typing import Any, TypeVar

import jax

from irjax._host.evaluators.deadline import Deadline
from irjax._warning import warn

K = TypeVar("K", bound=Hashable)

# The user hears of it once compiling has taken this share of the time, and this many seconds.
_MOST_SHARE, _LEAST_SECONDS = 0.5, 10.0


class Compiler:
    """`per_level` says whether each level has programs of its own."""

    def __init__(self, per_level: bool) -> None:
        self._per_level, self._began = per_level, monotonic()
        self._done: set[Hashable] = set()
        self._seconds, self._has_said = 0.0, False

    def as_ready(
        self, lower: Mapping[K, Callable[[], Any]], deadline: Deadline
    ) -> Generator[K, None, None]:
        """Each key once its program is ready, until the deadline. `lower` traces the new ones."""
        ready = [key for key in lower if key in self._done or jax.config.jax_disable_jit]
        pool = ThreadPoolExecutor(os.cpu_count())
        waiting: dict[Future[Any], K] = {}
        try:
            with self._waiting():
                for key in lower:
                    if key not in ready and not deadline.passed:
                        waiting[pool.submit(lower[key]().compile)] = key
            yield from ready
            while waiting and not deadline.passed:
                with self._waiting():
                    ended, _ = wait(waiting, min(max(deadline.remaining, 0), 3600), FIRST_COMPLETED)
                for future in ended:
                    self._done.add(waiting[future])
                    yield waiting.pop(future)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        self._say_if_slow()

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        began = monotonic()
        yield
        self._seconds += monotonic() - began

    def _say_if_slow(self) -> None:
        elapsed = monotonic() - self._began
        if self._has_said or self._seconds < max(_LEAST_SECONDS, _MOST_SHARE * elapsed):
            return
        self._has_said = True
        levels = (
            "The levels share one if `fun` is a `Training`, or loops with `lax.fori_loop` under "
            "`Levels(..., traced=True)`. "
        )
        warn(
            f"`tune` has spent {self._seconds:.0f} of its {elapsed:.0f} s compiling "
            f"{len(self._done)} programs, one for each {'level and ' * self._per_level}combination "
            f"of choices. {levels * self._per_level}A `Real` or an `Integer` needs none, "
            "and JAX's `jax_compilation_cache_dir` keeps programs for the next search."
        )
