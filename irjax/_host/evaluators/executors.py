"""Running calls in order or through an executor, so that none that finishes is lost."""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress
from functools import partial
from typing import Any

from irjax._host.evaluators import remote
from irjax._host.evaluators.cluster import Cluster
from irjax._host.evaluators.copies import copied
from irjax._host.evaluators.deadline import Deadline
from irjax._host.evaluators.interrupts import interrupts_held

# Calls that one worker makes in turn, such as `fun` and `jac`.
Task = tuple[Callable[[], Any], ...]
Outcome = tuple[Any, Exception | None]
# Takes the index of a call and its outcome. What it raises ends the rest.
Take = Callable[[int, Any, Exception | None], None]

_POLL_SECONDS = 0.1


def run_calls(calls: list[Task], executor: Executor | None, deadline: Deadline, take: Take) -> None:
    """Hand each outcome to `take` as its call ends. Past the `deadline` none is started.

    If `take` raises, the calls under way still end and are taken before the exception is passed on.
    Outputs are copies, but for the last of a task without an executor: nothing runs before `take`.
    """
    if executor is not None:
        with SideBySide(executor, deadline, take) as running:
            for task in calls:
                running.add(task)
            running.wait(until=0)
        return
    for index, task in enumerate(calls):
        if deadline.passed:
            return
        take(index, *_attempt(task, copies=len(task) - 1))


def _attempt(task: Task, copies: int) -> Outcome:
    # What a call raises is returned, so whatever a future raises is the executor's own fault.
    try:
        return [copied(call()) if i < copies else call() for i, call in enumerate(task)], None
    except Exception as error:
        return None, error


def _attempt_here(deadline: Deadline, task: Task, latest_start: float) -> remote.Reply:
    return ("late", None) if deadline.passed else ("here", _attempt(task, copies=len(task)))


class _AttemptAnywhere:
    """`_attempt_here`, until an executor pickles it for another process."""

    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline

    def __call__(self, task: Task, latest_start: float) -> remote.Reply:
        return _attempt_here(self._deadline, task, latest_start)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (remote.attempt,)


class SideBySide:
    """Calls with an executor, numbered as they are added. `take` gets each outcome.

    On leaving, the calls under way are awaited and taken. After Ctrl-C only those that have ended
    are.
    """

    def __init__(self, executor: Executor, deadline: Deadline, take: Take) -> None:
        from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor  # Slow to import.

        self._executor, self._deadline, self._take = executor, deadline, take
        self._tasks: dict[int, Task] = {}  # Those that have not been taken.
        self._waiting: deque[int] = deque()
        self._pending: dict[Future[Any], int] = {}
        self._errors: dict[int, Exception] = {}
        self._added, self._is_closing = 0, False
        # Some executors, Dask's among them, let a call that is under way be cancelled.
        self._shows_running = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
        self._dask = Cluster.behind(executor)
        self._attempt = self._choose_attempt()
        # Workers check the time themselves, since a call that they hold cannot be taken back.
        self._latest_start = time.time() + deadline.remaining

    def __enter__(self) -> "SideBySide":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        self._is_closing = True
        try:
            while self._pending and (kind is None or issubclass(kind, Exception)):
                self._withdraw_unstarted(idle=False)
                self._await_some()
        finally:
            # Ctrl-C reaches a pool's processes too, so other calls may have ended with it.
            with suppress(KeyboardInterrupt), interrupts_held():
                for future in [future for future in self._pending if future.done()]:
                    with suppress(BaseException):
                        self._receive(future)
            for future in self._pending:
                future.cancel()
        if self._errors and kind is None:
            raise self._errors[min(self._errors)]

    def add(self, task: Task) -> int:
        self._tasks[self._added] = task
        self._waiting.append(self._added)
        self._added += 1
        return self._added - 1

    def wait(self, until: int) -> None:
        """Run calls until at most that many are left. After an error or the deadline, end all."""
        while True:
            goes_on = not (self._errors or self._deadline.passed)
            if goes_on and self._waiting:
                self._submit()
            if not self._pending or (goes_on and len(self._tasks) <= until):
                break
            self._await_some()
        if self._errors:
            raise self._errors[min(self._errors)]

    def _choose_attempt(self) -> Callable[[Task, float], remote.Reply]:
        if self._dask is None:
            return _AttemptAnywhere(self._deadline)
        # A cluster of threads pickles the calls, but not their results.
        if self._dask.is_in_process:
            return partial(_attempt_here, self._deadline)
        return remote.make_attempt("cloudpickle")

    def _submit(self) -> None:
        # What Dask has cannot be taken back after an error, so it gets only one call to spare.
        room = 1 + self._dask.threads() if self._dask else math.inf
        submit = (self._dask or self._executor).submit
        while self._waiting and len(self._pending) < room and not self._errors:
            with interrupts_held():
                index = self._waiting.popleft()
                try:
                    future = submit(self._attempt, self._tasks[index], self._latest_start)
                    self._pending[future] = index
                except Exception as error:
                    self._errors[index] = _as_fault(error)

    def _await_some(self) -> None:
        done = list(wait(self._pending, _POLL_SECONDS, FIRST_COMPLETED).done)
        done.sort(key=self._pending.__getitem__, reverse=True)
        idle = not done
        with interrupts_held():
            while done:
                self._receive(done.pop())  # A future would keep its result alive.
        if self._errors or self._deadline.passed or self._is_closing:
            self._withdraw_unstarted(idle)

    def _receive(self, future: Future[Any]) -> None:
        index = self._pending.pop(future)
        try:
            kind, content = _reply(future)
            if kind != "late":
                del self._tasks[index]
                self._take(index, *(content if kind == "here" else remote.received(kind, content)))
            elif not self._deadline.passed:  # The worker's clock is ahead.
                self._latest_start = math.inf
                self._waiting.appendleft(index)
        except Exception as error:
            self._errors[index] = error

    def _withdraw_unstarted(self, idle: bool) -> None:
        self._shows_running |= any(future.running() for future in self._pending)
        # Earlier calls still run, so that the error raised is the one met in order.
        first = -1 if self._deadline.passed else min(self._errors, default=-1)
        futures = [f for f, index in self._pending.items() if self._shows_running and index > first]
        # Past the deadline a call that Dask starts after all does nothing, so none is lost.
        if self._dask and idle and (self._deadline.passed or not self._dask.threads()):
            futures = self._dask.unstarted(list(self._pending))
        for future in futures:
            if future.cancel():
                del self._pending[future]


def _reply(future: Future[Any]) -> remote.Reply:
    try:
        return future.result()
    except Exception as fault:
        _as_fault(fault)
        raise


def _as_fault(error: Exception) -> Exception:
    error.add_note(
        "irjax: `executor` could not run `fun`. For other processes, `fun`, `args` and what `fun` "
        "returns must be picklable, so define `fun` at the top of a module; and no worker may die."
    )
    return error
