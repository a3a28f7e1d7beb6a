"""Running calls in order or through an executor, so that none that finishes is lost."""

import traceback
from collections import deque
from collections.abc import Callable
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from typing import Any

from irjax._host.evaluators.deadline import Deadline

# Calls that one worker makes in turn, such as `fun` and `jac`.
Task = tuple[Callable[[], Any], ...]
Outcome = tuple[Any, Exception | None]
# Takes the index of a call and its outcome. What it raises ends the rest.
Take = Callable[[int, Any, Exception | None], None]


def _make_attempt() -> Callable[[Task], tuple[Any, Exception | None, str]]:
    def attempt(task: Any) -> Any:
        # What a call raises is returned, so whatever a future raises is the executor's own fault.
        try:
            return [call() for call in task], None, ""
        except Exception as error:
            return None, error, traceback.format_exc()

    return attempt


# Pickle sends this one by name. Dask gets a nameless copy, which it sends whole, so that its
# workers need no irjax.
_attempt = _make_attempt()
_attempt.__qualname__ = "_attempt"


def run_calls(calls: list[Task], executor: Executor | None, deadline: Deadline, take: Take) -> None:
    """Hand each outcome to `take` as its call ends. Past the `deadline` none is started.

    If `take` raises, the calls under way still end and are taken before the exception is passed on.
    """
    if executor is not None:
        _SideBySide(executor, deadline, take).run(calls)
        return
    for index, call in enumerate(calls):
        if deadline.passed:
            return
        take(index, *_attempt(call)[:2])


class _SideBySide:
    def __init__(self, executor: Executor, deadline: Deadline, take: Take) -> None:
        self._executor, self._deadline, self._take = executor, deadline, take
        self._pending: dict[Future[Any], int] = {}
        self._errors: dict[int, Exception] = {}
        # Some executors, Dask's among them, let a call that is under way be cancelled.
        self._shows_running = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)

    def run(self, calls: list[Task]) -> None:
        waiting, client = deque(enumerate(calls)), getattr(self._executor, "_client", None)
        on_dask = hasattr(client, "nthreads")
        attempt = _make_attempt() if on_dask else _attempt
        try:
            while True:
                if waiting and not (self._errors or self._deadline.passed):
                    # What Dask has cannot be taken back, so it gets only one call to spare.
                    room = 1 + sum(client.nthreads().values()) if client and on_dask else len(calls)
                    self._submit(attempt, waiting, room)
                if not self._pending:
                    break
                self._await_some()
        finally:
            for future in self._pending:
                future.cancel()
        if self._errors:
            raise self._errors[min(self._errors)]

    def _submit(self, attempt: Callable[..., Any], waiting: deque[Any], room: int) -> None:
        while waiting and len(self._pending) < room and not self._errors:
            index, call = waiting.popleft()
            try:
                self._pending[self._executor.submit(attempt, call)] = index
            except Exception as error:
                self._errors[index] = _as_fault(error)

    def _await_some(self) -> None:
        done = wait(self._pending, return_when=FIRST_COMPLETED).done
        for future in sorted(done, key=self._pending.__getitem__):
            index = self._pending.pop(future)
            try:
                self._take(index, *_outcome(future))
            except Exception as error:
                self._errors[index] = error
        if self._errors or self._deadline.passed:
            self._withdraw_unstarted()

    def _withdraw_unstarted(self) -> None:
        self._shows_running |= any(future.running() for future in self._pending)
        # Earlier calls still run, so that the error raised is the one met in order.
        first = -1 if self._deadline.passed else min(self._errors)
        for future, index in list(self._pending.items()):
            if self._shows_running and index > first and future.cancel():
                del self._pending[future]


def _outcome(future: Future[Any]) -> Outcome:
    try:
        output, error, text = future.result()
    except Exception as fault:
        _as_fault(fault)
        raise
    if error is not None and error.__traceback__ is None:
        error.__cause__ = RuntimeError(f"In the worker:\n{text}")
    return output, error


def _as_fault(error: Exception) -> Exception:
    error.add_note(
        "irjax: `executor` could not run `fun`. For other processes, `fun`, `args` and what `fun` "
        "returns must be picklable, so define `fun` at the top of a module; and no worker may die."
    )
    return error
