"""What a run returns."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

import irjax._limit_text as _limit_text
from irjax._constrained import Constrained, Limits
from irjax._history import History
from irjax._levels import ONE_PRECISION, Levels
from irjax._outputs import Outputs
from irjax._status import (
    CAUSES,
    JAC_DROPPED,
    MESSAGES,
    NOISE_REMAINS,
    SEARCH_MESSAGES,
    Cause,
    Status,
)
from irjax_kernels.lanes import is_traced, namespace

_MOST_ESTIMATES = 60  # Of a fit that is printed one variable a line.
_NEXT_LINE = "\n" + " " * len("status  ")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a run, a pytree. `study` and `vmap` give each array a leading axis.

    Attributes:
        x: The best point evaluated at full precision, in the structure of `x0`. For a regression
            it is the minimum of the model. If no point met the limits, it is the nearest to that.
        fun: Its value, which for a regression is a mean of new values. If the budget allowed no
            such evaluation, `x` and `fun` are those of the last level reached; NaN if no
            evaluation succeeded.
        status: Why the run ended: a value of `Status`.
        cost: The cost, in full-precision evaluations.
        nfev: The number of evaluations at each level.
        history: The last iterations.
        levels: The levels of the run.
        aux: With `has_aux=True`, the objective's auxiliary output at `x`.
        standard_error: For a `MonteCarlo` objective or a regression, the standard error of `fun`.
        njev: How many of the evaluations at each level gave a derivative.
        residuals: For a fit, the residuals at `x`.
        covariance: That of the flat variables. For a `MonteCarlo` it is their sampling error, and
            for a regression the error that the noise leaves. For
            a fit it is as SciPy's `curve_fit` defines it, or Huber's with a robust `loss`. For a
            fit of a `MonteCarlo` it is the sum.
        x_stderr: The standard errors, in the structure of `x0`. One is NaN if its variable is on
            a bound, and infinite if the objective does not determine it.
    """

    x: Any
    fun: Array
    status: Array
    cost: Array
    nfev: Array
    history: History
    levels: Levels
    aux: Any = None
    standard_error: Array | None = None
    _cause: Any = None  # A `Cause`, for the message of a run that has stalled.
    njev: Array | None = None
    residuals: Any = None
    covariance: Array | None = None
    x_stderr: Any = None
    _jac_dropped: Any = None  # Whether `jac` disagreed with a difference.
    _outputs: Outputs | None = None
    _top: Any = None  # With `x_error`, the level that counted as full precision,
    _shortfall: Any = None  # and its error over the one wanted.
    # With limits, flat: their values at `x`, their multipliers and their standard errors,
    _limit_values: Any = None
    _multipliers: Any = None
    _limit_errors: Any = None
    _broken: Any = None  # and the index of the worst one that is broken, or -1.
    _evaluations: OrderedDict[str, np.ndarray] | None = None  # The table of a search.
    # For each array of `x`, the names that pandas gave its entries.
    _labels: tuple[tuple[str, ...] | None, ...] = field(default=(), metadata={"static": True})

    @property
    def success(self) -> Array:
        """Whether the run converged at full precision, to a confirmed local minimum."""
        return self.status == int(Status.CONVERGED)

    @property
    def constraints(self) -> Constrained | None:
        """If `fun` returns a `Constrained`, that at `x`. Its `value` is `fun`, or the residuals."""
        fits = self._outputs is not None and self._outputs.fits
        return self._as_constrained(self.residuals if fits else self.fun, self._limit_values)

    @property
    def multipliers(self) -> Constrained | None:
        """Those of the Lagrangian, value + sum(multiplier * limit), so that their `value` is 1.

        Each is by how much `fun` falls for each unit by which its limit may exceed 0.
        """
        return self._as_constrained(namespace(self.fun).ones_like(self.fun), self._multipliers)

    @property
    def constraints_stderr(self) -> Constrained | None:
        """For a `MonteCarlo` objective, the standard errors of `constraints`."""
        return self._as_constrained(self.standard_error, self._limit_errors)

    def _as_constrained(self, value: Any, flat: Any) -> Constrained | None:
        if self._limits is None or flat is None:
            return None
        return Constrained(value, *self._limits.unflatten(flat))

    @property
    def _limits(self) -> Limits | None:
        return self._outputs.limits if self._outputs and self._limit_values is not None else None

    @property
    def message(self) -> Any:
        """The status in words, with what to try next. For a batch, an array of them."""
        if is_traced(self.status):
            raise TypeError("`message` is text. Under `jit` or `vmap`, use `status` or `success`.")
        own = MESSAGES if self._evaluations is None else SEARCH_MESSAGES
        messages = np.array([own[status] for status in Status], object)
        causes = np.array([CAUSES[cause] for cause in Cause], object)
        status, cause = np.asarray(self.status), 0 if self._cause is None else self._cause
        index = np.where(status == Status.STALLED, len(messages) + np.asarray(cause), status)
        averaged = (status == Status.MAX_COST) & (np.asarray(cause) == Cause.SCATTER)
        advice = " Raise `max_cost` for more, or give `x_error` to stop at." * (self._top is None)
        texts = np.array([*messages, *causes, NOISE_REMAINS + advice], object)
        index = np.where(averaged, len(texts) - 1, index)
        dropped = 0 if self._jac_dropped is None else np.asarray(self._jac_dropped)
        text = np.append(texts, texts + " " + JAC_DROPPED)[index + len(texts) * dropped]
        text = text if self._limits is None else self._with_limits(text, self._limits)
        if self._top is None:
            return text
        lanes = (np.asarray(a) for a in (text, status, self._top, self._shortfall, self.cost))
        return np.frompyfunc(self._with_accuracy, 5, 1)(*lanes)

    def _with_limits(self, text: Any, limits: Limits) -> Any:
        causes = 0 if self._cause is None else self._cause
        lanes = np.broadcast_arrays(np.asarray(text, object), self.status, causes, self._broken)
        values, texts = np.asarray(self._limit_values), np.empty(np.shape(self.status), object)
        for lane in np.ndindex(texts.shape):
            plain, status, cause, broken = (column.item(lane) for column in lanes)
            texts[lane] = _limit_text.message(
                plain, status, cause, broken, values[lane], limits, self._evaluations is not None
            )
        return texts[()]

    def _with_accuracy(
        self, text: str, status: int, top: int, shortfall: float, cost: float
    ) -> str:
        """The message of a run that was given `x_error`."""
        level = self.levels.values[top]
        sampled = self.standard_error is not None and self.history.noise is None
        if status == Status.CONVERGED:
            where = "" if level is None else f", at level {level}"
            return text.replace("at full precision", f"to within `x_error`{where}")
        if text == NOISE_REMAINS and 1 < shortfall < np.inf:
            cure = f"raise `max_cost` to {_rounded_up(cost * shortfall**2):,} or more"
            return f"{text} That is {shortfall:.2g} times `x_error`: {cure}."
        if text == NOISE_REMAINS:
            return f"{text} `x_error` is not confirmed yet: raise `max_cost`."
        if status != Status.INACCURATE:
            return text
        if not np.isfinite(shortfall):
            return (
                f"{text} The error of some variable is unknown or infinite. Fix it, or exempt it."
            )
        found = f"{text} Its error is {shortfall:.2g} times that"
        if not sampled:
            return f"{found}, by the last move of the minimum. Add a finer level."
        size = level[0] if isinstance(level, tuple) else level
        return f"{found}, so about {_rounded_up(size * shortfall**2):,} samples would do."

    @property
    def best_lane(self) -> Any:
        """The index of the lane with the least `fun` among those at the highest level reached.

        Failed and infeasible lanes come last. If all break a limit, it is the lane that does so by
        the least. Several batch axes count as one, in row order.
        """
        xp = namespace(self.fun, self.status, self.nfev)
        fun, status = xp.ravel(self.fun), xp.ravel(self.status)
        counts = xp.reshape(self.nfev, (len(fun), -1))
        reached = xp.max(xp.where(counts > 0, xp.arange(counts.shape[1])[None, :], 0), axis=1)
        usable = ~xp.isnan(fun) & (status != int(Status.INFEASIBLE))
        if self._limits is not None and self._limits.size:
            broken = xp.ravel(self._broken)
            values = xp.reshape(self._limit_values, (len(fun), -1))
            excess = xp.abs(values[xp.arange(len(fun)), broken])
            usable, measured = usable & (broken < 0), (broken >= 0) & ~xp.isnan(excess)
            if_none = ~xp.any(usable)
            fun, usable = xp.where(if_none, excess, fun), xp.where(if_none, measured, usable)
        reached = xp.where(status == int(Status.CONVERGED), counts.shape[1] - 1, reached)
        rank = xp.where(usable, xp.where(status == int(Status.RETIRED), -1, reached), -2)
        return xp.argmin(xp.where((rank == xp.max(rank)) & usable, fun, xp.inf))

    @property
    def best(self) -> "Result":
        """The result of `best_lane` alone."""
        lane = self.best_lane
        if not np.ndim(self.status):
            return self
        index = namespace(lane).unravel_index(lane, np.shape(self.status))
        return jax.tree.map(lambda a: a[index] if hasattr(a, "shape") else a, self)

    def table(self) -> dict[str, np.ndarray]:
        """Columns with one row a lane, as `pandas.DataFrame` takes them.

        They are `fun`, `success`, `status` by name, `cost`, `nfev` at each level, and every
        variable, under a name such as `x[0]` or `x.rate`. A fit or a `MonteCarlo` adds `x_stderr`.
        The entries of a pandas Series come both by position and by label. A limit such as
        `ineq.stress[0]` comes with `ineq_multiplier.stress[0]` and any `ineq_stderr.stress[0]`.

        After `tune` there is one row an evaluation: its `trial`, which numbers the points, `level`,
        `fun` (NaN if it failed), the `cost` that it added, its `phase`, and every variable, NaN
        where it does not exist.
        """
        if self._evaluations is not None:
            return {name: np.array(column) for name, column in self._evaluations.items()}
        lanes, axes = np.size(self.status), np.ndim(self.status)
        names = np.array([status.name for status in Status])
        columns = {
            "fun": self.fun,
            "success": self.success,
            "status": names[np.asarray(self.status)],
        }
        if self.standard_error is not None:
            columns["standard_error"] = self.standard_error
        columns["cost"] = self.cost
        for index, level in enumerate(self.levels.values):
            name = "nfev" if self.levels == ONE_PRECISION else f"nfev[{level}]"
            columns[name] = np.asarray(self.nfev)[..., index]
        columns |= _entries({"x": self.x, "x_stderr": self.x_stderr}, axes)
        if self._labels:
            labelled = {"x": self._labelled(self.x), "x_stderr": self._labelled(self.x_stderr)}
            columns |= _entries(labelled, axes)
        if self._limits is not None:
            flats = self._limit_values, self._multipliers, self._limit_errors
            columns |= _limit_text.columns(self._limits, *flats)
        return {name: np.reshape(np.asarray(column), lanes) for name, column in columns.items()}

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"Result(x={self.x}, fun={self.fun}, status={self.status})"
        with np.printoptions(precision=6, threshold=20, linewidth=1000):
            rows = self._batch_rows() if np.ndim(self.status) else self._rows()
        width = max(map(len, rows))
        return "\n".join(f"{name:>{width}}  {text}" for name, text in rows.items())

    def _labelled(self, tree: Any) -> Any:
        """`x`, or a tree like it, with a dictionary in place of each array that has labels."""
        labels = iter(self._labels)

        def by_label(leaf: Any) -> Any:
            names = next(labels, None) if isinstance(leaf, jax.Array | np.ndarray) else None
            if names is None:
                return leaf
            entries = np.reshape(leaf, (*np.shape(self.status), -1))
            return _Labelled((name, entries[..., index]) for index, name in enumerate(names))

        return jax.tree.map(by_label, tree)

    def _rows(self) -> dict[str, str]:
        x = self._labelled(self.x)
        arrays = jax.tree.map(lambda a: _Bare(a) if hasattr(a, "shape") else a, x)
        rows = {
            "status": f"{Status(int(self.status)).name}: {self.message}",
            "fun": f"{float(self.fun):.8g}",
            "x": repr(arrays),
            **self._limit_rows(),
            "cost": f"{float(self.cost):.4g} full-precision evaluations",
            "nfev": str(int(self.nfev[0])),
        }
        if self.standard_error is not None:
            rows["fun"] += f" (standard error {float(self.standard_error):.2g})"
        if self.levels != ONE_PRECISION:
            counts = zip(np.asarray(self.nfev), self.levels.values, strict=True)
            rows["nfev"] = ", ".join(f"{count} at {level}" for count, level in counts)
        if self.njev is not None and np.any(self.njev):
            rows["njev"] = ", ".join(map(str, np.asarray(self.njev)))
        if 0 < len(estimates := self._estimates()) <= _MOST_ESTIMATES:
            rows["x"] = _NEXT_LINE.join(_estimate_lines(estimates))
        return rows

    def _limit_rows(self) -> dict[str, str]:
        if self._limits is None or not self._limits.size:
            return {}
        flats = self._limit_values, self._multipliers, self._limit_errors
        return {
            "limits": _NEXT_LINE.join(_limit_text.lines(self._limits, *flats, int(self._broken)))
        }

    def _estimates(self) -> dict[str, tuple[Any, Any]]:
        """Each variable's value and standard error, by its name. Empty if there are no errors."""
        if self.x_stderr is None:
            return {}
        x, stderr = self._labelled(self.x), self._labelled(self.x_stderr)
        named = not jax.tree_util.all_leaves([x])
        values, errors = (_entries(a if named else {"x": a}, 0) for a in (x, stderr))
        return dict(zip(values, zip(values.values(), errors.values(), strict=True), strict=True))

    def _batch_rows(self) -> dict[str, str]:
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        names = (f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
        best = {}
        if np.size(self.status):
            best["best"] = f"{float(self.best.fun):.8g} in lane {self.best_lane}"
        return {
            "lanes": " x ".join(map(str, np.shape(self.status))),
            "status": ", ".join(names),
            "fun": str(np.asarray(self.fun)),
            **best,
            "cost": f"{np.sum(np.asarray(self.cost)):.4g} full-precision evaluations in all",
        }


def _estimate_lines(estimates: dict[str, tuple[Any, Any]]) -> list[str]:
    width, lines = max(map(len, estimates)), []
    any_known = not all(np.isnan(error) for _, error in estimates.values())
    unknown = "(on a bound)" if any_known else "(no error: held, or not measured)"
    for name, (value, error) in estimates.items():
        text = f"± {error:.3g}" if np.isfinite(error) else "(not determined by the data)"
        lines.append(f"{name:<{width}} = {value:<12.6g} {unknown if np.isnan(error) else text}")
    return lines


def _rounded_up(count: float) -> int:
    """To two digits."""
    unit = 10 ** max(len(str(int(count))) - 2, 0)
    return int(-(-count // unit) * unit)


def _entries(tree: Any, batch_axes: int) -> dict[str, np.ndarray]:
    """Each number in `tree`, under a name such as `x.weights[0]`."""
    entries = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        if hasattr(leaf, "shape"):
            name, array = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
            for entry in np.ndindex(array.shape[batch_axes:]):
                entries[name + (str(list(entry)) if entry else "")] = array[..., *entry]
    return entries


@jax.tree_util.register_pytree_with_keys_class
class _Labelled(dict[str, Any]):
    """A dictionary whose order JAX keeps."""

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), entry) for name, entry in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], entries: Any) -> "_Labelled":
        return cls(zip(names, entries, strict=True))


class _Bare:
    def __init__(self, array: Any) -> None:
        self.array = np.asarray(array)

    def __repr__(self) -> str:
        return str(self.array)
