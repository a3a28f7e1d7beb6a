"""The tables that `known` may be, as columns of cells."""

import difflib
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from irjax._result import Result


class Table:
    """Columns are found by name, whatever its case and the spaces around it."""

    def __init__(self, columns: Mapping[Any, Any], name: str) -> None:
        self.name = name
        self.columns = {str(key).strip("\ufeff \t"): _cells(columns[key]) for key in columns}
        lengths = {key: len(cells) for key, cells in self.columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of `{name}` must be equally long, got {lengths}.")
        self.length = max(lengths.values(), default=0)
        self._by_case = {key.casefold(): key for key in self.columns}

    def find(self, spellings: Iterable[str]) -> str | None:
        """The column with the first of these names that it has."""
        found = (s if s in self.columns else self._by_case.get(s.casefold()) for s in spellings)
        return next(filter(None, found), None)

    def lacks(self, spellings: Sequence[str], cure: str, taken: Iterable[Any] = ()) -> ValueError:
        """The error for a column that is missing. Those that are `taken` are not it, misspelt."""
        spare = self.columns.keys() - set(taken)
        close = [
            near for one in spellings for near in difflib.get_close_matches(one, spare, 1, 0.75)
        ]
        hint = f"If `{close[0]}` is meant, rename it. " if close else ""
        return ValueError(
            f"`{self.name}` has no column `{spellings[0]}`. {hint}{cure} "
            f"Its columns are {list(self.columns)}."
        )

    def misread(self, column: str, row: int, why: str) -> ValueError:
        cell = self.columns[column][row]
        cell = cell.item() if isinstance(cell, np.generic) else cell
        return ValueError(f"`{column}` is {cell!r} in row {row} of `{self.name}`, {why}")


def read_tables(known: Any, name: str = "known") -> list[Table]:
    if isinstance(known, Result):
        if known._evaluations is None:
            raise TypeError(
                f"`{name}` is a `Result` that is not from `tune`, and so has no table of "
                "evaluations. Pass its `x` as `x0`."
            )
        return [Table(known.table(), name)]
    if hasattr(known, "columns"):
        return [Table({key: known[key] for key in known.columns}, name)]
    if isinstance(known, Mapping) and all(map(_is_column, known.values())):
        return [Table(known, name)]
    if isinstance(known, str | bytes | os.PathLike | Mapping) or not isinstance(known, Iterable):
        raise TypeError(
            f"`{name}` must be a `Result` of `tune`, a data frame, a dictionary of columns, a list "
            f"of rows or a list of those, got {known!r}. For a file, pass `pandas.read_csv(path)`."
        )
    parts = list(known)
    if all(isinstance(p, Mapping) and not all(map(_is_column, p.values())) for p in parts):
        keys = dict.fromkeys(key for part in parts for key in part)
        return [Table({key: [part.get(key) for part in parts] for key in keys}, name)]
    return [table for i, part in enumerate(parts) for table in read_tables(part, f"{name}[{i}]")]


def _is_column(cells: Any) -> bool:
    return isinstance(cells, list | tuple | range) or getattr(cells, "ndim", 0) > 0


def _cells(column: Any) -> list[Any]:
    return list(column if isinstance(column, list | tuple | range) else np.asarray(column))
