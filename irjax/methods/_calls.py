"""The iteration's calls of a method. Ours run on any arrays; a user's own always gets JAX's."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from irjax._inputs.trees import Static
from irjax._status import Cause, Status
from irjax.methods._confirmation.cycle import CheckedState
from irjax.methods._engine.state import EngineState
from irjax.methods._engine.verdict import likely_cause
from irjax.methods._needs_jax import needs_jax
from irjax.methods._protocol import Context, Method, Request, Step
from irjax.methods._registry import is_built_in
from irjax.methods._regression.state import RegressionState
from irjax_kernels import arrays as xp
from irjax_kernels.directions import two_words


def init(method: Method, context: Context, key_data: Array) -> Any:
    if is_built_in(method):
        return method.init(context, key_data)
    return _init_own(Static(method), context, key_data)


def ask(method: Method, state: Any, context: Context) -> tuple[Any, Request]:
    if is_built_in(method):
        return method.ask(state, context)
    return _ask_own(Static(method), state, context)


def tell(method: Method, state: Any, context: Context, values: Array) -> tuple[Any, Step]:
    if is_built_in(method):
        return method.tell(state, context, values)
    return _tell_own(Static(method), state, context, values)


def uses_derivatives(state: Any) -> Array:
    """Whether the method takes the derivatives that `jac` gives, and has found no fault in them."""
    check = getattr(state.local, "check", None) if isinstance(state, EngineState) else None
    return xp.false if check is None else ~check.failed


def size_of(state: Any, context: Context) -> Array:
    """What the method's `tol` is relative to, or at most."""
    if isinstance(state, EngineState):
        return state.sized(context).size
    return xp.maximum(context.size, 1 / context.scale)


def cause_of_stall(state: Any) -> Array:
    if isinstance(state, EngineState):
        return xp.asarray(likely_cause(state), xp.int32)
    if isinstance(state, RegressionState):
        return xp.where(xp.isin(state.ending, Status.STALLED), Cause.FAILURES, Cause.SCATTER)
    return state.checks.report.cause if isinstance(state, CheckedState) else xp.int32(Cause.UNKNOWN)


@needs_jax
def _init_own(method: Static, context: Context, key_data: Array) -> Any:
    key = jax.random.wrap_key_data(two_words(jnp.asarray(key_data)), impl="threefry2x32")
    return jax.tree.map(_strongly_typed, method.value.init(context, key))


@needs_jax
def _ask_own(method: Static, state: Any, context: Context) -> tuple[Any, Request]:
    following, request = method.value.ask(state, context)
    shape = method.value.width(len(context.x)), len(context.x)
    if jnp.shape(request.points) != shape:
        raise ValueError(
            f"`method.ask` gave points of shape {jnp.shape(request.points)}. Every request needs "
            f"the shape (width(n), n) = {shape}; mark the spare rows as not `wanted`."
        )
    like = Request(context.x, context.restarted, context.level, context.restarted)
    return _cast_like((following, request), (state, like))


@needs_jax
def _tell_own(method: Static, state: Any, context: Context, values: Array) -> tuple[Any, Step]:
    like = Step(context.x, context.value, context.level)
    return _cast_like(method.value.tell(state, context, values), (state, like))


def _cast_like(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda new, old: _strongly_typed(jnp.asarray(new, old.dtype)), tree, like)


def _strongly_typed(leaf: Any) -> Array:
    array = jnp.asarray(leaf)
    return jax.lax.convert_element_type(array, array.dtype) if array.weak_type else array
