"""Reading the outputs that a user's own loop tells the solver."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from irjax._constrained import Constrained
from irjax._inputs.layout import Layout
from irjax._outputs import Outputs


def read_told(
    values: Any, gradients: Any, outputs: Outputs, layout: Layout, width: int
) -> tuple[Array, Array | None]:
    """`width` values or vectors of residuals, and their derivatives by the flat variables."""
    nodes = jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Constrained))
    if any(isinstance(node, Constrained) for node in nodes):
        raise TypeError(
            "`values` cannot be a `Constrained`: a loop of your own takes no limits. Use "
            "`irjax.minimize`, with an `executor` or a `callback` if you need them."
        )
    values = jnp.asarray(values, layout.dtype)
    if values.shape[:1] != (width,) or values.ndim != 1 + outputs.fits or not values.size:
        entry = f"a vector of {outputs.capacity} residuals" if outputs.fits else "one entry"
        cure = "Fill the rows that are not wanted with NaN."
        if values.ndim > 1 and not outputs.fits:
            cure = "For a fit, pass `residuals` to `init`."
        raise ValueError(
            f"`values` must have {entry} for each of the {width} rows of the request, got shape "
            f"{values.shape}. {cure}"
        )
    if outputs.fits:
        check_residuals(values.shape[1], outputs)
    return values, None if gradients is None else _read_gradients(gradients, values.shape, layout)


def check_residuals(count: int, outputs: Outputs) -> None:
    if count > outputs.capacity:
        raise ValueError(
            f"The objective has {count} residuals, but the solve began with "
            f"`residuals={outputs.capacity}`. Give `init` the most that any level has."
        )


def _read_gradients(gradients: Any, lead: tuple[int, ...], layout: Layout) -> Array:
    """From flat rows, or from a pytree like `x0` whose arrays have the leading axes `lead`."""
    like_x0 = jax.tree.structure(gradients) == layout.skeleton.treedef
    leaves = jax.tree.leaves(gradients) if like_x0 else [gradients]
    try:
        arrays = [jnp.asarray(leaf, layout.dtype) for leaf in leaves if not isinstance(leaf, str)]
    except (TypeError, ValueError):
        arrays = []
    shapes, flat = [array.shape for array in arrays], (*lead, layout.size)
    if shapes not in ([flat], [lead + shape for shape in layout.shapes]):
        raise ValueError(
            f"`gradients` must have the shape {flat}, or be a pytree like `x0` whose arrays have "
            f"the leading axes {lead}. Got {shapes or type(gradients).__name__}."
        )
    return jnp.concatenate([array.reshape(*lead, -1) for array in arrays], axis=-1)
