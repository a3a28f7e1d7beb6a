"""Work on a matrix with very many columns, such as a large fit's Jacobian.

XLA fuses such work. NumPy would make a whole copy for each operation, so the host goes through the
columns in blocks. Every array given has the columns as its last axis.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

BLOCK = 2**14


def mapped(function: Callable[..., Any], *arrays: Any, spare: Any = None) -> Any:
    """A `function` that treats each column alone. The host may write the result over `spare`."""
    if not _is_long(arrays):
        return function(*arrays)
    result = spare if spare is not None and spare.flags.writeable else None
    for columns, block in _blocks(function, arrays):
        if result is None:
            result = np.empty((*block.shape[:-1], arrays[0].shape[-1]), block.dtype)
        result[..., columns] = block
    return result


def summed(function: Callable[..., Any], *arrays: Any) -> Any:
    """A `function` whose results are sums over the columns."""
    if not _is_long(arrays):
        return function(*arrays)
    blocks = [block for _, block in _blocks(function, arrays)]
    return jax.tree.map(lambda *terms: np.sum(terms, axis=0), *blocks)


def shortened(function: Callable[..., Any], *arrays: Any) -> Any:
    """`mapped`, or a matrix of fewer columns whose rows have the same inner products."""
    if not _is_long(arrays):
        return function(*arrays)
    return np.hstack([np.linalg.qr(block.T, "r").T for _, block in _blocks(function, arrays)])


def _is_long(arrays: tuple[Any, ...]) -> bool:
    return arrays[0].shape[-1] > BLOCK and all(type(array) is np.ndarray for array in arrays)


def _blocks(function: Callable[..., Any], arrays: tuple[Any, ...]) -> Iterator[tuple[slice, Any]]:
    for first in range(0, arrays[0].shape[-1], BLOCK):
        columns = slice(first, first + BLOCK)
        yield columns, function(*(array[..., columns] for array in arrays))
