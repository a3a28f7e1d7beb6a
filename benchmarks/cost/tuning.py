"""`tune` against Optuna's Hyperband, at equal training steps and in seconds."""

import inspect
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import jax
import numpy as np

import irjax
from benchmarks.harness import hyperband, savings
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.harness.timing import timed
from benchmarks.problems import tuning
from examples import digits

# The search was developed on other instances and seeds, from 100 up.
INSTANCE, SEEDS = 0, 20
BUDGETS = (15, 30, 60)
TIMED_SEEDS = 3


@cache
def prepared(name: str):
    """A task, and its objective as the peer calls it."""
    jax.config.update("jax_enable_x64", False)
    task = tuning.TASKS[name](INSTANCE)
    return task, hyperband.jitted(task)


def search(name: str, seed: int, budget: float, **options) -> irjax.Result:
    task, _ = prepared(name)
    options |= {"levels": task.levels, "max_cost": budget, "key": seed, "jit": task.is_jax}
    return irjax.tune(task.objective, task.space, **options)


def own_curve(name: str, budget: float, seed: int) -> np.ndarray:
    """A row for each full-length run: the cost so far, and its score."""
    table = search(name, seed, budget).table()
    full = (table["level"] == prepared(name)[0].levels.values[-1]) & np.isfinite(table["fun"])
    return np.column_stack([np.cumsum(table["cost"]), table["fun"]])[full]


def peer_curve(name: str, sampler: str, budget: float, seed: int) -> np.ndarray:
    import optuna

    sources = [inspect.getsource(module) for module in (tuning, hyperband, digits)]
    key = fingerprint(sources, optuna.__version__, jax.__version__, sampler, budget, seed)
    return cached(
        f"optuna/{name}", key, lambda: hyperband.hyperband(*prepared(name), sampler, seed, budget)
    )


def median_best(curves: list[np.ndarray], budget: float) -> float:
    within = (curve[curve[:, 0] <= budget * (1 + 1e-9), 1] for curve in curves)
    return float(np.median([scores.min(initial=np.inf) for scores in within]))


class Comparison:
    """The runs on one task. Regret is counted from the best score that any of them saw."""

    def __init__(self, name: str, seeds: range, budgets: tuple[int, ...], each=map) -> None:
        progress(f"tuning: {name}")
        self.name, self.most = name, budgets[-1]
        self.own = {b: list(each(partial(own_curve, name, b), seeds)) for b in budgets}
        self.peers = {
            sampler: list(each(partial(peer_curve, name, sampler, self.most), seeds))
            for sampler in hyperband.SAMPLERS
        }
        runs = [*self.own.values(), *self.peers.values()]
        self.best = min(curve[:, 1].min(initial=np.inf) for curves in runs for curve in curves)

    def regret(self, budget: int) -> float:
        return median_best(self.own[budget], budget) - self.best

    def peer_regret(self, budget: int) -> tuple[float, str]:
        """That of the better sampler, and its name."""
        return min((median_best(c, budget) - self.best, name) for name, c in self.peers.items())

    def ratio(self, budget: int, peer_budget: int) -> float:
        tiny = np.finfo(np.float32).eps * abs(self.best)  # One seed alone may have no regret.
        return (self.regret(budget) + tiny) / (self.peer_regret(peer_budget)[0] + tiny)

    def cost_to_match(self) -> float:
        """When the median of the longest searches reaches the peer's last result."""
        curves, target = self.own[self.most], self.best + self.peer_regret(self.most)[0]
        costs = np.unique(np.concatenate([curve[:, 0] for curve in curves]))
        return next((cost for cost in costs if median_best(curves, cost) <= target), np.inf)

    def seconds(self, seeds: range) -> tuple[float, float]:
        """The median times of irjax and of the peer to the peer's last result, from cold."""
        cost, sampler = self.cost_to_match(), self.peer_regret(self.most)[1]

        def cold(run, *args, **options) -> float:
            jax.clear_caches()
            return timed(partial(run, *args, **options))[0]

        def has_matched(result: irjax.Result) -> bool:
            return result.cost >= cost

        peer = partial(hyperband.hyperband, *prepared(self.name), sampler)
        own = [cold(search, self.name, seed, self.most, callback=has_matched) for seed in seeds]
        theirs = [cold(peer, seed, self.most) for seed in seeds]
        return float(np.median(own)) if cost < np.inf else np.inf, float(np.median(theirs))


def regrets(comparisons: list[Comparison], budgets: tuple[int, ...]) -> Iterator[Table | Headline]:
    pairs = [*zip(budgets, budgets, strict=True), budgets[-2:]]
    ratios = {one.name: [one.ratio(*pair) for pair in pairs] for one in comparisons}
    rows = [[savings.label(name, name in tuning.HELD_OUT), *ratios[name]] for name in ratios]
    rows += [
        [label, *map(mean, zip(*ratios.values(), strict=True))]
        for label, mean in (("geometric mean", geometric_mean), ("arithmetic mean", np.mean))
    ]
    header = ["task", *(f"{own} runs against {peer}" for own, peer in pairs)]
    yield Table("irjax's regret over Optuna's; below 1 irjax is ahead", header, rows)
    at_middle = [each[len(budgets) // 2] for each in ratios.values()]
    yield Headline(
        "training",
        f"**{geometric_mean(at_middle):.2f} times the regret** on {len(ratios)} tasks; "
        f"{max(at_middle):.2f} at worst",
    )
    rows = [
        [one.name, budget, one.regret(budget), *one.peer_regret(budget)]
        for one in comparisons
        for budget in budgets
    ]
    header = ["task", "full runs", "irjax", "Optuna", "its sampler"]
    yield Table("Each task: median regret", header, rows, folded=True)


def seconds(comparisons: list[Comparison], seeds: range) -> Table:
    rows = []
    for one in comparisons:
        if prepared(one.name)[0].is_jax:
            own, peer = one.seconds(seeds)
            rows.append([one.name, one.cost_to_match(), own, peer, own / peer])
    header = ["task", "irjax's full runs", "irjax, s", "Optuna, s", "ratio"]
    return Table("To Optuna's last result, compilation included", header, rows)


def main(quick: bool) -> Iterator[Table | Headline]:
    if quick:
        budgets, seeds = (3, 6), range(1)
        comparisons = [Comparison(name, seeds, budgets) for name in ("boosting", "forecast")]
    else:
        budgets, seeds = BUDGETS, range(SEEDS)
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            comparisons = [Comparison(name, seeds, budgets, pool.map) for name in tuning.TASKS]
    yield from regrets(comparisons, budgets)
    yield seconds(comparisons, seeds[:TIMED_SEEDS])
