"""How the lanes of a study compare, and which of them are clearly behind."""

import math
from typing import Any, NamedTuple

import numpy as np

from irjax._core.kinds.residual_unit import to_user_value
from irjax._core.solve_state import State
from irjax_kernels import arrays as xp

# Heuristics. A lane is clearly behind if its gap to the leader is this many times what one step up
# in level changes in such gaps; and this share of the lanes goes on whatever their values.
_CLEARLY = 3
_SURVIVORS = 0.25


class LaneSummary(NamedTuple):
    """Where a lane is, or with a leading axis, where each lane is.

    Attributes:
        level: The level that the method works on.
        value: The value there of the method's point.
        shift: What the last restoration added to the value of the iterate.
        best: The best value at full precision that meets any limits, or infinity.
    """

    running: Any
    level: Any
    value: Any
    shift: Any
    best: Any
    cost: Any


def summarise(state: State) -> LaneSummary:
    shift = to_user_value(state, state.restored.value - state.iterate.value)
    best = to_user_value(state, state.best.value)
    if (responses := state.best.responses) is not None:
        best = xp.where(state.penalty.is_met(responses) & (best < xp.inf), responses[0], xp.inf)
    return LaneSummary(
        state.running,
        state.current.level,
        to_user_value(state, state.current.value),
        xp.where(xp.isfinite(shift), shift, 0),
        best,
        state.cost,
    )


def clearly_behind(lanes: LaneSummary, active: np.ndarray, level: int) -> np.ndarray:
    """Which of the `active` lanes that have just reached `level` are not worth going on with."""
    compared = np.flatnonzero(active & lanes.running & (lanes.level == level))
    behind = np.zeros(len(active), bool)
    if len(compared) < 2:
        return behind
    compared = compared[np.argsort(lanes.value[compared], kind="stable")]
    value, shift = lanes.value[compared], lanes.shift[compared]
    # A shift that all lanes share changes no ranking, however large it is.
    change = np.abs(shift - shift[0])
    doubt = np.maximum(change, np.median(change))
    rounding = np.sqrt(np.finfo(value.dtype).eps) * np.abs(value[0])
    behind[compared] = value - value[0] > _CLEARLY * doubt + rounding
    behind[compared[: math.ceil(_SURVIVORS * len(compared))]] = False
    return behind
