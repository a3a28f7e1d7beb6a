"""Tuning tasks in closed form, whose least loss is 0, and which take their time by sleeping.

A short run is biased as a training run is: its best point lies elsewhere, it has not converged, and
it scatters more.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import irjax
from irjax import Choice, Integer, Real

LEVELS = irjax.Levels((27, 81, 243, 729), incremental=True)
FULL = LEVELS.values[-1]
# At full length. The losses are of order 1 over most of each space.
SCATTER = 0.01
SPREAD = 10  # The longest run of an uneven task, over its shortest.


def draws(x: dict, *salt: Any) -> np.random.Generator:
    """Random numbers that belong to a point, so that every search sees the same function."""
    return np.random.default_rng(zlib.crc32(repr((sorted(x.items()), salt)).encode()))


class Curves(NamedTuple):
    """`loss(x, early)` has its least value, 0, at `best` once `early` has fallen from 1 to 0.

    `size(x)` from 0 to 1 says how slow a run is. Without it all take the same time.
    """

    loss: Callable[[dict, float], float]
    space: dict[str, Any]
    best: dict[str, Any]
    size: Callable[[dict], float] | None = None

    def score(self, x: dict, steps: int) -> float:
        early = np.log(steps / FULL) / np.log(LEVELS.values[0] / FULL)
        unconverged = early * (1 + 0.1 * draws(x, "pace").standard_normal())
        noise = SCATTER * np.sqrt(FULL / steps) * draws(x, steps).standard_normal()
        return float(self.loss(x, early) + unconverged + noise)

    def length(self, x: dict) -> float:
        """The time of a full run, which is 1 on average over the space."""
        if self.size is None:
            return 1.0
        return SPREAD ** self.size(x) * np.log(SPREAD) / (SPREAD - 1)


def by_chance(x: dict) -> float:
    """As on a cluster of unlike machines."""
    return draws(x, "machine").random()


def vector(x: dict) -> np.ndarray:
    return np.array([x[name] for name in sorted(x) if name[0] == "x"], float)


def reals(count: int, low: float, high: float) -> dict[str, Real]:
    return {f"x{index}": Real(low, high) for index in range(count)}


def named(values) -> dict[str, float]:
    return {f"x{index}": value for index, value in enumerate(values)}


def network(x: dict, early: float) -> float:
    """Short runs favour high rates and small models. Too high a rate diverges."""
    best_rate, handicap = {"sgd": (-1, 0.15), "adam": (-3, 0), "lion": (-4, 0.05)}[x["rule"]]
    rate = np.log10(x["rate"]) - best_rate - 0.5 * np.log10(x["batch"] / 64)
    if rate > 1.5:
        return np.nan
    decay = np.log10(x["decay"]) + 3 + 0.5 * rate
    misfit = (rate - 0.6 * early) ** 2 + 0.1 * (1 - early) * decay**2
    misfit += 0.05 * (np.log2(x["width"] / 128) + 1.5 * early) ** 2
    misfit += 0.02 * np.log2(x["batch"] / 64) ** 2 + (x["dropout"] - 0.2 * (1 - early)) ** 2
    return np.log1p(misfit) + handicap


_HARTMANN_WEIGHTS = np.array([1, 1.2, 3, 3.2])
_HARTMANN_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann(x: dict, early: float) -> float:
    """On short runs the second basin is the deepest."""
    squares = _HARTMANN_WIDTHS * (vector(x) - 0.08 * early - _HARTMANN_CENTRES) ** 2
    weights = _HARTMANN_WEIGHTS - early * np.array([0.2, 0.2, 0.2, 0])
    return 1 - weights @ np.exp(-squares.sum(axis=1)) / 3.322368


def branin(x: dict, early: float) -> float:
    """With a choice that shows only late, and two variables that do nothing."""
    a, b = x["a"] - 1.5 * early, x["b"]
    value = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    value += 10 * (1 - 1 / (8 * np.pi)) * (np.cos(a) + 1)
    return np.log1p(value / 5) + 0.2 * (1 - early) * (x["schedule"] != "cosine")


def rosenbrock(x: dict, early: float) -> float:
    v = vector(x) + 0.3 * early
    return np.log1p(np.sum(10 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2)) / 3


def levy(x: dict, early: float) -> float:
    w = 1 + (vector(x) - 1 - 1.5 * early) / 4
    inner = np.sum((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2))
    ends = np.sin(np.pi * w[0]) ** 2 + (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    return np.log1p(inner + ends) / 2


def styblinski(x: dict, early: float) -> float:
    """Sixteen basins, which short runs tell apart less well."""
    v = vector(x) - 0.5 * early
    value = np.sum((v**4 - 16 * v**2 + 5 * (1 - 0.7 * early) * v) / 2 + 39.166166)
    return value / 100 + 0.1 * (x["kind"] != "c") + 0.01 * (x["depth"] - 6 + 3 * early) ** 2


TASKS = {
    "network": Curves(
        network,
        {
            "rate": Real(1e-6, 1, log=True),
            "decay": Real(1e-6, 1e-1, log=True),
            "dropout": Real(0, 0.7),
            "batch": Integer(8, 512, log=True),
            "width": Integer(16, 512, log=True),
            "rule": Choice(["sgd", "adam", "lion"]),
        },
        {"rate": 1e-3, "decay": 1e-3, "dropout": 0.2, "batch": 64, "width": 128, "rule": "adam"},
        lambda x: np.log2(x["width"] / 16) / 5,
    ),
    "hartmann": Curves(
        hartmann,
        reals(6, 0, 1),
        named([0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573]),
        by_chance,
    ),
    "branin": Curves(
        branin,
        {"a": Real(-5, 10), "b": Real(0, 15), "schedule": Choice(["flat", "cosine", "steps"])}
        | reals(2, 0, 1),
        {"a": np.pi, "b": 2.275, "schedule": "cosine"} | named([0, 0]),
        by_chance,
    ),
    "rosenbrock": Curves(rosenbrock, reals(4, -2, 2), named([1] * 4)),
    "levy": Curves(levy, reals(5, -10, 10) | {"x4": Integer(-10, 10)}, named([1] * 5), by_chance),
    "styblinski": Curves(
        styblinski,
        reals(4, -5, 5) | {"kind": Choice(list("abcd")), "depth": Integer(1, 10)},
        named([-2.903534] * 4) | {"kind": "c", "depth": 6},
        lambda x: (x["depth"] - 1) / 9,
    ),
}
HELD_OUT = {"levy", "styblinski"}
