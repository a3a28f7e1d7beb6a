"""The seconds of `tune` and of Optuna on small JAX models, with nothing compiled beforehand."""

import warnings
from collections.abc import Callable, Iterator

import jax

import irjax
from benchmarks.harness.page import Table
from benchmarks.harness.report import progress
from benchmarks.harness.timing import timed
from benchmarks.searches import natural, peers, spaces, trainings

BUDGET, SEED = 30, 0
TRAININGS = ("classifier", "counts", "autoencoder", "forecast")


def cold(search: Callable[[], float]) -> tuple[float, float]:
    """Its seconds, and the score that it gives."""
    jax.clear_caches()
    return timed(search)


def race(name: str, budget: int) -> list[tuple[float, float]]:
    """The seconds and the best scores of irjax, of Hyperband, and of Optuna on full runs alone."""
    progress(f"tuning_time: {name}")
    jax.config.update("jax_enable_x64", False)
    task = (natural.TASKS | trainings.TASKS)[name](0)

    def own() -> float:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*s compiling")
            options = {"levels": task.levels, "max_cost": budget, "key": SEED}
            return irjax.tune(task.objective, task.space, **options).fun

    def peer(rungs: tuple[int, ...]) -> Callable[[], float]:
        fun = spaces.by_name(task.objective, task.space, True, static_steps=name in natural.TASKS)
        given = task.space, rungs, fun, SEED, budget
        return lambda: peers.hyperband("TPE", *given)[:, 1].min(initial=float("inf"))

    return [cold(one) for one in (own, peer(task.levels.values), peer(task.levels.values[-1:]))]


def table(title: str, names: tuple[str, ...], budget: int) -> Table:
    rows = []
    for name in names:
        (own, *others), scores = zip(*race(name, budget), strict=True)
        ratios = (own / other for other in others)
        rows.append([name, own, *others, *ratios, ", ".join(f"{score:.3g}" for score in scores)])
    seconds = ["irjax, s", "Hyperband, s", "no pruner, s"]
    header = ["task", *seconds, "over Hyperband", "over no pruner", "their best scores"]
    return Table(title, header, rows)


def main(quick: bool) -> Iterator[Table]:
    budget, count = (1, 1) if quick else (BUDGET, None)
    yield table("Written as a `lax.scan` over `steps`", tuple(natural.TASKS)[:count], budget)
    yield table("Written as a `Training`", TRAININGS[:count], budget)
