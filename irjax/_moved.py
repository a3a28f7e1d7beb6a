"""The modules that pickles of release 0.1.0 name, and whose classes have moved since."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from irjax._inputs.bounds import Bounds
from irjax._inputs.constraints import Constraints
from irjax._inputs.each import Each
from irjax._objectives import monte_carlo, training

Fields = dict[str, Any]


def register_old_modules() -> None:
    """Make each importable under its old name, with only what a pickle looks up in it."""
    modules: dict[str, dict[str, type]] = {
        "irjax._bounds": {"Bounds": Bounds},
        "irjax._constraints": {"Constraints": Constraints},
        "irjax._plan": {"Each": _completed(Each, _added_to_each)},
        "irjax._monte_carlo": {
            "MonteCarlo": monte_carlo.MonteCarlo,
            "_Recipe": monte_carlo._Recipe,
        },
        "irjax._training": {
            "Training": training.Training,
            "_Recipe": _completed(training._Recipe, _added_to_training),
        },
    }
    for name, classes in modules.items():
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update(classes)


def _completed(kind: type, added: Callable[[Fields], Fields]) -> type:
    """A class whose instances unpickle as plain ones of `kind`, with the fields added since."""

    def set_state(instance: Any, fields: Fields) -> None:
        vars(instance).update(fields, **added(fields))
        object.__setattr__(instance, "__class__", kind)

    return type(kind.__name__, (kind,), {"__setstate__": set_state})


def _added_to_each(fields: Fields) -> Fields:
    given = fields["_listed"] or fields["_choices"] or fields["_stacked"]
    return {"_given": given, "_has_labels": False}


def _added_to_training(fields: Fields) -> Fields:
    return {"loss_takes_x": False, "build": None}
