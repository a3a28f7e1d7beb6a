"""The flat results of all lanes, filled in batch by batch."""

import dataclasses
from typing import Any

import jax
import numpy as np

from irjax._host.batch import Batch, like_a_regression
from irjax._host.lanes import LaneInputs
from irjax._host.pruning import LaneSummary
from irjax._inputs.trees import take
from irjax._result import Result
from irjax._status import Status


class Results:
    """`flat` is None until a batch has shown the shapes."""

    def __init__(self, inputs: LaneInputs) -> None:
        self._inputs = inputs
        self.flat: Any = None

    def store(self, batch: Batch, closing: bool) -> None:
        results = batch.results(batch.active & closing)
        self.shape_like(results)
        if self.flat._limit_values is None and results._limit_values is not None:
            self._take_up_limits(results)
        if (results.history.noise is None) != (self.flat.history.noise is None):
            results, self.flat = like_a_regression(results), like_a_regression(self.flat)
        for column, rows in zip(*map(jax.tree.leaves, (self.flat, results)), strict=True):
            column[batch.lanes] = rows
        self.flat.status[batch.lanes[~batch.active]] = Status.RETIRED

    def shape_like(self, like: Result) -> None:
        """Begin with the results of lanes that have not begun."""
        if self.flat is not None:
            return

        def blank(leaf: np.ndarray) -> np.ndarray:
            fill = {"O": None, "f": np.nan, "c": np.nan}.get(leaf.dtype.kind, 0)
            return np.full((self._inputs.count, *leaf.shape[1:]), fill, leaf.dtype)

        flat, problems = jax.tree.map(blank, like), self._inputs.problems
        flat.x[:] = np.clip(problems.x0, problems.lower, problems.upper)
        flat.status[:], flat.cost[:] = Status.RUNNING, 0
        if flat.history.unit is not None:
            flat.history.unit[:] = 1  # As in a checkpoint that has none.
        if flat._broken is not None:
            flat._broken[:] = -1
        self.flat = flat

    def _take_up_limits(self, like: Result) -> None:
        """Plain Python shows them late if the first evaluations fail."""
        earlier, self.flat = dict(jax.tree.leaves_with_path(self.flat)), None
        self.shape_like(like)
        for path, column in jax.tree.leaves_with_path(self.flat):
            if path in earlier:
                column[...] = earlier[path]

    def of(self, lanes: np.ndarray) -> Result:
        return take(self.flat, lanes)

    def stopped(self) -> Result:
        """With the status `STOPPED` for the lanes that have not ended."""
        status = self.flat.status
        status = np.where(status == Status.RUNNING, np.int32(Status.STOPPED), status)
        return dataclasses.replace(self.flat, status=status)


def as_summary(results: Result) -> LaneSummary:
    reached = np.max((results.nfev > 0) * np.arange(results.nfev.shape[1]), axis=1)
    value = np.where(np.isnan(np.asarray(results.fun)), np.inf, results.fun)
    best = np.where(results.nfev[:, -1] > 0, value, np.inf)
    if results._broken is not None:
        best = np.where(results._broken < 0, best, np.inf)
    return LaneSummary(np.zeros(len(value), bool), reached, value, 0, best, results.cost)
