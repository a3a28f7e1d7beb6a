"""The limits in recorded rows. A file holds how many there are, and `fun` gives their structure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irjax._constrained import Limits
from irjax._outputs import HEADER


class Counts(NamedTuple):
    ineq: int
    eq: int


def counts_of(limits: Limits | None) -> Counts | None:
    return None if limits is None else Counts(limits.inequalities, limits.equalities)


def in_words(counts: Counts | None) -> str:
    return f"{counts.ineq} limits in `ineq` and {counts.eq} in `eq`" if counts else "no limits"


def as_row(value: float, limits: np.ndarray) -> np.ndarray:
    """As much of a row as `responses` reads."""
    return np.concatenate([[value], np.zeros(HEADER - 1), [value], limits])


def responses(row: object, counts: Counts | None) -> np.ndarray:
    """The value, and then the limits. A row on file has lost its trailing zeros."""
    flat, size = np.ravel(np.asarray(row, float)), sum(counts or ())
    limits = flat[HEADER + 1 :][:size]
    return np.concatenate([flat[:1], limits, np.zeros(size - len(limits))])


def with_sides(row: object, counts: Counts) -> np.ndarray:
    """The responses as the solver has them, with two sides to an equality."""
    found = responses(row, counts)
    return np.append(found, -found[1 + counts.ineq :] if sum(counts) else -1)


def violations(rows: Sequence[object], counts: Counts | None) -> np.ndarray:
    """By what share of its range among `rows` the worst limit of each is broken."""
    if not (counts and sum(counts) and rows):
        return np.zeros(len(rows))
    limits = np.array([responses(row, counts)[1:] for row in rows])
    spread = np.ptp(limits, axis=0)
    limits[:, counts.ineq :] = np.abs(limits[:, counts.ineq :])
    shares = np.divide(limits, spread, out=np.zeros_like(limits), where=spread > 0)
    return np.maximum(shares.max(axis=1), 0)
