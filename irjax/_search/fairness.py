"""A fair start for every branch of a conditional space.

A branch with a narrow best region looks poor at first, and the model would never come back to it.
"""

import numpy as np

from irjax._search.space.search_space import Path, SearchSpace, follow
from irjax._search.trials import Trials

# Tuned. A branch gets this part of an equal share of each level's evaluations,
_SHARE = 0.75
# until it has had this many for each of the space's variables, or this cost, on that level.
_RUNS_A_VARIABLE, _COST = 6, 2


def owed(space: SearchSpace, trials: Trials, level: int, count: int) -> dict[Path, int]:
    """How many of the next `count` evaluations on `level` each branch must get."""
    if not space.paths:
        return {}
    begun = np.reshape(trials.begun[level], (-1, space.size))
    enough = min(_RUNS_A_VARIABLE * space.size, float(_COST / trials.prices[level]))
    debts: dict[Path, int] = {}
    for path in sorted(space.paths, key=len, reverse=True):
        equal = (len(begun) + count) / float(np.prod([space.upper[slot] + 1 for slot, _ in path]))
        inner = sum(debt for other, debt in debts.items() if other[: len(path)] == path)
        debt = int(min(_SHARE * equal, enough)) - follow(path, begun).sum() - inner
        if (debt := min(debt, count - sum(debts.values()))) > 0:
            debts[path] = int(debt)
    return debts
