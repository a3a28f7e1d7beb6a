"""Evaluations and finished results on file.

The solver is deterministic, so a run resumes by starting again and taking each value from the file
for as long as the file has it. Nothing here depends on the solver's state.
"""

import dataclasses
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from irjax._checkpoints.journal import Journal
from irjax._checkpoints.record import Evaluation, Record, Resumption
from irjax._result import Result
from irjax._status import Status

# A compiled study can evaluate faster than a disk should fill. Past this allowance it records only
# some evaluations, which are then so cheap that they are quickly made again.
_FREE_BYTES = 16e6
_BYTES_A_SECOND = 1e5


class Checkpoint:
    """The file of one problem. `settings` names the options under which its results stand."""

    def __init__(self, journal: Journal, problem: dict[str, Any], settings: str, code: str) -> None:
        self._journal, self._problem, self._settings, self._code = journal, problem, settings, code
        self._records: dict[int, Record] = defaultdict(Record)
        self._results: dict[int, list[tuple[dict[str, np.ndarray], int]]] = defaultdict(list)
        self._probes: list[Evaluation] = []
        self._written, self._opened = 0, time.monotonic()
        records = journal.read()
        header = next(records, None)
        if header is not None:
            self._check_problem(header["problem"])
        self._codes = {header["code"]} if header else set()
        for record in records:
            if "evaluations" in record:
                self._load_evaluations(record["evaluations"])
            elif "results" in record and record["settings"] == settings:
                columns = {name: np.asarray(rows) for name, rows in record["results"].items()}
                for row, lane in enumerate(record["results"]["lane"]):
                    self._results[lane].append((columns, row))
            elif "code" in record:
                self._codes.add(record["code"])
            elif "restart" in record:
                lane, level, x = (record["restart"][name] for name in ("lane", "level", "x"))
                self._records[lane].restart_at(level, np.array(x, problem["dtype"]))
        for each in self._records.values():
            each.gaps = journal.damaged

    def check_objective(self, evaluate: Callable[[Evaluation], float], always: bool) -> None:
        """Make two cheap evaluations again: `always`, or else if the objective's code is new."""
        if not always and self._code in self._codes:
            return
        recorded = np.array([np.ravel(probe.value)[0] for probe in self._probes])
        now = np.array([evaluate(probe) for probe in self._probes])
        # Another device or another release of a library may round differently.
        slack = np.sqrt(np.finfo(self._problem["dtype"]).eps)
        size = np.max(np.abs(recorded), where=np.isfinite(recorded), initial=0)
        if not np.allclose(now, recorded, rtol=0, atol=slack * size, equal_nan=True):
            raise self._different(f"`fun` now gives {now} where it gave {recorded}")

    def follows(self, lanes: np.ndarray) -> bool:
        """Whether a compiled run should show its next round, to be replayed or recorded."""
        return self._has_room() or any(lane in self._records for lane in lanes.tolist())

    def look_up(self, asked: list[Evaluation], shape: tuple[int, ...] = ()) -> list[Any]:
        """For each point of one lane's request, its recorded evaluation or None."""
        record = self._records.get(asked[0].lane) if asked else None
        return [record and record.take(one, shape) for one in asked]

    def beginning(self, lane: int) -> Resumption | None:
        """Where a lane begins, if an earlier run has already left the start behind."""
        record = self._records.get(lane)
        return record.beginning(len(self._problem["levels"])) if record else None

    def take_over(
        self, lane: int, feasible: Callable[[np.ndarray], bool], ended: bool
    ) -> Resumption | None:
        """What a lane still gets from the file, once the file has none of the points it asks for.

        That is given once. `ended` says that the lane has ended, and so asks for nothing.
        """
        record = self._records.get(lane)
        found = record.take_over(len(self._problem["levels"]), feasible, ended) if record else None
        if found and found.restarts:
            self._append(
                {"restart": {"lane": lane, "level": int(found.level), "x": found.x.tolist()}}
            )
        return found

    def record(self, evaluations: list[Evaluation], always: bool = False) -> None:
        if not (always or self._has_room()):
            return
        lanes, levels, points, values, extras = zip(*evaluations, strict=True)
        columns = {"lane": lanes, "level": levels, "x": np.array(points).tolist()}
        columns["f"] = np.array(values, float).tolist()
        if any(aux is not None for aux in extras):
            with suppress(TypeError):
                columns["aux"] = [_encode(aux) for aux in extras]
        self._written += self._append({"evaluations": columns})

    def save(self, lanes: np.ndarray, budgets: np.ndarray, results: Result) -> None:
        """Record the flat `results` of `lanes`."""
        columns = {"lane": lanes, "max_cost": budgets, **_columns(results)}
        if all(column.dtype.kind in "biuf" for column in columns.values()):
            rows = {name: column.tolist() for name, column in columns.items()}
            self._append({"settings": self._settings, "results": rows})
        for lane in lanes.tolist():
            self._records.pop(lane, None)

    def finished(self, lanes: np.ndarray, budgets: np.ndarray) -> np.ndarray:
        """Which of `lanes` have a result that stands under their present budgets."""
        if not self._results:
            return np.zeros(len(lanes), bool)
        return np.array([bool(self._find(*pair)) for pair in zip(lanes, budgets, strict=True)])

    def restore(self, lanes: np.ndarray, budgets: np.ndarray, results: Result) -> None:
        """Write the results of the `finished` lanes into their rows of `results`."""
        targets = _columns(results)
        for lane, budget in zip(lanes, budgets, strict=True):
            columns, row = self._find(lane, budget)
            for name in targets.keys() & columns.keys():
                targets[name][lane] = columns[name][row].reshape(targets[name].shape[1:])

    def _find(self, lane: int, budget: float) -> Any:
        stored = self._results.get(lane, [])
        same = [(columns, row) for columns, row in stored if columns["max_cost"][row] == budget]
        settled = [
            (columns, row)
            for columns, row in stored
            if columns["status"][row] in (Status.CONVERGED, Status.RETIRED)
            and columns["cost"][row] <= budget
        ]
        return next(iter(same[::-1] + settled[::-1]), None)

    def _has_room(self) -> bool:
        allowed = _FREE_BYTES + _BYTES_A_SECOND * (time.monotonic() - self._opened)
        return self._problem["lanes"] == 1 or self._written < allowed

    def _append(self, record: dict[str, Any]) -> int:
        # The header waits for the first record, so a call that fails at once claims no file.
        if self._code not in self._codes:
            header = {} if self._codes else {"problem": self._problem}
            self._journal.append({**header, "code": self._code})
            self._codes.add(self._code)
        return self._journal.append(record)

    def _load_evaluations(self, columns: dict[str, Any]) -> None:
        points = np.array(columns["x"], self._problem["dtype"])
        extras = map(_decode, columns.get("aux", [None] * len(points)))
        rows = zip(columns["lane"], columns["level"], points, columns["f"], extras, strict=True)
        for found in map(Evaluation._make, rows):
            self._records[found.lane].add(found)
            # The first point and the last at its level, since two objectives may share one value.
            if not self._probes or found.level == self._probes[0].level:
                self._probes[1:] = [found]

    def _check_problem(self, recorded: dict[str, Any]) -> None:
        changed = [name for name, value in self._problem.items() if recorded.get(name) != value]
        if changed:
            raise self._different("it differs in " + ", ".join(f"`{name}`" for name in changed))

    def _different(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {self._journal.path} belongs to a different problem: {reason}. "
            "Choose another path, or delete the file to start afresh."
        )


