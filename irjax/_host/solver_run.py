"""The solver on the host, in NumPy, with a plain Python objective or a compiled one."""

import dataclasses
from abc import abstractmethod
from typing import Any, ClassVar

import jax
import numpy as np

from irjax._checkpoints.record import Evaluation, Kind
from irjax._checkpoints.resuming import kind_of, must_resample, resume
from irjax._compiled.error_bars import assess_if_due
from irjax._compiled.evaluator import Evaluator
from irjax._compiled.loop import begin, conclude, keep_samples
from irjax._compiled.objective import TracedObjective
from irjax._core.accuracy.top import assess
from irjax._core.iteration import Answer, advance
from irjax._core.problem import Problem, start, with_capacity
from irjax._core.queries import Query, next_query
from irjax._core.report import flat_result
from irjax._core.settings import Settings
from irjax._core.solve_state import State
from irjax._core.waves import wave as waves
from irjax._core.waves.wave import Wave
from irjax._host.batch import HostRun
from irjax._host.gate import Gate, Wanted
from irjax._host.lanes import LaneInputs
from irjax._host.noise_watch import NoiseWatch, as_regression
from irjax._host.pruning import LaneSummary, summarise
from irjax._outputs import COUNT
from irjax._result import Result
from irjax_kernels import arrays as xp


