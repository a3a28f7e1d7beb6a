"""Reading the rows of `known` as evaluations in a space, or near it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from irjax._levels import Levels
from irjax._search.known.cells import as_number, is_blank, matches
from irjax._search.known.table import Table, read_tables
from irjax._search.space.labels import labels_of, names_of
from irjax._search.space.search_space import SearchSpace, follow
from irjax._search.space.tree import Node
from irjax._search.space.variables import Choice
from irjax._warning import warn

_VALUE = "fun", "value"
_RESERVED = {*_VALUE, "level", "trial", "cost", "phase", "feasible", "number", "state", "duration"}
# Optuna's trials whose value, if any, is not that of a whole run.
_UNFINISHED = {"PRUNED", "RUNNING", "WAITING"}


class Known(NamedTuple):
    """An evaluation from elsewhere.

    Attributes:
        codes: They lie beyond the space's ranges and choices, unless it `is_inside`.
        level: The index of its level, or None if the search has no such level.
        given_level: As the table has it.
        value: Infinite if it has failed.
        limits: By the names of their columns.
    """

    codes: np.ndarray
    is_inside: bool
    level: int | None
    given_level: Any
    value: float
    limits: dict[str, float]


def read_known(known: Any, space: SearchSpace, levels: Levels) -> list[Known]:
    others: dict[tuple[int, str], int] = {}
    tables = [] if known is None else read_tables(known)
    return [one for table in tables for one in _Reader(table, space, levels, others).rows()]


class _Reader:
    """`others` numbers the values of choices that the space does not have."""

    def __init__(
        self, table: Table, space: SearchSpace, levels: Levels, others: dict[tuple[int, str], int]
    ) -> None:
        self._table, self._space, self._levels, self._others = table, space, levels, others
        self._spellings = _spellings(space)
        self._columns = {node: table.find(own) for node, own in self._spellings.items()}
        self._value, self._level = table.find(_VALUE), table.find(["level"])
        self._state = table.find(["state"])
        self._limits = [name for name in table.columns if re.match(r"(in)?eq($|[.\[])", name)]
        spare = table.columns.keys() - set(self._columns.values())
        self._dropped = [name for name in spare if re.match(r"x$|x\.|params_", name)]
        self._matches: dict[tuple[Any, type, str], list[int]] = {}

    def rows(self) -> Iterator[Known]:
        table = self._table
        used = [self._value, self._level, *self._columns.values()]
        telling = [table.columns[name] for name in filter(None, used)] or table.columns.values()
        for row in range(table.length):
            state = str(table.columns[self._state][row]) if self._state else ""
            is_empty = all(is_blank(cells[row]) for cells in telling)
            if not (is_empty or state.split(".")[-1].strip().upper() in _UNFINISHED):
                yield from self._read(row)
        for node, name in self._columns.items():
            found = [indices for (own, _, _), indices in self._matches.items() if own is node]
            if found and not any(found):
                warn(
                    f"No cell of `{name}` in `{table.name}` is a value of {node.variable}, so "
                    "those rows only guide the search. If they should count, write them as it does."
                )

    def _read(self, row: int) -> Iterator[Known]:
        """Nothing for a run that failed before it had all its variables."""
        table, space = self._table, self._space
        if self._value is None:
            raise table.lacks(_VALUE, "It holds each evaluation's value.", self._columns.values())
        value = self._number(self._value, row)
        codes, is_inside = space.lower.copy(), True
        for node in space.nodes:
            if follow(node.path, codes[None])[0]:
                code, fits = self._code(node, row)
                if np.isnan(code) and np.isnan(value):
                    return
                if np.isnan(code):
                    why = "where that variable exists. Fill it in, or drop the row."
                    raise table.misread(str(self._columns[node]), row, why)
                codes[node.slot], is_inside = code, is_inside and fits
        # A variable that the space no longer has made it a run of another objective.
        is_inside &= all(is_blank(table.columns[name][row]) for name in self._dropped)
        limits = {name: self._number(name, row) for name in self._limits}
        yield Known(
            space.rounded(codes[None])[0] if is_inside else codes,
            is_inside,
            *self._read_level(row),
            value if np.isfinite(value) else np.inf,
            {name: limit for name, limit in limits.items() if not np.isnan(limit)},
        )

    def _code(self, node: Node, row: int) -> tuple[float, bool]:
        """That of a cell, NaN if it is empty, and whether the variable has that value."""
        name, variable = self._columns[node], node.variable
        if name is None:
            cure = "If that variable is new, add a column with the value that it had."
            raise self._table.lacks(self._spellings[node], cure, self._columns.values())
        if not isinstance(variable, Choice):
            number = self._number(name, row)
            code = variable._code(number) if np.isfinite(number) else None
            return (number, False) if code is None else (code + 0.0, True)
        index, cell = self._index(name, row, variable.values, node), self._table.columns[name][row]
        if index is not None:
            return index, True
        if is_blank(cell) and not (cell is None or str(cell).casefold() == "none"):
            return np.nan, False
        other = self._others.setdefault((node.slot, str(cell)), len(self._others))
        return len(variable.values) + other, False

    def _read_level(self, row: int) -> tuple[int | None, Any]:
        table, values = self._table, self._levels.values
        if self._level is None:
            is_optunas = self._state is not None and table.find(["fun"]) is None
            if len(values) > 1 and not is_optunas:
                cure = f"If all its runs were at full precision, add one that is {values[-1]!r}."
                raise table.lacks(["level"], cure, self._columns.values())
            return len(values) - 1, values[-1]
        index, cell = self._index(self._level, row, values), table.columns[self._level][row]
        if index is None and is_blank(cell):
            why = f"but the search has `levels`. Fill in that of the run, such as {values[-1]!r}."
            raise table.misread(self._level, row, why)
        return index, cell

    def _index(
        self, name: str, row: int, values: Sequence[Any], node: Node | None = None
    ) -> int | None:
        cell = self._table.columns[name][row]
        key = node, type(cell), str(cell)
        if key not in self._matches or not isinstance(cell, str | float | int | np.generic):
            names = [names_of(node, index) for index in range(len(node.branches))] if node else []
            self._matches[key] = matches(cell, values, names)
        if len(found := self._matches[key]) > 1:
            raise self._table.misread(
                name,
                row,
                f"which may mean any of {[values[index] for index in sorted(found)]}. Read that "
                "column as text, or let the choice be between names.",
            )
        return found[0] if found else None

    def _number(self, name: str, row: int) -> float:
        cell = self._table.columns[name][row]
        number = np.nan if is_blank(cell) else as_number(cell)
        if number is None:
            why = "which is no number. Write it as in Python, such as 0.5, or leave it empty."
            raise self._table.misread(name, row, why)
        return number


def _spellings(space: SearchSpace) -> dict[Node, list[str]]:
    """The names that each variable's column may have: ours first, and then Optuna's."""
    ends = Counter(name.split(".")[-1] for name in {node.name for node in space.nodes})
    parents = {(*n.path, n.slot): n for n in space.nodes if n.branches}
    spellings = {}
    for node in space.nodes:
        whole, end = node.name.removeprefix("x."), node.name.split(".")[-1]
        names = [whole, whole.replace(".", "_")]
        if node.path:
            *above, (slot, index) = node.path
            names.append(f"{labels_of(parents[*above, slot])[index]}_{end}")
        names += [end] * (ends[end] == 1)
        prefixed = [prefix + name for name in names for prefix in ("x.", "params_", "")]
        spellings[node] = [node.name, *(name for name in prefixed if name not in _RESERVED)]
    return spellings
