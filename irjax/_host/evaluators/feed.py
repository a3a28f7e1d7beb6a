"""Feeding an executor with evaluations that stay under way from one request to the next."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from irjax._checkpoints.record import Evaluation
from irjax._host.evaluators.deadline import Deadline
from irjax._host.evaluators.executors import SideBySide
from irjax._host.evaluators.simulator import Simulator
from irjax._warning import users_arithmetic

Deliver = Callable[[Evaluation, Any, Exception | None], None]


class Feed:
    """Leaving `calls`, as a context, ends those that are still under way."""

    def __init__(
        self, simulator: Simulator, executor: Executor, deadline: Deadline, deliver: Deliver
    ) -> None:
        self._simulator, self._deliver = simulator, deliver
        self.calls = SideBySide(executor, deadline, self._take)
        self._sent: dict[int, Evaluation] = {}

    def evaluate(self, asked: list[Evaluation]) -> None:
        """Start those that are not yet under way, and return once any has been delivered."""
        sent = {(one.level, one.x.tobytes()) for one in self._sent.values()}
        for one in asked:
            if (one.level, one.x.tobytes()) not in sent:
                self._sent[self.calls.add(self._simulator.task(one))] = one
        with users_arithmetic():
            self.calls.wait(until=len(self._sent) - 1)

    def _take(self, index: int, returned: Any, error: Exception | None) -> None:
        with np.errstate(all="ignore"):
            self._deliver(self._sent.pop(index), returned, error)
