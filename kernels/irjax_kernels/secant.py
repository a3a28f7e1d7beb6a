"""Curvature learnt from pairs of a step and the change of the gradient along it (BFGS)."""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.lanes import scan
from irjax_kernels.linalg import dot

_PAIRS = 12


class LimitedInverse(NamedTuple):
    """An inverse Hessian from the last few pairs, newest first, in memory linear in n."""

    base: Array
    steps: Array
    changes: Array  # Each pair is scaled so that `step @ change` is 1; unused pairs are 0.

    @classmethod
    def of(cls, diagonal: Array) -> "LimitedInverse":
        unused = xp.zeros_like(diagonal, shape=(_PAIRS, len(diagonal)))
        return cls(diagonal, unused, unused)

    def apply(self, vector: Array) -> Array:
        def peel(rest: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            weight = dot(pair[0], rest)
            return rest - weight * pair[1], weight

        def rebuild(total: Array, triple: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return total + (triple[2] - dot(triple[1], total)) * triple[0], None

        rest, weights = scan(peel, vector, (self.steps, self.changes))
        triples = (self.steps, self.changes, weights)
        return scan(rebuild, self.base * rest, triples, reverse=True)[0]

    def update(self, step: Array, change: Array) -> "LimitedInverse":
        """Needs `step @ change > 0`.

        The diagonal `base` learns too, and so outlives the pairs (Gilbert and Lemaréchal, 1989).
        """
        root = xp.sqrt(dot(step, change))
        step, change = step / root, change / root
        base = self.base / dot(change, self.base * change)
        pushed = step / base
        learnt = 1 / (1 / base + change * change - pushed * (pushed / dot(step, pushed)))
        return LimitedInverse(
            xp.where((learnt > 0) & xp.isfinite(learnt), learnt, base),
            xp.concatenate([step[None], self.steps[:-1]]),
            xp.concatenate([change[None], self.changes[:-1]]),
        )