class SolverRun(HostRun):
    """One solve, advanced a request at a time. If it `watches`, noise changes its method."""

    state: State
    _in_one_vmap: ClassVar[bool]
    _open: Query  # What the solver asks for.
    _query: Query  # What is evaluated: that, the part which no wave has answered, or a wave.
    _wave: Wave | None
    _rows: list[int]  # Those that are wanted.
    _repeating: bool  # Whether the query is the watch's.
    _taken: list[Evaluation]
    _lowest: list[Evaluation]  # Of those among them that have auxiliary output.
    _values: Any

    def __init__(
        self, lane: int, problem: Problem, state: State, gate: Gate, watches: bool
    ) -> None:
        super().__init__(lane)
        self._problem, self._gate, self._first = problem, gate, state
        self._watch = NoiseWatch() if watches else None
        self._budget = state.max_cost
        beginning = gate.log and gate.log.beginning(lane)
        state = resume(state, problem, beginning) if beginning else state
        self._settle(self._within_budget(state, 0))

    def waits(self, ceiling: int) -> bool:
        wants = self.state.running or self._repeating
        return bool(wants and self.state.current.level <= ceiling)

    def ask(self) -> list[Evaluation]:
        plan, points = self._query.plan, self.state.space.rows_to_flat(self._query.points)
        level, kind = int(plan.level), kind_of(self.state.settings, plan.derivative)
        return [Evaluation(self.lane, level, points[row], np.nan, None, kind) for row in self._rows]

    def take(self, index: int, done: Evaluation, replayed: bool) -> None:
        bare = type(done.value) is float and done.aux is None
        self._taken.append(done if bare else Evaluation(*done[:3], done.f, None, done.kind))

    def is_guess(self, index: int) -> bool:
        return self._wave is not None and bool(index >= self._wave.asked)

    def take_over(self, gate: Gate, replayed: int, ended: bool) -> bool:
        noisy = self.state.settings.noisy
        resumption = None if replayed else gate.resumption(self.lane, ended, noisy)
        if not resumption:
            return False
        if not noisy and (resumption.restarts or not self._repeating):
            self._settle(resume(self.state, self._problem, resumption))
        elif resumption.restarts:
            # With the call's own method, as the next run from this file will.
            self._watch = self._watch and NoiseWatch()
            self._settle(resume(self._first, self._problem, resumption))
        return bool(resumption.restarts)

    def tell(self) -> None:
        if not self._rows or len(self._taken) < len(self._rows):
            return
        if self._repeating:
            self._take_repeat()
            return
        # A point of a stencil could come again with other rounding, since a `vmap` sums otherwise.
        if self._watch and len(self._query.points) == 1:
            self._watch.note(
                self.state, self._taken[0].level, self._query.points[0], self._taken[0].f
            )
        self.state = self._within_budget(self.state, len(self._rows))
        self._answer()

    def summary(self) -> LaneSummary:
        return summarise(self.state)

    @abstractmethod
    def _answer(self) -> None:
        """Give the solver the values of a request that is complete."""

    def _take_repeat(self) -> None:
        assert self._watch is not None
        (done,) = self._taken
        state = self._charged(done)
        if self._watch.differs(done.f):
            state = self._within_budget(as_regression(state, self._problem), 0)
        self._settle(state)

    def _charged(self, done: Evaluation) -> State:
        """The state that has paid for an evaluation which the solver did not ask for."""
        state = self.state
        here = np.arange(len(state.nfev)) == done.level
        return state.with_counts(state.nfev + here, state.njev, state.reused)

    def _within_budget(self, state: State, pending: int) -> State:
        """A regression spreads its budget, so it replays a checkpoint under the one recorded."""
        log = self._gate.log
        # Any other run keeps its own, from which error bars may have been paid.
        if log is None or not (state.settings.noisy or log.has_met_noise(self.lane)):
            return state
        made = int(state.nfev.sum()) + pending
        budget = log.budget(self.lane, made, float(self._budget), state.settings.noisy)
        return state._replace(max_cost=self._budget.dtype.type(budget))

    def _assessed(self, state: State) -> State:
        if state.accuracy is None or not state.accuracy.due:
            return state
        return assess(state, None, np.ones(len(state.nfev), bool))

    def _settle(self, state: State) -> None:
        """Go on from `state`, past the queries that want nothing."""
        state = self._assessed(state)
        self.state, self._taken, self._lowest, self._values = state, [], [], None
        self.shape = state.settings.answer_shape(len(state.origin))
        repeat = self._watch and self._watch.repeat(state)
        self._open, self._repeating = repeat or next_query(state), bool(repeat)
        self._query, self._wave = self._open, None
        if state.memo is not None and state.running and not repeat:
            self._look_ahead()
        self._rows = self._query.wanted.nonzero()[0].tolist() if state.running or repeat else []
        if state.running and not self._query.plan.count:
            self._answer_nothing()

    def _answer_nothing(self) -> None:
        self._settle(self._advanced(Answer(self._blank_values())))

    def _look_ahead(self) -> None:
        state, whole = self.state, self._in_one_vmap
        self._query = waves.unanswered(state, self._open, whole)
        if self._query.plan.count and waves.may_be_due(state):
            wave, due = waves.next_wave(state, self._open, whole)
            if due:
                self._query, self._wave = wave.query, wave
                self._gate.masks.settle(self.lane)

    def _advanced(self, answer: Answer) -> State:
        if self._wave is not None:
            return waves.take_wave(self.state, self._wave, answer.values, xp.true)
        query = self._open
        state, answer = waves.recall(self.state, query, self._query, answer, xp.true)
        if self._watch and answer.recalled and len(query.points) == 1 and not self._in_one_vmap:
            value = float(np.ravel(answer.values)[0])
            self._watch.note(state, int(query.plan.level), query.points[0], value)
        return advance(state, query, answer, xp.true)

    def _blank_values(self) -> np.ndarray:
        width, n = self._query.points.shape
        shape = self.state.settings.answer_shape(n)
        if not self._query.plan.count:
            return np.broadcast_to(self.state.tol.dtype.type(np.inf), (width, *shape))
        return np.full((width, *shape), np.inf, self.state.tol.dtype)

    def _candidates(self) -> list[tuple[int, np.ndarray]]:
        state = self.state
        points = [(state.top, state.current.x if state.settings.noisy else state.best.x)]
        if state.accuracy is not None:  # Any level may yet become the top.
            points += [(point.level, point.x) for point in (state.current, state.iterate)]
            points += [(state.restored.level, state.best_checked.x)]
        if state.memo is not None and not (
            _ranks_by_value(state.settings) and state.accuracy is None
        ):
            points += zip(state.memo.levels(), state.memo.points, strict=True)
        return [(int(level), np.asarray(state.space.to_flat(x))) for level, x in points]

    def _with_open_request(self, result: Result) -> Result:
        settings = self.state.settings
        for done in self._taken:
            value = result.cost.dtype.type(done.f)
            first = result.nfev[self.state.top] == 0 and self.state.best.value == np.inf
            here = np.arange(len(result.nfev)) == done.level
            derived = done.kind == Kind.DERIVATIVE or settings.outputs.jac == "returned"
            price = self.state.prices[done.level] * (settings.outputs.price if derived else 1)
            changes: dict[str, Any] = {"nfev": result.nfev + here}
            if result.njev is not None:
                changes["njev"] = result.njev + (here & derived)
            at_top = done.level == self.state.top and _ranks_by_value(settings)
            if (
                at_top
                and not settings.noisy
                and np.isfinite(value)
                and (first or not result.fun <= value)
            ):
                changes |= {"x": done.x, "fun": value}
            result = dataclasses.replace(result, cost=result.cost + price, **changes)
        return result


