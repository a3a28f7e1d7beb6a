"""The modules that pickles of earlier releases name, and whose classes have moved since."""

import sys
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any

Fields = dict[str, Any]
Added = Callable[[Fields], Fields]


# The methods' own records within a `solver.State`, which are read and then thrown away.
_DISCARDED = {
    "irjax.methods._borrowing": "Source",
    "irjax.methods._confirmation.bracket": "Bracket",
    "irjax.methods._confirmation.state": "Checks Jump Report",
    "irjax.methods._cuts": "Cuts",
    "irjax.methods._line": "Line",
    "irjax.methods._memory": "Memory Noise Progress",
    "irjax.methods._nonsmooth": "Cycle",
    "irjax.methods._nonsmooth.state": "NonsmoothState",
    "irjax.methods._poll": "Poll",
    "irjax.methods._probe": "Probe",
    "irjax.methods._search": "Search Trial",
    "irjax.methods._smooth.compass": "Compass",
    "irjax.methods._smooth.hessian_source": "HessianSource",
    "irjax.methods._smooth.line_search": "LineSearch Trial",
    "irjax.methods._smooth.probe": "Probe",
    "irjax.methods._smooth.state": "Noise Progress SmoothState",
    "irjax.methods._smooth.stencil": "Reach Stencil",
    "irjax.methods._smooth.weak_direction": "Evidence",
    "irjax.methods._stencil": "Reach Stencil",
    "irjax.methods.model": "Curvature",
    "irjax.methods.simplex_gradient": "Curvature",
    "irjax_kernels.secant": "DenseInverse",
}
# For each old module, how to get each class that it lacks today. That waits until a pickle asks.
_FINDERS: dict[str, dict[str, Callable[[], Any]]] = {}


def register_old_modules() -> None:
    """Make each importable under its old name, with only what a pickle looks up in it."""
    _moved("_bounds", "_inputs.bounds", Bounds=None)
    _moved("_constraints", "_inputs.constraints", Constraints=None)
    _moved("_plan", "_inputs.each", Each=_added_to_each)
    _moved("_monte_carlo", "_objectives.monte_carlo", MonteCarlo=None, _Recipe=None)
    _moved("_training", "_objectives.training", Training=None, _Recipe=_added_to_training)
    _moved("_inputs.variables", "_search.space.variables", Real=None, Integer=None, Choice=None)

    # The parts of a `solver.State`.
    _moved("_history", "_core.ring", Ring=None)
    _moved("_layout", "_inputs.layout", Layout=None)
    _moved("_restoration", "_core.trial_level", stay_until_exhausted=None)
    _moved("_trees", "_inputs.trees", Skeleton=None, Static=None)
    _converted("_space", "Space", "space_0_1")
    for old, convert in ("_state", "state_0_1"), ("_core.state", "state_0_2"):
        _moved(old, "_core.settings", LevelChoice=None, Settings=None)
        _moved(old, "_core.solve_state", Point=None, Walk=None)
        _converted(old, "State", convert)
    for module, names in _DISCARDED.items():
        for name in names.split():
            _register(module, name, partial(_standing_for, lambda *fields: None))


def _moved(old: str, new: str, **classes: Added | None) -> None:
    def find(name: str) -> Any:
        kind, added = getattr(import_module(f"irjax.{new}"), name), classes[name]
        return kind if added is None else _completed(kind, added)

    for name in classes:
        _register(f"irjax.{old}", name, partial(find, name))


def _converted(old: str, name: str, convert: str) -> None:
    def find() -> type:
        return _standing_for(getattr(import_module("irjax._moved.states"), convert))

    _register(f"irjax.{old}", name, find)


def _register(module: str, name: str, find: Callable[[], Any]) -> None:
    """A module that still exists has been imported by now, and keeps all that it has."""
    finders = _FINDERS.setdefault(module, {})
    finders[name] = cache(find)

    def look_up(name: str) -> Any:
        if name not in finders:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return finders[name]()

    vars(sys.modules.setdefault(module, ModuleType(module)))["__getattr__"] = look_up


def _standing_for(convert: Callable[..., Any]) -> type:
    """A class in whose place a named tuple unpickles as what `convert` makes of its fields."""
    return type("Released", (), {"__new__": lambda _, *fields: convert(*fields)})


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
