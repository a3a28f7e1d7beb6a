"""The spaces of `tune`, as peers take them: one named variable after another."""

from collections.abc import Callable, Iterator
from typing import Any

import jax

from irjax import Choice, Integer, Real


def draw(space: Any, pick: Callable[[str, Any], Any], name: str = "") -> Any:
    """A point. `pick(name, variable)` gives a number, or the index of a choice."""
    if isinstance(space, dict):
        return {key: draw(part, pick, f"{name}/{key}") for key, part in space.items()}
    if isinstance(space, Choice):
        index = pick(name, space)
        return draw(space.values[index], pick, f"{name}/{index}")
    return pick(name, space) if isinstance(space, Real | Integer) else space


def variables(space: Any, name: str = "", parent: Any = None) -> Iterator[tuple[str, Any, Any]]:
    """Each one's name, itself, and the name and the index of the choice that it depends on."""
    if isinstance(space, dict):
        for key, part in space.items():
            yield from variables(part, f"{name}/{key}", parent)
    elif isinstance(space, Real | Integer | Choice):
        yield name, space, parent
        for index, value in enumerate(getattr(space, "values", ())):
            yield from variables(value, f"{name}/{index}", (name, index))


def by_name(objective: Any, space: Any, is_jax: bool, static_steps: bool = False) -> Callable:
    """`objective` of the numbers and indices that `draw` picks, given as a dictionary.

    One in JAX is compiled once for each combination of choices, and with `static_steps` for each
    number of steps.
    """
    choices = {name for name, variable, _ in variables(space) if isinstance(variable, Choice)}

    def score(objective, numbers, made, steps):
        picked = numbers | dict(made)
        return objective(draw(space, lambda name, _: picked[name]), steps)

    if is_jax:
        score = jax.jit(score, static_argnums=(0, 2, 3) if static_steps else 2)
        objective = objective if static_steps else jax.device_put(objective)

    def call(picked: dict[str, Any], steps: int) -> float:
        numbers = {name: value for name, value in picked.items() if name not in choices}
        made = tuple(sorted(item for item in picked.items() if item[0] in choices))
        return float(score(objective, numbers, made, steps))

    return call
