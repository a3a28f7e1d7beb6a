"""Sizes and a first curvature from the exact gradient of many variables, without differences.

Among many, some slopes are near 0 by chance, and so are some starts, as of a network's weights. So
no variable is judged by its own slope, but only beside all the others.
"""

from jax import Array

from irjax.methods._engine.state import EngineState
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp

# An effect below this share of the greatest is left out of the means, which it would swamp.
_HEARD = 1e-8
# The least of n effects is about an nth of a typical one. Only one in a hundred falls below this
# share of that by chance.
_LOST = 0.01
# Few variables go this many times as far as the others, so chance explains less of them.
_RUNAWAY = 3


def from_gradient(
    gradient: Array, state: EngineState, typical: Array, context: Context
) -> tuple[Array, Array, Array, Array]:
    """The sizes, the steps of curvature 1, a typical effect, and which variables have none.

    All variables get one size, if that makes their effects more even. `typical` stands if there is
    no slope at all.
    """
    slope, own = xp.abs(gradient), context.size
    heard = slope * own > _HEARD * xp.max(slope * own)
    count = xp.maximum(xp.count(heard), 1).astype(own.dtype)

    def mean(values: Array) -> Array:
        return xp.sum(xp.where(heard, values, 0)) / count

    def unevenness(size: Array) -> Array:
        logs = xp.log(slope * size)
        return mean((logs - mean(logs)) ** 2)

    common = xp.sqrt(mean((own * context.scale) ** 2)) / context.scale
    even = unevenness(common) < unevenness(own)
    # Nothing bears out a small start that has no effect.
    unfounded = xp.maximum(own, xp.where(heard, 0, xp.minimum(common, 1 / context.scale)))
    size = xp.where(even, common, unfounded)
    typical = xp.where(xp.any(heard), xp.exp(mean(xp.log(slope * size))), typical)
    moved = (state.x - state.origin) ** 2
    runaway = moved > _RUNAWAY**2 * mean(moved)
    rivals = xp.where(runaway, xp.count(runaway), len(own)).astype(own.dtype)
    slight = rivals * slope * own <= _LOST * typical
    return (
        xp.where(size > own, size, xp.maximum(state.sizes, 0)),
        size / xp.sqrt(typical),
        typical,
        slight,
    )
