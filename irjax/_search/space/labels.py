"""What a table calls the values of a `Choice`, when they hold variables."""

from typing import Any

import numpy as np

from irjax._search.space.tree import Branch, Node
from irjax._search.space.variables import Choice


def labels_of(node: Node) -> tuple[Any, ...]:
    """Plain values stand for themselves. A branch gets the first of its names that is its alone."""
    assert isinstance(node.variable, Choice)
    if not node.branches:
        return node.variable.values
    names = [names_of(node, index) for index in range(len(node.branches))]
    return tuple(
        next(name for name in own if sum(name in other for other in names) == 1) for own in names
    )


def names_of(node: Node, index: int) -> list[str]:
    """For a branch: the text in it, all its constants, its variables too, and its number too."""
    constants = _constants(node.branches[index])
    inside = [own.name[len(node.name) + 1 :] for own in node.branches[index].nodes]
    text = ", ".join(leaf for leaf in constants if isinstance(leaf, str))
    whole = ", ".join(map(in_words, constants))
    full = f"{whole} with {', '.join(inside)}".strip() if inside else whole
    return [name for name in (text, whole, full, f"{full} #{index}") if name]


def in_words(value: Any) -> str:
    return str(getattr(value, "__name__", value))


def as_column(values: tuple[Any, ...]) -> np.ndarray:
    if len(set(map(type, values))) == 1 and isinstance(values[0], str | int | float):
        return np.array(values)
    return np.fromiter(values, object, len(values))


def _constants(branch: Branch) -> list[Any]:
    constants = [leaf for leaf in branch.leaves if not isinstance(leaf, Node)]
    is_plain_dict = not branch.nodes and isinstance(constants[0], dict) and constants[0]
    return list(constants[0].values()) if is_plain_dict else constants
