"""Weighing compilations: a JAX objective needs a program for each level and combination of choices.

`max_cost` does not count them, yet for a small model they are nearly all of the time.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from irjax._levels import Levels, prices
from irjax._search.space.search_space import SearchSpace
from irjax._search.space.variables import Choice

# The cheap rung of a search that can afford only two is the level nearest to this price.
_CHEAP_PRICE = 0.1
_CHEAP_SHARE = 0.6  # Of the programs that it can afford.
_BLIND_SHARE = 0.6  # Of a level's programs. The model chooses the others.
# What a new program must promise, in deviations of the scores, once a level has had its share.
_PENALTY, _STEEPNESS = 0.5, 4


def most_programs(space: SearchSpace, levels: Levels) -> float:
    combinations = space.tree.count(lambda one: len(one.values) if isinstance(one, Choice) else 1)
    return combinations * (1 if levels.traced else len(levels))


class Programs:
    """Keeps a search near the number of programs that it can `afford`, if it might need more.

    Attributes:
        rungs: The only levels to use, or None if there is no need to leave any out.
    """

    def __init__(self, space: SearchSpace, levels: Levels, afford: float = math.inf) -> None:
        self._space, self._traced, self._top = space, levels.traced, len(levels) - 1
        most = most_programs(space, levels)
        self.rungs: list[int] | None = None
        if most > afford and not levels.traced and self._top:
            cheap = np.argmin(np.abs(np.log(prices(levels)[:-1] / _CHEAP_PRICE)))
            self.rungs, most = [int(cheap), self._top], 2 * most / len(levels)
        self._afford = afford if most > afford else math.inf
        self._used: dict[int, list[np.ndarray]] = defaultdict(list)

    def note(self, codes: np.ndarray, level: int) -> None:
        if self._afford < math.inf and self._are_new(codes[None], level)[0]:
            self._of(level).append(codes[self._space.is_choice])

    def penalties(self, codes: np.ndarray, level: int) -> np.ndarray:
        """What to add to the score of each point for the program that it needs."""
        if self._afford == math.inf:
            return np.zeros(len(codes))
        return _PENALTY * self._fullness(level) ** _STEEPNESS * self._are_new(codes, level)

    def thrifty(self, codes: np.ndarray, level: int, random: np.random.Generator) -> np.ndarray:
        """A point that is chosen blindly, with the choices of a program in use if there are enough.

        There are never enough while the point has a value that none of them has.
        """
        space, used = self._space, self._of(level)
        if self._afford == math.inf or self._fullness(level) < _BLIND_SHARE:
            return codes
        if not np.all(np.any(np.equal(used, codes[space.is_choice]), axis=0)):
            return codes
        positions = space.positions(codes[None])
        positions = np.where(np.isnan(positions), random.random(space.size), positions)
        choices: Any = zip(
            np.flatnonzero(space.is_choice), used[random.integers(len(used))], strict=True
        )
        return space.codes(space.moved_to(tuple(choices), positions))[0]

    def _of(self, level: int) -> list[np.ndarray]:
        return self._used[self._top if self._traced else level]

    def _fullness(self, level: int) -> float:
        share = (1 - _CHEAP_SHARE if level == self._top else _CHEAP_SHARE) if self.rungs else 1
        return len(self._of(level)) / (share * self._afford)

    def _are_new(self, codes: np.ndarray, level: int) -> np.ndarray:
        choices, is_new = codes[:, self._space.is_choice], np.ones(len(codes), bool)
        for used in self._of(level):
            is_new &= np.any(choices != used, axis=1)
        return is_new
