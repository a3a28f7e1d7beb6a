"""With `workers`: the gradient before a Hessian whose own slopes are too coarse to step by.

It usually follows that Hessian, along the new frame. But along the old one it has come with the
trial, in the same wave, and so it is taken first and carried over.
"""

import enum

from jax import Array

from irjax.methods._engine import hessians
from irjax.methods._engine.design import Design
from irjax.methods._engine.state import Depth, EngineState, Phase
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.lanes import select, when


class Early(enum.IntEnum):
    NONE = 0
    UNDER_WAY = 1  # The Hessian follows.
    KNOWN = 2


def put_first(
    state: EngineState, before: EngineState, design: Design, context: Context
) -> EngineState:
    """If the search that was open `before` has moved x, and has called for such a Hessian."""
    if not design.takes_gradient_first:
        return state
    assert context._can_guess is not None
    due = before.at(Phase.SEARCH) & (state.taken > 0) & context._can_guess
    due &= state.at(Phase.SURVEY) & hessians.is_under_way(state)
    due &= ~context.full_precision | state.borrowing(context)
    return select(due, _with(state.surveying(Depth.FORWARD), Early.UNDER_WAY), state)


def go_on(state: EngineState, ready: Array) -> tuple[EngineState, Array]:
    """After a survey: to the Hessian, if that was put off. Also says if it is still `ready`."""
    following = _with(state.surveying(Depth.HESSIAN), xp.where(state.complete, Early.KNOWN, 0))
    due = ready & _is(state, Early.UNDER_WAY)
    return select(due, following._replace(taken=xp.zeros_like(state.taken)), state), ready & ~due


def carry_over(
    state: EngineState, before: EngineState, coarse: Array, ready: Array, context: Context
) -> tuple[EngineState, Array]:
    """From the frame `before` a Hessian. Also says whether the slopes are still `coarse`."""

    def carried(_: Array) -> Array:
        gradient = linalg.solve(before.curvature.rows, before.curvature.slopes[:, None])[:, 0]
        return linalg.matvec(state.curvature.rows, gradient)

    # A verdict may rest on them, and only in a frame that was about right are they good for that.
    due = coarse & _is(state, Early.KNOWN) & (~context.full_precision | (state.drift == 0))
    slopes = when(due, carried, state.curvature.slopes)
    due &= xp.all(xp.isfinite(slopes))
    sloped = state.surveying(Depth.FORWARD)._replace(
        curvature=state.curvature._replace(slopes=slopes)
    )
    state = select(due, sloped, state)
    return select(ready, _with(state, Early.NONE), state), coarse & ~due


def _is(state: EngineState, early: Early) -> Array:
    assert state.planned is not None
    return xp.isin(state.planned.early, early)


def _with(state: EngineState, early: Early | Array) -> EngineState:
    assert state.planned is not None
    return state._replace(planned=state.planned._replace(early=xp.asarray(early, xp.int32)))
