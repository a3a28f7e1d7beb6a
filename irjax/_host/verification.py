"""Making sure that what a checkpoint holds is true of the problem in hand."""

from collections import defaultdict
from typing import Any

import numpy as np

from irjax._checkpoints.checkpoint import Checkpoint
from irjax._checkpoints.limits import counts_of, in_words, responses
from irjax._checkpoints.probes import (
    Evaluate,
    Probe,
    agree,
    beyond_scatter,
    choose_probes,
    ordinary_probes,
)
from irjax._checkpoints.record import Evaluation
from irjax._checkpoints.resuming import is_feasible
from irjax._core.kinds.feasibility import constraint_values
from irjax._core.problem import start
from irjax._host.lanes import LaneInputs
from irjax._outputs import COUNT


class Verifier:
    """Repeats a few evaluations of `log`, and remembers them so that none is made twice."""

    def __init__(self, log: Checkpoint, inputs: LaneInputs, evaluate: Evaluate) -> None:
        self._log, self._inputs, self._repeat = log, inputs, evaluate
        self._repeated: dict[Any, Evaluation] = {}

    def check_objective(self) -> None:
        """Raise unless each objective among the lanes still gives its recorded values."""
        by_objective: dict[int, list[Evaluation]] = defaultdict(list)
        for lane, evaluations in self._log.contents().items():
            if any(map(_identifies, evaluations)):
                by_objective[self._inputs.objective_of(lane)] += self._repeatable(evaluations)
            else:  # Failures alone are nothing to lose, and their cause may have been mended.
                self._log.forget(lane)
        groups, limits = enumerate(by_objective.values()), self._log.limits
        probes = [probe for k, held in groups for probe in choose_probes(held, k == 0, limits)]
        # The cheap ones go first, since they may spare the others.
        for level in sorted({probe.recorded.level for probe in probes}):
            here = [probe for probe in probes if probe.recorded.level == level]
            again = self._evaluate([Evaluation(*probe.recorded[:3]) for probe in here])
            for probe, now in zip(here, again, strict=True):
                self._repeated[self._key(now)] = now
                held = by_objective[self._inputs.objective_of(now.lane)]
                changed = self._unexplained(probe, now)
                if changed.any() and not self._was_an_outlier(probe, now, held):
                    raise self._different(probe.recorded, now, int(np.argmax(changed)))

    def _evaluate(self, asked: list[Evaluation]) -> list[Evaluation]:
        """Any evaluation that succeeds shows the limits, which must be as many as on file."""
        done = self._repeat(asked)
        now, before = counts_of(self._inputs.limits), self._log.limits
        if now != before and any(np.isfinite(one.f) for one in done):
            raise self._log.different(
                f"`fun` now gives {in_words(now)} where it gave {in_words(before)}"
            )
        return done

    def _different(self, recorded: Evaluation, now: Evaluation, index: int) -> ValueError:
        """The error for a change in the value, or from `index` 1 on in a limit."""
        new, old = (float(responses(e.value, self._log.limits)[index]) for e in (now, recorded))
        limits = self._inputs.limits
        name = f" for `{limits.names[index - 1]}`" if limits and index else ""
        return self._log.different(f"`fun` now gives {new!r}{name} where it gave {old!r}")

    def _unexplained(self, probe: Probe, now: Evaluation) -> np.ndarray:
        box = self._inputs.problems.lower[now.lane], self._inputs.problems.upper[now.lane]
        return beyond_scatter(probe, now, self._log.limits, self._evaluate, box)

    def _was_an_outlier(self, probe: Probe, now: Evaluation, held: list[Evaluation]) -> bool:
        """The extreme values of a noisy objective need not come again, if ordinary ones do."""
        if not self._log.has_met_noise(now.lane):
            return False
        ordinary = ordinary_probes(probe, held)
        again = self._evaluate([Evaluation(*each.recorded[:3]) for each in ordinary])
        changed = [found for found in map(self._unexplained, ordinary, again) if found.any()]
        return 2 * len(changed) < len(ordinary)

    def check_constraints(self) -> None:
        """Let a result stand only under the constraints that it was found with."""

        def stands(lane: int, x: np.ndarray, recorded: np.ndarray | None) -> bool:
            if recorded is None:
                return is_feasible(self._inputs.problem(lane), x)
            now = self.constraint_marks(lane, x)
            slack = np.finfo(x.dtype).eps ** (2 / 3) * np.max(np.abs(recorded), initial=0)
            return now.shape == recorded.shape and np.allclose(now, recorded, 0, slack, True)

        if any(settings.constraints is not None for settings in self._inputs.chosen()):
            self._log.keep_results(stands)

    def constraint_marks(self, lane: int, x: np.ndarray) -> np.ndarray:
        """The values of the constraints at a lane's start and at `x`, which identify them."""
        state = start(self._inputs.problem(lane))
        points = state.origin, state.space.from_flat(x)
        return np.concatenate([constraint_values(state, point) for point in points])

    def aux_at(self, asked: Evaluation) -> Any:
        """The auxiliary output as the objective gives it now, unless it is a new random draw."""
        now = self._repeated.get(self._key(asked)) or self._repeat([asked])[0]
        recorded = self._log.recorded_at(asked)
        if recorded is None or recorded.aux is None or agree(recorded, now, self._log.limits):
            return now.aux
        return recorded.aux

    def _repeatable(self, evaluations: list[Evaluation]) -> list[Evaluation]:
        """An objective that continues its runs may be unable to go back to a cheaper level."""
        if not self._inputs.first.settings.levels.incremental:
            return evaluations
        in_order = sorted(evaluations, key=lambda done: done.level)
        return list({done.x.tobytes(): done for done in in_order}.values())

    def _key(self, done: Evaluation) -> Any:
        return self._inputs.objective_of(done.lane), done.level, done.x.tobytes()


def _identifies(done: Evaluation) -> bool:
    """Neither a failure does, nor residuals so tiny that their squares have vanished."""
    vanished = done.kind and done.f == 0 and np.size(done.value) > 1 and done.value[COUNT] > 0
    return done.f < np.inf and not vanished
