"""Running code that needs JAX, such as a user's constraints, from a solver on the host."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from irjax._inputs.trees import Skeleton, is_key, split
from irjax._tracing.cache import cached_jit
from irjax.methods._protocol import Context
from irjax_kernels.lanes import is_traced

T = TypeVar("T")


class _OpenContext(NamedTuple):
    """A context with the arrays of its two functions in the open, where `jit` traces them."""

    rest: Context
    to_user: Any
    constraints: Any


def needs_jax(function: Callable[..., T]) -> Callable[..., T]:
    """Let the host call `function`: it is compiled once, and takes and returns NumPy's arrays."""

    @cached_jit
    def compiled(arrays: list[Any], skeleton: Skeleton) -> T:
        return function(*map(_close, skeleton.fill(arrays)))

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        if is_traced(arguments):
            return function(*arguments)
        arrays, skeleton = split(list(map(_open, arguments)))
        double = any(getattr(array, "dtype", None) == np.float64 for array in arrays)
        precision = jax.enable_x64(True) if double else nullcontext()
        # The solver uses NaN for what it does not know yet, which is no fault of the user's.
        with precision, jax.debug_nans(False), jax.debug_infs(False):
            return jax.tree.map(_to_host, compiled(arrays, skeleton))

    return call


def _open(argument: Any) -> Any:
    if not isinstance(argument, Context):
        return argument
    nothing: Any = None
    rest = replace(argument, to_user=nothing, constraints=None)
    return _OpenContext(rest, argument.to_user, argument.constraints)


def _close(argument: Any) -> Any:
    if not isinstance(argument, _OpenContext):
        return argument
    return replace(argument.rest, to_user=argument.to_user, constraints=argument.constraints)


def _to_host(leaf: Any) -> Any:
    return leaf if is_key(leaf) else np.asarray(leaf)[()]
