"""The inputs of a study, lane by lane: `Each`, the design of starts, and their checks."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._gate import Call, bind
from irjax._objective import Objective
from irjax._problem import Problem, key_data, read_problem
from irjax._trees import Static, as_numeric, is_key, is_traced, split


class Each:
    """Marks an input of `study` that differs from lane to lane.

    Args:
        values: An array, or a pytree of arrays, whose leading axis runs over the lanes; or a list
            with one entry a lane. Entries that are not numbers of one shape, such as strings or
            functions, are discrete choices, and each distinct one is compiled apart.
    """

    def __init__(self, values: Any) -> None:
        if is_traced(values):
            raise TypeError(
                "`Each` cannot be traced. Inside `jit` or `vmap`, use `vmap(minimize)`."
            )
        values = list(values) if isinstance(values, range) else values
        self._stacked = None if isinstance(values, list) else _as_stacked(values)
        if self._stacked is not None:
            self._count = len(jax.tree.leaves(self._stacked)[0])
        elif isinstance(values, list | tuple):
            self._stacked, self._count = _stack_entries(values), len(values)
        else:
            raise TypeError(
                f"`Each` got {values!r}. Give it a list with one entry a lane, or arrays whose "
                "leading axes have one length."
            )
        if not self._count:
            raise ValueError("`Each` is empty. Give it at least one entry.")
        self._listed = values if isinstance(values, list) else None
        self._choices = values if self._stacked is None else None

    def __repr__(self) -> str:
        return f"Each({self._count} lanes)"

    def _entry(self, index: Any) -> Any:
        return self._choices[index] if self._choices else take(self._stacked, index)


class Plan:
    """What each lane solves. Each entry of the `Each` inputs gives `starts` lanes in a row.

    Attributes:
        count: The number of lanes.
        problems: The problems of all lanes, stacked, with the settings of the first.
    """

    def __init__(self, inputs: dict[str, Any], on_host: bool, starts: int | None = None) -> None:
        self.inputs, self.on_host, self._starts = inputs, on_host, read_count(starts, "starts") or 1
        self._marks = {name: marks for name in inputs if (marks := find_marks(inputs[name]))}
        self._entries = _count_entries(self._marks)
        self.count = self._entries * self._starts
        self.first = self._read(0)
        self.problems = self._read_all()
        if self._starts > 1:
            self.problems = _with_starts(self.problems, self._starts)

    def groups(self) -> list[np.ndarray]:
        """The lanes, split by their discrete choices."""
        marks = [mark._choices for marks in self._marks.values() for mark in marks if mark._choices]
        if not marks:
            return [np.arange(self.count)]
        groups: dict[Any, list[int]] = {}
        for lane in range(self.count):
            key = tuple(Static(choices[lane // self._starts]) for choices in marks)
            groups.setdefault(key, []).append(lane)
        return [np.array(lanes) for lanes in groups.values()]

    def objective(self, lane: int) -> tuple[Any, Any]:
        """`fun` and `args` of one lane."""
        entry = lane // self._starts

        def pick(mark: Each) -> Any:
            # A simulator gets the user's own objects, not their rows in an array.
            return mark._listed[entry] if self.on_host and mark._listed else mark._entry(entry)

        return _fill(self.inputs["fun"], pick), _fill(self.inputs["args"], pick)

    def problem(self, lanes: Any) -> Problem:
        """The problem of one lane, or the stacked problems of lanes from one group."""
        problem, entry = take(self.problems, lanes), int(np.ravel(lanes)[0]) // self._starts
        if self._marks.keys() & {"method", "constraints", "trial_level"}:
            return problem._replace(settings=self._read(entry).settings)
        return problem

    def call(self, lanes: np.ndarray) -> tuple[Call, list[Any]]:
        """The call of lanes from one group.

        Arrays that differ between lanes are None in the call, and stacked in the list beside it.
        """
        entries, levels = lanes // self._starts, self.first.settings.levels
        first = bind(*self.objective(int(lanes[0])), levels)
        if not self._marks.keys() & {"fun", "args"}:
            return first, [None] * len(first.arrays)

        def stacked(mark: Each) -> Any:
            return mark._entry(entries[0] if mark._choices else entries)

        arrays = split([_fill(self.inputs[name], stacked) for name in ("fun", "args")])[0]
        pairs = zip(arrays, first.arrays, strict=True)
        own = [many if np.ndim(many) > np.ndim(one) else None for many, one in pairs]
        shared = [a if b is None else None for a, b in zip(first.arrays, own, strict=True)]
        return Call(shared, first.skeleton), own

    def contents(self, name: str) -> Any:
        """An input with the values of all lanes in place of each `Each`."""
        return _fill(self.inputs[name], lambda mark: mark._choices or mark._stacked)

    def _input(self, name: str, entry: int) -> Any:
        value = self.inputs[name]
        return _fill(value, lambda mark: mark._entry(entry)) if name in self._marks else value

    def _read(self, entry: int) -> Problem:
        try:
            return read_inputs(
                {name: self._input(name, entry) for name in self.inputs}, self.on_host
            )
        except (TypeError, ValueError) as error:
            if entry:
                error.add_note(f"irjax: this is entry {entry} of the `Each` inputs.")
            raise

    def _read_all(self) -> Problem:
        problems = jax.tree.map(lambda leaf: _repeat(leaf, self._entries), self.first)
        for name in self._marks.keys() - {"fun", "args"}:
            array = self._read_at_once(name)
            if array is None:
                return self._read_in_turn()
            problems = problems._replace(**{name: array})
        return problems

    def _read_at_once(self, name: str) -> Any:
        """The common inputs without a Python loop. None if unusual, or if some lane is invalid."""
        stacked, dtype = getattr(self.inputs[name], "_stacked", None), self.first.layout.dtype
        if stacked is None:
            return None
        if name == "key":
            return stacked if stacked.ndim == 2 else key_data(stacked)
        if name == "x0":
            parts = [leaf.reshape(self._entries, -1) for leaf in jax.tree.leaves(stacked)]
            flat = np.concatenate(parts, axis=1).astype(dtype)
            return flat if self.first.log is None and np.all(np.isfinite(flat)) else None
        if name in ("tol", "max_cost", "alpha") and np.all(stacked > 0):
            return np.minimum(stacked.astype(float), np.finfo(dtype).max).astype(dtype)
        return None

    def _read_in_turn(self) -> Problem:
        problems = [self._read(entry) for entry in range(self._entries)]
        levels = self.first.settings.levels
        structure: Any = jax.tree.structure(self.first)
        for entry, problem in enumerate(problems):
            problems[entry] = alike = problem._replace(settings=self.first.settings)
            if structure != jax.tree.structure(alike) or problem.settings.levels != levels:
                raise ValueError(
                    f"Entry {entry} of the `Each` inputs does not fit entry 0. All lanes need the "
                    "same levels and the same structure of `x0`, and `key`, `scale` and "
                    "`bounds.log` must be given for all lanes or none."
                )
        return stack(problems)


def read_inputs(inputs: dict[str, Any], on_host: bool) -> Problem:
    """The problem in the arguments of `minimize`."""
    options = {name: value for name, value in inputs.items() if name not in ("fun", "args")}
    if options["levels"] is None and isinstance(inputs["fun"], Objective):
        options["levels"] = inputs["fun"].levels
    return read_problem(**options, on_host=on_host)


def read_count(value: Any, name: str) -> int | None:
    if value is not None and not (isinstance(value, numbers.Integral) and int(value) > 0):
        raise ValueError(f"`{name}` must be a positive integer or None, got {value!r}.")
    return None if value is None else int(value)


def take(tree: Any, index: Any) -> Any:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Any) -> Any:
    """Trees of one structure as one, with a leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def find_marks(tree: Any) -> list[Each]:
    try:
        return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Each)]
    except ValueError:  # A simulator's dictionary may have keys that cannot be sorted.
        return []


