"""`tune` with `workers` against Optuna with `n_jobs`, at equal time on the wall."""

import inspect
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import optuna

import irjax
from benchmarks.harness import savings
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.page import Table
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.searches import curves, optuna_jobs, sleeping, virtual_pool
from benchmarks.searches.curves import HELD_OUT, LEVELS, TASKS
from benchmarks.searches.optuna_jobs import SETUPS, new_study
from benchmarks.searches.sleeping import Outcome, Trainer
from benchmarks.searches.virtual_pool import VirtualPool

# By the number of workers: a search's time in full runs, and its seeds. The search was developed on
# seeds from 100 up.
RUNS = {1: 30, 4: 10, 16: 5, 64: 3}
SEEDS = {1: 5, 4: 5, 16: 9, 64: 1}  # Optuna thinks for half a minute in a search of 64.
# A full run's seconds for each worker, so that values come at one rate whatever the width.
VIRTUAL_PACE, REAL_PACE = 1 / 8, 1 / 4
BUDGETS = (30, 60, 120)
AT_ONCE = 3  # Searches that really sleep, each in a process.


def search(pool, clock, name: str, workers: int, seconds: float, seed: int, **options) -> Outcome:
    """It is ended by the time, unless it has a `max_cost`."""
    wall = None if "max_cost" in options else seconds * RUNS[workers]
    options = {"max_cost": np.inf, "max_time": wall, "workers": workers} | options
    trainer = Trainer(TASKS[name], seconds, clock)
    space = TASKS[name].space
    irjax.tune(trainer, space, levels=LEVELS, key=seed, jit=False, executor=pool, **options)
    return trainer.outcome(wall)


def own(workers: int, name: str, seed: int, **options) -> Outcome:
    with VirtualPool(time.process_time) as pool:
        return search(pool, pool, name, workers, VIRTUAL_PACE * workers, seed, **options)


def peer(setup: str, workers: int, name: str, seed: int) -> Outcome:
    sources = [inspect.getsource(m) for m in (curves, sleeping, optuna_jobs, virtual_pool)]
    key = fingerprint(sources, optuna.__version__, setup, workers, RUNS[workers], seed)
    given = new_study(setup, seed), TASKS[name], RUNS[workers], workers
    return cached(f"optuna_jobs/{name}", key, partial(optuna_jobs.on_virtual_clock, *given))


def really_sleeping(setup: str | None, seconds: float, name: str, seed: int) -> Outcome:
    """Optuna with that `setup` on 16 threads, or else irjax."""
    if setup is not None:
        given = TASKS[name], seconds, seconds * RUNS[16], 16
        return optuna_jobs.on_threads(new_study(setup, seed), *given)
    irjax.tune(np.sum, [irjax.Real(0, 1)], max_cost=1, jit=False)  # Its imports are not timed.
    with ThreadPoolExecutor(16) as pool:
        return search(pool, time, name, 16, seconds, seed)


def over_seeds(run, names: list[str], seeds: int, map_=map) -> dict[str, Outcome]:
    """The medians for each task."""
    pairs = [(name, seed) for name in names for seed in range(seeds)]
    rows = np.reshape(list(map_(run, *zip(*pairs, strict=True))), (len(names), seeds, -1))
    return {name: Outcome(*row) for name, row in zip(names, np.median(rows, axis=1), strict=True)}


def busy_when_uneven(outcomes: dict[str, Outcome]) -> float:
    return float(np.mean([one.busy for name, one in outcomes.items() if TASKS[name].size]))


def compared(ours: dict[str, Outcome], theirs: dict[str, Outcome]) -> list[float]:
    ratios = {name: ours[name].regret / theirs[name].regret for name in ours}
    held_out = [ratios[name] for name in ours if name in HELD_OUT]
    means = geometric_mean(ratios.values()), geometric_mean(held_out), max(ratios.values())
    return [busy_when_uneven(ours), busy_when_uneven(theirs), *means]


def main(quick: bool) -> Iterator[Table]:
    names, seeds = (["network", "levy"], {16: 1}) if quick else (list(TASKS), SEEDS)
    summary, details = [], []
    for workers, count in seeds.items():
        progress(f"tuning_workers: {workers} workers")
        ours, theirs = over_seeds(partial(own, workers), names, count), {}
        peers = {s: over_seeds(partial(peer, s, workers), names, count) for s in SETUPS}
        for name in names:
            theirs[name], setup = min((peers[setup][name], setup) for setup in SETUPS)
            regrets = ours[name].regret, theirs[name].regret
            label = savings.label(name, name in HELD_OUT)
            details.append([label, workers, *regrets, setup, regrets[0] / regrets[1]])
        summary.append(["virtual", workers, RUNS[workers], count, *compared(ours, theirs)])

    progress("tuning_workers: really sleeping")
    seconds, count = (1, 1) if quick else (16 * REAL_PACE, 3)
    with ProcessPoolExecutor(AT_ONCE, multiprocessing.get_context("spawn")) as pool:
        runs = (partial(really_sleeping, setup, seconds) for setup in (None, SETUPS[0]))
        outcomes = [over_seeds(run, names, count, pool.map) for run in runs]
    summary.append(["real", 16, RUNS[16], count, *compared(*outcomes)])
    header = ["clock", "workers", "time, in full runs", "seeds", "busy: irjax", "busy: Optuna"]
    header += ["regret over Optuna's", "held out", "worst"]
    yield Table("At equal time on the wall", header, summary)
    header = ["task", "workers", "irjax", "Optuna", "its setup", "ratio"]
    yield Table("Each task on the virtual clock: median regret", header, details, folded=True)

    uneven, rows = [name for name in names if TASKS[name].size], []
    for cost in BUDGETS[:1] if quick else BUDGETS:
        outcomes = over_seeds(partial(own, 16, max_cost=cost), uneven, 1 if quick else 3)
        wall = np.mean([one.seconds for one in outcomes.values()]) / (16 * VIRTUAL_PACE)
        rows.append([cost, busy_when_uneven(outcomes), wall])
    header = ["`max_cost`", "busy", "time, in full runs"]
    yield Table("16 workers on the virtual clock, until the budget is spent", header, rows)
