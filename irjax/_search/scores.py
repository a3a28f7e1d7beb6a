"""Turning a search's values into the sample that its surrogate is fitted to."""

import numpy as np

from irjax._search.space.search_space import SearchSpace
from irjax._search.surrogate import Sample
from irjax._search.trials import Trials

# The surrogate's time grows with the cube of this.
_MOST_ROWS = 256
# Tuned. Gaps to the best value count in their logarithm, from this share of their lower quartile.
_RESOLUTION = 0.3
# Tuned. Above this quantile all gaps are alike, and so are failures.
_HOPELESS = 0.9
# A level ranks backwards if chance would explain that only at this many standard deviations.
_BEYOND_CHANCE = 2
# Tuned. The median violation costs this many of the values' median gaps to the best feasible one.
_PENALTY = 3
_NEARLY_FEASIBLE = 0.2  # With equalities, this share of the evaluations counts as feasible.


def sample_of(trials: Trials, space: SearchSpace) -> Sample:
    """The hints and the evaluations, but for the local method's, which crowd around one point."""
    rows = [row for row in trials.rows if row[1].phase not in ("refine", "known")]
    # Where only long runs fail, the short ones still show the way, and `failures` the edge.
    rows = [row for row in rows if row[2] < np.inf or not row[1].level]
    positions = space.positions(np.reshape([job.codes for _, job, _ in rows], (-1, space.size)))
    made = [
        (trial, job.level, f, position, trials.depths[job.level])
        for (trial, job, f), position in zip(rows, positions, strict=True)
    ]
    numbers, levels, values, positions, depths = map(
        np.array, zip(*trials.hints, *made, strict=True)
    )
    with np.errstate(all="ignore"):
        values = aligned(numbers, -depths, values)
        if (shape := trials.violations.shape) is not None:
            # A trial's dearest evaluation knows best whether it is feasible.
            pairs = zip(numbers.tolist(), levels.tolist(), strict=True)
            keys = [(t, level if t < 0 else max(trials.values[t])) for t, level in pairs]
            values = penalised(values, trials.violations.expected(keys), shape.equalities > 0)
        scores = log_gaps(values)
    kept = _most_telling(-depths, scores)
    return Sample(positions[kept], depths[kept], scores[kept] / (np.std(scores[kept]) or 1))


def aligned(trials: np.ndarray, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each level's values, less the change that most trials share when they are promoted to it.

    Longer runs all score better, which says nothing about where to look. But poor runs gain far
    more than good ones, so the median gain would put the best short runs ahead of all long ones.
    """
    values = values.copy()
    below: dict[int, float] = {}
    for level in np.unique(levels):
        here = (levels == level) & np.isfinite(values)
        pairs = zip(trials[here], values[here], strict=True)
        if changes := [value - below[trial] for trial, value in pairs if trial in below]:
            values[here] -= np.clip(0, *np.quantile(changes, [0.25, 0.75]))
        below |= dict(zip(trials[here], values[here], strict=True))
    return values


def penalised(values: np.ndarray, violations: np.ndarray, has_equalities: bool) -> np.ndarray:
    """Values that rise with the violation, from no lower than the best feasible one.

    So the least is feasible whatever the weight, and no multiplier need be known. Few points meet
    an equality, so there the nearest count as feasible.
    """
    known = np.isfinite(values) & np.isfinite(violations)
    if not known.any():
        return values
    allowed = np.quantile(violations[known], _NEARLY_FEASIBLE) if has_equalities else 0
    feasible, broken = known & (violations <= allowed), known & (violations > 0)
    if not feasible.any():
        return np.where(known, violations, np.inf)
    best = np.min(values[feasible])
    gaps = np.abs(values[known & (values != best)] - best)
    weight = np.median(gaps) / np.median(violations[broken]) if gaps.size and broken.any() else 1
    return np.where(known, np.maximum(values, best) + _PENALTY * weight * violations, np.inf)


def log_gaps(values: np.ndarray) -> np.ndarray:
    """Scores that spread the good values apart, whatever their unit and however bad the worst."""
    gaps = np.where(np.isfinite(values), values - np.nanmin(values), np.inf)
    sizes = gaps[(gaps > 0) & (gaps < np.inf)]
    low, high = np.quantile(sizes, [0.25, _HOPELESS]) if sizes.size else (1.0, 1.0)
    scores = np.logaddexp(np.log(np.minimum(gaps, high)), np.log(low) + np.log(_RESOLUTION))
    return scores - scores.mean()


def lowest_useful_level(trials: Trials) -> int:
    """The level above the dearest one that has ranked the trials against full precision."""
    numbers = {trial for trial, job, _ in trials.rows if job.phase != "refine"}
    ended = [trials.values[trial] for trial in numbers if trials.top in trials.values[trial]]
    for level in reversed(range(trials.top)):
        pairs = [(values[level], values[trials.top]) for values in ended if level in values]
        if _ranks_backwards(np.array(pairs).reshape(-1, 2)):
            return level + 1
    return 0


def _ranks_backwards(pairs: np.ndarray) -> bool:
    """Kendall's test, of the rows of `pairs` in which neither value has failed."""
    pairs = pairs[np.isfinite(pairs).all(axis=1)][-_MOST_ROWS:]
    count, orders = len(pairs), np.sign(pairs[:, None] - pairs[None, :])
    agreement = np.sum(orders.prod(axis=2)) / 2
    deviation = np.sqrt(count * (count - 1) * (2 * count + 5) / 18)
    return bool(agreement < -_BEYOND_CHANCE * deviation)


def _most_telling(levels: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """An equal share of rows from each level: its best, and others evenly over time."""
    kept: list[int] = []
    groups = sorted((np.flatnonzero(levels == level) for level in np.unique(levels)), key=len)
    for index, rows in enumerate(groups):
        share = min(len(rows), (_MOST_ROWS - len(kept)) // (len(groups) - index))
        best, rest = np.split(rows[np.argsort(scores[rows], kind="stable")], [share // 2])
        spaced = np.linspace(0, len(rest), share - len(best), endpoint=False).astype(int)
        kept += [*best, *np.sort(rest)[spaced]]
    return np.sort(kept)
