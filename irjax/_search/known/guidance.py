"""What the model makes of known evaluations, wherever they lie."""

from fractions import Fraction

import numpy as np

from irjax._levels import Levels
from irjax._search.known.cells import as_number
from irjax._search.known.rows import Known
from irjax._search.space.metric import Metric
from irjax._search.space.search_space import SearchSpace
from irjax._search.trials import Hint, Job, Trials

# Points of one level that are nearer than this, as a refinement's are, tell no more than the best.
_CROWDED = 0.01
_NEIGHBOURS = 512  # A point is compared with this many of the next better ones.
_FARTHEST = 1  # In ranges beyond the space.


def take_known(known: list[Known], trials: Trials, space: SearchSpace, levels: Levels) -> None:
    """Book those in the space as trials that have cost nothing, and keep all as hints."""
    depths = _depths(known, trials, levels)
    # Of an evaluation that is there twice the last counts. Cheap ones go first, as in a search.
    latest = {
        (d, one.is_inside, one.codes.tobytes()): one for d, one in zip(depths, known, strict=True)
    }
    pairs = sorted(((key[0], one) for key, one in latest.items()), key=lambda pair: -pair[0])
    depths, known = np.array([depth for depth, _ in pairs]), [one for _, one in pairs]
    with np.errstate(all="ignore"):
        codes = np.array([one.codes for one in known])
        positions = np.clip(space.positions(codes), -_FARTHEST, 1 + _FARTHEST)
    # Where the logarithm has none, the point lies far below the range.
    positions[np.isnan(positions) & space.exist(codes)] = -_FARTHEST
    tells = _are_telling(positions, depths, np.array([one.value for one in known]), space)

    jobs, limits = [], {}
    strangers: dict[bytes, int] = {}
    for one, position, depth, is_telling in zip(known, positions, depths, tells, strict=True):
        level = int(np.argmin(np.abs(trials.depths - depth)))
        trial = strangers.setdefault(one.codes.tobytes(), -1 - len(strangers))
        if one.is_inside and one.level is not None:
            jobs.append((Job(one.codes, level, "known", Fraction(0)), one.value, is_telling))
            trial = trials.enter(one.codes)
        if one.value < np.inf:
            limits[trial, level] = one.limits
        if is_telling:
            trials.hints.append(Hint(trial, level, one.value, position, depth))
    trials.violations.presume(limits)
    for job, value, is_telling in jobs:
        trials.begin(job)
        trials.book(job, value)
        if is_telling:
            trials.shortlist(job, value, round_=0)


def _depths(known: list[Known], trials: Trials, levels: Levels) -> np.ndarray:
    """A level that the search lacks lies among its own if all are numbers, and else below them."""
    sizes = np.array([as_number(value) or np.nan for value in levels.values])
    line = (
        np.polyfit(np.log(sizes), trials.depths, 1) if len(sizes) > 1 and all(sizes > 0) else None
    )
    others: dict[str, int] = {}

    def depth(one: Known) -> float:
        if one.level is not None:
            return trials.depths[one.level]
        if line is not None and 0 < (size := as_number(one.given_level) or 0) < np.inf:
            return float(np.polyval(line, np.log(size)))
        return 1 + 0.01 * others.setdefault(str(one.given_level), 1 + len(others))

    return np.array(list(map(depth, known)))


def _are_telling(
    positions: np.ndarray, depths: np.ndarray, values: np.ndarray, space: SearchSpace
) -> np.ndarray:
    tells, metric = np.ones(len(values), bool), Metric(space)
    for depth in np.unique(depths):
        rows = np.flatnonzero(depths == depth)
        rows = rows[np.argsort(values[rows], kind="stable")]
        for first in range(0, len(rows), _NEIGHBOURS):
            own, start = rows[first : first + _NEIGHBOURS], max(first - _NEIGHBOURS, 0)
            near = metric.squares(positions[own], positions[rows[start : first + len(own)]])
            tells[own] = ~np.tril(near < _CROWDED**2, first - start - 1).any(axis=1)
    return tells
