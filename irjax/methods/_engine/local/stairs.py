"""Outputs that change in steps, as the share of samples that pass a test does.

A short difference shows no slope in them. So once one is known, differences span many steps, and a
miss within that span counts as noise.
"""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.programs.quadratics import Quadratics

# The least difference over stairs, relative to each variable's size.
SPAN = 0.05


class Stairs(NamedTuple):
    found: Array  # For each response.
    tread: Array  # Its last value on this level at which it had no slope, or NaN,
    tried: Array  # and at the last trial that failed.
    hit: Array  # Whether such a trial has broken a limit with stairs since the last survey.
    height: Array  # Of a step on this level, as a share of the response's scale.

    @classmethod
    def none(cls, values: Array) -> "Stairs":
        found, unknown = xp.zeros_like(values, dtype=bool), values + xp.nan
        return cls(found, unknown, unknown, xp.false, xp.zeros_like(values[0]))

    def on_new_level(self) -> "Stairs":
        return Stairs.none(self.tread)._replace(found=self.found)

    def after_survey(self, model: Quadratics) -> "Stairs":
        """One that is flat at two values has stairs. At one, it may only have run out."""
        flat = xp.all(model.slopes == 0, axis=1)
        found = self.found | (flat & (xp.abs(model.values - self.tread) > 0))
        tread = xp.where(flat, model.values, self.tread)
        return self._replace(found=found, tread=tread, tried=self.tried + xp.nan, hit=xp.false)

    def after_failure(
        self, model: Quadratics, values: Array, misses: Array, length: Array
    ) -> "Stairs":
        """So has one that two trials take to the same new value. `misses` are shares of scales."""
        near, flat = length < SPAN, xp.all(model.slopes == 0, axis=1)
        found = self.found | (near & flat & (values == self.tried) & (values != model.values))
        hit = self.hit | xp.any((found & (values > 0))[1:])
        height = xp.max(xp.where(found & near & ~flat, xp.abs(misses), 0))
        return Stairs(found, self.tread, values, hit, xp.where(height > 0, height, self.height))

    def matter(self, shares: Array) -> Array:
        """Whether the value has stairs, or a limit that is near, given the limits' `shares`."""
        return self.found[0] | self.hit | xp.any(self.found[1:] & (shares > -1))
