"""How broken limits are weighed against the value."""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.programs.quadratic_program import violation


class Penalty(NamedTuple):
    """Its methods take *responses*: a value and then the sides of its limits, along the last axis.

    Attributes:
        scales: About what a move by each variable's size does to each response.
        weight: Of the violation. It is above the multipliers, so the penalty is exact.
        tolerance: The share of its scale within which a limit counts as met.
        multipliers: One for each response, so the first is 1.
    """

    scales: Array
    weight: Array
    tolerance: Array
    multipliers: Array

    @classmethod
    def at_first(cls, responses: Array) -> "Penalty":
        """Until a survey has measured the scales, there is no penalty and no tolerance."""
        ones, zero = xp.ones_like(responses), xp.zeros_like(responses[0])
        return cls(ones, zero, zero, xp.where(xp.arange(len(ones)) == 0, ones, 0))

    def shares(self, responses: Array) -> Array:
        """Each side over its scale: about how far x must move to meet it."""
        return (responses / xp.broadcast_to(self.scales, responses.shape))[..., 1:]

    def violation(self, responses: Array) -> Array:
        return violation(self.shares(responses))

    def is_met(self, responses: Array) -> Array:
        return xp.max(self.shares(responses), axis=-1) <= self.tolerance

    def value(self, responses: Array) -> Array:
        """The penalised value, which is infinite where an evaluation has failed."""
        plain = responses[..., 0]
        value = plain + self.weight * self.violation(responses)
        return xp.where(xp.isnan(value), xp.inf, value)

    def lagrangian(self, changes: Array) -> Array:
        """Unlike the penalised value it is smooth where a limit is just met."""
        return xp.sum(changes * xp.broadcast_to(self.multipliers, changes.shape), axis=-1)
