"""The local solver, run on the real variables of a search's best point."""

import numpy as np

from irjax._constrained import Limits
from irjax._core.iteration import Answer, advance
from irjax._core.problem import read_problem, start, with_limits
from irjax._core.queries import next_query
from irjax._inputs.arguments import SolverOptions
from irjax._inputs.bounds import Bounds
from irjax._levels import Levels
from irjax._search.space.search_space import SearchSpace
from irjax._search.trials import Rank
from irjax._status import Status
from irjax_kernels import arrays as xp

_SCALE = 0.25  # Of each variable, as a share of its range.
# Tuned. It ends once the cost of so many steps has not gained this share of the runners-up's gap.
_STEPS_WITHOUT_GAIN, _LEAST_GAIN = 2, 0.02


class Refinement:
    """One solve from `codes`, in positions. Integers and choices stay as they are.

    It uses no level below `lowest`. `limits` are their shape, and a margin to keep from each.
    """

    def __init__(
        self,
        space: SearchSpace,
        levels: Levels,
        lowest: int,
        codes: np.ndarray,
        cost: float,
        limits: tuple[Limits, np.ndarray] | None = None,
    ) -> None:
        self._space, self._codes, self._free = space, codes, space.free_reals(codes)
        self._positions = space.positions(codes[None])
        self._x0 = self._positions[0, self._free].astype(space.dtype)
        # The solver may come down a level at a point, and a continued run cannot go back.
        self._lowest = len(levels) - 1 if levels.incremental else lowest
        options = SolverOptions(
            levels=_from_level(levels, self._lowest),
            bounds=Bounds(0, 1),
            scale=_SCALE,
            max_cost=cost,
            history=0,
        )
        with np.errstate(all="ignore"):
            problem = read_problem(self._x0, options, on_host=True)
            if limits is not None:
                problem, self._margins = with_limits(problem, limits[0]), limits[1]
            self._state = start(problem)
            self._query = next_query(self._state)

    @property
    def running(self) -> bool:
        return bool(self._state.running)

    @property
    def ran_out(self) -> bool:
        return bool(self._state.status == Status.MAX_COST)

    @property
    def cost(self) -> float:
        return float(self._state.cost)

    def ask(self) -> tuple[np.ndarray, int]:
        """The codes of the points that the solver wants, and their level."""
        query = self._query
        points = self._state.space.rows_to_flat(query.points)[query.wanted]
        positions = np.repeat(self._positions, len(points), axis=0)
        positions[:, self._free] = points
        moved = np.zeros(positions.shape, bool)
        moved[:, self._free] = points != self._x0
        codes = np.where(moved, self._space.codes(positions), self._codes)
        return codes, self._lowest + int(query.plan.level)

    def tell(self, values: list[float], limits: np.ndarray) -> None:
        """Take the values of the points that it has asked for, and a row of limits for each."""
        wanted, settings, dtype = self._query.wanted, self._state.settings, self._space.dtype
        with np.errstate(all="ignore"):
            answer = np.full((len(wanted), *settings.answer_shape(len(self._x0))), np.inf, dtype)
            for row, value, own in zip(np.flatnonzero(wanted), values, limits, strict=True):
                if settings.outputs.limits is None:
                    answer[row] = value
                else:
                    given = dtype.type(value), None, own + self._margins
                    answer[row] = settings.outputs.row_with_limits(*given)
            self._state = advance(self._state, self._query, Answer(answer), xp.true)
            self._query = next_query(self._state)


class Patience:
    """Whether a refinement still pays. On a plateau or in noise it does not, and should give way.

    `others` are the values of the points that the search has taken to full precision.
    """

    def __init__(self, best: Rank, others: list[float], gradient: float) -> None:
        gaps = [value - best[1] for value in others if best[1] < value < np.inf]
        self._least_gain = _LEAST_GAIN * float(np.quantile(gaps, 0.25)) if gaps else 0.0
        self._best, self._gained_at, self._length = best, 0.0, _STEPS_WITHOUT_GAIN * (gradient + 1)

    def lasts(self, best: Rank, cost: float) -> bool:
        """`cost` is what the refinement has spent. Until the limits are met, it goes on."""
        if best[0] > 0 or best < (self._best[0], self._best[1] - self._least_gain):
            self._best, self._gained_at = best, cost
        return cost - self._gained_at < self._length


def _from_level(levels: Levels, lowest: int) -> Levels | None:
    if lowest == len(levels) - 1:
        return None
    error = levels.error and levels.error[lowest:]
    return Levels(levels.values[lowest:], levels.cost[lowest:], error, levels.traced)
