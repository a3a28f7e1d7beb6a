"""Optuna with `n_jobs` for a given time: on its own threads, or on a virtual clock."""

from collections.abc import Iterator

import numpy as np
import optuna

from benchmarks.harness.hyperband import SAMPLERS, suggest
from benchmarks.searches.curves import FULL, LEVELS, Curves
from benchmarks.searches.sleeping import Outcome, Trainer
from benchmarks.searches.virtual_pool import VirtualPool

PRUNERS = {
    "Hyperband": lambda: optuna.pruners.HyperbandPruner(LEVELS.values[0], FULL, reduction_factor=3),
    "no pruner": optuna.pruners.NopPruner,
}
SETUPS = ("TPE, Hyperband", "TPE, no pruner", "random, Hyperband")


def new_study(setup: str, seed: int) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler, pruner = setup.split(", ")
    return optuna.create_study(
        study_name=f"seed {seed}",  # Hyperband draws its brackets from the name.
        sampler=getattr(optuna.samplers, SAMPLERS[sampler])(seed=seed),
        pruner=PRUNERS[pruner](),
    )


def point(trial: optuna.Trial, task: Curves) -> dict:
    return {name: suggest(trial, name, variable) for name, variable in task.space.items()}


def is_pruned(trial: optuna.Trial, value: float, steps: int) -> bool:
    trial.report(value, steps)
    return not np.isfinite(value) or (steps < FULL and trial.should_prune())


def on_threads(
    study: optuna.Study, task: Curves, seconds: float, wall: float, jobs: int
) -> Outcome:
    def objective(trial: optuna.Trial) -> float:
        x = point(trial, task)
        for steps in LEVELS.values:
            if is_pruned(trial, value := trainer(x, steps), steps):
                raise optuna.TrialPruned
        return value

    trainer = Trainer(task, seconds)
    study.optimize(objective, timeout=wall, n_jobs=jobs)
    return trainer.outcome(wall)


def on_virtual_clock(study: optuna.Study, task: Curves, wall: float, jobs: int) -> Outcome:
    """What `on_threads` does, with a full run as the unit of time. Thinking takes none."""

    def thread() -> Iterator:
        while True:
            x = point(trial := study.ask(), task)
            for steps in LEVELS.values:
                yield (future := pool.submit(trainer, x, steps))
                if is_pruned(trial, future.result(), steps):
                    study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                    break
            else:
                study.tell(trial, future.result())

    pool = VirtualPool()
    trainer = Trainer(task, 1, pool)
    waiting = {next(one): one for one in (thread() for _ in range(jobs))}
    while trainer.elapsed < wall:
        for one in map(waiting.pop, pool.wait(waiting).done):
            waiting[next(one)] = one
    return trainer.outcome(wall)
