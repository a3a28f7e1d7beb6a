"""When two traces compute the same."""

import dataclasses
import dis
import functools
import hashlib
import types
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from irjax._inputs.trees import is_key
from irjax_kernels.jax_core import ClosedJaxpr, Jaxpr, Literal

_ATOMS = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype)
_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# `jit` gives the same jaxpr each time, however large it is.
_KNOWN: weakref.WeakKeyDictionary[Any, "Fingerprint"] = weakref.WeakKeyDictionary()


class Fingerprint:
    """A jaxpr's equations, with the contents of the constants that inner jaxprs hold.

    Attributes:
        holds_data: Whether the jaxpr keeps arrays or functions of the user's alive.
        has_vmap_rule: Whether it has a custom rule for `vmap`, which may read the constants anew.
    """

    def __init__(self, jaxpr: Any, seen: dict[Any, "Fingerprint"] | None = None) -> None:
        self.holds_data = self.has_vmap_rule = False
        self._callbacks: list[Any] = []
        self._rules: list[Any] = []
        self._structure = tuple(self._equations(jaxpr, {} if seen is None else seen))
        self._hash = hash(self._structure)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Fingerprint)
            and self._structure == other._structure
            and all(map(_interchangeable, self._callbacks, other._callbacks))
        )

    def rules(self) -> tuple[int, ...]:
        """Identifies the user's own derivative rules. JAX traces them later, so they are opaque."""
        return tuple(map(id, self._rules))

    def _equations(self, jaxpr: Any, seen: dict[Any, "Fingerprint"]) -> Iterator[Any]:
        numbers: dict[Any, int] = {}

        def defined(variables: Any) -> tuple[Any, ...]:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def used(atoms: Any) -> tuple[Any, ...]:
            return tuple(
                (a.aval, digest(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms
            )

        yield defined(jaxpr.constvars), defined(jaxpr.invars)
        for equation in jaxpr.eqns:
            parameters = tuple(self._parameters(equation, seen))
            inputs = used(equation.invars)
            yield equation.primitive, parameters, equation.ctx, inputs, defined(equation.outvars)
        yield used(jaxpr.outvars)

    def _parameters(self, equation: Any, seen: dict[Any, "Fingerprint"]) -> Iterator[Any]:
        kind = equation.primitive.name
        for name, value in equation.params.items():
            if kind.startswith("custom_") and name in _DERIVATIVE_RULES:
                source = getattr(getattr(value, "debug_info", None), "func_src_info", None) or ""
                if jax.__path__[0] in source:
                    yield name, source
                else:
                    self._rules.append(value)
                    self.holds_data = True
            elif kind == "custom_vmap_call" and name == "rule":
                self.holds_data = self.has_vmap_rule = True
            else:
                yield name, self._token(value, seen)

    def _token(self, value: Any, seen: dict[Any, "Fingerprint"]) -> Any:
        if isinstance(value, _ATOMS):
            return type(value), repr(value)
        if isinstance(value, ClosedJaxpr | Jaxpr):
            constants = getattr(value, "consts", ())
            self.holds_data |= bool(constants)
            return self._inner(getattr(value, "jaxpr", value), seen), *map(digest, constants)
        if type(value) in (tuple, list) or hasattr(value, "_fields"):
            return tuple(self._token(item, seen) for item in value)
        if isinstance(value, np.ndarray | jax.Array):
            self.holds_data = True
            return digest(value)
        if (
            callable(value) and not isinstance(value, type | jax.sharding.Mesh)
        ) or not _is_hashable(value):
            self._callbacks.append(value)
            self.holds_data = True
            return type(value)
        return value

    def _inner(self, jaxpr: Any, seen: dict[Any, "Fingerprint"]) -> "Fingerprint":
        inner = seen.get(jaxpr) or _KNOWN.get(jaxpr) or Fingerprint(jaxpr, seen)
        seen[jaxpr] = inner
        if not inner.holds_data:
            _KNOWN[jaxpr] = inner
        self.holds_data |= inner.holds_data
        self.has_vmap_rule |= inner.has_vmap_rule
        self._rules += inner._rules
        return inner


def digest(array: Any) -> Any:
    """Equal for arrays of equal contents."""
    with jax.core.eval_context():
        array = np.asarray(jax.random.key_data(array) if is_key(array) else array)
    if array.nbytes <= 32:
        return array.shape, array.dtype, array.tobytes()
    return array.shape, array.dtype, hashlib.sha256(array.ravel().view(np.uint8)).digest()


def _interchangeable(one: Any, other: Any, depth: int = 8, private: bool = False) -> bool:
    """Whether two callbacks run the same code on the same objects.

    A list may be a user's log, so it must be the very same, unless it is `private` to JAX.
    """
    if one is other:
        return True
    if type(one) is not type(other) or not depth:
        return False
    if isinstance(one, (*_ATOMS, types.MethodType, types.BuiltinMethodType)):
        return bool(one == other)
    if isinstance(one, jax.tree_util.PyTreeDef | jax.ShapeDtypeStruct):
        return one == other
    if isinstance(one, types.FunctionType):
        if one.__code__ is not other.__code__ or one.__globals__ is not other.__globals__:
            return False
        private = one.__code__.co_filename.startswith(jax.__path__[0])
    mine, theirs = _members(one, private), _members(other, private)
    if mine is None or theirs is None or len(mine) != len(theirs):
        return False
    private &= isinstance(one, types.FunctionType)
    return all(
        _interchangeable(*pair, depth - 1, private) for pair in zip(mine, theirs, strict=True)
    )


def _members(value: Any, private: bool) -> list[Any] | None:
    """What decides the behaviour of an object that has no state of its own."""
    if isinstance(value, tuple) or (private and isinstance(value, list)):
        return list(value)
    if private and isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, *value.keywords.items()]
    if isinstance(value, types.FunctionType):
        cells = value.__closure__ or ()
        steps = dis.get_instructions(value)
        assigned = {step.argval for step in steps if step.opname == "STORE_DEREF"}
        named = zip(value.__code__.co_freevars, cells, strict=True)
        held = [cell if name in assigned else _contents(cell) for name, cell in named]
        return [value.__defaults__, *(value.__kwdefaults__ or {}).items(), *held]
    if getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return None


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
