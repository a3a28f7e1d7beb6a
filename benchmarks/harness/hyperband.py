"""Optuna's samplers, and its form of a variable."""

import irjax

SAMPLERS = {"TPE": "TPESampler", "random": "RandomSampler"}


def suggest(trial, name: str, variable):
    if isinstance(variable, irjax.Choice):
        return trial.suggest_categorical(name, variable.values)
    kind = trial.suggest_int if isinstance(variable, irjax.Integer) else trial.suggest_float
    return kind(name, variable.low, variable.high, log=variable.log)
