"""The kinds of variable in a search space.

Each has three forms: the user's value; a code, which is that value or a choice's index; and a
position in [0, 1], on which the search is uniform.
"""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class _Range:
    low: Any
    high: Any
    log: bool = False

    def __post_init__(self) -> None:
        name = type(self).__name__
        for field in ("low", "high"):
            end = getattr(self, field)
            end = end.item() if getattr(end, "shape", None) == () else end
            if not isinstance(end, numbers.Real):
                raise TypeError(
                    f"`{field}` of `{name}` must be one number, got {end!r}. "
                    f"For several variables, give a list with one `{name}` each."
                )
            if not math.isfinite(end):
                raise ValueError(
                    f"`{field}` of `{name}` must be finite, got {end}. A search needs a range; "
                    "for an unbounded variable, use `irjax.minimize`."
                )
            object.__setattr__(self, field, self._read_end(end))
        if self.log and np.asarray(self.log).dtype != bool:
            raise TypeError(
                f"`log` of `{name}` must be True or False, got {self.log!r}. There is no step: "
                "for a grid, write `Choice(range(low, high + 1, step))`."
            )
        if self.low > self.high:
            raise ValueError(f"{self} has `low` above `high`. Swap them.")
        if self.log and self.low <= 0:
            raise ValueError(
                f"{self} cannot have `log=True`, since `low` is not positive. "
                "Start the range above 0, or drop `log`."
            )

    def _read_end(self, end: Any) -> Any:
        return float(end)

    @property
    def _ends(self) -> tuple[float, float]:
        """The least and the greatest code."""
        return self.low, self.high

    @property
    def _span(self) -> tuple[float, float]:
        """What positions 0 and 1 stand for."""
        return self._ends

    def _codes(self, positions: np.ndarray) -> np.ndarray:
        low, high = np.log(self._span) if self.log else self._span
        between = (1 - positions) * low + positions * high
        codes = np.clip(np.exp(between) if self.log else between, *self._ends)
        return np.where(positions <= 0, self.low, np.where(positions >= 1, self.high, codes))

    def _positions(self, codes: np.ndarray) -> np.ndarray:
        low, high = np.log(self._span) if self.log else self._span
        codes = np.log(codes) if self.log else codes
        return (codes - low) / (high - low) if high > low else np.full_like(codes, 0.5)

    def _code(self, value: Any) -> float | None:
        """None if `value` is not one of this variable's."""
        value = value.item() if getattr(value, "shape", None) == () else value
        if not isinstance(value, numbers.Real):
            return None
        code = float(np.clip(float(value), *self._ends))
        # An end that has been through float32 is still that end.
        return code if math.isclose(code, value, rel_tol=2e-7) else None


@dataclass(frozen=True)
class Real(_Range):
    """A real variable of `tune`.

    Args:
        low: The least value.
        high: The greatest value.
        log: Search its logarithm, as suits a learning rate.
    """

    def _value(self, code: float) -> float:
        return float(code)


@dataclass(frozen=True)
class Integer(_Range):
    """A whole-number variable of `tune`. It is traced, so to set a shape use a `Choice`.

    Args:
        low: The least value.
        high: The greatest value, which is included.
        log: Search its logarithm.
    """

    def _read_end(self, end: Any) -> int:
        if end % 1 or abs(end) > 2**53:
            raise ValueError(
                f"`low` and `high` of `Integer` must be whole numbers up to 2**53, got {end}. "
                "Round it, or use `Real`."
            )
        return int(end)

    @property
    def _span(self) -> tuple[float, float]:
        return self.low - 0.5, self.high + 0.5

    def _codes(self, positions: np.ndarray) -> np.ndarray:
        return np.round(super()._codes(positions)) + 0.0  # No negative zero.

    def _code(self, value: Any) -> float | None:
        code = super()._code(value)
        return None if code is None or code % 1 else code

    def _value(self, code: float) -> int:
        return round(code)


@dataclass(frozen=True, init=False)
class Choice:
    """A variable of `tune` that takes one of some values, in no order.

    Args:
        values: Any objects. Under `jit` they are static, so they may set shapes, and each
            combination that the search uses is compiled once. A value may be a pytree with
            variables of its own beside constants, such as `{"name": "sgd", "rate": Real(0, 1)}`.
            Those exist only when it is chosen.
    """

    values: tuple[Any, ...]

    def __init__(self, values: Iterable[Any]) -> None:
        if isinstance(values, str | bytes | set | frozenset) or not isinstance(values, Iterable):
            raise TypeError(
                f"`values` of `Choice` must be a list, such as ['relu', 'tanh'], got {values!r}."
            )
        if getattr(values, "ndim", None) == 1:
            values = np.asarray(values).tolist()
        object.__setattr__(self, "values", tuple(values))
        if not self.values:
            raise ValueError("`Choice` has no `values`. Give it at least one, or leave it out.")

    @property
    def _ends(self) -> tuple[float, float]:
        return 0, len(self.values) - 1

    def _codes(self, positions: np.ndarray) -> np.ndarray:
        return np.clip(np.floor(positions * len(self.values)), *self._ends)

    def _positions(self, codes: np.ndarray) -> np.ndarray:
        return (codes + 0.5) / len(self.values)

    def _code(self, value: Any) -> float | None:
        same = [index for index, own in enumerate(self.values) if own is value]
        equal = [index for index, own in enumerate(self.values) if are_equal(own, value)]
        # 1, 1.0 and True are equal, and may mean three things.
        same += sorted(equal, key=lambda index: repr(self.values[index]) != repr(value))
        return float(same[0]) if same else None

    def _value(self, code: float) -> Any:
        return self.values[round(code)]


Variable = Real | Integer | Choice


def are_equal(own: Any, value: Any) -> bool:
    try:
        return bool(own == value)
    except (TypeError, ValueError):
        return bool(np.array_equal(own, value))
