"""The progress bar of a solve or a study."""

import math
import time

import numpy as np

from irjax._host.lanes import LaneInputs
from irjax._host.pruning import LaneSummary
from irjax._levels import ONE_PRECISION

_REDRAW_SECONDS = 0.1
# No run spends this much. An infinite `max_cost` arrives as the largest number of its type.
_NO_BUDGET = 1e18


class Progress:
    """Counts the cost of a solve, or the finished lanes of a study."""

    def __init__(self, inputs: LaneInputs, lanes: int) -> None:
        from tqdm.auto import tqdm  # It looks for a notebook, which is slow.

        self._levels, self._solve = inputs.first.settings.levels, inputs.count == 1
        self._done, self._cost, self._best, self._drawn = 0, 0.0, math.inf, -math.inf
        if self._solve and inputs.first.max_cost >= _NO_BUDGET:
            self._bar = tqdm(bar_format="cost {n:.4g} [{elapsed}{postfix}]")
        elif self._solve:
            layout = "{l_bar}{bar}| cost {n:.4g}/{total:.4g} [{elapsed}{postfix}]"
            self._bar = tqdm(total=float(inputs.first.max_cost), bar_format=layout)
        else:
            self._bar = tqdm(total=lanes, unit="lane")

    @property
    def due(self) -> bool:
        return time.monotonic() - self._drawn > _REDRAW_SECONDS

    def show(self, lanes: LaneSummary, active: np.ndarray, final: bool) -> None:
        """Draw the present batch on top of the earlier ones, which it joins if `final`."""
        done = self._done + int(np.sum(~(lanes.running & active)))
        cost, best = self._cost + float(lanes.cost.sum()), min(self._best, float(lanes.best.min()))
        level = int(lanes.level.max())
        parts = [] if self._solve else [f"cost={cost:.4g}"]
        if self._levels is not ONE_PRECISION:
            parts.append(f"level={self._levels.values[level]}")
        # Until there is a value at full precision, the best at the highest level stands in.
        shown = best if best < math.inf else lanes.value[lanes.level == level].min()
        self._bar.n = min(cost, self._bar.total or math.inf) if self._solve else done
        self._bar.set_postfix_str(", ".join([*parts, f"best={shown:.6g}"]))
        self._drawn = time.monotonic()
        if final:
            self._done, self._cost, self._best = done, cost, best

    def close(self, failed: bool = False) -> None:
        """`failed` says that an exception has ended the run."""
        self._bar.close()
        # A notebook paints any bar that is not full red, and most solves end under their budget.
        if hasattr(self._bar, "container"):
            self._bar.container.children[1].bar_style = "danger" if failed else "success"
