"""How far a search's evaluations are from meeting the limits of a `Constrained`."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from irjax._constrained import Limits

# A limit's size comes from this many of its first values, so that rankings soon stop changing.
SIZING = 16
# An equality holds within this share of its size, by the precision of the objective.
_TOLERANCE = {"float32": 1e-4, "float64": 1e-5}
_MARGIN = 3  # In those tolerances.


class Violations:
    """Measures limits in their own sizes. Without limits every violation is 0.

    Attributes:
        shape: None until an evaluation has shown limits.
        found: The flat limits by trial and level, for each evaluation that has not failed.
        lacking: The names of the limits that some known evaluation has come without.
    """

    def __init__(self, levels: int, dtype: np.dtype) -> None:
        self.shape: Limits | None = None
        self.found: dict[tuple[int, int], np.ndarray] = {}
        self.lacking: list[str] = []
        self._presumed: dict[tuple[int, int], dict[str, float]] = {}
        self._levels, self._tolerance = levels, _TOLERANCE[dtype.name]
        self._sizes: Any = 1.0
        self._shifts: Any = np.zeros((levels, 1))

    @property
    def is_presumed(self) -> bool:
        """Whether `shape` is that of known evaluations, which `fun` has yet to bear out."""
        return bool(self._presumed)

    def presume(self, known: dict[tuple[int, int], dict[str, float]]) -> None:
        """Take the limits of known evaluations, by the names of their columns."""
        self._presumed = known
        names = sorted({name for limits in known.values() for name in limits})
        if names:
            kinds = [[name for name in names if name.startswith(kind)] for kind in ("ineq", "eq")]
            trees = tuple(_as_tree(own) for own in kinds)
            shape = Limits(jax.tree.structure(trees), ((),) * len(names), len(kinds[0]))
            self._lay_out(shape, jax.tree.leaves(trees))

    def note(self, key: tuple[int, int], found: tuple[Limits, np.ndarray] | None) -> None:
        """Take the limits of an evaluation that has not failed."""
        if self._presumed:
            names = found[0].names if found else ()
            self.lacking = [
                n for n in names if any(n not in one for one in self._presumed.values())
            ]
            self._lay_out(found[0] if found else None, names)
            self._presumed = {}
        if found is not None:
            self.shape, self.found[key] = found

    def learn(self, keys: Sequence[tuple[int, int]]) -> None:
        """Take sizes and the cheap levels' bias from the evaluations of closed rounds."""
        if self.shape is not None and keys:
            self._sizes = self.sizes(keys)
            self._shifts = self._bias(set(keys) & self.found.keys())

    def table(self, keys: Sequence[tuple[int, int]]) -> np.ndarray:
        """A row of limits for each trial and level, NaN if it has failed."""
        failed = np.full(0 if self.shape is None else self.shape.size, np.nan)
        return np.reshape([self.found.get(key, failed) for key in keys], (len(keys), len(failed)))

    def sizes(self, keys: Sequence[tuple[int, int]]) -> np.ndarray:
        """The lower quartile of each limit's first magnitudes, which wild points do not inflate."""
        table = np.abs(self.table(keys))
        telling = np.isfinite(table) & (table > 0)
        telling &= (np.cumsum(telling, axis=0) == 1) | (np.arange(len(keys)) < SIZING)[:, None]
        counts = telling.sum(axis=0)
        ordered = np.sort(np.where(telling, table, np.inf), axis=0)
        return np.where(counts > 0, ordered[counts // 4, np.arange(len(counts))], 1)

    def excess(self, table: np.ndarray, sizes: Any) -> np.ndarray:
        """By how many of its sizes each limit is broken."""
        below = 0 if self.shape is None else self.shape.inequalities
        scaled, equal = table / sizes, np.arange(table.shape[-1]) >= below
        return np.maximum(np.where(equal, np.abs(scaled) - self._tolerance, scaled), 0)

    def measured(self, keys: Sequence[tuple[int, int]]) -> np.ndarray:
        """The violation of each of all the evaluations, on its own level."""
        if self.shape is None:
            return np.zeros(len(keys))
        return self.excess(self.table(keys), self.sizes(keys)).sum(axis=1)

    def expected(self, keys: Sequence[tuple[int, int]]) -> np.ndarray:
        """The violation that each would have at full precision, by what has been learnt."""
        if self.shape is None:
            return np.zeros(len(keys))
        shifted = self.table(keys) + self._shifts[[level for _, level in keys]]
        return self.excess(shifted, self._sizes).sum(axis=1)

    def margins(self, trial: int, level: int) -> np.ndarray:
        """By how much a refinement from here tightens each limit, since it may end a little beyond.

        An inequality that rests at 0, or never falls below it, may have no room for that.
        """
        assert self.shape is not None
        margins, here = _MARGIN * self._tolerance * self._sizes, self.found[trial, level]
        roomy = np.min(list(self.found.values()), axis=0) < -margins
        roomy &= (np.abs(here) > margins / 2) & (np.arange(len(here)) < self.shape.inequalities)
        return np.where(roomy, margins, 0)

    def _lay_out(self, shape: Limits | None, names: Sequence[str]) -> None:
        """Put the presumed limits in that order. One that is missing counts as broken."""
        self.shape, self._sizes, self._shifts = shape, 1.0, np.zeros((self._levels, 1))
        self.found = {
            key: np.array([limits.get(name, np.inf) for name in names])
            for key, limits in self._presumed.items()
        }

    def _bias(self, keys: set[tuple[int, int]]) -> np.ndarray:
        """What full precision adds to each level's limits: the median over the promoted trials."""
        assert self.shape is not None
        shifts = np.zeros((self._levels, self.shape.size))
        dearer: dict[int, np.ndarray] = {}
        for level in reversed(range(self._levels)):
            here = {trial: self.found[trial, own] for trial, own in keys if own == level}
            with np.errstate(invalid="ignore"):  # An inequality may be -inf.
                changes = [dearer[trial] - here[trial] for trial in here.keys() & dearer.keys()]
            if changes:
                shifts[level] = np.median(np.where(np.isfinite(changes), changes, 0), axis=0)
            elif level + 1 < self._levels:
                shifts[level] = shifts[level + 1]
            dearer = {trial: limits + shifts[level] for trial, limits in here.items()} | dearer
        return shifts


def _as_tree(names: list[str]) -> Any:
    """The names of one kind of limit, in the structure that would give a table those columns."""
    if names in (["ineq"], ["eq"]):
        return names[0]
    return {name.split("eq", 1)[1].lstrip("."): name for name in names} or None
