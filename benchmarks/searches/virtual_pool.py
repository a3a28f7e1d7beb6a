"""An executor on a virtual clock, on which a call that sleeps takes no time."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from types import SimpleNamespace
from unittest import mock


class VirtualPool(Executor):
    """Any number of workers. It stands in for the module `time`, and as a context for irjax's too.

    The clock also runs with `thinking`, which counts the seconds that the caller has worked.
    """

    def __init__(self, thinking: Callable[[], float] = float) -> None:
        self._thinking, self._skipped, self._slept = thinking, 0.0, 0.0
        self._ends: dict[Future, tuple[float, object]] = {}

    def __enter__(self) -> "VirtualPool":
        self._patches = ExitStack()
        for name, own in {
            "deadline.monotonic": self.monotonic,
            "executors.wait": self.wait,
        }.items():
            self._patches.enter_context(mock.patch(f"irjax._host.evaluators.{name}", own))
        return self

    def __exit__(self, *_) -> None:
        self._patches.close()

    def monotonic(self) -> float:
        return self._thinking() + self._skipped

    def sleep(self, seconds: float) -> None:
        self._slept += seconds

    def submit(self, function, *arguments) -> Future:
        future, self._slept = Future(), 0.0
        future.set_running_or_notify_cancel()
        result = function(*arguments)
        self._ends[future] = self.monotonic() + self._slept, result
        return future

    def wait(self, futures, *_) -> SimpleNamespace:
        """Skip to the end of the first of `futures`."""
        first, now = min(self._ends[future][0] for future in futures), self.monotonic()
        self._skipped += max(first - now, 0)
        done = [future for future in futures if self._ends[future][0] <= max(first, now)]
        for future in done:
            future.set_result(self._ends.pop(future)[1])
        return SimpleNamespace(done=done)
