"""The modules that pickles of earlier releases name, and whose classes have moved since."""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

Fields = dict[str, Any]
Added = Callable[[Fields], Fields]


def register_old_modules() -> None:
    """Make each importable under its old name, with only what a pickle looks up in it."""
    _register("_bounds", "_inputs.bounds", Bounds=None)
    _register("_constraints", "_inputs.constraints", Constraints=None)
    _register("_plan", "_inputs.each", Each=_added_to_each)
    _register("_monte_carlo", "_objectives.monte_carlo", MonteCarlo=None, _Recipe=None)
    _register("_training", "_objectives.training", Training=None, _Recipe=_added_to_training)
    _register("_inputs.variables", "_search.space.variables", Real=None, Integer=None, Choice=None)


def _register(old: str, new: str, **classes: Added | None) -> None:
    """The `new` module is imported only once a pickle asks for one of its `classes`."""

    def look_up(name: str) -> type:
        if name not in classes:
            raise AttributeError(f"module 'irjax.{old}' has no attribute {name!r}")
        kind, added = getattr(import_module(f"irjax.{new}"), name), classes[name]
        return kind if added is None else _completed(kind, added)

    module = sys.modules[f"irjax.{old}"] = ModuleType(f"irjax.{old}")
    vars(module)["__getattr__"] = cache(look_up)


def _completed(kind: type, added: Added) -> type:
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
