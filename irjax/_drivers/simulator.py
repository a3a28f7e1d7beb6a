"""Calling an ordinary Python objective, one point a call, in order or through an executor."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from irjax._checkpoints.record import Evaluation, Kind
from irjax._drivers.deadline import Deadline
from irjax._drivers.executors import Task, run_calls
from irjax._drivers.lanes import LaneInputs
from irjax._drivers.traced import CallStyle
from irjax._inputs.call import read_args
from irjax._inputs.outputs import read_derivative, read_returned
from irjax._levels import ONE_PRECISION, level_and_args


class Simulator:
    """The objective of every lane. `first_error` is the first exception it raised."""

    def __init__(
        self, inputs: LaneInputs, style: CallStyle, executor: Executor | None, on_error: str
    ) -> None:
        self.style, self.first_error = style, None
        self._inputs, self._executor, self._on_error = inputs, executor, on_error
        self._levels, self._layout = inputs.first.settings.levels, inputs.first.layout
        self.top = len(self._levels) - 1
        self._objectives: dict[int, tuple[Any, tuple[Any, ...]]] = {}
        self._objective(0)  # A wrong signature is reported before anything compiles.

    def evaluate(
        self,
        asked: list[Evaluation],
        deadline: Deadline,
        deliver: Callable[[int, Evaluation], None],
    ) -> None:
        """Deliver each evaluation as it ends, with its index in `asked`.

        If a point raises, those that finish beside it are still delivered before the exception.
        Past the `deadline` none is started.
        """

        def take(index: int, output: Any, error: Exception | None) -> None:
            if error is None:
                deliver(index, self._read(asked[index], output))
                return
            self._annotate(error, asked[index])
            if self._on_error == "raise":
                raise error
            deliver(index, asked[index])

        run_calls([self._bind(one) for one in asked], self._executor, deadline, take)

    def evaluate_all(self, asked: list[Evaluation]) -> list[Evaluation]:
        done = list(asked)
        self.evaluate(asked, Deadline(None), done.__setitem__)
        return done

    def _objective(self, lane: int) -> tuple[Any, tuple[Any, ...]]:
        if lane not in self._objectives:
            fun, args = self._inputs.objective(lane)
            self._objectives[lane] = fun, read_args(fun, args, self._levels)
        return self._objectives[lane]

    def _bind(self, asked: Evaluation) -> Task:
        fun, args = self._objective(asked.lane)
        rest = level_and_args(self._levels, self._levels.values[asked.level], args)
        call = partial(fun, self._inputs.to_user(asked.x), *rest)
        if asked.kind != Kind.DERIVATIVE or self.style.jac is None:
            return (call,)
        jac = partial(self.style.jac.value, self._inputs.to_user(asked.x), *rest)
        return call, jac

    def _read(self, asked: Evaluation, returned: list[Any]) -> Evaluation:
        outputs, layout = self._inputs.first.settings.outputs, self._layout
        output, given = (*returned, None)[:2]
        with np.errstate(all="ignore"):
            reading = read_returned(output, outputs, self.style.has_aux, layout.dtype)
            if not asked.kind:
                return asked._replace(value=float(reading.value), aux=reading.aux)
            given = reading.derivative if given is None else given
            flat = None if given is None else read_derivative(given, reading, layout)
            value = layout.dtype.type(float(reading.value))
            row = outputs.row(value, reading.residuals, flat, layout.size)
        return asked._replace(value=row, aux=reading.aux)

    def _annotate(self, error: Any, asked: Evaluation) -> None:
        with np.printoptions(floatmode="unique"):
            where = f"x = {self._inputs.to_user(asked.x)!r}"
        if self._levels is not ONE_PRECISION:
            where += f", level = {self._levels.values[asked.level]!r}"
        if self._inputs.count > 1:
            where += f", in lane {asked.lane}"
        error.add_note(f"irjax: raised by `fun` at {where}.")
        if self._on_error == "raise":
            error.add_note("irjax: pass `on_error='fail'` to count it as a failed evaluation.")
        self.first_error = self.first_error or error
