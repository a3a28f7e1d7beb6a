"""Noticing that equal points give different values, for the price of one cheap evaluation.

It is spent only once the smooth engine has met noise, so a smooth objective pays nothing.
"""

import dataclasses
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from irjax._checkpoints.record import Resumption
from irjax._checkpoints.resuming import resume
from irjax._core.kinds.residual_unit import to_user_value
from irjax._core.problem import Problem, start
from irjax._core.queries import Query, next_plan
from irjax._core.solve_state import State
from irjax._status import Status
from irjax.methods._engine.noise import POINTS
from irjax.methods._engine.state import EngineState, Phase
from irjax.methods._engine.verdict import HARMLESS
from irjax.methods._stepper import Plan
from irjax.methods.regression import Regression
from irjax_kernels import arrays as xp

# The engine copes with noise of this many roundings.
_ROUNDINGS = 1000
# Two values differ from this share of the noise that the engine has met, and this many roundings.
_DIFFERENT, _SAME = 1e-3, 30
# Counts of a few shots can tie by chance, and a repeat can fail or be close. It is then made again.
_MOST_TRIES = 8


class _Seen(NamedTuple):
    level: int
    point: Array
    value: float


class NoiseWatch:
    """Remembers the last few single points of the cheapest level, and those of the last probe."""

    def __init__(self) -> None:
        self._cheapest: deque[_Seen] = deque(maxlen=POINTS)
        self._probe: list[_Seen] = []  # In their order along its line.
        self._is_probing = self._is_on_a_lattice = False
        self._tries, self._has_tied, self._noise = 0, False, 0.0

    def note(self, state: State, level: int, point: Array, value: float) -> None:
        if not np.isfinite(value):
            return
        if self._cheapest and level < self._cheapest[0].level:
            self._cheapest.clear()
        if not self._cheapest or level == self._cheapest[0].level:
            self._cheapest.append(_Seen(level, point, value))
        own, was_probing = state.method_state, self._is_probing
        self._is_probing = bool(state.descending and own.at(Phase.PROBE))
        if self._is_probing:
            probe = [*(self._probe if was_probing else ()), _Seen(level, point, value)]
            self._probe = sorted(probe, key=lambda seen: np.abs(seen.point - own.x).sum())
            self._is_on_a_lattice = _is_a_lattice(np.array([seen.value for seen in self._probe]))

    def repeat(self, state: State) -> Query | None:
        """The evaluation to make again, if there is reason to."""
        own = state.method_state
        if not isinstance(own, EngineState) or not self._cheapest or self._tries == _MOST_TRIES:
            return None
        if not (_is_harmful(own) if state.running else state.status == Status.STALLED):
            return None
        if self._has_tied and not self._is_on_a_lattice:
            return None
        (level, point, _), plan = self._outlier(), next_plan(state)
        owed = plan.count * state.prices[plan.level] if state.running else 0
        # Room for the repeat, for what the engine wants next, and for two values of the answer.
        if state.cost + state.prices[level] + owed + 2 > state.max_cost:
            return None
        self._noise = float(to_user_value(state, own.noise))
        plan = Plan(xp.false, xp.int32(1), xp.int32(level), xp.false, xp.false)
        return Query(plan, point[None], xp.ones(1, bool))

    def differs(self, value: float) -> bool:
        """Whether the repeat's `value` shows noise."""
        _, point, before = self._outlier()
        least = max(_DIFFERENT * self._noise, _SAME * xp.epsilon(point) * abs(before))
        self._tries += 1
        self._has_tied |= value == before
        return bool(least < abs(value - before) < np.inf)

    def _outlier(self) -> _Seen:
        """It is the least likely to come again by chance."""
        recent: Any = self._probe if self._is_on_a_lattice else self._cheapest
        middle = np.median([seen.value for seen in recent])
        return max(recent, key=lambda seen: abs(seen.value - middle))


def _is_a_lattice(values: np.ndarray) -> bool:
    """Whether values recur with others in between, as on no short line across a staircase.

    Rounding does that too, but only in the last digits of a float32.
    """
    if 1 + np.count_nonzero(np.diff(values)) <= len(set(values)):
        return False
    return bool(np.ptp(values) > _ROUNDINGS * np.finfo(np.float32).eps * np.abs(values).max())


def _is_harmful(own: EngineState) -> bool:
    if not own.noise > HARMLESS * own.fall or own.at(Phase.PROBE):
        return False
    return bool(own.noise > _ROUNDINGS * xp.epsilon(own.value) * abs(own.value))


def as_regression(state: State, problem: Problem) -> State:
    """A regression that begins where the engine stands, and has spent what that has."""
    settings = dataclasses.replace(problem.settings, method=Regression())
    problem, x = problem._replace(settings=settings), state.space.to_flat(state.current.x)
    value, unknown = to_user_value(state, state.current.value), state.tol + np.inf
    begun = Resumption(xp.true, x, xp.int32(0), value, state.nfev, state.njev, x, unknown)
    return resume(start(problem)._replace(max_cost=state.max_cost), problem, begun)
