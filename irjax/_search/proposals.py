"""Which new points a search tries, and which of its paused trials it promotes."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.stats import qmc

from irjax._search.failures import Failures
from irjax._search.fairness import owed
from irjax._search.programs import Programs
from irjax._search.scores import sample_of
from irjax._search.space.metric import Metric
from irjax._search.space.search_space import Path, SearchSpace, follow
from irjax._search.surrogate import Surrogate
from irjax._search.trials import Job, Trials

# Tuned. The share of new points that ignore the surrogate, so that it cannot settle too early.
_BLIND_SHARE, _FIRST_BLIND_SHARE = 0.1, 0.5
# Tuned. The factors on the surrogate's doubt when it chooses new points, and promotions.
_NEW_SPREAD, _PROMOTION_SPREAD = 0.8, 0.4
_PARENTS = 8  # The trials around which candidates are drawn.
_NEARBY, _ANYWHERE, _FINALISTS = 1024, 256, 384
_BRANCH_PARTS = 3  # One branch gets a part of those.
_STEPS = 0.03, 0.4  # The range of a candidate's distance from its parent, in each variable.
_LEAST_MOVED = 0.15  # The least share of the variables in which a candidate differs.
_DESCENTS, _DESCENT_POINTS = 2, 256  # Of the parents, down the surrogate's mean.
_REFIT_GROWTH = 1.25
_SAME = 1e-6  # Positions that are nearer differ by rounding.
_MOST_LISTED = 4096  # A space of no more points is listed, so that none is missed.
_MOST_ANTICIPATED = 128  # The surrogate's time grows with the cube of its rows.
_LEAST_STOCK = 32


class Proposer:
    """Thompson sampling from the surrogate, beside a Sobol sequence."""

    def __init__(
        self, space: SearchSpace, trials: Trials, random: np.random.Generator, programs: Programs
    ) -> None:
        self._space, self._trials, self._random = space, trials, random
        self._programs, self._cheapest = programs, programs.rungs[0] if programs.rungs else 0
        self._sobol = qmc.Sobol(space.size, rng=random)
        self._design = self._tried = np.empty((0, space.size))
        self._surrogate, self._fitted, self._seen = Surrogate(space), 0, 0
        self._failures, self._metric = Failures(trials, space), Metric(space)

    def new_points(self, count: int, guess: np.ndarray | None, level: int) -> list[np.ndarray]:
        """Up to `count` untried points. There are fewer only if the space has no more.

        Only on the cheapest `level` do some ignore what has been learnt.
        """
        chosen: dict[bytes, np.ndarray] = {}

        def add(points: Iterable[np.ndarray], total: int) -> None:
            fresh = self._untried(points)
            while len(chosen) < total and (codes := next(fresh, None)) is not None:
                chosen[codes.tobytes()] = codes
                self._programs.note(codes, level)

        def thrifty(codes: np.ndarray) -> np.ndarray:
            return self._programs.thrifty(codes, level, self._random)

        # What is known may cover only a part of the space.
        blind = _BLIND_SHARE if self._trials.spent else _FIRST_BLIND_SHARE
        guided = count - int((level == self._cheapest) * blind * count + self._random.random())
        if self._has_learnt():
            for path, debt in owed(self._space, self._trials, level, count).items():
                add(self._most_promising(debt, level, path), len(chosen) + debt)
            if len(chosen) < guided:
                add(self._most_promising(guided - len(chosen), level), guided)
        elif guess is not None:
            near = self._around(self._space.positions(guess[None]), count // 3)
            add(map(thrifty, self._space.codes(near)), count // 3)
        add((thrifty(self._next_blind()) for _ in range(8 * count)), count)
        add((self._next_blind() for _ in range(8 * count)), count)
        add(self._listed(), count)
        return list(chosen.values())

    def promotions(
        self, trials: list[int], count: int, level: int, risks: bool = False
    ) -> list[np.ndarray]:
        """Up to `count` of these trials that are most likely to be the best at full precision.

        Unless it `risks` them, none is among those that are likely to fail.
        """
        if not (trials and count):
            return []
        codes = np.array([self._trials.codes[trial] for trial in trials])
        if self._has_learnt():
            codes = codes if risks else self._safe(codes)
            chosen: list[np.ndarray] = []
            debts = owed(self._space, self._trials, level, count)
            for path, debt in [*debts.items(), ((), count)]:
                debt = min(debt, count - len(chosen))
                for one in self._thompson(
                    codes[follow(path, codes)], debt, level, _PROMOTION_SPREAD
                ):
                    chosen.append(one)
                    codes = codes[(codes != one).any(axis=1)]
            return chosen
        reached = [max(self._trials.values[trial].items()) for trial in trials]
        ranks = [self._trials.rank(trial, *at) for trial, at in zip(trials, reached, strict=True)]
        order = sorted(range(len(trials)), key=lambda i: (-reached[i][0], ranks[i]))
        return list(codes[order[:count]])

    def _has_learnt(self) -> bool:
        """Bring the surrogate up to date, and say whether it has seen enough to be of use."""
        trials = self._trials
        count = sum(job.phase != "known" for _, job, _ in trials.rows) + len(trials.hints)
        if count > self._seen:
            outside = {(0.0, hint.value) for hint in trials.hints if hint.trial < 0}
            if (
                len({*trials.ranks(trials.rows), *outside}) < 2
                or count <= self._space.is_free.sum() + 1
            ):
                return False
            sample, self._seen = sample_of(trials, self._space), count
            # The first runs in a new space may show what no known evaluation could.
            fresh = count - len(trials.hints)
            if fresh >= _REFIT_GROWTH * self._fitted:
                self._surrogate.fit(sample)
                self._fitted = fresh
            self._surrogate.condition(sample)
            self._failures = Failures(self._trials, self._space)
            self._tried = np.array(list({x.tobytes(): x for x in sample.positions}.values()))
        return self._seen > 0

    def _most_promising(self, count: int, level: int, path: Path = ()) -> list[np.ndarray]:
        """Untried points in the branch at the end of `path`."""
        parts = _BRANCH_PARTS if path else 1
        near = self._around(self._parents(path), _NEARBY // parts)
        anywhere = self._random.random((_ANYWHERE // parts, self._space.size))
        candidates = self._safe(self._within(path, np.vstack([near, anywhere])))
        # A known point need not come back exactly from its position.
        if self._trials.hints and self._space.count == np.inf:
            squares = self._metric.squares(self._space.positions(candidates), self._tried)
            candidates = candidates[squares.min(axis=1) > _SAME**2]
        fresh = {x.tobytes(): x for x in self._untried(candidates)}
        return self._thompson(
            np.array(list(fresh.values())), count, level, _NEW_SPREAD, _FINALISTS // parts
        )

    def _within(self, path: Path, positions: np.ndarray) -> np.ndarray:
        return self._space.codes(self._space.moved_to(path, positions))

    def _safe(self, codes: np.ndarray) -> np.ndarray:
        return codes[~self._failures.are_risky(self._space.positions(codes))]

    def _parents(self, path: Path) -> np.ndarray:
        """The tried points of least mean, half of which give way to better ones nearby."""

        def best(positions: np.ndarray, count: int) -> np.ndarray:
            order = np.argsort(self._surrogate.mean(positions))
            is_risky = self._failures.are_risky(positions[order])
            return positions[order[np.argsort(is_risky, kind="stable")][:count]]

        space = self._space
        parents = best(space.positions(self._within(path, self._tried)), _PARENTS)
        tried = parents[: _PARENTS // 2]
        for _ in range(_DESCENTS):
            near = space.positions(self._within(path, self._around(parents, _DESCENT_POINTS)))
            parents = np.vstack([tried, best(np.vstack([parents, near]), _PARENTS // 2)])
        return parents

    def _thompson(
        self, codes: np.ndarray, count: int, level: int, spread: float, most: int = _FINALISTS
    ) -> list[np.ndarray]:
        """For each of `count` draws from the surrogate, its best point that is not yet taken."""
        if not (len(codes) and count):
            return []
        positions = self._space.positions(codes)
        means = self._surrogate.mean(positions) + self._programs.penalties(codes, level)
        finalists = np.argsort(means)[: max(most, count)]
        draws = self._surrogate.draw(
            positions[finalists], min(count, len(codes)), spread, self._random
        )
        chosen = []
        for draw in draws:
            chosen.append(np.argmin(draw + self._programs.penalties(codes[finalists], level)))
            self._programs.note(codes[finalists[chosen[-1]]], level)
            draws[:, chosen[-1]] = np.inf
        return list(codes[finalists[chosen]])

    def _around(self, parents: np.ndarray, count: int) -> np.ndarray:
        """Positions that differ from a parent in some variables, by steps of many sizes."""
        random, shape = self._random, (count, self._space.size)
        start = parents[random.integers(len(parents), size=count)]
        if self._space.paths:  # Another branch may need what the parent lacks.
            start = np.where(np.isnan(start), random.random(shape), start)
        sizes = np.exp(random.uniform(*np.log(_STEPS), size=count)[:, None])
        moved = start + sizes * random.standard_normal(shape)
        shares = random.uniform(_LEAST_MOVED, 1, (count, 1))
        moved = np.where(random.random(shape) < shares, moved, start)
        # Reflected, since clipping would heap points on the ends, where the model doubts most.
        moved = 1 - np.abs(1 - np.abs(moved))
        redrawn = np.where(random.random(shape) < sizes, random.random(shape), start)
        return np.clip(np.where(self._space.is_choice, redrawn, moved), 0, 1)

    def _next_blind(self) -> np.ndarray:
        if not len(self._design):  # Sobol points are balanced in powers of two.
            self._design = self._space.codes(self._sobol.random(64))
        codes, self._design = self._design[0], self._design[1:]
        return codes

    def _listed(self) -> Iterable[np.ndarray]:
        if self._space.count <= _MOST_LISTED:
            yield from self._random.permutation(self._space.listed())

    def _untried(self, points: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return (codes for codes in points if self._trials.find(codes) is None)


class StockedProposer(Proposer):
    """Gives points one by one at next to no cost, since it learns only when it is told to."""

    def __init__(
        self, space: SearchSpace, trials: Trials, random: np.random.Generator, programs: Programs
    ) -> None:
        super().__init__(space, trials, random, programs)
        self._is_ready, self._drawn = False, 0
        self._stock: list[np.ndarray] = []

    def learn(self, under_way: list[Job]) -> None:
        """Take in the evaluations that have ended, and allow for those that have not."""
        self._seen, self._stock, self._drawn = 0, [], 0
        self._is_ready = super()._has_learnt()
        jobs = sorted(under_way, key=lambda job: -job.level)[:_MOST_ANTICIPATED]
        if self._is_ready and jobs:
            positions = self._space.positions(np.array([job.codes for job in jobs]))
            depths = self._trials.depths[[job.level for job in jobs]]
            self._surrogate.anticipate(positions, depths)

    def _has_learnt(self) -> bool:
        return self._is_ready

    def _most_promising(self, count: int, level: int, path: Path = ()) -> list[np.ndarray]:
        if path:
            return super()._most_promising(count, level, path)
        if len(self._stock) < count:
            self._drawn = max(count, _LEAST_STOCK, 2 * self._drawn)
            self._stock = super()._most_promising(
                min(self._drawn, max(count, _FINALISTS // 4)), level
            )
        chosen, self._stock = self._stock[:count], self._stock[count:]
        return chosen
