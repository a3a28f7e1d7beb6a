"""Quick copies of immutable records, of which a request on the host makes dozens."""

from typing import Any, TypeVar

T = TypeVar("T")


def quick_to_change(kind: type[T]) -> type[T]:
    """Give a long named tuple a `_replace` that looks up only the fields that change."""
    named: Any = kind
    places = {name: place for place, name in enumerate(named._fields)}

    def _replace(self: Any, /, **changes: Any) -> Any:
        fields = list(self)
        for name in changes:
            fields[places[name]] = changes[name]
        return tuple.__new__(named, fields)

    named._replace = _replace
    return kind


def filled(kind: type[T], /, **fields: Any) -> T:
    """A frozen dataclass made without its `__init__`, which spends a call on each field."""
    instance = object.__new__(kind)
    instance.__dict__.update(fields)
    return instance


def changed(instance: T, /, **changes: Any) -> T:
    """`dataclasses.replace` for one without a `__post_init__` or a cached property."""
    copy = object.__new__(type(instance))
    copy.__dict__.update(instance.__dict__, **changes)
    return copy
