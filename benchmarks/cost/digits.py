"""Hyperparameter search on the digits, against Optuna's TPE with Hyperband at equal steps."""

import inspect

import jax
import numpy as np

from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.report import print_table, verdict
from examples import digits

# The solver was developed against the first set, so the second is the fairer test.
SEED_SETS = (range(10), range(10, 20))
BUDGETS = (20, 60)


def optuna_curve(objective, seed: int, budget: int) -> list[tuple[float, float]]:
    """The cost and validation loss of each run that Optuna completes within the budget.

    Optuna starts from the same point and prunes at the same steps. It is charged as if it resumed
    a run at each rung, while irjax pays for every run from its first step.
    """
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rungs = objective.levels.values
    study = optuna.create_study(
        study_name=f"digits-{seed}",  # Hyperband draws its brackets from the name.
        sampler=optuna.samplers.TPESampler(seed=seed),
        pruner=optuna.pruners.HyperbandPruner(rungs[0], rungs[-1], reduction_factor=3),
    )
    study.enqueue_trial(digits.START)
    spent, curve = 0, []
    while spent < budget * rungs[-1]:
        trial = study.ask()
        x = {
            name: trial.suggest_float(name, digits.LOWER[name], digits.UPPER[name], log=True)
            for name in digits.START
        }
        for steps in rungs:
            value = float(objective(x, steps))
            trial.report(value, steps)
            if np.isnan(value) or (steps < rungs[-1] and trial.should_prune()):
                spent += steps
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            spent += steps
            study.tell(trial, value)
            curve.append((spent / steps, value))
    return curve


def cached_optuna_curve(objective, seed: int, budget: int) -> np.ndarray:
    import optuna

    parts = (digits.loss, digits.optimizer, digits.training, optuna_curve)
    setting = [*map(inspect.getsource, parts), digits.START, digits.LOWER, digits.UPPER]
    setting += [objective.levels.values, optuna.__version__, jax.__version__]
    key = fingerprint(setting, seed, budget)
    return np.array(cached("optuna/digits", key, lambda: optuna_curve(objective, seed, budget)))


def compare(seeds: range, budgets: tuple[int, ...], steps: tuple[int, ...]) -> list[list]:
    objectives = {seed: digits.training(seed, steps) for seed in seeds}
    curves = [cached_optuna_curve(objectives[seed], seed, max(budgets)) for seed in seeds]
    untuned = [objective(digits.START, steps[-1]) for objective in objectives.values()]
    rows = []
    for budget in budgets:
        ours = np.array([digits.tune(objective, budget).fun for objective in objectives.values()])
        theirs = np.array([curve[curve[:, 0] <= budget, 1].min() for curve in curves])
        medians = (f"{np.median(values):.4f}" for values in (untuned, ours, theirs))
        met = verdict(np.median(ours) <= np.median(theirs))
        rows.append([f"{seeds[0]} to {seeds[-1]}", budget, *medians, np.sum(ours < theirs), met])
    return rows


def main(quick: bool) -> None:
    if quick:
        rows = compare(range(1), (5,), (9, 27))
    else:
        rows = [row for seeds in SEED_SETS for row in compare(seeds, BUDGETS, digits.STEPS)]
    print_table(
        "Digits: median validation loss",
        ["seeds", "full runs", "untuned", "irjax", "Optuna", "seeds won", "no worse"],
        rows,
    )
