"""The last few secant pairs, in memory linear in n. The stencil lies along the axes."""

from typing import NamedTuple

from jax import Array

from irjax.methods._engine.curvature.axes import AlongAxes
from irjax.methods._engine.state import Line, length_of
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, select
from irjax_kernels.linalg import dot
from irjax_kernels.secant import LimitedInverse

# A bound is near within this relative distance.
_NEAR_BOUND = 1e-3
# A step that changes its slope by less than the first share is taken to change it by the second.
_STRAIGHT, _PRETENDED = 0.01, 0.1


class _Parts(NamedTuple):
    rows: Array
    gradient: Array
    direction: Array
    inverse: LimitedInverse


class Limited(_Parts, AlongAxes):
    __slots__ = ()

    @classmethod
    def of(cls, spacing: Array) -> "Limited":
        return cls(spacing, 0 * spacing, 0 * spacing, LimitedInverse.of(spacing * spacing))

    def reset(self, spacing: Array, gradient: Array, forget: Array) -> "Limited":
        return select(forget, self.of(spacing), self)._replace(gradient=gradient)

    def learnt(
        self, basis: Array, slopes: Array, stretch: Array, taken: Array, context: Context
    ) -> "Limited":
        gradient, step = slopes / basis, taken * self.direction
        old = xp.where(step == 0, 0, self.gradient)
        change = xp.where(step == 0, 0, gradient) - old
        # Without curvature along the step, pretend to a little, so that the next step is longer.
        curved = dot(step, change) > -_STRAIGHT * dot(step, old)
        change = xp.where(curved, change, -_PRETENDED * old)
        inverse = masked(dot(step, change) > 0, lambda i: i.update(step, change), self.inverse)
        return self._replace(inverse=inverse).reset(basis * stretch, gradient, xp.any(stretch != 1))

    def reach(self) -> Array:
        return xp.sqrt(self.inverse.base)

    def propose(self, radius: Array, context: Context) -> tuple["Limited", Line]:
        x, gradient, own = context.x, self.gradient, self.gradient * self.inverse.base
        room = xp.where(gradient > 0, x - context.lower, context.upper - x)
        # Variables that press on a near bound move alone, or the clipped step need not descend.
        alone = (room <= _NEAR_BOUND * context.size) & (room <= xp.abs(own))
        together = self.inverse.apply(xp.where(alone, 0, gradient))
        step = -xp.where(alone, xp.clip(own, -2 * room, 2 * room), together)
        cut = xp.minimum(1, radius / length_of(step, context.size))
        direction = xp.clip(cut * step, context.lower - x, context.upper - x)
        linear = -dot(gradient, direction)
        return self._replace(direction=direction), Line(direction, linear, linear * (1 - cut / 2))
