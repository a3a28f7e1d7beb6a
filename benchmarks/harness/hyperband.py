"""Optuna's Hyperband on a tuning task."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import irjax
from benchmarks.problems.tuning import Task

SAMPLERS = {"TPE": "TPESampler", "random": "RandomSampler"}


def jitted(task: Task) -> Callable:
    """The task's objective, compiled once for each combination of its choices."""
    if not task.is_jax:
        return task.objective
    objective = jax.device_put(task.objective)

    @partial(jax.jit, static_argnums=2)
    def score(objective, numbers, choices, steps):
        return objective(numbers | dict(choices), steps)

    def call(x, steps):
        choices = {name: x[name] for name in x if isinstance(task.space[name], irjax.Choice)}
        numbers = {name: x[name] for name in x if name not in choices}
        return score(objective, numbers, tuple(choices.items()), steps)

    return call


def suggest(trial, name: str, variable):
    if isinstance(variable, irjax.Choice):
        return trial.suggest_categorical(name, variable.values)
    kind = trial.suggest_int if isinstance(variable, irjax.Integer) else trial.suggest_float
    return kind(name, variable.low, variable.high, log=variable.log)


def hyperband(task: Task, fun: Callable, sampler: str, seed: int, budget: float) -> np.ndarray:
    """A row for each full-length run: the cost so far, and its score.

    A run is charged as if it were continued from rung to rung.
    """
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rungs = task.levels.values
    study = optuna.create_study(
        study_name=f"seed {seed}",  # Hyperband draws its brackets from the name.
        sampler=getattr(optuna.samplers, SAMPLERS[sampler])(seed=seed),
        pruner=optuna.pruners.HyperbandPruner(rungs[0], rungs[-1], reduction_factor=3),
    )
    spent, rows = 0, []
    while spent < budget * rungs[-1]:
        trial = study.ask()
        x = {name: suggest(trial, name, variable) for name, variable in task.space.items()}
        for steps in rungs:
            value = float(fun(x, steps))
            trial.report(value, steps)
            if not np.isfinite(value) or (steps < rungs[-1] and trial.should_prune()):
                spent += steps
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            spent += steps
            study.tell(trial, value)
            rows.append((spent / steps, value))
    return np.reshape(rows, (-1, 2))
