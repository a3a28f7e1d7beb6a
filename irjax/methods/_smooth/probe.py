"""Measuring the noise in the objective, which sets how small a difference can be trusted."""

from typing import NamedTuple

import numpy as np
from jax import Array

from irjax.methods._protocol import Context
from irjax.methods._rows import collect, next_rows
from irjax_kernels import arrays as xp
from irjax_kernels.directions import uneven
from irjax_kernels.lanes import masked
from irjax_kernels.noise import line_noise

# Uneven, so that the points do not fall in step with a rounding grid.
_OFFSETS = np.array([0.14, 0.33, 0.46, 0.67, 0.81, 0.96])
# Tuned. The relative length of a probe at most, and how often it is tried again: with failed points
# moved a little, or with its line lengthened or shortened by a factor.
LONGEST_PROBE = 0.25
_RETRIES = 3
_NUDGE, _LONGER, _SHORTER = 0.013, 100.0, -1e-2


class Probe(NamedTuple):
    """Six points on a short line from the current one."""

    line: Array
    offsets: Array
    rises: Array
    pending: Array
    retries: Array

    def noise(self, order: int = 4) -> Array:
        """What differences of that order leave of the values."""
        return line_noise(xp.pad(self.offsets, (1, 0)), xp.pad(self.rises, (1, 0)), order)

    def steepness(self, size: Array) -> Array:
        """Roughly how much the objective changes over a step of `size`."""
        rise = xp.max(xp.where(xp.isfinite(self.rises), xp.abs(self.rises), 0))
        return rise / xp.max(xp.abs(self.line) / size)


def begin_probe(context: Context, lengths: Array) -> Probe:
    """A probe that moves each variable by about `lengths`, towards the side with more room."""
    dtype, index = context.x.dtype, np.arange(len(lengths))
    direction = xp.asarray((0.6 + 0.4 * uneven(len(index))) * (-1) ** (index // 2), dtype)
    return Probe(
        line=_fit(context, lengths * direction),
        offsets=xp.asarray(_OFFSETS, dtype),
        rises=xp.zeros(len(_OFFSETS), dtype),
        pending=xp.ones(len(_OFFSETS), bool),
        retries=xp.int32(0),
    )


def probe_points(probe: Probe, context: Context, width: int) -> tuple[Array, Array]:
    rows, wanted = next_rows(probe.pending, width)
    return context.x[None, :] + xp.take(probe.offsets, rows)[:, None] * probe.line[None, :], wanted


def take_probe_values(probe: Probe, context: Context, values: Array) -> Probe:
    """The probe is finished when nothing is pending."""
    rises, pending = collect(probe.pending, probe.rises, values - context.value)
    retry = ~xp.any(pending) & (probe.retries < _RETRIES)
    return masked(retry, lambda p: _retry(p, context), probe._replace(rises=rises, pending=pending))


def is_too_short(rises: Array) -> Array:
    """Equal neighbours mean rounded values, and a line too short to see past the rounding."""
    return 2 * xp.count(rises == xp.pad(rises[:-1], (1, 0))) >= len(rises)


def is_lost(rises: Array) -> Array:
    """Where most points fail, the line has left the objective's domain."""
    return 2 * xp.count(xp.isfinite(rises)) < len(rises)


def _retry(probe: Probe, context: Context) -> Probe:
    failed, lost = ~xp.isfinite(probe.rises), is_lost(probe.rises)
    line = _fit(context, probe.line * xp.where(lost, _SHORTER, _LONGER))
    redraw = lost | (is_too_short(probe.rises) & xp.any(xp.abs(line) > 2 * xp.abs(probe.line)))
    return probe._replace(
        line=xp.where(redraw, line, probe.line),
        offsets=xp.where(failed, probe.offsets + _NUDGE, probe.offsets),
        pending=failed | redraw,
        retries=probe.retries + 1,
    )


def _fit(context: Context, line: Array) -> Array:
    line = xp.clip(line, -LONGEST_PROBE * context.size, LONGEST_PROBE * context.size)
    ahead = context.x + line
    line = xp.where((ahead < context.lower) | (ahead > context.upper), -line, line)
    return xp.clip(line, context.lower - context.x, context.upper - context.x)
