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
from irjax._checkpoints.limits import Counts, as_row
from irjax._checkpoints.record import Evaluation, Record, Resumption
from irjax._result import Result
from irjax._status import Status

# A compiled study can evaluate faster than a disk should fill. Past this allowance it records only
# some evaluations, which are then so cheap that they are quickly made again.
_FREE_BYTES = 16e6
_BYTES_A_SECOND = 1e5
_NUMBERS_A_LINE = 100_000


class Checkpoint:
    """The file of one problem. `settings` names the options under which its results stand."""

    def __init__(self, journal: Journal, problem: dict[str, Any], settings: str) -> None:
        self._journal, self._problem, self._settings = journal, problem, settings
        self._records: dict[int, Record] = defaultdict(Record)
        self._results: dict[int, list[tuple[dict[str, np.ndarray], int]]] = defaultdict(list)
        self._budgets: dict[int, list[tuple[int, float]]] = defaultdict(list)
        self._written, self._opened = 0, time.monotonic()
        self.limits: Counts | None = None  # Those of the recorded rows.
        records = journal.read()
        header = next(records, None)
        self._has_header = header is not None
        if header is not None:
            self._check_problem(header["problem"])
        for record in records:
            if "evaluations" in record:
                self._load_evaluations(record["evaluations"])
            elif "results" in record and record["settings"] == settings:
                columns = {name: np.asarray(rows) for name, rows in record["results"].items()}
                for row, lane in enumerate(record["results"]["lane"]):
                    self._results[lane].append((columns, row))
            elif "budget" in record:
                change = record["budget"]
                self._budgets[change["lane"]].append((change["from"], change["max_cost"]))
            elif "limits" in record:
                self.limits = record["limits"] and Counts(**record["limits"])
            elif "restart" in record:
                lane, level, x = (record["restart"][name] for name in ("lane", "level", "x"))
                self._records[lane].restart_at(level, np.array(x, problem["dtype"]))
        for each in self._records.values():
            each.gaps = journal.damaged
            if self.limits:
                each.take_up_limits(self.limits)

    def contents(self) -> dict[int, list[Evaluation]]:
        """The evaluations of each lane, or for want of them its result at full precision."""
        held = {lane: list(record.evaluations) for lane, record in self._records.items()}
        top, dtype = len(self._problem["levels"]) - 1, self._problem["dtype"]
        for lane, results in self._results.items():
            columns, row = results[-1]
            evaluations = held.setdefault(lane, [])
            if columns["nfev"][row][top] and all(done.level < top for done in evaluations):
                x, value = columns["x"][row].astype(dtype), columns["fun"][row]
                if "_limit_values" in columns:
                    value = as_row(value, columns["_limit_values"][row])
                evaluations.append(Evaluation(lane, top, x, value))
        return held

    def forget(self, lane: int) -> None:
        """Let a lane run as if the file had nothing of it."""
        self._records.pop(lane, None)
        self._results.pop(lane, None)

    def keep_results(self, stands: Callable[[int, np.ndarray, np.ndarray | None], bool]) -> None:
        """Drop each result unless `stands(lane, x, its recorded constraint values)`."""

        def keeps(lane: int, columns: dict[str, np.ndarray], row: int) -> bool:
            values = columns["constraints"][row] if "constraints" in columns else None
            return stands(lane, columns["x"][row].astype(self._problem["dtype"]), values)

        for lane, results in self._results.items():
            results[:] = [result for result in results if keeps(lane, *result)]

    def follows(self, lanes: np.ndarray) -> bool:
        """Whether a compiled run should show its next round, to be replayed or recorded."""
        return self._has_room() or any(lane in self._records for lane in lanes.tolist())

    def look_up(self, asked: list[Evaluation], shape: tuple[int, ...] = ()) -> list[Any]:
        """For each point of one lane's request, its recorded evaluation or None."""
        record = self._records.get(asked[0].lane) if asked else None
        return [record and record.take(one, shape) for one in asked]

    def leftovers(self, lane: int) -> list[Evaluation]:
        """The evaluations that the replay has not asked for, in their order. Given once."""
        record = self._records.get(lane)
        return record.take_rest() if record else []

    def beginning(self, lane: int) -> Resumption | None:
        """Where a lane begins, if an earlier run has already left the start behind."""
        record = self._records.get(lane)
        return record.beginning(len(self._problem["levels"])) if record else None

    def take_over(
        self, lane: int, feasible: Callable[[np.ndarray], bool], ended: bool, noisy: bool
    ) -> Resumption | None:
        """What a lane still gets from the file, once the file has none of the points it asks for.

        That is given once. `ended` says that the lane has ended, and so asks for nothing.
        """
        record, levels = self._records.get(lane), len(self._problem["levels"])
        found = record.take_over(levels, feasible, ended, noisy) if record else None
        if found and found.restarts:
            self._append(
                {"restart": {"lane": lane, "level": int(found.level), "x": found.x.tolist()}}
            )
        return found

    def budget(self, lane: int, made: int, own: float, notes: bool) -> float:
        """The budget of a lane that has `made` that many evaluations.

        That is the recorded one during a replay, and then its `own`, which a regression `notes`.
        """
        record, changes = self._records.get(lane), self._budgets[lane]
        if changes and record and record.is_replaying:
            return min(own, next((cost for at, cost in changes[::-1] if at <= made), own))
        if notes and not (changes and changes[-1][1] == own):
            changes.append((made if changes else 0, own))
            self._append({"budget": {"lane": lane, "from": changes[-1][0], "max_cost": own}})
        return own

    def has_met_noise(self, lane: int) -> bool:
        return bool(self._budgets[lane])

    def note_limits(self, limits: Counts | None) -> None:
        """Say which limits the evaluations and results that follow have."""
        if limits != self.limits:
            self._append({"limits": limits and limits._asdict()})
            self.limits = limits

    def record(self, evaluations: list[Evaluation], always: bool = False) -> None:
        if not (always or self._has_room()):
            return
        # A line is built in memory, where each number takes seven times the room.
        per_line = max(1, _NUMBERS_A_LINE // np.size(evaluations[0].value))
        for first in range(0, len(evaluations), per_line):
            self._write(evaluations[first : first + per_line])

    def _write(self, evaluations: list[Evaluation]) -> None:
        lanes, levels, points, values, extras, kinds = zip(*evaluations, strict=True)
        columns = {"lane": lanes, "level": levels, "x": np.array(points).tolist()}
        columns["f"] = [_as_list(*pair) for pair in zip(values, kinds, strict=True)]
        if any(kinds):
            columns["kind"] = kinds
        if any(aux is not None for aux in extras):
            with suppress(TypeError):
                columns["aux"] = [_encode(aux) for aux in extras]
        self._written += self._append({"evaluations": columns})

    def save(self, lanes: np.ndarray, results: Result, **more: np.ndarray) -> None:
        """Record the flat `results` of `lanes`, with `more` columns."""
        columns = {"lane": lanes, **more, **_columns(results)}
        rows = {name: column.tolist() for name, column in columns.items()}
        self._append({"settings": self._settings, "results": rows})
        for lane in lanes.tolist():
            self._records.pop(lane, None)

    def recorded_at(self, asked: Evaluation) -> Evaluation | None:
        """The best evaluation that an earlier run recorded at this point and level."""
        record = self._records.get(asked.lane)
        here = (
            done
            for done in (record.evaluations if record else ())
            if done.level == asked.level and np.array_equal(done.x, asked.x)
        )
        return min(here, key=lambda done: done.f, default=None)

    def has_noisy_result(self, lanes: np.ndarray, budgets: np.ndarray) -> bool:
        """Whether one of the `finished` lanes was a regression, or ran beside one."""
        return any(
            "history.noise" in self._find(*pair)[0] for pair in zip(lanes, budgets, strict=True)
        )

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
        if not self._has_header:
            self._journal.append({"problem": self._problem, "code": ""})
            self._has_header = True
        return self._journal.append(record)

    def _load_evaluations(self, columns: dict[str, Any]) -> None:
        points = np.array(columns["x"], self._problem["dtype"])
        extras = map(_decode, columns.get("aux", [None] * len(points)))
        kinds = columns.get("kind", [0] * len(points))
        values = (np.array(f) if isinstance(f, list) else f for f in columns["f"])
        rows = zip(columns["lane"], columns["level"], points, values, extras, kinds, strict=True)
        for found in map(Evaluation._make, rows):
            self._records[found.lane].add(found)

    def _check_problem(self, recorded: dict[str, Any]) -> None:
        changed = [name for name, value in self._problem.items() if recorded.get(name) != value]
        if changed:
            raise self.different("it differs in " + ", ".join(f"`{name}`" for name in changed))

    def different(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {self._journal.path} belongs to a different problem: {reason}. "
            "Choose another path, or delete the file to start afresh."
        )


def _columns(results: Result) -> dict[str, np.ndarray]:
    """The arrays of a flat result, under names such as `fun` and `history.cost`, without `aux`."""
    leaves = jax.tree.leaves_with_path(dataclasses.replace(results, aux=None))
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _as_list(value: Any, kind: int) -> Any:
    """A row loses its trailing zeros, but for the value and the count."""
    array = np.asarray(value, float)
    if not kind:
        return array.tolist()
    return [*array.ravel()[:2].tolist(), *np.trim_zeros(array.ravel()[2:], "b").tolist()]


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
