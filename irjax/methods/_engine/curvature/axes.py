"""What the forms share whose stencil lies along the axes."""

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp


class AlongAxes:
    """The methods of `Frame` that need only the curvature along each axis."""

    __slots__ = ()

    @property
    def rows(self) -> Array:
        """The step along each axis over which the curvature is about 1."""
        raise NotImplementedError

    def basis(self, widths: Array, context: Context) -> Array:
        return self.rows

    def stiffest(self, spacing: Array) -> Array:
        return xp.max(spacing / self.rows)

    def reach(self) -> Array:
        return self.rows

    def is_weak_along(self, way: Array, size: Array) -> Array:
        return xp.any(way != 0)
