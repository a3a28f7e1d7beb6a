"""Optuna's Hyperband and DEHB on a tuning task.

Each gives a row for each full-length run: the cost so far, and its score. A run is charged as if it
were continued from rung to rung. `fun` is from `spaces.by_name`.
"""

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness.hyperband import SAMPLERS, suggest
from benchmarks.searches.spaces import draw, variables
from irjax import Choice, Integer


def hyperband(
    sampler: str, space: Any, rungs: tuple[int, ...], fun: Callable, seed: int, budget: float
) -> np.ndarray:
    import optuna

    def pick(name: str, variable: Any) -> Any:
        is_choice = isinstance(variable, Choice)
        return suggest(trial, name, Choice(range(len(variable.values))) if is_choice else variable)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        study_name=f"seed {seed}",  # Hyperband draws its brackets from the name.
        sampler=getattr(optuna.samplers, SAMPLERS[sampler])(seed=seed),
        pruner=optuna.pruners.HyperbandPruner(rungs[0], rungs[-1], reduction_factor=3),
    )
    spent, rows = 0, []
    while spent < budget * rungs[-1]:
        trial = study.ask()
        draw(space, pick)
        for steps in rungs:
            value = fun(trial.params, steps)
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


def dehb(space: Any, rungs: tuple[int, ...], fun: Callable, seed: int, budget: float) -> np.ndarray:
    from dehb import DEHB

    spent, rows, reached = 0, [], {}
    with tempfile.TemporaryDirectory() as folder:
        search = DEHB(
            cs=_configuration_space(space),
            min_fidelity=rungs[0],
            max_fidelity=rungs[-1],
            seed=seed,
            n_workers=1,
            output_path=folder,
            save_freq="end",
            log_level="ERROR",
        )
        while spent < budget * rungs[-1]:
            job = search.ask()
            picked = {name: np.asarray(value).item() for name, value in dict(job["config"]).items()}
            steps, point = round(job["fidelity"]), tuple(sorted(picked.items()))
            before, reached[point] = reached.get(point, 0), steps
            spent += steps - before * (before < steps)
            value = fun(picked, steps)
            search.tell(job, {"fitness": value if np.isfinite(value) else np.inf, "cost": steps})
            if steps == rungs[-1] and np.isfinite(value):
                rows.append((spent / steps, value))
    return np.reshape(rows, (-1, 2))


def _configuration_space(space: Any) -> Any:
    import ConfigSpace

    made = ConfigSpace.ConfigurationSpace()
    for name, variable, parent in variables(space):
        if isinstance(variable, Choice):
            made.add(ConfigSpace.Categorical(name, range(len(variable.values))))
        else:
            kind = ConfigSpace.Integer if isinstance(variable, Integer) else ConfigSpace.Float
            made.add(kind(name, (variable.low, variable.high), log=variable.log))
        if parent:
            made.add(ConfigSpace.EqualsCondition(made[name], made[parent[0]], parent[1]))
    return made
