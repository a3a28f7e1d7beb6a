"""Limits that come out of the simulation: what users return, and its shape as the solver has it."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from irjax_kernels import arrays as xp


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constrained:
    """What `fun` returns when one simulation gives both the value and its limits.

    The solve then looks for the least `value` with `ineq <= 0` and `eq == 0` at full precision.
    Limits need no scaling, and the start need not meet them.

    Attributes:
        value: The scalar to minimise, or the residuals of a fit.
        ineq: Any pytree of arrays, each entry of which must be at most 0.
        eq: Any pytree of arrays, each entry of which must be 0.
    """

    value: Any
    ineq: Any = None
    eq: Any = None


@dataclass(frozen=True)
class Limits:
    """The shape of a problem's limits. As a flat vector, the inequalities come first.

    The solver sees only inequalities: an equality is two *sides*, one of each sign.

    Attributes:
        structure: The treedef of `(ineq, eq)`.
        shapes: Those of its leaves.
        inequalities: How many of the entries are in `ineq`.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    inequalities: int

    @cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def equalities(self) -> int:
        return self.size - self.inequalities

    @property
    def sides(self) -> int:
        """With no limits at all, there is one that always holds."""
        return max(self.size + self.equalities, 1)

    @cached_property
    def leaves(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        """The name of each, such as `ineq.stress`, and its shape."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return tuple((name_of(path), self.shapes[index]) for path, index in paths)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """That of each entry, such as `ineq.stress[0]`."""
        return tuple(
            name + (str(list(entry)) if entry else "")
            for name, shape in self.leaves
            for entry in np.ndindex(shape)
        )

    def unflatten(self, flat: Any) -> tuple[Any, Any]:
        """`(ineq, eq)` from the last axis of `flat`."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        leaves = [
            flat[..., first:last].reshape(flat.shape[:-1] + shape)
            for (first, last), shape in zip(itertools.pairwise(ends), self.shapes, strict=True)
        ]
        ineq, eq = self.structure.unflatten(leaves)
        return ineq, eq

    def to_sides(self, flat: Any) -> Any:
        if not self.size:
            return xp.full_like(flat, -1, shape=1)
        return xp.concatenate([flat, -flat[self.inequalities :]])

    def from_sides(self, sides: Any) -> Any:
        return sides[..., : self.size]

    def net(self, of_sides: Any) -> Any:
        """The multipliers of the limits, from those of their sides."""
        opposite = xp.pad(of_sides[self.size : self.size + self.equalities], (self.inequalities, 0))
        return of_sides[: self.size] - opposite

    def index_of(self, side: Any) -> Any:
        return xp.where(side < self.size, side, side - self.equalities)


def name_of(path: Any) -> str:
    """That of a path into `(ineq, eq)`."""
    keys = ("ineq", "eq")[path[0].idx], *path[1:]
    return jax.tree_util.keystr(keys, simple=True, separator=".")
