"""A run with one level that meets kinks.

BFGS follows a kink well. A Hessian whose stencil straddles one does not, and erases what BFGS has
learnt. So none is measured on the way while kinks are near, and one from before is forgotten. With
levels, Hessians come from wide stencils on the cheap ones, and average over kinks.
"""

from jax import Array

from irjax.methods._engine.state import Depth, EngineState
from irjax_kernels import arrays as xp

# Kinks are left behind after this many searches a variable have met none.
_MEMORY = 3
# The first counts if it stops a step that promised this share of the fall so far. Smaller ones are
# a sample's, which a stencil averages, or the floor of a narrow valley.
_LARGE = 1e-3
_JUST_MET = -1


def are_near(state: EngineState) -> Array:
    return xp.false if state.kinks is None else state.kinks != 0


def after_trial(state: EngineState, met: Array) -> Array | None:
    if state.kinks is None:
        return None
    large = state.line.promise > _LARGE * state.fall
    first = xp.where(large, _JUST_MET, state.kinks)
    return xp.where(met, xp.where(state.kinks > 0, _memory(state), first), state.kinks)


def after_search(state: EngineState, free: Array) -> EngineState:
    """Once the descent is `free` of other business, a first kink begins the model afresh."""
    if state.kinks is None:
        return state
    first = free & (state.kinks == _JUST_MET)
    left = xp.where(state.kinks > 0, state.kinks - 1, state.kinks)
    return state._replace(
        kinks=xp.where(first, _memory(state), left), depth=xp.where(first, Depth.SIZES, state.depth)
    )


def _memory(state: EngineState) -> Array:
    return xp.int32(_MEMORY * len(state.x))