def _fill(tree: Any, pick: Callable[[Each], Any]) -> Any:
    """Replace each `Each`. Other containers are not copied, since a simulator may fill them."""
    if isinstance(tree, Each):
        return pick(tree)
    if not find_marks(tree):
        return tree
    children, node = jax.tree.flatten(tree, is_leaf=lambda child: child is not tree)
    return jax.tree.unflatten(node, [_fill(child, pick) for child in children])


def _count_entries(marks: dict[str, list[Each]]) -> int:
    for name in marks.keys() & {"levels", "history"}:
        raise ValueError(f"`{name}` cannot differ between lanes. Run one study for each.")
    counts = [(name, mark._count) for name in marks for mark in marks[name]]
    if len({count for _, count in counts}) > 1:
        listed = ", ".join(f"{count} in `{name}`" for name, count in counts)
        raise ValueError(f"The `Each` inputs differ in length: {listed}. Give one entry a lane.")
    return counts[0][1] if counts else 1


def _as_stacked(values: Any) -> Any:
    leaves, structure = jax.tree.flatten(values)
    if not all(getattr(a, "is_fully_addressable", True) or a.is_fully_replicated for a in leaves):
        raise ValueError("`Each` got an array that spans processes. Give each the whole array.")
    arrays = [leaf if is_key(leaf) else as_numeric(leaf) for leaf in leaves]
    lengths = {np.shape(array)[:1] for array in arrays}
    if len(lengths) != 1 or lengths == {()}:
        return None
    return jax.tree.unflatten(structure, [a if is_key(a) else np.asarray(a) for a in arrays])


