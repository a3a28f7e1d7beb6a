"""Reading `x0` as a point of a space."""

from typing import Any

import numpy as np

from irjax._search.space.search_space import SearchSpace
from irjax._search.space.tree import Branch, Node
from irjax._search.space.variables import are_equal


class _Misfit(ValueError):
    """The value has another structure or other constants, and so belongs to another branch."""


def read_guess(space: SearchSpace, x0: Any) -> np.ndarray:
    codes = space.lower.copy()
    for slot, code in _read_branch(space.tree, x0).items():
        codes[slot] = code
    return space.rounded(codes[None])[0]


def _read_branch(branch: Branch, given: Any) -> dict[int, float]:
    try:
        values = branch.structure.flatten_up_to(_as_written(branch, given))
    except (TypeError, ValueError):
        raise _Misfit(
            f"`x0` must have the structure of `space`, with a value for each of "
            f"{', '.join(node.name for node in branch.nodes)}. Got {given!r}."
        ) from None
    pairs = list(zip(branch.leaves, values, strict=True))
    if not all(isinstance(leaf, Node) or are_equal(leaf, value) for leaf, value in pairs):
        raise _Misfit
    found = (_read_node(leaf, value) for leaf, value in pairs if isinstance(leaf, Node))
    return {slot: code for codes in found for slot, code in codes.items()}


def _read_node(node: Node, value: Any) -> dict[int, float]:
    code = node.variable._code(value)
    if code is not None and not (node.branches and node.branches[round(code)].nodes):
        return {node.slot: code}
    outside = None
    for index, branch in enumerate(node.branches):
        try:
            return {node.slot: index} | _read_branch(branch, value)
        except _Misfit:
            continue
        except ValueError as error:
            outside = outside or error
    cure = "Change it, or widen `space`."
    if node.branches:
        cure = "Write one of those values, with its variables filled in."
    raise outside or ValueError(
        f"`x0{node.name[1:]}` is {value!r}, which is outside {node.variable}. {cure}"
    )


def _as_written(branch: Branch, given: Any) -> Any:
    """A vector or a tuple stands for a list, and the reverse."""
    kind = type(branch.structure.unflatten(branch.leaves))
    sequence = type(given) in (list, tuple) or getattr(given, "ndim", 0) > 0
    return kind(given) if kind in (list, tuple) and sequence else given
