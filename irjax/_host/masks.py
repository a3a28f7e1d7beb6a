"""Masked residuals. Those masked from the first are missing data, and any other is a failure."""

import numpy as np

from irjax._checkpoints.record import Evaluation
from irjax._inputs.outputs import Reading, mask_of
from irjax._warning import warn


class Masks:
    """The missing data of each lane, on each level."""

    def __init__(self) -> None:
        # The number of residuals, and the indices of the masked ones.
        self._known: dict[int, dict[int, tuple[int, np.ndarray]]] = {}
        self._settled: dict[int, dict[int, tuple[int, np.ndarray]]] = {}

    def settle(self, lane: int) -> None:
        """Between requests. A guess is judged by this, whichever call of its request ends first."""
        self._settled[lane] = dict(self._known.get(lane, {}))

    def admit(self, asked: Evaluation, reading: Reading, is_guess: bool = False) -> bool:
        """Whether the evaluation masks nothing but missing data. A guess must show nothing new."""
        mask, length = mask_of(reading), len(reading.residuals)
        masked = np.flatnonzero(mask if mask is not None else ())
        by_level = (self._settled if is_guess else self._known).setdefault(asked.lane, {})
        # A dearer level has at least the data of a cheaper one with as many residuals.
        alike = [k for k, (n, _) in by_level.items() if n == length and k <= asked.level]
        if is_guess:
            return np.array_equal(masked, by_level[max(alike)][1] if alike else ())
        missing = by_level[max(alike)][1] if alike else masked
        if len(masked) == length or (len(masked) and not np.isin(masked, missing).all()):
            return False
        if np.isfinite(reading.value):
            if asked.level in alike and len(masked) < len(missing):
                warn(
                    "`fun` gives residuals that it masked at first. They were taken for missing "
                    "data, which favours the points that mask them. Start where the model gives "
                    "all of them, or return NaN where it cannot."
                )
            by_level[asked.level] = length, masked
        return True

    def count(self, lane: int, level: int) -> int:
        return len(self._known.get(lane, {}).get(level, (0, ()))[1])
