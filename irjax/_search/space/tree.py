"""A space as a tree: a `Choice`'s values may hold variables, which exist only when it is chosen."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax

from irjax._search.space.variables import Choice, Real, Variable


@dataclass(frozen=True, eq=False)
class Node:
    """A variable at its place in the space.

    Attributes:
        name: That of its column in a table, such as `x.optimizer.rate`.
        slot: Its index in a vector of codes. Namesakes in other branches share it.
        path: The slot and the index of each choice that must be made for it to exist.
        branches: The values of a `Choice`, if any of them holds a variable.
    """

    name: str
    variable: Variable
    slot: int
    path: tuple[tuple[int, int], ...]
    branches: list["Branch"] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Branch:
    """A pytree whose `leaves` are nodes and constants: the whole space, or a value of a choice."""

    structure: Any
    leaves: list[Any]

    @property
    def nodes(self) -> list[Node]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Node)]

    def walk(self) -> Iterator[Node]:
        """Every node, each before those that depend on it."""
        for node in self.nodes:
            yield node
            for branch in node.branches:
                yield from branch.walk()

    def point(self, codes: list[float], number: Callable[[Node], Any]) -> Any:
        """With the choices of `codes`, and with `number(node)` for each other variable."""

        def value(leaf: Any) -> Any:
            if not isinstance(leaf, Node):
                return leaf
            if not isinstance(leaf.variable, Choice):
                return number(leaf)
            index = round(codes[leaf.slot])
            if leaf.branches and leaf.branches[index].nodes:
                return leaf.branches[index].point(codes, number)
            return leaf.variable.values[index]

        return self.structure.unflatten(map(value, self.leaves))

    def count(self, size: Callable[[Variable], float] | None = None) -> float:
        """The number of its points, if each variable without branches has `size` values."""
        return math.prod(
            sum(branch.count(size) for branch in node.branches) or (size or _size)(node.variable)
            for node in self.nodes
        )

    def most_reals(self) -> int:
        """The most real variables with a range that any of its points has."""
        inner = (max((b.most_reals() for b in node.branches), default=0) for node in self.nodes)
        return sum(inner) + sum(_size(node.variable) == math.inf for node in self.nodes)

    def listed(self) -> Iterator[dict[int, float]]:
        """Each of finitely many points, as its codes by slot."""

        def own(node: Node) -> Iterator[dict[int, float]]:
            for index in range(int(_size(node.variable))):
                for inner in node.branches[index].listed() if node.branches else [{}]:
                    yield {node.slot: node.variable._ends[0] + index} | inner

        for parts in itertools.product(*map(own, self.nodes)):
            yield {slot: code for part in parts for slot, code in part.items()}


def read_tree(space: Any) -> Branch:
    named = jax.tree.leaves_with_path(space)
    if not named:
        raise ValueError("`space` is empty. Give it a `Real`, an `Integer` or a `Choice`.")
    for path, leaf in named:
        if not isinstance(leaf, Variable):
            raise TypeError(
                f"`space{jax.tree_util.keystr(path)}` is {leaf!r}, which is no variable. "
                "Write a range as `irjax.Real(low, high)` or `irjax.Integer(low, high)`, a "
                "list as `irjax.Choice(values)`, and a constant as `irjax.Choice([value])`."
            )
    return _read_branch(space, "x", (), [])


def _read_branch(
    tree: Any, prefix: str, path: tuple[tuple[int, int], ...], slots: list[list[Node]]
) -> Branch:
    """`slots` holds the nodes of each slot so far."""
    if not _holds_variable(tree):
        return Branch(jax.tree.structure(0), [tree])
    named, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda t: not _holds_variable(t))
    leaves = []
    for keys, leaf in named:
        if isinstance(leaf, Variable):
            # A bare variable in a choice needs another name than that choice's.
            own = jax.tree_util.keystr(keys, simple=True, separator=".")
            name = f"{prefix}.{own}" if keys else prefix + ".value" * bool(path)
            leaf = _read_node(name, leaf, path, slots)
        leaves.append(leaf)
    return Branch(structure, leaves)


def _read_node(
    name: str, variable: Variable, path: tuple[tuple[int, int], ...], slots: list[list[Node]]
) -> Node:
    fitting = (
        slot
        for slot, nodes in enumerate(slots)
        if nodes[0].name == name
        and _are_alike(nodes[0].variable, variable)
        and all(_exclude(other.path, path) for other in nodes)
    )
    node = Node(name, variable, next(fitting, len(slots)), path)
    if node.slot == len(slots):
        slots.append([])
    slots[node.slot].append(node)
    if isinstance(variable, Choice) and _holds_variable(variable.values):
        for index, value in enumerate(variable.values):
            node.branches.append(_read_branch(value, name, (*path, (node.slot, index)), slots))
    return node


def _holds_variable(tree: Any) -> bool:
    try:
        return any(isinstance(leaf, Variable) for leaf in jax.tree.leaves(tree))
    except (TypeError, ValueError):  # A dictionary whose keys cannot be sorted is a constant.
        return False


def _are_alike(one: Variable, other: Variable) -> bool:
    """Whether the same position means much the same in both. Ranges may differ."""
    return repr(one) == repr(other) if isinstance(one, Choice) else type(one) is type(other)


def _exclude(one: tuple[tuple[int, int], ...], other: tuple[tuple[int, int], ...]) -> bool:
    return any(dict(one).get(slot, index) != index for slot, index in other)


def _size(variable: Variable) -> float:
    low, high = variable._ends
    return math.inf if isinstance(variable, Real) and low < high else high - low + 1
