"""SciPy's constraints that JAX cannot differentiate, as limits that come out of the simulation."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from irjax._constrained import Constrained
from irjax._inputs.call import can_take
from irjax._levels import ONE_PRECISION, Levels
from irjax._scipy.constraints import TwoSided, is_linear, listed, two_sided


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulated:
    """One of SciPy's constraints, and its `place` among them."""

    part: TwoSided
    place: int = field(metadata={"static": True})
    takes_level: bool = field(metadata={"static": True})

    def __call__(self, x: Any, rest: tuple[Any, ...]) -> dict[str, np.ndarray]:
        """Its rows by the end that they must keep to. `rest` is what `fun` gets after `x`."""
        output = self.part.at(copy.deepcopy(x), *rest[: self.takes_level])
        value = np.ravel(output)
        if value.dtype.kind not in "iuf":
            raise TypeError(
                f"`constraints[{self.place}]` must return real numbers, got {output!r}."
            )
        if {len(self.part.lower), len(self.part.upper)} - {1, len(value)}:
            raise ValueError(
                f"`constraints[{self.place}]` returns {len(value)} numbers, which its `lb` and "
                "`ub` do not fit. Give each of them as one number, or one for each."
            )
        with np.errstate(invalid="ignore"):  # A row with an infinite end is dropped.
            rows = zip(("eq", "ub", "lb"), self.part.rows(value), strict=True)
        return {end: found for end, found in rows if len(found)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithConstraints:
    """`fun`, returning a `Constrained`. As a pytree it shows a checkpoint the constraints' ends."""

    fun: Callable[..., Any]
    constraints: tuple[Simulated, ...]
    has_aux: bool = field(metadata={"static": True})
    returns_gradient: bool = field(metadata={"static": True})

    def __call__(self, x: Any, *rest: Any) -> Any:
        # `fun` goes first, since constraints often read what it has just simulated.
        output = self.fun(copy.deepcopy(x), *rest)
        if self.returns_gradient:
            output = _pair(output, "jac=True", "gradient")[0]
        value, aux = _pair(output, "has_aux=True", "aux") if self.has_aux else (output, None)
        own = value if isinstance(value, Constrained) else Constrained(value)
        ineq = {} if own.ineq is None else {"fun": own.ineq}
        eq = {} if own.eq is None else {"fun": own.eq}
        for constraint in self.constraints:
            name = f"constraints[{constraint.place}]"
            for end, rows in constraint(x, rest).items():
                if end == "eq":
                    eq[name] = rows
                else:
                    ineq[f"{name}.{end}"] = rows
        both = Constrained(own.value, ineq or None, eq or None)
        return (both, aux) if self.has_aux else both


def split_off_simulated(
    constraints: Any, x0: Any, levels: Levels
) -> tuple[Any, tuple[Simulated, ...]]:
    """The `constraints` that are cheap, as they were given, and the others."""
    cheap, simulated = [], []
    for place, given in enumerate(listed(constraints)):
        if is_linear(given):
            cheap.append(given)
            continue
        part = two_sided(given)
        call = part.function.value, part.args
        takes_level = not can_take(*call, ONE_PRECISION) and can_take(*call, levels)
        if not takes_level and _is_differentiable(part, x0):
            cheap.append(given)
        else:
            simulated.append(Simulated(part, place, takes_level))
    return cheap if simulated else constraints, tuple(simulated)


def _is_differentiable(part: TwoSided, x0: Any) -> bool:
    """Ordinary Python fails on a tracer in many ways. A real fault comes up again on numbers."""
    try:
        with jax.enable_x64(True):
            jax.eval_shape(jax.jacfwd(lambda x: part.at(x)), np.asarray(x0, float))
    except Exception:
        return False
    return True


def _pair(output: Any, option: str, second: str) -> Any:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With `{option}`, `fun` must return a pair (value, {second}).")
    return output
