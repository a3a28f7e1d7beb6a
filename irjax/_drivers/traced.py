"""The compiled calls of a JAX objective: a point, a stencil, and derivatives."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irjax._inputs.call import Call
from irjax._inputs.layout import Layout
from irjax._inputs.outputs import Reading, read_derivative, read_returned
from irjax._inputs.trees import NOT_TRACEABLE, Static
from irjax._levels import Levels, level_and_args
from irjax._objectives.base import Objective
from irjax._outputs import Outputs


class CallStyle(NamedTuple):
    """How the objective is called. Static under `jit`."""

    has_aux: bool = False
    batch_size: int | None = None
    fits: bool = False  # A fit's residuals reach its result as auxiliary output.
    jac: Static | None = None  # The user's function, if there is one,
    revision: int = 0  # and its revision.

    @property
    def keeps_aux(self) -> bool:
        return self.has_aux or self.fits


@jax.tree_util.register_static
@dataclass(frozen=True)
class Signature:
    """What one compilation of the objective is for. `level` is None if it is traced."""

    levels: Levels
    layout: Layout
    style: CallStyle
    outputs: Outputs
    gives_rows: bool
    level: int | None


@jax.jit
def evaluate_point(
    call: Call, signature: Signature, index: Array | None, flat: Array, tally: Any
) -> tuple[Array, Any]:
    """The value or its row, and the extended `tally` if there is one, or else the `aux`."""
    reading = read(call, signature, index, flat, tally)
    if not signature.gives_rows:
        return reading.value, reading.aux
    return _row(reading, reading.derivative, signature), reading.aux


@partial(jax.jit, static_argnums=4)
def evaluate_points(
    call: Call, signature: Signature, index: Array | None, flats: Array, gradients: bool
) -> Array:
    """`evaluate_point` for each of `flats`, or with `gradients` the rows `[value, *gradient]`."""

    def value(flat: Array) -> Array:
        return evaluate_point(call, signature, index, flat, None)[0]

    def row(flat: Array) -> Array:
        if not gradients:
            return value(flat)
        if signature.levels.traced:
            # A traced level may bound a loop, which only forward mode can go through.
            gradient, result = jax.jacfwd(lambda y: (value(y),) * 2, has_aux=True)(flat)
        else:
            result, gradient = jax.value_and_grad(value)(flat)
        return jnp.concatenate([result[None], gradient])

    return _map(row, flats, signature)


@jax.jit
def differentiate_points(call: Call, signature: Signature, flats: Array) -> Array:
    """The rows of `flats`, each with its derivative from the user's `jac` or from autodiff."""

    def differentiated(flat: Array) -> tuple[Array, Reading]:
        reading = read(call, signature, None, flat, None)._replace(aux=None)
        return reading.value if reading.residuals is None else reading.residuals, reading

    def row(flat: Array) -> Array:
        if signature.style.jac is not None:
            fun, args = call.skeleton.fill(call.arrays)
            rest = level_and_args(signature.levels, _level(fun, signature, None), args)
            given = call_traced(
                "jac", signature.style.jac.value, signature.layout.unflatten(flat), *rest
            )
            return _row(differentiated(flat)[1], given, signature)
        forward, reverse = (mode(differentiated, has_aux=True) for mode in (jax.jacfwd, jax.jacrev))
        # A loop of unknown length has only forward mode, and a custom rule may have only reverse.
        first, second = (forward, reverse) if signature.outputs.fits else (reverse, forward)
        try:
            derivative, reading = first(flat)
        except (NotImplementedError, TypeError, ValueError):
            try:
                derivative, reading = second(flat)
            except (NotImplementedError, TypeError, ValueError) as error:
                error.add_note("irjax: JAX cannot differentiate `fun`. Drop `jac='autodiff'`.")
                raise
        return _row(reading, derivative, signature)

    return row(flats[0])[None] if len(flats) == 1 else _map(row, flats, signature)


def read(call: Call, signature: Signature, index: Array | None, flat: Array, tally: Any) -> Reading:
    """Call the objective. With a `tally`, `aux` is that tally extended."""
    fun, args = call.skeleton.fill(call.arrays)
    x, level = signature.layout.unflatten(flat), _level(fun, signature, index)
    if tally is None:
        output = call_traced("fun", fun, x, *level_and_args(signature.levels, level, args))
    else:
        output, tally = call_traced("fun", fun._extend, tally, x, level, *args)
    reading = read_returned(output, signature.outputs, signature.style.has_aux, flat.dtype)
    value = jnp.asarray(reading.value).astype(flat.dtype)
    return reading._replace(value=value, aux=reading.aux if tally is None else tally)


def _level(fun: Any, signature: Signature, index: Array | None) -> Any:
    levels = signature.levels
    if signature.level is None:
        return jnp.asarray(levels.values)[index]
    # A known level keeps loops of fixed length, which reverse mode needs.
    level = levels.values[signature.level]
    return np.asarray(level)[()] if levels.traced and not isinstance(fun, Objective) else level


def call_traced(name: str, function: Any, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except NOT_TRACEABLE as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX: it uses NumPy, `math` or Python control flow on a "
            "traced value. Pass `jit=False` to call it as ordinary Python, or write it with "
            "`jax.numpy`. Numbers in `args` are traced too: close over those that set a shape."
        ) from error


def _row(reading: Reading, derivative: Any, signature: Signature) -> Array:
    flat = None if derivative is None else read_derivative(derivative, reading, signature.layout)
    return signature.outputs.row(reading.value, reading.residuals, flat, signature.layout.size)


def _map(function: Any, flats: Array, signature: Signature) -> Array:
    size = signature.style.batch_size
    if size is None or size >= len(flats):
        return jax.vmap(function)(flats)
    return lax.map(function, flats, batch_size=size)
