"""Newton's method, as a step: search along a line, see what that shows, and survey again."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar

from jax import Array

from irjax.methods._engine import (
    ending,
    entry,
    hessians,
    line_search,
    noise,
    progress,
    ravine,
    survey,
    verdict,
)
from irjax.methods._engine.ahead import early_gradient, guesses
from irjax.methods._engine.design import Design, width
from irjax.methods._engine.state import EngineState, Event, Outcome, Phase, Trial, quietly
from irjax.methods._engine.stencil import hessian_turns
from irjax.methods._protocol import Context, Step, Verdict
from irjax.methods._stepper import Guesses, Plan, Stepper
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked, once
from irjax_kernels.records import changed

Taker = Callable[[EngineState, Trial, Design, Context], Outcome]


class Engine(Stepper):
    """The smooth methods. A subclass says what its `Design` is."""

    _comes_down: ClassVar[bool] = True

    @abstractmethod
    def _design(self, context: Context) -> Design: ...

    def _leaves_rows_out(self, n: int, bounded: bool) -> bool:
        return bounded or width(n) < n

    def init(self, context: Context, key: Array) -> EngineState:
        return entry.initial_state(self._design(context), context)

    def _enter(self, state: EngineState, context: Context) -> EngineState:
        design = self._design(context)
        return survey.fetch_centre(entry.enter(state, design, context), design, context)

    def _plan(self, state: EngineState, context: Context) -> Plan:
        design, surveying = self._design(context), state.at(Phase.SURVEY)

        def rows() -> Array:
            if self._leaves_rows_out(design.n, context.bounded):
                here = state.sized(context)
                made = survey.stencil(state, design, here)
                return xp.count(survey.wanted(state, made, design, here))
            return xp.where(survey.turns(state, design, context) > 0, design.n, 0)

        def single() -> Array:
            return ((state.multiple != 0) | state.at(Phase.CENTRE, Phase.CHECK)).astype(xp.int32)

        below = state.at(Phase.SURVEY, Phase.CENTRE) & hessians.is_below(state, design, context)
        return Plan(
            surveying,
            count=choose(surveying, rows, single),
            level=xp.where(below, state.source, context.level),
            derivative=design.local.wants_derivative(state, context),
            rare=surveying & hessians.is_under_way(state),
        )

    def _point(self, state: EngineState, context: Context) -> Array:
        return line_search.next_point(state, context)

    def _room(self, n: int, workers: int) -> int:
        return guesses.room(n, hessian_turns(n), workers)

    def _guess(
        self, state: EngineState, context: Context, opens: Array, plan: Plan
    ) -> tuple[EngineState, Guesses]:
        return guesses.guess(state, self._design(context), context, opens, plan)

    def _survey(self, state: EngineState, context: Context) -> tuple[Array, Array]:
        design, context = self._design(context), state.sized(context)
        made = survey.stencil(state, design, context)
        points = survey.points(state, made, design, context)
        return points, survey.wanted(state, made, design, context)

    def _take_survey(self, state: EngineState, context: Context, values: Array) -> EngineState:
        design, context = self._design(context), state.sized(context)
        state = survey.take(state, values, design, context)
        return survey.fetch_centre(state, design, context) if design.takes_gradient_first else state

    def _take_point(
        self, state: EngineState, context: Context, value: Array
    ) -> tuple[EngineState, Step]:
        design, context = self._design(context), state.sized(context)
        state, trial = _arrive(state, self._point(state, context), value, design, context)
        outcome = quietly(state)
        for phase, take in _takers(design).items():
            taken = partial(_instead, take, state, trial, design, context)
            outcome = masked(state.at(phase), taken, outcome)
        before, state, event = state, outcome[0], once(outcome[1])
        over = ~xp.isin(event, Event.NONE)
        here = changed(context, active=context.active & over)
        working = state, xp.int32(Verdict.WORKING)
        state, said = masked(over, lambda _: ending.decide(state, event, design, here), working)
        state = guesses.with_planned_bracket(state)
        state = guesses.with_planned_retreat(state, design, context)
        state = early_gradient.put_first(state, before, design, context)
        # To the iteration, a whole line search is one step.
        reached = xp.where(state.at(Phase.SEARCH) & ~over, xp.inf, state.value)
        return survey.fetch_centre(state, design, context), Step(state.x, reached, said)


def _arrive(
    state: EngineState, point: Array, row: Array, design: Design, context: Context
) -> tuple[EngineState, Trial]:
    """Move x to `point` if its phase accepts it. A kick or a leap may go uphill."""
    local = design.local
    value = local.value(row)
    decrease, known = state.value - value, xp.isfinite(value)
    accepted = (
        (state.at(Phase.SEARCH, Phase.LEAP) & (decrease > 0))
        | (state.at(Phase.BRACKET) & verdict.is_clearly_lower(decrease, local.noise(state)))
        | (known & (state.at(Phase.KICK) | (state.at(Phase.LEAP) & state.leaping)))
    )
    decrease = local.decrease(state, row)
    trial = Trial(row, value, decrease, once(accepted), hessians.is_below(state, design, context))
    own = state.at(Phase.CENTRE) & known & ~trial.below
    state = state._replace(
        local=local.take_point(state, row, point - state.x, trial.accepted | own, context),
        x=xp.where(trial.accepted, point, state.x),
        value=xp.where(trial.accepted, value, state.value),
    )
    return state, trial


def _instead(
    take: Taker, state: EngineState, trial: Trial, design: Design, context: Context, _: Outcome
) -> Outcome:
    return take(state, trial, design, context)


def _takers(design: Design) -> dict[Phase, Taker]:
    takers: dict[Phase, Taker] = {
        Phase.SEARCH: _take_trial,
        Phase.PROBE: _take_probe,
        Phase.KICK: verdict.take_kick,
    }
    if design.local.has_rows or design.goes_down:
        takers[Phase.CENTRE] = survey.take_centre
    if not design.is_general:
        takers[Phase.LEAP] = ravine.take_leap
    if design.brackets:
        takers[Phase.BRACKET] = verdict.take_bracket
    if design.local.has_jac:
        takers[Phase.CHECK] = ending.take_check
    return takers


def _take_trial(state: EngineState, trial: Trial, design: Design, context: Context) -> Outcome:
    state, over = line_search.take_trial(state, trial, design, context)
    return choose(over, lambda: progress.conclude(state, design, context), lambda: quietly(state))


def _take_probe(state: EngineState, trial: Trial, design: Design, context: Context) -> Outcome:
    return quietly(noise.take_probe(state, -trial.decrease))
