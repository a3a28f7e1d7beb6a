"""Curvature learnt from pairs of a step and the change of the gradient along it (BFGS)."""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.lanes import scan
from irjax_kernels.linalg import diagonal_matrix, dot, matvec, outer

_DENSE_UP_TO = 100
_PAIRS = 12
# The most that one step may shrink the whole Hessian, and its curvature along the step.
_LEAST_SHRINK = 0.7
_LEAST_CURVATURE_SHARE = 0.1


def update_curvature(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update of a Hessian, damped as Powell does to keep it positive definite."""
    pushed = matvec(curvature, step)
    expected, seen = dot(step, pushed), dot(step, change)
    # BFGS mends curvature that is too low at once, but too high only slowly, so shrink it all.
    shrink = xp.where(seen > 0, xp.clip(seen / expected, _LEAST_SHRINK, 1), 1)
    curvature, pushed, expected = curvature * shrink, pushed * shrink, expected * shrink
    least = _LEAST_CURVATURE_SHARE
    share = xp.where(seen < least * expected, (1 - least) * expected / (expected - seen), 1)
    change = share * change + (1 - share) * pushed
    added, removed = change / xp.sqrt(dot(step, change)), pushed / xp.sqrt(expected)
    updated = curvature - outer(removed, removed) + outer(added, added)
    return xp.where(xp.all(xp.isfinite(updated)), updated, curvature / shrink)


class DenseInverse(NamedTuple):
    """An inverse Hessian, which gives a step without solving a system."""

    matrix: Array

    def apply(self, vector: Array) -> Array:
        return matvec(self.matrix, vector)

    def update(self, step: Array, change: Array) -> "DenseInverse":
        """Needs `step @ change > 0`."""
        pulled, seen = self.apply(change), dot(step, change)
        mixed = (1 + dot(change, pulled) / seen) / 2 * step - pulled
        return DenseInverse(self.matrix + outer(mixed, step / seen) + outer(step / seen, mixed))


class LimitedInverse(NamedTuple):
    """The same from the last few pairs alone, newest first, in memory linear in n."""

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
        root = xp.sqrt(dot(step, change))
        step, change = step / root, change / root
        return LimitedInverse(
            self.base / dot(change, self.base * change),
            xp.concatenate([step[None], self.steps[:-1]]),
            xp.concatenate([change[None], self.changes[:-1]]),
        )


def inverse_of(curvatures: Array) -> DenseInverse | LimitedInverse:
    """The inverse of a diagonal Hessian, in the form that suits its size."""
    if len(curvatures) <= _DENSE_UP_TO:
        return DenseInverse(diagonal_matrix(1 / curvatures))
    unused = xp.zeros_like(curvatures, shape=(_PAIRS, len(curvatures)))
    return LimitedInverse(1 / curvatures, unused, unused)
