"""Calling an ordinary Python objective, one point a call, in order or through an executor."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from contextlib import closing
from functools import partial
from pickle import PicklingError
from typing import Any

import numpy as np

from irjax._checkpoints.record import Evaluation
from irjax._drivers.deadline import Deadline
from irjax._drivers.lanes import LaneInputs
from irjax._inputs.call import read_args, read_output
from irjax._levels import ONE_PRECISION, level_and_args


class Simulator:
    """The objective of every lane. `first_error` is the first exception it raised."""

    def __init__(
        self, inputs: LaneInputs, has_aux: bool, executor: Executor | None, on_error: str
    ) -> None:
        self.has_aux, self.first_error = has_aux, None
        self._inputs, self._executor, self._on_error = inputs, executor, on_error
        self._levels, self._layout = inputs.first.settings.levels, inputs.first.layout
        self._objectives: dict[int, tuple[Any, tuple[Any, ...]]] = {}
        self._objective(0)  # A wrong signature is reported before anything compiles.

    def evaluate(
        self, asked: list[Evaluation], deadline: Deadline
    ) -> Generator[tuple[int, Evaluation]]:
        """Yield each evaluation as it ends, with its index in `asked`.

        If a point raises, those that finish beside it are still yielded before the exception.
        Past the `deadline` none is started.
        """
        failures: dict[int, Exception] = {}
        calls = [self._bind(one) for one in asked]
        with closing(self._outcomes(calls, failures, deadline)) as outcomes:
            for index, outcome in outcomes:
                try:
                    output = outcome()
                except Exception as error:
                    self._annotate(error, asked[index])
                    if self._on_error == "raise" or _is_executor_fault(error):
                        failures[index] = error
                    else:
                        yield index, asked[index]
                else:
                    value, aux = read_output(output, self.has_aux)
                    yield index, asked[index]._replace(value=float(value), aux=aux)
        if failures:
            raise failures[min(failures)]

    def evaluate_one(self, asked: Evaluation) -> Evaluation:
        return list(self.evaluate([asked], Deadline(None)))[0][1]

    def _outcomes(
        self, calls: list[Callable[[], Any]], failures: dict[int, Exception], deadline: Deadline
    ) -> Generator[tuple[int, Callable[[], Any]]]:
        """For each call, a function that returns or raises as it does. A failure ends the rest."""
        if self._executor is None or deadline.passed:
            yield from (pair for pair in enumerate(calls) if not (failures or deadline.passed))
            return
        futures: dict[Any, int] = {}
        try:
            for index, call in enumerate(calls):
                futures[self._executor.submit(call)] = index
            yield from _as_they_end(futures, failures, deadline)
        finally:
            for future in futures:
                future.cancel()

    def _objective(self, lane: int) -> tuple[Any, tuple[Any, ...]]:
        if lane not in self._objectives:
            fun, args = self._inputs.objective(lane)
            self._objectives[lane] = fun, read_args(fun, args, self._levels)
        return self._objectives[lane]

    def _bind(self, asked: Evaluation) -> Callable[[], Any]:
        fun, args = self._objective(asked.lane)
        rest = level_and_args(self._levels, self._levels.values[asked.level], args)
        return partial(fun, self._layout.unflatten(asked.x), *rest)

    def _annotate(self, error: Any, asked: Evaluation) -> None:
        if _is_executor_fault(error):
            error.add_note(
                "irjax: `executor` could not run `fun`. For other processes, `fun` and `args` must "
                "be picklable, so define `fun` at the top of a module; and no worker may die."
            )
            return
        with np.printoptions(floatmode="unique"):
            where = f"x = {self._layout.unflatten(asked.x)!r}"
        if self._levels is not ONE_PRECISION:
            where += f", level = {self._levels.values[asked.level]!r}"
        if self._inputs.count > 1:
            where += f", in lane {asked.lane}"
        error.add_note(f"irjax: raised by `fun` at {where}.")
        if self._on_error == "raise":
            error.add_note("irjax: pass `on_error='fail'` to count it as a failed evaluation.")
        self.first_error = self.first_error or error


def _as_they_end(
    futures: dict[Any, int], failures: dict[int, Exception], deadline: Deadline
) -> Iterator[tuple[int, Callable[[], Any]]]:
    pending = dict(futures)
    while pending:
        known = len(failures)
        for future in as_completed(list(pending)):
            yield pending.pop(future), future.result
            if len(failures) > known:
                # Earlier points still run, so the error raised is the one met in order.
                first = min(failures)
                pending = {f: i for f, i in pending.items() if i < first or not f.cancel()}
                break
            if deadline.passed:
                pending = {f: i for f, i in pending.items() if not f.cancel()}
                break


def _is_executor_fault(error: Exception) -> bool:
    # A process pool reports what it cannot pickle under several types, all from this module.
    unpicklable = "reduction.py" in str(error.__cause__)
    return unpicklable or isinstance(error, BrokenExecutor | CancelledError | PicklingError)
