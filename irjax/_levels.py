"""The ladder of precisions: their values, costs and errors."""

import itertools
import math
import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Levels:
    """The precisions at which an objective can be evaluated, cheapest first.

    Args:
        values: What the objective receives as its level. Any hashable values will do, such as
            tolerances or `(paths, steps)` pairs. The last is full precision.
        cost: The price of one evaluation at each level, in any unit. By default the values,
            which must then be increasing positive numbers.
        error: The imprecision h of each level in the units of the objective, falling to 0 at the
            last. By default it is estimated from the first two levels.
        traced: Pass the level as a traced scalar, so that all levels share one compilation. It
            can then bound a loop but cannot set a shape.
        incremental: A dearer level at a point already evaluated costs only the difference, because
            the objective keeps its work, as when it continues a training run.
    """

    values: tuple[Any, ...]
    cost: tuple[float, ...]
    error: tuple[float, ...] | None
    traced: bool
    incremental: bool = False

    def __init__(
        self,
        values: Iterable[Hashable],
        cost: Iterable[float] | None = None,
        error: Iterable[float] | None = None,
        traced: bool = False,
        incremental: bool = False,
    ) -> None:
        values = _sequence(values, "levels")
        if not values:
            raise ValueError("`levels` is empty. Give at least one level, or `levels=None`.")
        try:
            distinct = len(set(values)) == len(values)
        except TypeError:
            raise TypeError(
                f"`levels` must be hashable, got {values}. Use tuples in place of lists."
            ) from None
        numeric = all(isinstance(value, numbers.Real) for value in values)
        if cost is None and not (numeric and _rises_from_zero(values)):
            raise ValueError(
                f"`levels` must be increasing positive numbers to be their own cost, got {values}. "
                "Put the cheapest first, or give costs: `irjax.Levels(values, cost=...)`."
            )
        if not distinct:
            raise ValueError(f"`levels` repeats a value: {values}. List each level once.")
        if traced and not numeric:
            raise TypeError(f"`traced=True` needs levels that are numbers, got {values}.")
        cost = _one_per_level(values if cost is None else cost, "cost", len(values))
        if not _rises_from_zero(cost):
            raise ValueError(
                f"`cost` must be positive and increasing, got {cost}. Put the cheapest level first."
            )
        if error is not None:
            error = _one_per_level(error, "error", len(values))
            if error[-1] != 0 or not _rises_from_zero(error[-2::-1]):
                raise ValueError(
                    f"`error` must fall from level to level and end at 0, got {error}. "
                    "Leave it out to have it estimated."
                )
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "cost", cost)
        object.__setattr__(self, "error", error)
        object.__setattr__(self, "traced", bool(traced))
        object.__setattr__(self, "incremental", bool(incremental))

    def __len__(self) -> int:
        return len(self.values)


# What `levels=None` stands for: the objective takes no level.
ONE_PRECISION = Levels.__new__(Levels)
ONE_PRECISION.__dict__.update(values=(None,), cost=(1.0,), error=None, traced=False)


def as_levels(levels: Any) -> Levels:
    """Read the `levels` argument of the public functions."""
    if levels is None:
        return ONE_PRECISION
    return levels if isinstance(levels, Levels) else Levels(levels)


def level_and_args(levels: Levels, level: Any, args: Iterable[Any]) -> tuple[Any, ...]:
    """What the objective gets after x. With one precision it takes no level."""
    return (*args,) if levels is ONE_PRECISION else (level, *args)


def prices(levels: Levels) -> np.ndarray:
    """The cost of each level in full-precision evaluations."""
    return np.asarray(levels.cost) / levels.cost[-1]


def error_profile(levels: Levels) -> np.ndarray:
    """The user's h, or else its shape: the Monte Carlo rate, 1 at the cheapest level."""
    if levels.error is not None:
        return np.asarray(levels.error)
    excess = prices(levels) ** -0.5 - 1
    return excess / excess[0] if len(levels) > 1 else excess


def restoration_ratio(levels: Levels) -> float:
    """An r in (0, 1) for which every step up the ladder has h(next) <= r h(this)."""
    profile = error_profile(levels)
    worst = float(np.max(profile[1:] / profile[:-1], initial=0.0))
    # The margin keeps the condition true after h is rounded to the working precision.
    return max(0.5, worst + 0.01 * (1 - worst))


def _sequence(items: Any, name: str) -> tuple[Any, ...]:
    if isinstance(items, jax.core.Tracer):
        raise TypeError(f"`{name}` cannot be traced. Pass a tuple, as a static argument of `jit`.")
    if hasattr(items, "tolist"):
        items = items.tolist()
        if isinstance(items, list):
            items = [tuple(row) if isinstance(row, list) else row for row in items]
    if isinstance(items, str | set | dict) or not isinstance(items, Iterable):
        raise TypeError(f"`{name}` must be a sequence such as (64, 256, 1024), got {items!r}.")
    return tuple(item.item() if getattr(item, "shape", None) == () else item for item in items)


def _one_per_level(items: Any, name: str, count: int) -> tuple[float, ...]:
    floats = tuple(float(item) for item in _sequence(items, name))
    if len(floats) != count:
        raise ValueError(f"`{name}` has {len(floats)} entries for {count} levels. Give one each.")
    return floats


def _rises_from_zero(items: Iterable[Any]) -> bool:
    return all(low < high for low, high in itertools.pairwise((0, *items, math.inf)))
