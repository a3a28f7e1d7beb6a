"""A rough guess of the seconds that a jaxpr takes to compile and to run.

It counts and never times, so that what is decided by it is the same on every run.
"""

import math
from typing import Any, NamedTuple

from irjax_kernels.jax_core import ClosedJaxpr, Jaxpr

# Measured on one core of a CPU, for small networks. They hold within a factor of three or so.
_TO_COMPILE_NOTHING, _TO_COMPILE_AN_EQUATION = 0.02, 4e-3
_AN_EQUATION, _AN_ENTRY, _A_PRODUCT = 5e-8, 2e-10, 1e-10
_INNER_TRIPS = 10  # Of a `while_loop` inside another loop.


class Effort(NamedTuple):
    """`run` is infinite if it is unknown, as when the jaxpr calls code that it does not show."""

    compile: float
    run: float


def effort_of(jaxpr: Any, trips: float) -> Effort:
    """An outermost `while_loop` is supposed to make `trips` passes."""
    equations, seconds = _count(jaxpr, trips)
    return Effort(_TO_COMPILE_NOTHING + _TO_COMPILE_AN_EQUATION * equations, seconds)


def _count(jaxpr: Any, trips: float) -> tuple[int, float]:
    equations, seconds = 0, 0.0
    for equation in jaxpr.eqns:
        kind = equation.primitive.name
        passes = {"while": trips, "scan": equation.params.get("length")}.get(kind)
        inner = [_count(own, trips if passes is None else _INNER_TRIPS) for own in _inner(equation)]
        equations += sum(count for count, _ in inner) or 1
        times = [time for _, time in inner] or [_seconds(equation)]
        once = max(times) if kind == "cond" else sum(times)
        seconds += once if passes is None else once and passes and once * passes
    return equations, seconds


def _inner(equation: Any) -> list[Any]:
    values = (v if isinstance(v, tuple | list) else [v] for v in equation.params.values())
    found = (one for own in values for one in own if isinstance(one, ClosedJaxpr | Jaxpr))
    return [getattr(one, "jaxpr", one) for one in found]


def _seconds(equation: Any) -> float:
    kind = equation.primitive.name
    if kind in ("pure_callback", "io_callback", "ffi_call"):
        return math.inf
    inputs, outputs = (
        [getattr(one.aval, "shape", ()) for one in own]
        for own in (equation.invars, equation.outvars)
    )
    entries = sum(map(math.prod, outputs))
    if kind == "dot_general":
        summed = math.prod(inputs[0][axis] for axis in equation.params["dimension_numbers"][0][0])
        return _AN_EQUATION + _A_PRODUCT * entries * summed
    if kind == "conv_general_dilated":
        features = inputs[1][equation.params["dimension_numbers"].rhs_spec[0]]
        return _AN_EQUATION + _A_PRODUCT * entries * math.prod(inputs[1]) / max(features, 1)
    if kind.startswith(("reduce", "arg")):
        entries = sum(map(math.prod, inputs))
    return _AN_EQUATION + _AN_ENTRY * entries