class PythonRun(SolverRun):
    """A solve that gets its values one by one, with their auxiliary output.

    Plain Python shows its limits only when a call succeeds. The solve then begins again with them,
    and takes what it has evaluated so far from memory.
    """

    _in_one_vmap = False

    def __init__(self, lane: int, inputs: LaneInputs, gate: Gate) -> None:
        self._inputs, problem = inputs, inputs.problem(lane)
        # With whether each was replayed. None once it is known whether there are limits.
        self._early: list[tuple[Evaluation, bool]] | None = None if inputs.limits else []
        super().__init__(lane, problem, start(problem), gate, inputs.watches_noise)

    def ask(self) -> list[Evaluation]:
        self._take_up_limits()
        return super().ask()

    def tell(self) -> None:
        self._take_up_limits()
        super().tell()

    def take(self, index: int, done: Evaluation, replayed: bool) -> None:
        if self._early is not None:
            self._early.append((done, replayed))
            if self._inputs.limits is not None:
                return
            self._early = None if done.f < np.inf else self._early
        settings = self.state.settings
        if done.kind and np.size(done.value) > 1 and done.value[COUNT] > settings.outputs.capacity:
            self._make_room(int(done.value[COUNT]))
        if self._values is None:
            self._values = self._blank_values()
        done.write_to(self._values, self._rows[index])
        if done.level == settings.top or (settings.has_x_error and done.aux is not None):
            self._keep_aux(done, replayed)
            # A fit's holds its residuals, so those of a whole stencil would fill a Jacobian.
            if done.aux is not None and _ranks_by_value(settings):
                self._drop_beaten_aux(done)
        super().take(index, done, replayed)

    def result(self, closing: bool) -> Result:
        self._take_up_limits()
        masked = self._gate.masks.count(self.lane, int(self.state.top))
        result = self._with_open_request(flat_result(self.state, masked))
        return dataclasses.replace(
            result, aux=self._aux.get((int(self.state.top), result.x.tobytes()))
        )

    def _answer(self) -> None:
        self._settle(self._advanced(Answer(self._values)))
        self._drop_other_aux()

    def _drop_beaten_aux(self, done: Evaluation) -> None:
        rivals = [*self._lowest, Evaluation(*done[:3], done.f)]
        least = min(one.f if one.f < np.inf else np.inf for one in rivals)
        self._lowest = [one for one in rivals if one.f <= least]
        if len(self._aux) > 2:
            self._drop_other_aux([(one.level, one.x) for one in self._lowest])

    def _take_up_limits(self) -> None:
        if self._early is None or self._inputs.limits is None:
            return
        early, self._early, self._watch = self._early, None, None
        self._problem = self._inputs.problem(self.lane)
        self._first = start(self._problem)
        self._settle(self._first)
        # Until a value is finite, every method asks for the same points, one at a time.
        for done, replayed in early:
            if [(one.level, one.x.tobytes()) for one in self.ask()] == [
                (done.level, done.x.tobytes())
            ]:
                self.take(0, done._replace(kind=Kind.ROW), replayed)
                self.tell()
            else:  # Unless a tight budget parts them.
                self._settle(self._charged(done))

    def _make_room(self, residuals: int) -> None:
        """Plain Python tells its number of residuals only when it is called."""
        structure: Any
        wider, structure = jax.tree.flatten(start(with_capacity(self._problem, residuals)))
        self.state = structure.unflatten(map(_filled_up, jax.tree.leaves(self.state), wider))
        if self._wave is not None:
            own = self.state.method_state._replace(planned=self._wave.method_state.planned)
            self._wave = self._wave._replace(method_state=own)
        if self._values is not None:
            self._values = _filled_up(self._values, self._blank_values())


