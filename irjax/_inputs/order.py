"""Flat inputs beside named variables. JAX sorts a dictionary's keys, which users do not expect."""

import dataclasses
from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from irjax._inputs.arguments import SolverOptions
from irjax._inputs.bounds import Bounds, read_bounds
from irjax._inputs.constraints import dense
from irjax._inputs.labels import children, is_labelled
from irjax._inputs.layout import Layout, read_start
from irjax._warning import warn
from irjax_kernels.lanes import is_traced

_MOST_SHOWN = 12


def warn_of_order(x0: Any, options: SolverOptions) -> None:
    """Warn of flat bounds and constraints that would mean something else in the written order."""
    bounds, constraints = options.bounds, options.constraints
    flat_bounds = not (bounds is None or isinstance(bounds, Bounds) or is_labelled(bounds))
    parts = constraints if isinstance(constraints, list | tuple) else [constraints]
    matrices = [part.A for part in parts if hasattr(part, "A")]
    if not (flat_bounds or matrices):
        return
    layout = read_start(x0, on_host=True)[0]
    written = _written_order(x0, layout)
    if np.all(written == np.arange(layout.size)):
        return
    if flat_bounds:
        fits = (getattr(options, "loss", None) or getattr(options, "residuals", None)) is not None
        _warn_of_bounds(*read_bounds(bounds, layout, x0, fits)[:2], layout, written)
    for matrix in map(dense, matrices):
        if matrix.shape[1] == layout.size and np.any(matrix != matrix[:, written]):
            warn(
                "The columns of `constraints` follow the sorted keys of `x0`, not the order in "
                f"which they were written: {_listed(variable_names(layout))}. To go by name, write "
                "`irjax.Constraints(eq, ineq)` with functions of `x`."
            )


def variable_names(layout: Layout) -> list[str]:
    """A name for each entry of the flat vector, such as `rate` or `weights[2]`."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(layout.unflatten(np.zeros(layout.size))):
        if isinstance(leaf, np.ndarray | np.generic):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            names += [name + (str(list(at)) if at else "") for at in np.ndindex(leaf.shape)]
    return names


def _warn_of_bounds(lower: Any, upper: Any, layout: Layout, written: np.ndarray) -> None:
    names, order = variable_names(layout), "the sorted keys of `x0`, not the written order"
    if is_traced((lower, upper)):
        warn(f"`bounds` follows {order}: {_listed(names)}. Write `irjax.Bounds` by name.")
    elif np.any(lower != lower[written]) or np.any(upper != upper[written]):
        pairs = [f"{n} gets ({a:g}, {b:g})" for n, a, b in zip(names, lower, upper, strict=True)]
        meant = [
            jax.tree.map(_plain, layout.unflatten(side[np.argsort(written)]))
            for side in (lower, upper)
        ]
        sides = "lower, upper" if layout.size > _MOST_SHOWN else f"{meant[0]}, {meant[1]}"
        warn(
            f"`bounds` follows {order}: {_listed(pairs)}. For the written order, give bounds by "
            f"name: `irjax.Bounds({sides})`."
        )


def _written_order(x0: Any, layout: Layout) -> np.ndarray:
    """The flat index of each variable, in the order in which `x0` was written."""

    def ordered(written: Any, indices: Any) -> Any:
        if isinstance(written, dict) and isinstance(indices, dict):
            return OrderedDict((key, ordered(written[key], indices[key])) for key in written)
        if jax.tree_util.all_leaves([indices]):
            return indices
        return list(map(ordered, children(written)[0], children(indices)[0]))

    whole = dataclasses.replace(layout, dtypes=(np.dtype(int),) * len(layout.shapes))
    leaves = jax.tree.leaves(ordered(x0, whole.unflatten(np.arange(layout.size))))
    return np.concatenate([leaf.ravel() for leaf in leaves if isinstance(leaf, np.ndarray)])


def _plain(leaf: Any) -> Any:
    return leaf.tolist() if isinstance(leaf, np.ndarray) else leaf


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_SHOWN] + ["..."] * (len(items) > _MOST_SHOWN))
