"""The `space` of `tune`: a pytree of variables, read as one vector of codes."""

import math
from typing import Any

import jax
import numpy as np

from irjax._search.space.variables import Choice, Integer, Real, Variable


class SearchSpace:
    """Codes are float64, and those of reals are exact in `dtype`, in which `fun` gets them.

    Attributes:
        names: Each variable's name in a table, such as `x.rate`.
        is_real, is_choice: Masks of the variables.
        count: The number of points in the space, which may be infinite.
    """

    _structure: Any

    def __init__(self, space: Any, dtype: np.dtype) -> None:
        named, self._structure = jax.tree.flatten_with_path({"x": space})
        self.names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in named]
        self.variables: list[Variable] = [leaf for _, leaf in named]
        self.size, self.dtype, self._whole = len(named), dtype, f"int{8 * dtype.itemsize}"
        if not named:
            raise ValueError("`space` is empty. Give it a `Real`, an `Integer` or a `Choice`.")
        for path, leaf in named:
            if not isinstance(leaf, Variable):
                raise TypeError(
                    f"`space{jax.tree_util.keystr(path[1:])}` is {leaf!r}, which is no variable. "
                    "Write a range as `irjax.Real(low, high)` or `irjax.Integer(low, high)`, a "
                    "list as `irjax.Choice(values)`, and a constant as `irjax.Choice([value])`."
                )
        self.is_real = np.array([isinstance(one, Real) for one in self.variables])
        self.is_choice = np.array([isinstance(one, Choice) for one in self.variables])
        self.lower, self.upper = np.array([one._ends for one in self.variables], float).T
        self.is_log = np.array([getattr(one, "log", False) for one in self.variables], bool)
        self.is_free = self.lower < self.upper
        self._check_range()
        sizes = np.where(self.is_real & self.is_free, np.inf, self.upper - self.lower + 1)
        self.count = math.prod(sizes.tolist())

    def codes(self, positions: np.ndarray) -> np.ndarray:
        """The nearest points of the space to rows of positions."""
        columns = [one._codes(positions[:, i]) for i, one in enumerate(self.variables)]
        return self.rounded(np.stack(columns, axis=1))

    def positions(self, codes: np.ndarray) -> np.ndarray:
        return np.stack([one._positions(codes[:, i]) for i, one in enumerate(self.variables)], 1)

    def rounded(self, codes: np.ndarray) -> np.ndarray:
        """`codes` with their reals as `dtype` holds them, and still in range."""
        near = codes.astype(self.dtype)
        near = np.where(near < self.lower, np.nextafter(near, np.inf), near)
        near = np.where(near > self.upper, np.nextafter(near, -np.inf), near)
        return np.where(self.is_real & self.is_free, near, codes)

    def made_choices(self, codes: np.ndarray) -> tuple[int, ...]:
        """What is static in a point."""
        return tuple(np.rint(codes[self.is_choice]).astype(int).tolist())

    def traced_point(self, codes: np.ndarray, numbers: list[Any]) -> Any:
        """A point with the choices of `codes`, and otherwise the traced `numbers`."""
        parts = zip(self.is_choice, self._values(codes), numbers, strict=True)
        return self._structure.unflatten(v if made else n for made, v, n in parts)["x"]

    def numbers(self, codes: np.ndarray) -> list[np.ndarray]:
        """Rows of codes as the arrays that are traced, one a variable."""
        # A checkpoint is checked at points a rounding away, which must keep their whole numbers.
        pairs = zip(np.where(self.is_real, codes, np.rint(codes)).T, self.is_real, strict=True)
        return [column.astype(self.dtype if real else self._whole) for column, real in pairs]

    def unflatten(self, codes: np.ndarray) -> Any:
        """A point as plain Python values in the structure of the space."""
        return self._structure.unflatten(self._values(codes))["x"]

    def read_guess(self, x0: Any) -> np.ndarray:
        """The codes of `x0`."""
        try:
            values = self._structure.flatten_up_to({"x": self._as_written(x0)})
        except (TypeError, ValueError):
            raise ValueError(
                f"`x0` must have the structure of `space`, with a value for each of "
                f"{', '.join(self.names)}. Got {x0!r}."
            ) from None
        codes = [one._code(value) for one, value in zip(self.variables, values, strict=True)]
        for name, one, value, code in zip(self.names, self.variables, values, codes, strict=True):
            if code is None:
                raise ValueError(
                    f"`x0{name[1:]}` is {value!r}, which is outside {one}. "
                    "Change it, or widen `space`."
                )
        return self.rounded(np.array(codes))

    def columns(self, codes: np.ndarray) -> dict[str, np.ndarray]:
        """Rows of codes as a table's columns of values."""
        columns = {}
        for name, one, column in zip(self.names, self.variables, codes.T, strict=True):
            if isinstance(one, Choice):
                columns[name] = as_column(one.values)[column.astype(int)]
            else:
                columns[name] = column.astype(int if isinstance(one, Integer) else float)
        return columns

    def outline(self) -> Any:
        """What identifies it. A recorded point holds a choice's index, so their order counts."""
        fields = [list(vars(variable).values()) for variable in self.variables]
        return self.names, self.is_real, self.is_choice, fields

    def _values(self, codes: np.ndarray) -> list[Any]:
        return [one._value(code) for one, code in zip(self.variables, codes.tolist(), strict=True)]

    def _as_written(self, x0: Any) -> Any:
        """A vector or a tuple stands for a list, and the reverse."""
        kind = type(self.unflatten(self.lower))
        sequence = type(x0) in (list, tuple) or getattr(x0, "ndim", 0) > 0
        return kind(x0) if kind in (list, tuple) and sequence else x0

    def _check_range(self) -> None:
        limit = np.where(self.is_real, np.finfo(self.dtype).max, np.iinfo(self._whole).max)
        beyond = np.maximum(-self.lower, self.upper) > limit
        for index in np.flatnonzero(beyond):
            raise ValueError(
                f"`space{self.names[index][1:]}` is {self.variables[index]}, which 32 bits cannot "
                "hold. Narrow it, or set `jax_enable_x64`."
            )


def as_column(values: tuple[Any, ...]) -> np.ndarray:
    if len(set(map(type, values))) == 1 and isinstance(values[0], str | int | float):
        return np.array(values)
    return np.fromiter(values, object, len(values))
