"""What counts as an array among the objective's outputs."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from irjax._inputs.trees import as_numeric


def unmasked(array: Any, fill: float) -> Any:
    if not np.ma.isMaskedArray(array):
        return array
    return np.where(np.ma.getmaskarray(array), fill, np.ma.getdata(array))


def is_complex(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.complexfloating))


def is_numbers(leaf: Any) -> bool:
    return is_table(leaf) or as_numeric(leaf) is not None


def is_table(node: Any) -> bool:
    """A list of scalars is a vector, and a list of such lists a matrix."""
    if type(node) is not list or not node:
        return False
    if all(isinstance(a, numbers.Number) or getattr(a, "shape", None) == () for a in node):
        return True
    return all(map(is_table, node)) and len(set(map(len, node))) == 1
