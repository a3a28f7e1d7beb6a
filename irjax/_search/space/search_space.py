"""The `space` of `tune`: a pytree of variables, read as one vector of codes."""

from typing import Any

import numpy as np

from irjax._search.space.labels import as_column, labels_of
from irjax._search.space.tree import Node, read_tree
from irjax._search.space.variables import Choice, Integer, Real

# The slot and the index of each of some choices, from the outermost in.
Path = tuple[tuple[int, int], ...]


class SearchSpace:
    """Codes are float64, and those of reals are exact in `dtype`, in which `fun` gets them.

    A variable that does not exist at a point has the code `lower`, and the position NaN.

    Attributes:
        is_real, is_choice, is_nested: Masks of the slots.
        count: The number of points in the space, which may be infinite.
        paths: The way to each value of every choice that has branches.
    """

    def __init__(self, space: Any, dtype: np.dtype) -> None:
        self.tree = read_tree(space)
        self.nodes = list(self.tree.walk())
        self.size = 1 + max(node.slot for node in self.nodes)
        self.dtype, self._whole = dtype, f"int{8 * dtype.itemsize}"
        slots = [[node for node in self.nodes if node.slot == slot] for slot in range(self.size)]
        self.is_real = np.array([isinstance(first.variable, Real) for first, *_ in slots])
        self.is_choice = np.array([isinstance(first.variable, Choice) for first, *_ in slots])
        self.is_nested = np.array([bool(first.path) for first, *_ in slots])
        ends = [np.array([node.variable._ends for node in nodes], float) for nodes in slots]
        self.lower, self.upper = np.array([(own.min(), own.max()) for own in ends]).T
        self.is_free = self.lower < self.upper
        self.count = self.tree.count()
        self.paths: list[Path] = [
            (*node.path, (node.slot, index))
            for node in self.nodes
            for index in range(len(node.branches))
        ]
        self._check_range()

    def codes(self, positions: np.ndarray) -> np.ndarray:
        """The nearest points of the space to rows of positions."""
        codes = np.tile(self.lower, (len(positions), 1))
        positions = np.nan_to_num(positions, nan=0.5)
        for node in self.nodes:
            rows = follow(node.path, codes)
            codes[rows, node.slot] = node.variable._codes(positions[rows, node.slot])
        return self.rounded(codes)

    def positions(self, codes: np.ndarray) -> np.ndarray:
        positions = np.full(codes.shape, np.nan)
        for node in self.nodes:
            rows = follow(node.path, codes)
            positions[rows, node.slot] = node.variable._positions(codes[rows, node.slot])
        return positions

    def exist(self, codes: np.ndarray) -> np.ndarray:
        """Which variables exist in each row."""
        exist = np.zeros(codes.shape, bool)
        for node in self.nodes:
            exist[:, node.slot] |= follow(node.path, codes)
        return exist

    def rounded(self, codes: np.ndarray) -> np.ndarray:
        """Rows of `codes` with their reals as `dtype` holds them, and still in range."""
        codes = codes.copy()
        for node in filter(_has_real_range, self.nodes):
            rows, (low, high) = follow(node.path, codes), np.array(node.variable._ends)
            near = codes[rows, node.slot].astype(self.dtype)
            near = np.where(near < low, np.nextafter(near, np.inf), near)
            codes[rows, node.slot] = np.where(near > high, np.nextafter(near, -np.inf), near)
        return codes

    def moved_to(self, path: Path, positions: np.ndarray) -> np.ndarray:
        """Rows of `positions` with the choices of `path`."""
        positions = positions.copy()
        for slot, index in path:
            positions[:, slot] = (index + 0.5) / (self.upper[slot] + 1)
        return positions

    def free_reals(self, codes: np.ndarray) -> np.ndarray:
        """A mask of the real variables that exist at a point, and have a range."""
        nodes = filter(_has_real_range, self.nodes)
        slots = [node.slot for node in nodes if follow(node.path, codes[None])[0]]
        return np.isin(np.arange(self.size), slots)

    def listed(self) -> np.ndarray:
        """The codes of all points of a finite space."""
        rows = [[own.get(*pair) for pair in enumerate(self.lower)] for own in self.tree.listed()]
        return np.array(rows, float)

    def made_choices(self, codes: np.ndarray) -> tuple[int, ...]:
        """What is static in a point."""
        return tuple(np.rint(codes[self.is_choice]).astype(int).tolist())

    def traced_point(self, codes: np.ndarray, numbers: list[Any]) -> Any:
        """A point with the choices of `codes`, and otherwise the traced `numbers`."""
        return self.tree.point(codes.tolist(), lambda node: numbers[node.slot])

    def numbers(self, codes: np.ndarray) -> list[np.ndarray]:
        """Rows of codes as the arrays that are traced, one a slot."""
        # A checkpoint is checked at points a rounding away, which must keep their whole numbers.
        pairs = zip(np.where(self.is_real, codes, np.rint(codes)).T, self.is_real, strict=True)
        return [column.astype(self.dtype if real else self._whole) for column, real in pairs]

    def unflatten(self, codes: np.ndarray) -> Any:
        """A point as plain Python values in the structure of the space."""
        flat = codes.tolist()
        return self.tree.point(flat, lambda node: node.variable._value(flat[node.slot]))

    def columns(self, codes: np.ndarray) -> dict[str, np.ndarray]:
        """Rows of codes as a table's columns of values, NaN where a variable does not exist."""
        columns = {}
        for node in self.nodes:
            rows = follow(node.path, codes)
            own = codes[rows, node.slot]
            if isinstance(node.variable, Choice):
                values = as_column(labels_of(node))[own.astype(int)]
            else:
                values = own.astype(int if isinstance(node.variable, Integer) else float)
            if not node.path:
                columns[node.name] = values
                continue
            column = columns.get(node.name, np.full(len(codes), np.nan))
            columns[node.name] = column.astype(object) if self.is_choice[node.slot] else column
            columns[node.name][rows] = values
        return columns

    def outline(self) -> Any:
        """What identifies it. A recorded point holds a choice's index, so their order counts."""
        fields = [list(vars(node.variable).values()) for node in self.nodes]
        return [node.name for node in self.nodes], self.is_real, self.is_choice, fields

    def _check_range(self) -> None:
        limits = np.where(self.is_real, np.finfo(self.dtype).max, np.iinfo(self._whole).max)
        for node in self.nodes:
            if np.max(np.abs(node.variable._ends)) > limits[node.slot]:
                raise ValueError(
                    f"`space{node.name[1:]}` is {node.variable}, which 32 bits cannot hold. "
                    "Narrow it, or set `jax_enable_x64`."
                )


def follow(path: Path, codes: np.ndarray) -> np.ndarray:
    """Which rows of `codes` make the choices of `path`."""
    rows = np.ones(len(codes), bool)
    for slot, index in path:
        rows &= codes[:, slot] == index
    return rows


def _has_real_range(node: Node) -> bool:
    return isinstance(node.variable, Real) and node.variable.low < node.variable.high
