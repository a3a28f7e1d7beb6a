"""The curvature of the quasi-Newton method: a whole Hessian, or the last few secants."""

from typing import NamedTuple

from jax import Array

from irjax.methods._newton.trust_region import model_trial
from irjax.methods._protocol import Context
from irjax.methods._smooth.line_search import Trial
from irjax.methods._smooth.projected_step import projected_trial
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select
from irjax_kernels.linalg import diagonal, diagonal_matrix, dot
from irjax_kernels.secant import LimitedInverse, inverse_of, update_curvature


class Dense(NamedTuple):
    hessian: Array

    @classmethod
    def of(cls, curvatures: Array) -> "Dense":
        return cls(diagonal_matrix(curvatures))

    def trial(self, gradient: Array, size: Array, radius: Array, context: Context) -> Trial:
        return model_trial(gradient, self.hessian, size, radius, context)

    def update(self, step: Array, change: Array, first: Array) -> "Dense":
        """The `first` secant also sets the scale of all other directions."""
        scale = dot(step, change) / dot(step, diagonal(self.hessian) * step)
        scaled = self.hessian * xp.where(first & (scale > 0) & xp.isfinite(scale), scale, 1)
        return Dense(update_curvature(scaled, step, change))


class Limited(NamedTuple):
    inverse: LimitedInverse
    curvatures: Array  # The diagonal from which it starts.

    @classmethod
    def of(cls, curvatures: Array) -> "Limited":
        inverse = inverse_of(curvatures)
        assert isinstance(inverse, LimitedInverse)
        return cls(inverse, curvatures)

    def trial(self, gradient: Array, size: Array, radius: Array, context: Context) -> Trial:
        return projected_trial(gradient, self.inverse, self.curvatures, size, radius, context)

    def update(self, step: Array, change: Array, first: Array) -> "Limited":
        """The diagonal learns too, after Gilbert and Lemaréchal (1989), and outlives the pairs."""
        change = xp.where(step == 0, 0, change)
        seen = dot(step, change)
        scaled = self.curvatures * (dot(change, change / self.curvatures) / seen)
        pushed = scaled * step
        curvatures = scaled + change * change / seen - pushed * pushed / dot(step, pushed)
        learnt = Limited(
            self.inverse.update(step, change)._replace(base=1 / curvatures), curvatures
        )
        return select(xp.all((curvatures > 0) & xp.isfinite(curvatures)), learnt, self)


def natural_size(gradient: Array, context: Context) -> Array:
    """Each variable's own size, or one for all, whichever makes their effects more even.

    Weights drawn at random differ in magnitude by chance. Constants in physical units do not.
    """
    free = (gradient != 0) & (context.lower < context.upper)
    count = xp.maximum(xp.count(free), 1).astype(gradient.dtype)

    def mean(values: Array) -> Array:
        return xp.sum(xp.where(free, values, 0)) / count

    def unevenness(size: Array) -> Array:
        logs = xp.log(xp.abs(gradient) * size)
        return mean((logs - mean(logs)) ** 2)

    own = context.size * context.scale
    common = xp.sqrt(mean(own * own)) / context.scale
    return xp.where(unevenness(common) < unevenness(context.size), common, context.size)
