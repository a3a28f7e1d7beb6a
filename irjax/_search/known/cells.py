"""What a cell means, once it has been through a CSV file or a spreadsheet."""

import math
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from irjax._search.space.labels import in_words
from irjax._search.space.variables import are_equal

# What readers and writers of tables take for an empty cell.
_BLANKS = {"", "nan", "none", "null", "na", "n/a", "#n/a", "<na>", "nat"}


def is_blank(cell: Any) -> bool:
    return str(cell).strip().casefold() in _BLANKS


def as_number(cell: Any) -> float | None:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def matches(cell: Any, values: Sequence[Any], names: Sequence[Sequence[str]] = ()) -> list[int]:
    """The indices of the values that fit `cell` best. Each may have other `names`."""
    texts = [[str(value), in_words(value)] for value in values]
    for own, more in zip(texts, names, strict=False):
        own += more
    number, text = as_number(cell), str(cell)
    # A column of floats has lost the difference between 1 and 1.0.
    is_exact = not isinstance(cell, np.floating)
    tests: list[Callable[[Any, list[str]], bool]] = [
        lambda value, _: value is cell,
        lambda value, own: is_exact and text == own[0] and type(value) is type(cell),
        lambda _, own: is_exact and text in own,
        lambda value, _: number is not None and _is_near(value, number),
        lambda value, _: number is None and not is_blank(cell) and are_equal(value, cell),
        lambda _, own: _bare(text) in map(_bare, own),
        lambda _, own: is_blank(cell) and any(map(is_blank, own)),
    ]
    for test in tests:
        if found := [i for i, value in enumerate(values) if test(value, texts[i])]:
            return list({repr(values[index]): index for index in reversed(found)}.values())
    return []


def _is_near(value: Any, number: float) -> bool:
    own = as_number(value) if isinstance(value, numbers.Real | str) else None
    return own is not None and math.isclose(own, number, rel_tol=1e-9)


def _bare(text: str) -> str:
    """Without case, spaces, or the address that an object had in another process."""
    return re.sub(r" at 0x\w+|\s", "", text).casefold()
