"""`tune` against Optuna's Hyperband and DEHB at equal training steps, and with `known`."""

import dataclasses
import inspect
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib import metadata

import jax
import numpy as np

import irjax
from benchmarks.harness import savings
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.hyperband import SAMPLERS
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.searches import peers, spaces, trainings
from examples import digits

# The search was developed on other instances and seeds, from 100 up.
INSTANCE, SEEDS = 0, 20
BUDGETS = (15, 30, 60)
KNOWN_BUDGETS = (10, 20)
OPTUNA = {name: partial(peers.hyperband, name) for name in SAMPLERS}
PEERS = OPTUNA | {"DEHB": peers.dehb}


@cache
def prepared(name: str):
    """A task, and its objective as the peer calls it."""
    jax.config.update("jax_enable_x64", False)
    task = trainings.TASKS[name](INSTANCE)
    return task, spaces.by_name(task.objective, task.space, task.is_jax)


def search(name: str, seed: int, budget: float, **options) -> irjax.Result:
    task, _ = prepared(name)
    options |= {"levels": task.levels, "max_cost": budget, "key": seed, "jit": task.is_jax}
    return irjax.tune(task.objective, **{"space": task.space} | options)


def own_curve(name: str, budget: float, seed: int) -> np.ndarray:
    """A row for each full-length run: the cost so far, and its score."""
    table = search(name, seed, budget).table()
    full = (table["level"] == prepared(name)[0].levels.values[-1]) & np.isfinite(table["fun"])
    return np.column_stack([np.cumsum(table["cost"]), table["fun"]])[full]


def with_known(name: str, first: float, budgets: tuple[int, ...], seed: int) -> list[float]:
    """The best scores after a search of half the first variable's range. Seeds take turns."""
    space = prepared(name)[0].space
    key, whole = next(iter(space.items()))
    middle = np.sqrt(whole.low * whole.high) if whole.log else (whole.low + whole.high) / 2
    half = dataclasses.replace(whole, **{"low" if seed % 2 else "high": middle})
    known = search(name, seed, first, space=space | {key: half})
    return [float(search(name, seed, budget, known=known).fun) for budget in budgets]


def run_peer(name: str, peer: str, budget: float, seed: int) -> np.ndarray:
    task, fun = prepared(name)
    return PEERS[peer](task.space, task.levels.values, fun, seed, budget)


def peer_curve(name: str, peer: str, budget: float, seed: int) -> np.ndarray:
    sources = [inspect.getsource(module) for module in (trainings, spaces, peers, digits)]
    versions = [metadata.version(p) for p in ("jax", "dehb" if peer == "DEHB" else "optuna")]
    key = fingerprint(sources, versions, peer, budget, seed)
    return cached(f"tuning/{name}", key, partial(run_peer, name, peer, budget, seed))


def median_best(curves: list[np.ndarray], budget: float) -> float:
    within = (curve[curve[:, 0] <= budget * (1 + 1e-9), 1] for curve in curves)
    return float(np.median([scores.min(initial=np.inf) for scores in within]))


class Comparison:
    """The runs on one task. Regret is counted from the best score that any of them saw."""

    def __init__(
        self, name: str, seeds: range, budgets: tuple[int, ...], later: tuple[int, ...], each=map
    ) -> None:
        progress(f"tuning: {name}")
        self.label, self.most = savings.label(name, name in trainings.HELD_OUT), budgets[-1]
        self.own = {b: list(each(partial(own_curve, name, b), seeds)) for b in budgets}
        self.peers = {p: list(each(partial(peer_curve, name, p, self.most), seeds)) for p in PEERS}
        self.known = np.array(list(each(partial(with_known, name, budgets[1], later), seeds)))
        runs = [*self.own.values(), *self.peers.values()]
        bests = (curve[:, 1].min(initial=np.inf) for curves in runs for curve in curves)
        self.best = min(*bests, np.nanmin(self.known))

    def regret(self, budget: int) -> float:
        return median_best(self.own[budget], budget) - self.best

    def peer_regrets(self, budget: float) -> list[float]:
        return [median_best(curves, budget) - self.best for curves in self.peers.values()]

    def ratio(self, budget: int, peer_budget: int) -> float:
        return self._over(self.regret(budget), min(self.peer_regrets(peer_budget)))

    def known_ratios(self, budget: int) -> list[float]:
        regrets = np.median(self.known, axis=0) - self.best
        return [self._over(regret, self.regret(budget)) for regret in regrets]

    def lead(self, budget: int) -> float:
        """How many times `budget` the best peer needs for the same regret, or else has had."""
        costs = np.arange(1, self.most + 1)
        enough = (cost for cost in costs if min(self.peer_regrets(cost)) <= self.regret(budget))
        return next(enough, self.most) / budget

    def _over(self, regret: float, other: float) -> float:
        tiny = np.finfo(np.float32).eps * abs(self.best)  # One seed alone may have no regret.
        return (regret + tiny) / (other + tiny)


def with_mean(rows: list[list]) -> list[list]:
    return [*rows, ["geometric mean", *map(geometric_mean, list(zip(*rows, strict=True))[1:])]]


def regrets(comparisons: list[Comparison], budgets: tuple[int, ...]) -> Iterator[Table | Headline]:
    least, middle, most = budgets
    pairs = [*zip(budgets, budgets, strict=True), (middle, most), (least, most)]
    rows = [[one.label, *(one.ratio(*p) for p in pairs), one.lead(least)] for one in comparisons]
    header = ["task", *(f"{own} runs against {peer}" for own, peer in pairs), "lead"]
    note = (
        f"The *lead* is the budget that the best peer needs for irjax's regret at {least} runs, "
        f"over {least}. It cannot show more than {most / least:g}."
    )
    title = "irjax's regret over the best peer's; below 1 irjax is ahead"
    yield Table(title, header, with_mean(rows), note)
    at_middle = [one.ratio(middle, middle) for one in comparisons]
    yield Headline("training", savings.shortfall_headline(at_middle, "regret", "tasks"))
    rows = [
        [one.label, b, one.regret(b), *one.peer_regrets(b)] for one in comparisons for b in budgets
    ]
    yield Table(
        "Each task: median regret", ["task", "full runs", "irjax", *PEERS], rows, folded=True
    )


def savings_of_known(comparisons: list[Comparison], first: int, later: tuple[int, ...]) -> Table:
    rows = [[one.label, *one.known_ratios(first)] for one in comparisons]
    header = ["task", *(f"{budget} more runs" for budget in later)]
    title = (
        f"With `known` from {first} runs on half the space: regret over a fresh search of {first}"
    )
    return Table(title, header, with_mean(rows))


def main(quick: bool) -> Iterator[Table | Headline]:
    if quick:
        budgets, later = (2, 3, 6), (2,)
        comparisons = [
            Comparison(name, range(1), budgets, later) for name in ("boosting", "models")
        ]
    else:
        budgets, later = BUDGETS, KNOWN_BUDGETS
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            given = range(SEEDS), budgets, later, pool.map
            comparisons = [Comparison(name, *given) for name in trainings.TASKS]
    yield from regrets(comparisons, budgets)
    yield savings_of_known(comparisons, budgets[1], later)
