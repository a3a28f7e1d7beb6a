"""The gate that values pass on the host: there they are checked, copied, counted and recorded."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from irjax._checkpoints.checkpoint import Checkpoint
from irjax._checkpoints.limits import counts_of
from irjax._checkpoints.record import Evaluation, Kind, Resumption
from irjax._checkpoints.resuming import is_feasible
from irjax._constrained import Limits
from irjax._host.control import RunControl
from irjax._host.evaluators.copies import copied
from irjax._host.lanes import LaneInputs
from irjax._host.masks import Masks
from irjax._inputs.limits import SOMETIMES_BARE, finding_limits
from irjax._inputs.outputs import read_derivative, read_returned
from irjax._levels import ONE_PRECISION
from irjax._warning import warn

_REALS = float, np.floating


class Run(ABC):
    """One lane as the gate sees it. `shape` is that of one of its values."""

    lane: int
    shape: tuple[int, ...] = ()

    @abstractmethod
    def ask(self) -> list[Evaluation]:
        """What the open request wants."""

    @abstractmethod
    def take(self, index: int, done: Evaluation, replayed: bool) -> None:
        """Count the evaluation with that index in the request, and keep its value."""

    def is_guess(self, index: int) -> bool:
        """Whether that evaluation only fills the request, so that its failure means nothing."""
        return False

    @abstractmethod
    def take_over(self, gate: "Gate", replayed: int, ended: bool) -> bool:
        """Take what the file holds off the run's path. True if that voids the open request.

        `replayed` counts the evaluations of the request that the file has answered.
        """


class Wanted(NamedTuple):
    run: Run
    place: int  # In the run's request.
    asked: Evaluation


class Gate:
    """`log` is the checkpoint, once there is one."""

    def __init__(self, inputs: LaneInputs, control: RunControl) -> None:
        self.log: Checkpoint | None = None
        self.masks = Masks()
        self._inputs, self._control = inputs, control
        self._first_error: Exception | None = None
        self._has_bare_value = False
        # Whether a bare number is all that `fun` must return, so that there is nothing to read.
        self._is_plain = not (control.style.keeps_aux or inputs.first.settings.outputs.jac)

    def replay(self, run: Run) -> list[Wanted]:
        """Give `run` what the file holds of its request, and say what is still wanted."""
        while True:
            asked = run.ask()
            found = self.log.look_up(asked, run.shape) if self.log else [None] * len(asked)
            missing = []
            for place, (one, done) in enumerate(zip(asked, found, strict=True)):
                if done:
                    run.take(place, done, replayed=True)
                else:
                    missing.append(Wanted(run, place, one))
            replayed = len(asked) - len(missing)
            if not (missing and self.log and run.take_over(self, replayed, ended=False)):
                return missing

    def resumption(self, lane: int, ended: bool, noisy: bool = False) -> Resumption | None:
        """Where a solve goes on, once the file has none of the points that it asks for."""

        def feasible(flat: np.ndarray) -> bool:
            return is_feasible(self._inputs.problem(lane), flat)

        return self.log.take_over(lane, feasible, ended, noisy) if self.log else None

    def read(
        self, asked: Evaluation, returned: Any, error: Exception | None, is_guess: bool = False
    ) -> Evaluation:
        """The evaluation that a call of `fun`, and perhaps one of `jac`, has `returned`."""
        if error is not None:
            if not is_guess:
                self._pass_on(error, asked)
            return asked
        plain = self._is_plain and not asked.kind and self._inputs.limits is None
        if plain and isinstance(returned[0], _REALS):
            value = float(returned[0])
            self._has_bare_value |= value < np.inf
            return Evaluation(asked.lane, asked.level, asked.x, value)
        inputs, has_aux, layout = (
            self._inputs,
            self._control.style.has_aux,
            self._inputs.first.layout,
        )
        reading = finding_limits(
            lambda: read_returned(
                returned[0], inputs.first.settings.outputs, has_aux, layout.dtype
            ),
            self._adopt,
        )
        settings, outputs = inputs.first.settings, inputs.first.settings.outputs
        if outputs.fits and not self.masks.admit(asked, reading, is_guess):
            return asked
        value, aux = float(reading.value), reading.aux
        if asked.level < settings.top and not settings.has_x_error:
            aux = None
        elif has_aux:
            aux = (aux[0], copied(aux[1])) if outputs.fits else copied(aux)
        if reading.limits is not None:
            row = outputs.row_with_limits(
                layout.dtype.type(value), reading.residuals, reading.limits
            )
            return asked._replace(value=row, aux=aux, kind=Kind.ROW)
        self._has_bare_value |= value < np.inf
        if not asked.kind:
            return asked._replace(value=value, aux=aux)
        given = returned[1] if len(returned) > 1 else reading.derivative
        derivative = None if given is None else read_derivative(given, reading, layout)
        row = outputs.row(layout.dtype.type(value), reading.residuals, derivative, layout.size)
        return asked._replace(value=row, aux=aux)

    def admit(self, wanted: Sequence[Wanted], done: Sequence[Evaluation]) -> None:
        """Hand evaluations that have ended together to their runs, and record them."""
        for (run, place, _), one in zip(wanted, done, strict=True):
            run.take(place, one, replayed=False)
        if self.log and done:
            has_aux = self._control.style.has_aux
            kept = [one if has_aux else one._replace(aux=None) for one in done]
            self.log.note_limits(counts_of(self._inputs.limits))
            self.log.record(kept, always=self._inputs.on_host)

    def warn_of_first_error(self) -> None:
        if self._first_error is not None:
            text = "".join(traceback.format_exception(self._first_error))
            warn(f"Every evaluation failed. The first exception:\n{text}")

    def _adopt(self, limits: Limits) -> None:
        if self._has_bare_value:
            raise TypeError(SOMETIMES_BARE)
        self._inputs.adopt(limits)

    def _pass_on(self, error: Exception, asked: Evaluation) -> None:
        """Raise `error` with its place, unless it counts as a failed evaluation."""
        inputs, levels = self._inputs, self._inputs.first.settings.levels
        with np.printoptions(floatmode="unique"):
            where = f"x = {inputs.to_user(asked.x)!r}"
        if levels is not ONE_PRECISION:
            where += f", level = {levels.values[asked.level]!r}"
        if inputs.count > 1:
            where += f", in lane {asked.lane}"
        error.add_note(f"irjax: raised by `fun` at {where}.")
        if self._control.on_error == "raise":
            error.add_note("irjax: pass `on_error='fail'` to count it as a failed evaluation.")
            raise error
        self._first_error = self._first_error or error
