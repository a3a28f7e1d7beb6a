"""Checking that the objective still gives what a checkpoint recorded.

A value can differ for innocent reasons: another processor rounds otherwise, a `vmap` sums in
another order, training amplifies both, a simulator is random. All of these also make the objective
scatter between points a few roundings apart, so that scatter is the measure of a real change.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irjax._checkpoints.limits import Counts, responses
from irjax._checkpoints.record import Evaluation, ranked

# Theory. Values this many roundings apart are the same.
_ROUNDINGS = 4
# A recorded value may lie this many times the range of the new ones outside that range. For normal
# noise that is some 15 standard deviations, which leaves room for the heavy tails of chaos.
_RANGES = 5
# How far each further point strays, relative to the extent of the record: from a few roundings of
# float32, in which many objectives compute, to the default tolerance.
_STRAYS = 1e-6 * np.array([1, -1, 2, -3, 5, -7, 10, -10])

Evaluate = Callable[[list[Evaluation]], list[Evaluation]]


class Probe(NamedTuple):
    """A recorded evaluation to repeat, and how far the recorded points extend in each variable."""

    recorded: Evaluation
    extent: np.ndarray


def choose_probes(recorded: list[Evaluation], thorough: bool, limits: Counts | None) -> list[Probe]:
    """The best point of the dearest level, on which a result rests. If `thorough`, two more.

    A change shows only to second order at a minimum. So the others are the first point, and the
    point of the dearest level whose value is farthest from the best.
    """
    finite = [done for done in recorded if np.isfinite(done.f)]
    if not finite:
        return []
    dearest = max(done.level for done in finite)
    there = [done for done in finite if done.level == dearest]
    chosen = ranked(there, limits)[:1]
    if thorough:
        chosen = [finite[0], max(there, key=lambda done: done.f), *chosen]
    extent = np.ptp([done.x for done in finite], axis=0)
    return [Probe(done, extent) for done in {id(done): done for done in chosen}.values()]


def ordinary_probes(probe: Probe, recorded: list[Evaluation]) -> list[Probe]:
    """Three of the level of `probe`, at the quartiles of its values."""
    there = [done for done in recorded if done.level == probe.recorded.level and done.f < np.inf]
    there.sort(key=lambda done: done.f)
    return [Probe(there[len(there) * quarter // 4], probe.extent) for quarter in (1, 2, 3)]


def differences(recorded: Evaluation, now: Evaluation, limits: Counts | None) -> np.ndarray:
    """For the value and for each limit, whether it differs by more than rounding."""
    before, after = responses(recorded.value, limits), responses(now.value, limits)
    return ~(abs(after - before) <= _ROUNDINGS * np.finfo(recorded.x.dtype).eps * abs(before))


def agree(recorded: Evaluation, now: Evaluation, limits: Counts | None = None) -> bool:
    return not differences(recorded, now, limits).any()


def beyond_scatter(
    probe: Probe,
    now: Evaluation,
    limits: Counts | None,
    evaluate: Evaluate,
    box: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """The `differences` that the objective's scatter right beside the probe does not explain."""
    recorded, seen = probe.recorded, [now]
    before, left = responses(recorded.value, limits), differences(recorded, now, limits)
    for stray in _STRAYS:
        if not left.any():
            break
        step = np.maximum(abs(stray) * probe.extent, 2 * np.abs(np.spacing(recorded.x)))
        x = np.clip(recorded.x + np.sign(stray) * step, *box).astype(recorded.x.dtype)
        seen += evaluate([Evaluation(recorded.lane, recorded.level, x)])
        finite = np.array([responses(done.value, limits) for done in seen if np.isfinite(done.f)])
        if len(finite):
            left &= ~(np.abs(finite - before).min(axis=0) <= _RANGES * np.ptp(finite, axis=0))
    return left