class CompiledRun(SolverRun):
    """A solve whose objective is compiled, and evaluates a whole request on its device."""

    _in_one_vmap = True

    def __init__(
        self, problem: Problem, objective: TracedObjective, gate: Gate, watches: bool
    ) -> None:
        self.evaluator, (state, self._cached) = begin(problem, objective)
        self._recorded: dict[int, Evaluation] = {}
        self._evaluated: Any = None
        self._ahead = self._cached  # The samples of the last wave's first point.
        # Fixed samples repeat, and the programs of a fit give nothing but rows.
        watches &= objective.sampling is None and not state.settings.outputs.fits
        super().__init__(0, problem, state, gate, watches)

    def evaluate(self, missing: list[Wanted]) -> None:
        self._evaluated = self._evaluate(xp.true)
        values = self._evaluated[0].values
        done = [one._replace(value=values[self._rows[place]]) for _, place, one in missing]
        self._gate.admit(missing, done)

    def take(self, index: int, done: Evaluation, replayed: bool) -> None:
        if replayed:
            self._recorded[self._rows[index]] = done
        super().take(index, done, replayed)

    def result(self, closing: bool) -> Result:
        problem = self._problem._replace(max_cost=self._problem.max_cost * closing)
        return self._with_open_request(
            conclude(self.evaluator, (self.state, self._cached), problem)
        )

    def lacks_aux(self) -> bool:
        return False

    def _answer(self) -> None:
        query = self._open if self._wave else self._query
        again = must_resample(self._cached is not None, int(query.plan.count), len(query.wanted))
        answer, drawn = self._evaluated or self._evaluate(np.bool_(again))
        if self._recorded:
            answer = answer._replace(values=np.array(answer.values))
        for row, done in self._recorded.items():
            done.write_to(answer.values, row)
        state = self._advanced(answer)
        if self._wave is not None:
            self._ahead = drawn
        else:
            state, self._cached = keep_samples((state, self._cached), drawn, xp.true)
        self._settle(state)

    def _answer_nothing(self) -> None:
        if self._cached is None or not self._open.plan.count or self._open.plan.surveying:
            super()._answer_nothing()
            return
        state = self._advanced(self._evaluate(xp.false)[0])
        state, self._cached = keep_samples((state, self._cached), self._ahead, xp.true)
        self._settle(state)

    def _settle(self, state: State) -> None:
        self._recorded, self._evaluated = {}, None
        if state.settings.noisy and not self.evaluator.leaves_rows_out:
            self.evaluator = Evaluator.of(self.evaluator.objective, state)
        super()._settle(state)

    def _assessed(self, state: State) -> State:
        return assess_if_due(self.evaluator, state, self._cached)

    def _evaluate(self, due: Any) -> Any:
        given = self.state.space, self._query, self._cached, self._query.plan.level, due
        if self._wave is None:
            return self.evaluator.answer(*given)
        rows, drawn = self.evaluator.answer_wave(*given)
        return Answer(rows), drawn


def _ranks_by_value(settings: Settings) -> bool:
    """Whether the least value is the best point, which otherwise only the solver can tell."""
    return settings.constraints is None and settings.outputs.limits is None


def _filled_up(leaf: Any, like: Any) -> Any:
    missing = np.subtract(np.shape(like), np.shape(leaf))
    return np.pad(leaf, [(0, count) for count in missing]) if missing.any() else leaf
