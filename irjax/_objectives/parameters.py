"""A model's parameters apart from its functions, switches and counters, which are not trained."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from irjax._inputs.trees import Static, as_numeric


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Hidden:
    """A leaf that is no array, as a node that JAX passes by."""

    leaf: Static


def hide_non_arrays(params: Any) -> Any:
    """A pytree of arrays alone.

    Python's numbers are parameters in a tree of numbers. In a model that also holds functions or
    switches they are settings, such as a dropout rate, as Equinox has it.
    """
    if all(as_numeric(leaf) is not None for leaf in jax.tree.leaves(params)):
        return params

    def hide(leaf: Any) -> Any:
        is_array = hasattr(leaf, "dtype") and as_numeric(leaf) is not None
        return leaf if is_array else _Hidden(Static(leaf))

    return jax.tree.map(hide, params)


def with_non_arrays(params: Any) -> Any:
    """The inverse of `hide_non_arrays`."""
    return jax.tree.map(lambda a: a.leaf.value if _is_hidden(a) else a, params, is_leaf=_is_hidden)


def with_fewest_statics(call: Callable[[Any], Any], x: Any) -> Any:
    """`call(x)`. If that cannot be traced, Python's integers in `x` are hidden, then its floats.

    Plain values do not show which of them came from a `Choice`, and so may set a shape.
    """
    try:
        return call(x)
    except (TypeError, IndexError):
        for kinds in ((int,), (int, float)):
            if any(type(leaf) is kinds[-1] for leaf in jax.tree.leaves(x)):
                with suppress(TypeError, IndexError):
                    return call(_hide_kinds(x, kinds))
        raise


def trainable(params: Any) -> Any:
    """The float arrays of `params`, with None for everything else."""
    return jax.tree.map(lambda a: a if _is_weight(a) else None, params, is_leaf=_is_hidden)


def with_weights(params: Any, weights: Any) -> Any:
    """`params` with its float arrays replaced by those of `weights`."""
    remaining = iter(jax.tree.leaves(weights))
    return jax.tree.map(lambda leaf: next(remaining) if _is_weight(leaf) else leaf, params)


def all_finite(tree: Any) -> jax.Array:
    finite = jnp.array(True)
    for leaf in jax.tree.leaves(tree):
        finite &= jnp.isfinite(leaf).all()
    return finite


def _hide_kinds(tree: Any, kinds: tuple[type, ...]) -> Any:
    return jax.tree.map(lambda leaf: _Hidden(Static(leaf)) if type(leaf) in kinds else leaf, tree)


def _is_hidden(node: Any) -> bool:
    return isinstance(node, _Hidden)


def _is_weight(leaf: Any) -> bool:
    return not _is_hidden(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
