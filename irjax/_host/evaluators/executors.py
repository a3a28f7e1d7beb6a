"""Running calls in order or through an executor, so that none that finishes is lost."""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import partial
from typing import Any

from irjax._host.evaluators import remote
from irjax._host.evaluators.copies import copied
from irjax._host.evaluators.deadline import Deadline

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
        _SideBySide(executor, deadline, take).run(calls)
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


class _SideBySide:
    def __init__(self, executor: Executor, deadline: Deadline, take: Take) -> None:
        from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor  # Slow to import.

        self._executor, self._deadline, self._take = executor, deadline, take
        self._waiting: deque[int] = deque()
        self._pending: dict[Future[Any], int] = {}
        self._errors: dict[int, Exception] = {}
        # Some executors, Dask's among them, let a call that is under way be cancelled.
        self._shows_running = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
        client: Any = getattr(executor, "_client", None)
        self._dask = client if hasattr(client, "nthreads") else None
        # Workers check the time themselves, since a call that they hold cannot be taken back.
        self._latest_start = time.time() + deadline.remaining

    def run(self, calls: list[Task]) -> None:
        self._waiting.extend(range(len(calls)))
        attempt = self._choose_attempt()
        try:
            while True:
                if self._waiting and not (self._errors or self._deadline.passed):
                    self._submit(attempt, calls)
                if not self._pending:
                    break
                self._await_some()
        finally:
            for future in self._pending:
                future.cancel()
        if self._errors:
            raise self._errors[min(self._errors)]

    def _choose_attempt(self) -> Callable[[Task, float], remote.Reply]:
        if self._dask is None:
            return _AttemptAnywhere(self._deadline)
        # A cluster of threads pickles the calls, but not their results.
        if getattr(self._dask.scheduler, "address", "").startswith("inproc://"):
            return partial(_attempt_here, self._deadline)
        return remote.make_attempt("cloudpickle")

    def _dask_threads(self) -> float:
        return math.inf if self._dask is None else sum(self._dask.nthreads().values())

    def _submit(self, attempt: Callable[..., Any], calls: list[Task]) -> None:
        # What Dask has cannot be taken back after an error, so it gets only one call to spare.
        room = 1 + self._dask_threads()
        while self._waiting and len(self._pending) < room and not self._errors:
            index = self._waiting.popleft()
            try:
                future = self._executor.submit(attempt, calls[index], self._latest_start)
                self._pending[future] = index
            except Exception as error:
                self._errors[index] = _as_fault(error)

    def _await_some(self) -> None:
        done = list(wait(self._pending, _POLL_SECONDS, FIRST_COMPLETED).done)
        done.sort(key=self._pending.__getitem__, reverse=True)
        idle = not done
        while done:
            index = self._pending.pop(done[-1])
            try:
                self._receive(index, *_reply(done.pop()))  # A future would keep its result alive.
            except Exception as error:
                self._errors[index] = error
        if self._errors or self._deadline.passed:
            self._withdraw_unstarted(deserted=idle and not self._dask_threads())

    def _receive(self, index: int, kind: str, content: Any) -> None:
        if kind != "late":
            self._take(index, *(content if kind == "here" else remote.received(kind, content)))
        elif not self._deadline.passed:  # The worker's clock is ahead.
            self._latest_start = math.inf
            self._waiting.appendleft(index)

    def _withdraw_unstarted(self, deserted: bool) -> None:
        self._shows_running |= any(future.running() for future in self._pending)
        # Earlier calls still run, so that the error raised is the one met in order.
        first = -1 if self._deadline.passed or deserted else min(self._errors)
        for future, index in list(self._pending.items()):
            if (self._shows_running or deserted) and index > first and future.cancel():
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
