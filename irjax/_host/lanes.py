"""The inputs of a study, lane by lane. A plain solve is a study of one lane."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from irjax._checkpoints.identity import describe_options, describe_problem
from irjax._constrained import Limits
from irjax._core.own_code import with_traced_code
from irjax._core.problem import Problem, may_regress, read_problem, with_limits
from irjax._core.settings import Settings
from irjax._inputs.arguments import MinimizeArguments, SolverOptions
from irjax._inputs.call import Call, bind
from irjax._inputs.data import as_jax_takes
from irjax._inputs.each import Each, fill_marks, find_marks
from irjax._inputs.numbers import in_pairs, key_data, read_count
from irjax._inputs.order import warn_of_order
from irjax._inputs.trees import Static, flatten, split, stack, take


class LaneInputs:
    """What each lane solves. Each entry of the `Each` inputs gives `starts` lanes in a row.

    Attributes:
        count: The number of lanes.
        first: The problem of the first lane, with its limits once they are known.
        problems: The problems of all lanes, stacked, with the settings that the first was given.
        watches_noise: Whether a lane changes to the regression if its objective proves noisy.
    """

    def __init__(self, arguments: MinimizeArguments, starts: int | None = None) -> None:
        self._arguments, self.on_host = arguments, not arguments.jit
        self._starts, self._marks = read_count(starts, "starts") or 1, marks_by_name(arguments)
        self._entries = _count_entries(self._marks)
        self.count = self._entries * self._starts
        self._traced: dict[Static, Settings] = {}
        self._limited: dict[Static, Settings] = {}
        self.first = self._read(0)
        self.watches_noise = may_regress(arguments, self.first.settings, self.first.layout.size)
        self.problems = self._read_all()
        if self._starts > 1:
            self.problems = _with_starts(self.problems, self._starts)

    @property
    def limits(self) -> Limits | None:
        return self.first.settings.outputs.limits

    def adopt(self, limits: Limits) -> None:
        """Give every lane the limits that the objective has turned out to return."""
        first = with_limits(self.first, limits)
        self._limited[Static(self.first.settings)] = first.settings
        self.first, self.watches_noise = first, False

    def groups(self) -> list[np.ndarray]:
        """The lanes, split by their discrete choices."""
        if not self.group_of(0):
            return [np.arange(self.count)]
        groups: dict[Any, list[int]] = {}
        for lane in range(self.count):
            groups.setdefault(self.group_of(lane), []).append(lane)
        return [np.array(lanes) for lanes in groups.values()]

    def group_of(self, lane: int) -> tuple[Static, ...]:
        marks = (mark for marks in self._marks.values() for mark in marks if mark._choices)
        return tuple(Static(mark._entry(lane // self._starts)) for mark in marks)

    def objective(self, lane: int) -> tuple[Any, Any]:
        """`fun` and `args` of one lane."""
        entry = lane // self._starts

        def pick(mark: Each) -> Any:
            # A simulator gets the user's own objects, not their rows in an array.
            return mark._listed[entry] if self.on_host and mark._listed else mark._entry(entry)

        return fill_marks(self._arguments.fun, pick), fill_marks(self._arguments.args, pick)

    def bound(self, lane: int) -> Call:
        """The call of one lane's JAX objective."""
        return bind(*self.objective(lane), self.first.settings.levels, self.first.layout.dtype)

    def to_user(self, flat: np.ndarray) -> Any:
        """A flat point as a plain Python objective gets it."""
        return self.first.layout.unflatten(flat)

    def objective_of(self, lane: int) -> int:
        """A number that lanes with the same `fun` and `args` share."""
        return lane // self._starts if self._marks.keys() & {"fun", "args"} else 0

    def problem(self, lanes: Any) -> Problem:
        """The problem of one lane, or the stacked problems of lanes from one group."""
        settings = self._settings(int(np.ravel(lanes)[0]))
        if self.limits is not None:
            if Static(settings) not in self._limited:
                given = self.first._replace(settings=settings)
                self._limited[Static(settings)] = with_limits(given, self.limits).settings
            settings = self._limited[Static(settings)]
        if Static(settings) not in self._traced:
            traced = with_traced_code(self.first._replace(settings=settings))
            self._traced[Static(settings)] = traced.settings
        return take(self.problems, lanes)._replace(settings=self._traced[Static(settings)])

    def own_arrays(self, lanes: np.ndarray) -> list[Any]:
        """For each array of one group's call: the rows of `lanes`, or None if it is shared."""
        entries, names = lanes // self._starts, ("fun", "args")

        def rows(name: str, index: Any) -> Any:
            def pick(mark: Each) -> Any:
                entry = mark._entry(entries[0] if mark._choices else index)
                return entry if mark._choices or index is not entries else as_jax_takes(entry, name)

            return fill_marks(getattr(self._arguments, name), pick)

        many, one = (split([rows(name, at) for name in names])[0] for at in (entries, entries[0]))
        return [a if np.ndim(a) > np.ndim(b) else None for a, b in zip(many, one, strict=True)]

    def contents(self, name: str) -> Any:
        """An input with the values of all lanes in place of each `Each`."""
        return fill_marks(
            getattr(self._arguments, name), lambda mark: mark._choices or mark._stacked
        )

    def describe(self) -> dict[str, Any]:
        """The same in every process that is given the same problem."""
        return describe_problem(self.problems, self.contents("fun"), self.contents("args"))

    def describe_options(self) -> dict[str, str]:
        """Likewise for the options that decide the results, by name."""
        return describe_options(self.problems, self.chosen())

    def chosen(self) -> list[Settings]:
        """The settings of each group of lanes, as the user gave them."""
        return [self._settings(lanes[0]) for lanes in self.groups()]

    def _settings(self, lane: int) -> Settings:
        if self._marks.keys() & {"method", "bounds", "constraints", "trial_level"}:
            return self._read(lane // self._starts).settings
        return self.problems.settings

    def _read(self, entry: int) -> Problem:
        def pick(mark: Each) -> Any:
            return mark._labelled(entry) if mark._has_labels else mark._entry(entry)

        own = {name: fill_marks(getattr(self._arguments, name), pick) for name in self._marks}
        arguments = dataclasses.replace(self._arguments, **own)
        try:
            if not entry:
                warn_of_order(fill_marks(self._arguments.x0, lambda m: m._written(0)), arguments)
            return read_problem(arguments.x0, arguments, arguments.fun, self.on_host)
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
        stacked = getattr(getattr(self._arguments, name), "_stacked", None)
        dtype = self.first.layout.dtype
        if stacked is None:
            return None
        if name == "key":
            return in_pairs(stacked) if stacked.ndim == 2 else key_data(stacked)
        if name == "x0" and not self._arguments.x0._has_labels:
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
            layout = dataclasses.replace(problem.layout, labels=self.first.layout.labels)
            problems[entry] = alike = problem._replace(settings=self.first.settings, layout=layout)
            if structure != jax.tree.structure(alike) or problem.settings.levels != levels:
                raise ValueError(
                    f"Entry {entry} of the `Each` inputs does not fit entry 0. All lanes need the "
                    "same levels and the same structure of `x0`, and `key`, `scale`, `x_error` and "
                    "`bounds.log` must be given for all lanes or none."
                )
        return stack(problems)


def problem_arguments(arguments: MinimizeArguments) -> dict[str, Any]:
    """The arguments that say what to solve, by name."""
    names = (
        "fun",
        "x0",
        "args",
        "x_error",
        *(field.name for field in dataclasses.fields(SolverOptions)),
    )
    return {name: getattr(arguments, name) for name in names}


def has_tracers(arguments: MinimizeArguments) -> bool:
    return any(
        isinstance(leaf, jax.core.Tracer) for leaf in flatten(problem_arguments(arguments))[0]
    )


def marks_by_name(arguments: MinimizeArguments) -> dict[str, list[Each]]:
    given = problem_arguments(arguments).items()
    return {name: marks for name, value in given if (marks := find_marks(value))}


def _count_entries(marks: dict[str, list[Each]]) -> int:
    for name in marks.keys() & {"levels", "history"}:
        raise ValueError(f"`{name}` cannot differ between lanes. Run one study for each.")
    counts = [(name, mark._count) for name in marks for mark in marks[name]]
    if len({count for _, count in counts}) > 1:
        listed = ", ".join(f"{count} in `{name}`" for name, count in counts)
        raise ValueError(f"The `Each` inputs differ in length: {listed}. Give one entry a lane.")
    return counts[0][1] if counts else 1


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
