"""Bringing what a checkpoint holds into the solver's state."""

from typing import Any

import numpy as np

from irjax._checkpoints.record import Kind, Resumption
from irjax._core.kinds.feasibility import nearest_feasible
from irjax._core.kinds.limits import is_better
from irjax._core.problem import Problem, start
from irjax._core.settings import Settings
from irjax._core.solve_state import Incumbent, Point, State
from irjax._status import Status
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select


def resume(state: State, problem: Problem, resumption: Resumption) -> State:
    """`state`, or a new one if the resumption restarts, that knows the best recorded point."""
    space, level = state.space, resumption.level
    point = Point(space.from_flat(resumption.x), resumption.value, level, resumption.responses)
    fresh = start(problem._replace(settings=state.settings)).set_down_at(point)
    fresh = fresh._replace(max_cost=state.max_cost)
    if state.accuracy is not None and fresh.accuracy is not None:
        kept = fresh.accuracy._replace(
            covariance=state.accuracy.covariance, cost=state.accuracy.cost
        )
        fresh = fresh._replace(accuracy=kept)
    njev = resumption.nfev if state.settings.outputs.jac == "returned" else resumption.njev
    charged = fresh.with_counts(resumption.nfev, njev, fresh.reused)
    spent = fresh.with_counts(state.nfev, state.njev, state.reused).finish(Status.MAX_COST)
    following = select(
        resumption.restarts, select(charged.cost <= state.max_cost, charged, spent), state
    )
    value, responses = resumption.best_value, resumption.best_responses
    if responses is not None:
        value = xp.where(value < xp.inf, state.penalty.value(responses), value)
    recorded = Incumbent(space.from_flat(resumption.best_x), value, responses)
    better, best = is_better(state, recorded), state.best
    # In noise the lowest value is only the luckiest.
    better &= (following.top == state.settings.top) & (not state.settings.noisy)
    if state.unit is not None:
        # Values in another unit than the user's cannot be compared with the recorded one.
        better &= state.unit == 1
        best = select(state.unit == following.unit, best, following.best)
    best = select(following.top == state.top, best, following.best)
    return following._replace(best=select(better, recorded, best))


def is_feasible(problem: Problem, flat: np.ndarray) -> bool:
    """Whether a recorded point meets the general constraints, as a stencil's points need not."""
    if problem.settings.constraints is None:
        return True
    state = start(problem)
    x = state.space.from_flat(flat)
    nearest, found = nearest_feasible(state, x)
    slack = np.finfo(flat.dtype).eps ** (2 / 3) * state.space.size(x)
    return bool(found and np.all(np.abs(nearest - x) <= slack))


def kind_of(settings: Settings, derivative: Any) -> Kind:
    """What a request asks for, by which its evaluations are recorded."""
    if not settings.method._reads_rows:
        return Kind.VALUE
    return Kind.DERIVATIVE if derivative else Kind.ROW


def must_resample(sampled: bool, rows: int, width: int) -> bool:
    """The samples of a lone point are needed again at the next level, and are not on file."""
    return sampled and (rows < width or width == 1)
