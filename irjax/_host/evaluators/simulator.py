"""Calling an ordinary Python objective, one point a call, in order or through an executor."""

from contextvars import copy_context
from functools import partial
from typing import Any

import numpy as np

from irjax._checkpoints.record import Evaluation, Kind
from irjax._host.control import RunControl
from irjax._host.evaluators.deadline import Deadline
from irjax._host.evaluators.executors import Take, Task, run_calls
from irjax._host.lanes import LaneInputs
from irjax._inputs.call import read_args
from irjax._levels import level_and_args
from irjax._warning import users_arithmetic


class Simulator:
    """The objective of every lane."""

    def __init__(self, inputs: LaneInputs, control: RunControl) -> None:
        self._inputs, self._control, self._levels = inputs, control, inputs.first.settings.levels
        self._objectives: dict[int, tuple[Any, tuple[Any, ...]]] = {}
        self._objective(0)  # A wrong signature is reported before anything compiles.

    def evaluate(self, asked: list[Evaluation], deadline: Deadline, deliver: Take) -> None:
        """Deliver what each call returns or raises as it ends, with its index in `asked`."""
        # NumPy keeps its error state in the context, which is quicker to enter than to set.
        with np.errstate(all="ignore"):
            quiet = copy_context()

        def take(*outcome: Any) -> None:
            quiet.run(deliver, *outcome)

        tasks = [self.task(one) for one in asked]
        with users_arithmetic():
            run_calls(tasks, self._control.executor, deadline, take)

    def _objective(self, lane: int) -> tuple[Any, tuple[Any, ...]]:
        if lane not in self._objectives:
            fun, args = self._inputs.objective(lane)
            self._objectives[lane] = fun, read_args(fun, args, self._levels)
        return self._objectives[lane]

    def task(self, asked: Evaluation) -> Task:
        (fun, args), jac = self._objective(asked.lane), self._control.style.jac
        rest = level_and_args(self._levels, self._levels.values[asked.level], args)
        call = partial(fun, self._inputs.to_user(asked.x), *rest)
        if jac is None or asked.kind != Kind.DERIVATIVE:
            return (call,)
        return call, partial(jac, self._inputs.to_user(asked.x), *rest)
