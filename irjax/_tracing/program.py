"""A function as it is now: its jaxpr, which equal traces share, and the arrays that it has read."""

import functools
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from irjax._inputs.data import as_jax_takes
from irjax._inputs.trees import inside_transformation, is_key, split
from irjax._tracing.cache import cached_jit, release, statics_in
from irjax._tracing.fingerprint import Fingerprint, digest


@jax.tree_util.register_static
class Program:
    """A jaxpr whose first inputs are its constants. `outputs` is a pytree of shapes."""

    def __init__(self, closed: Any, outputs: Any) -> None:
        self.closed, self.outputs = closed, outputs
        self._owners: list[weakref.ref[Any]] = []

    def tie_to(self, owners: Any) -> None:
        """Drop what was compiled of it as soon as the user lets go of an object in `owners`."""
        own = weakref.ref(self)

        def let_go(_: Any) -> None:
            if program := own():
                release(program)

        self._owners = []
        for owner in statics_in(split(owners)[1]):
            with suppress(TypeError):
                self._owners.append(weakref.ref(owner, let_go))


class Traced(NamedTuple):
    """A pytree that is called like the function that was traced, at the same shapes."""

    program: Program
    constants: tuple[Any, ...]

    def __call__(self, *arguments: Any) -> Any:
        closed, inputs = self.program.closed, split(arguments)[0]
        leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *self.constants, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), leaves)


_PROGRAMS: weakref.WeakValueDictionary[Any, Program] = weakref.WeakValueDictionary()


def trace(
    function: Callable[..., Any],
    *arguments: Any,
    owners: Any = None,
    differentiable: bool = False,
    baked: bool = False,
) -> Any:
    """`function` as a `Traced`, whose program is that of any earlier trace that was the same.

    Args:
        owners: The user's functions and objects behind it. Without any, the program is its own.
        differentiable: Whether it may be differentiated, so that custom rules count too.
        baked: Keep concrete constants in the program, so that it can be a static argument.
    """
    if jax.config.jax_disable_jit:
        return jax.tree_util.Partial(function)
    arrays, skeleton = split(arguments)
    closed, outputs = jax.make_jaxpr(
        lambda *arrays: function(*skeleton.fill(list(arrays))), return_shape=True
    )(*arrays)
    constants = tuple(closed.consts)
    inside = [baked and not isinstance(constant, Tracer) for constant in constants]
    outside = tuple(c for c, kept in zip(constants, inside, strict=True) if not kept)
    if owners is None:
        return Traced(Program(_opened(closed, inside, outside, arrays), outputs), outside)

    mark = Fingerprint(closed.jaxpr)
    read = constants if baked or mark.has_vmap_rule else ()
    contents = tuple(None if isinstance(c, Tracer) else digest(c) for c in read)
    key = mark, contents, jax.tree.structure(outputs), mark.rules() if differentiable else None
    program = _PROGRAMS.get(key)
    if program is None:
        program = _PROGRAMS[key] = Program(_opened(closed, inside, outside, arrays), outputs)
    if mark.holds_data or any(inside):
        program.tie_to(owners)
    return Traced(program, outside)


def _opened(closed: Any, inside: list[bool], outside: tuple[Any, ...], arrays: list[Any]) -> Any:
    """The jaxpr with the constants `outside` as inputs, and with copies of the others."""

    def evaluate(outside: tuple[Any, ...], arrays: list[Any]) -> Any:
        given, pairs = iter(outside), zip(closed.consts, inside, strict=True)
        constants = [_copy(constant) if kept else next(given) for constant, kept in pairs]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *arrays)

    return jax.make_jaxpr(evaluate)(outside, arrays) if closed.consts else closed


def _copy(constant: Any) -> Any:
    return constant if is_key(constant) or isinstance(constant, jax.Array) else np.array(constant)


@cached_jit
def run(traced: Traced, *arrays: Any) -> Any:
    """`traced(*arrays)`, compiled."""
    return traced(*arrays)


def jit_afresh(method: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a method that calls the user's code. Only numbers and arrays are traced."""

    @functools.wraps(method)
    def call(*arguments: Any) -> Any:
        arrays, skeleton = split(as_jax_takes(arguments, "args"))
        traced = trace(
            lambda arrays: method(*skeleton.fill(arrays)),
            arrays,
            owners=arguments,
            differentiable=inside_transformation(),
        )
        return run(traced, arrays)

    return call