def _stack_entries(entries: Any) -> Any:
    """The entries as one pytree of arrays, or None if they are not numbers of one shape."""

    def is_list(node: Any) -> bool:
        return type(node) is list and all(isinstance(a, numbers.Real) or is_list(a) for a in node)

    def join(*leaves: Any) -> Any:
        if any(as_numeric(leaf) is None and not is_list(leaf) for leaf in leaves):
            raise ValueError
        return _stack(leaves)

    try:
        stacked = jax.tree.map(join, *entries, is_leaf=is_list) if entries else None
    except (TypeError, ValueError):
        return None
    return stacked if jax.tree.leaves(stacked) else None


def _stack(leaves: Any) -> Any:
    return jnp.stack(leaves) if is_key(leaves[0]) else np.stack(leaves)


def _repeat(leaf: Any, count: int) -> Any:
    return np.broadcast_to(leaf, (count, *np.shape(leaf)))


def _with_starts(problems: Problem, starts: int) -> Problem:
    """Follow each problem's own start with points of a scrambled Sobol sequence in its box."""
    from scipy.stats import qmc  # Slow to import, and needed only here.

    entries, n = problems.x0.shape
    key = [0] if problems.key is None else problems.key[0].tolist()
    sobol = qmc.Sobol(n, rng=np.random.default_rng(key))
    unit = sobol.random_base2(math.ceil(math.log2(starts)))[: starts - 1]
    log = np.zeros((entries, n), bool) if problems.log is None else problems.log
    with np.errstate(all="ignore"):
        ends = (end.astype(float) for end in (problems.lower, problems.upper))
        low, high = (np.where(log, np.log(end), end)[:, None] for end in ends)
        if not np.all(np.isfinite(low) & np.isfinite(high)):
            raise ValueError(
                "`starts` fills a box, so `bounds` must be finite on both sides, and positive on "
                "a log scale. Give such bounds, or your own starts as `x0=irjax.Each(starts)`."
            )
        points = (1 - unit) * low + unit * high
        points = np.where(log[:, None], np.exp(points), points)
    x0 = np.concatenate([problems.x0[:, None], points], axis=1).astype(problems.x0.dtype)
    return take(problems, np.arange(entries * starts) // starts)._replace(x0=x0.reshape(-1, n))