def _columns(results: Result) -> dict[str, np.ndarray]:
    """The arrays of a flat result, under names such as `fun`, `history.cost` and `aux.0`."""
    numbered = dataclasses.replace(results, aux=jax.tree.leaves(results.aux))
    leaves = jax.tree.leaves_with_path(numbered)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _encode(aux: Any) -> Any:
    """Plain data as JSON. Anything else raises `TypeError`."""
    if aux is None or type(aux) in (bool, int, float, str):
        return aux
    if type(aux) is list:
        return [_encode(item) for item in aux]
    if type(aux) is tuple:
        return {"tuple": _encode(list(aux))}
    if type(aux) is dict:
        return {"dict": [_encode(list(item)) for item in aux.items()]}
    if isinstance(aux, np.ndarray | np.generic | jax.Array) and aux.dtype.kind in "biuf":
        return {"array": aux.ravel().tolist(), "dtype": aux.dtype.name, "shape": aux.shape}
    raise TypeError(type(aux))


def _decode(data: Any) -> Any:
    if isinstance(data, list):
        return [_decode(item) for item in data]
    if not isinstance(data, dict):
        return data
    if "array" in data:
        return np.array(data["array"], data["dtype"]).reshape(data["shape"])[()]
    return tuple(_decode(data["tuple"])) if "tuple" in data else dict(_decode(data["dict"]))
