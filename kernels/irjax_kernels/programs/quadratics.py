"""Several quadratics of the same variables, and how values and gradients correct them."""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.linalg import dot, identity, matmul, matvec, outer, row_norms

# Below this cosine the symmetric rank-one update is blended with Powell's.
_SAFE_COSINE = 0.1


class Quadratics(NamedTuple):
    """Each has its value, gradient and Hessian at 0 along the first axis."""

    values: Array
    slopes: Array
    hessians: Array

    def bends(self, step: Array) -> Array:
        """The change of each gradient over `step`."""
        return matvec(self.hessians.reshape(-1, len(step)), step).reshape(self.slopes.shape)

    def diagonals(self) -> Array:
        n = self.slopes.shape[1]
        return self.hessians.reshape(-1, n * n)[:, :: n + 1]

    def with_diagonals(self, diagonals: Array) -> "Quadratics":
        """An entry that is not finite changes nothing."""
        known = identity(diagonals[0], bool)[None] & xp.isfinite(diagonals)[:, :, None]
        return self._replace(hessians=xp.where(known, diagonals[:, :, None], self.hessians))

    def moved(self, step: Array) -> "Quadratics":
        """The same functions, seen from `step`."""
        bends = self.bends(step)
        values = self.values + matvec(self.slopes + bends / 2, step)
        return Quadratics(values, self.slopes + bends, self.hessians)

    def rises(self, steps: Array) -> Array:
        """One row for each of `steps`."""
        count, n = self.slopes.shape
        bends = matmul(steps, self.hessians.reshape(-1, n).T).reshape(-1, count, n)
        return xp.sum((self.slopes[None] + bends / 2) * steps[:, None, :], axis=2)

    def combined(self, weights: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of a weighted sum."""
        hessian = matmul(weights, self.hessians.reshape(len(weights), -1))
        return matmul(weights, self.slopes), hessian.reshape(self.hessians.shape[1:])

    def scaled(self, units: Array, size: Array) -> "Quadratics":
        """With each function divided by its unit, and each variable by its size."""
        slopes = self.slopes / units[:, None] * size[None, :]
        hessians = self.hessians / units[:, None, None] * size[None, :, None] * size[None, None, :]
        return Quadratics(self.values / units, slopes, hessians)

    def bent_by(self, misses: Array, step: Array, size: Array) -> "Quadratics":
        """With the least change of the Hessians that adds `misses` to the values at `step`."""
        dual = _dual(step, size)
        return self._plus(2 * misses[:, None, None] * outer(dual, dual)[None])

    def tilted_by(self, misses: Array, step: Array, size: Array) -> "Quadratics":
        """The same for the gradients: Broyden's update."""
        change = outer(misses, _dual(step, size))
        return self._replace(slopes=self.slopes + xp.where(xp.isfinite(change), change, 0))

    def secant(self, misses: Array, step: Array, size: Array) -> "Quadratics":
        """With Hessians that add `misses` to the change of the gradients over `step`."""
        way, misses = step / size, misses * size[None, :]
        length = xp.sqrt(dot(way, way))
        way, norms = way / length, row_norms(misses)
        misses = misses / norms
        cosines = matvec(misses, way)[:, None]
        blend = xp.maximum(_SAFE_COSINE - xp.abs(cosines), 0) / _SAFE_COSINE
        duals = xp.where(cosines < 0, -misses, misses) + blend * way[None, :]
        duals = duals / (xp.abs(cosines) + blend)
        mixed = (misses - cosines / 2 * duals) * (norms / length)
        half = (mixed / size[None, :])[:, :, None] * (duals / size[None, :])[:, None, :]
        return self._plus(half + half.transpose(0, 2, 1))

    def _plus(self, change: Array) -> "Quadratics":
        return self._replace(hessians=self.hessians + xp.where(xp.isfinite(change), change, 0))


def _dual(step: Array, size: Array) -> Array:
    weights = step / size / size
    return weights / dot(weights, step)
