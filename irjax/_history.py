"""The record of a run: one row an iteration."""

from dataclasses import dataclass, fields
from typing import Any

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class History:
    """The last iterations of a run, oldest first. Only the first `length` rows are filled.

    Each iteration starts at `(x, level)`, restores to `(x, restored_level)`, tries `trial_level`
    and ends at `(next_x, next_level)`. Levels are indices; unfilled rows hold NaN or -1.

    Attributes:
        cost: The cost spent when the iteration ended.
        f: The value at the start; `restored_f` and `next_f` are the other two.
        h: The imprecision at the start; `restored_h` and `next_h` are the other two.
        theta: The penalty parameter after its update.
        step: The length of `(next_x - x) / scale`, in logarithms for log-scale variables.
        length: The number of filled rows.
        dropped: The number of earlier iterations that no longer fit.
        r: The factor by which every restoration at least reduces h.
        alpha: The coefficient of `step ** power` in the descent condition.
        power: That exponent.
        beta: The least bound on the rise of f in a restoration, per unit of h, that held.
        scale: The scale of each variable, as a flat vector.
        unit: For a fit, what the residuals were divided by, so that f, h and alpha are in units of
            its square. It is 1 unless the squares would be too near the limits of the dtype.
        noise: With `method="regression"`, by how much `next_f` may miss the descent and merit
            conditions, since it is an estimate and the other two values are single draws.
        infeasibility: If `fun` returns a `Constrained`, the penalty of the limits that the start
            breaks, in the units of f. The conditions hold for the sum of the two.
            `restored_infeasibility` and `next_infeasibility` are the other two.
    """

    cost: Array
    level: Array
    restored_level: Array
    trial_level: Array
    next_level: Array
    f: Array
    restored_f: Array
    next_f: Array
    h: Array
    restored_h: Array
    next_h: Array
    theta: Array
    step: Array
    x: Any
    next_x: Any
    length: Array
    dropped: Array
    r: Array
    alpha: Array
    power: Array
    beta: Array
    scale: Array
    unit: Array | None = None
    noise: Array | None = None
    infeasibility: Array | None = None
    restored_infeasibility: Array | None = None
    next_infeasibility: Array | None = None


COLUMNS = tuple(field.name for field in fields(History))[:13]
