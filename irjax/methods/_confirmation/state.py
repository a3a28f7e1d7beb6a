"""The state that the checks keep around a method's own."""

import enum
from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from irjax.methods._confirmation.bracket import Bracket
from irjax.methods._confirmation.restart import TIGHTENING, Restart
from irjax.methods._confirmation.sizing import Sizing
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp


class Phase(enum.IntEnum):
    """The method itself works in `DESCEND` and `RETURN`. The others poll a few points."""

    DESCEND = 0
    BRACKET = 1  # Look both ways along the direction in which the method's Hessian is weakest.
    SIZE = 2  # Measure the distance over which each variable matters.
    KICK = 3  # Evaluate a point near the supposed minimum.
    RETURN = 4  # Descend again from there.


class Confirmation(NamedTuple):
    phase: Array
    own: Any  # The method's state.
    seed: Array
    origin: Array  # The start of the run.
    first_value: Array  # NaN until the method is first asked.
    restarted: Array  # Whether the method has yet to hear of a restart.
    pending: Array  # The points of this poll that are still to be evaluated.
    rises: Array  # Of the others.
    sizing: Sizing
    bracket: Bracket
    restart: Restart
    verdict: Array  # The method's last, which the checks are about.
    cause: Array  # A `Cause`, should the run stall.

    def at(self, *phases: Phase) -> Array:
        return xp.isin(self.phase, *phases)

    def poll(self, phase: Phase, wanted: Array) -> "Confirmation":
        pending = xp.pad(wanted, (0, len(self.pending) - len(wanted)))
        return self._replace(phase=xp.int32(phase), pending=pending)

    def sized(self, context: Context) -> Context:
        """`context` with the sizes that have been measured."""
        return replace(context, size=self.sizing.size(context))

    def for_method(self, context: Context) -> Context:
        """What the method is told: after a kick, it stands elsewhere than the iteration does."""
        away, restart = self.at(Phase.RETURN), self.restart
        return replace(
            context,
            x=xp.where(away, restart.x, context.x),
            value=xp.where(away, restart.value, context.value),
            tol=xp.where(away, TIGHTENING * context.tol, context.tol),
            size=self.sizing.size(context),
            restarted=self.restarted,
            active=context.active & self.at(Phase.DESCEND, Phase.RETURN),
        )
