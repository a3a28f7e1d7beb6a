"""How far apart the points of a space are."""

import numpy as np

from irjax._search.space.search_space import SearchSpace

_APART = 0.5


class Metric:
    """Two values of a choice are half a range apart, as a variable's absence is from its values.

    For that a nested variable lies on an arc, with its absence at the centre. All distances are
    then Euclidean, so a kernel of them is positive definite.
    """

    def __init__(self, space: SearchSpace) -> None:
        self._choices = np.flatnonzero(space.is_choice)
        self._arcs = np.flatnonzero(space.is_nested & ~space.is_choice)
        self._lines = np.flatnonzero(~space.is_nested & ~space.is_choice)

    def by_variable(self, rows: np.ndarray) -> np.ndarray:
        """For each variable, the squared distances between all `rows` of positions."""
        points, slots = self._embedded(rows)
        parts = (points[:, slots == slot] for slot in range(rows.shape[1]))
        return np.array([_squares(part, part, np.float64) for part in parts])

    def squares(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        lengths: np.ndarray | None = None,
        dtype: type = np.float64,
    ) -> np.ndarray:
        """The squared distances, with each variable measured in its own length."""
        points, slots = self._embedded(np.vstack([rows, columns]))
        points = points if lengths is None else points / lengths[slots]
        return _squares(points[: len(rows)], points[len(rows) :], dtype)

    def _embedded(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates, and the slot of each. A choice's values are the corners of a simplex."""
        angles = positions[:, self._arcs] / _APART
        parts = [positions[:, self._lines] - 0.5]
        parts += [_APART * np.nan_to_num(part(angles)) for part in (np.sin, np.cos)]
        slots = [self._lines, self._arcs, self._arcs]
        for slot in self._choices:
            values, index = np.unique(positions[:, slot], return_inverse=True)
            parts.append(_APART * 0.5**0.5 * (index[:, None] == np.arange(len(values))))
            slots.append(np.full(len(values), slot))
        return np.hstack(parts), np.concatenate(slots)


def _squares(rows: np.ndarray, columns: np.ndarray, dtype: type) -> np.ndarray:
    """As one product of matrices, which is several times as quick as subtracting."""
    left = np.column_stack([-2 * rows, np.sum(rows**2, axis=1), np.ones(len(rows))])
    right = np.column_stack([columns, np.ones(len(columns)), np.sum(columns**2, axis=1)])
    squares = left.astype(dtype) @ right.astype(dtype).T
    return np.maximum(squares, 0, out=squares)
