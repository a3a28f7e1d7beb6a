"""Reading `jac` and `loss`, and then what the objective returns under them."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from irjax._constrained import Constrained
from irjax._inputs.layout import Layout
from irjax._inputs.leaves import is_complex, is_numbers, is_table, unmasked
from irjax._inputs.limits import SOMETIMES_BARE, LimitsFound, changed, has_failed, read_limits
from irjax._inputs.numbers import read_count
from irjax._inputs.trees import replicated
from irjax._outputs import LOSSES, Outputs
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import namespace

_GRADIENT_COST = 3


class CallStyle(NamedTuple):
    """How the objective is called."""

    has_aux: bool = False
    batch_size: int | None = None
    fits: bool = False  # A fit's residuals reach its result as auxiliary output.
    jac: Callable[..., Any] | None = None

    @property
    def keeps_aux(self) -> bool:
        return self.has_aux or self.fits


class Reading(NamedTuple):
    """One output of the objective. For a fit, `aux` is the pair of the residuals and the user's."""

    value: Any
    residuals: Any  # Flat, with 0 for the masked ones. Imaginary parts come last.
    derivative: Any  # As the user gave it.
    aux: Any
    limits: Any = None  # Flat, if the problem has limits.


def read_outputs(jac: Any, gradient_cost: Any, loss: Any, loss_scale: Any, n: int) -> Outputs:
    if loss is not None and not (isinstance(loss, str) and loss in LOSSES):
        raise ValueError(
            f"`loss={loss!r}` is not known. Choose from {', '.join(map(repr, LOSSES))}."
        )
    kind = _kind_of(jac)
    if gradient_cost is None:
        gradient_cost = _GRADIENT_COST if loss is None else n + 1
    price = _read_constant(gradient_cost, "gradient_cost")
    if price < 1:
        raise ValueError(
            f"`gradient_cost` must be at least 1, since it includes the value; got {price}."
        )
    scale = _read_constant(loss_scale, "loss_scale")
    return Outputs(loss, scale, kind, price if kind else 1.0, capacity=int(loss is not None))


def read_told_outputs(jac: Any, residuals: Any, n: int) -> Outputs:
    """What a user's own loop will tell. Its derivatives are computed only when they are wanted."""
    if not isinstance(jac, bool | np.bool_):
        raise TypeError(
            f"`jac` must be True or False, got {jac!r}. With True, pass the derivatives to `tell`; "
            "`step` takes them by autodiff."
        )
    count = read_count(residuals, "residuals")
    outputs = read_outputs("autodiff" if jac else None, None, "linear" if count else None, 1.0, n)
    return dataclasses.replace(outputs, capacity=count or 0)


def read_returned(output: Any, outputs: Outputs, has_aux: bool, dtype: np.dtype) -> Reading:
    """Raises `LimitsFound` if it holds a `Constrained`, and `outputs` has no limits yet."""
    derivative = aux = None
    if outputs.jac == "returned" and not isinstance(output, Constrained):
        if not isinstance(output, tuple | list) or len(output) != 2:
            first = "(value, aux)" if has_aux else "residuals" if outputs.fits else "value"
            raise TypeError(f"With `jac=True`, `fun` must return a pair ({first}, derivative).")
        output, derivative = output
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            first = "residuals" if outputs.fits else "value"
            first = "Constrained(...)" if isinstance(output, Constrained) else first
            raise TypeError(f"With `has_aux=True`, `fun` must return a pair ({first}, aux).")
        output, aux = output
    if outputs.limits is None and not isinstance(output, Constrained):
        return _read_bare(output, outputs, derivative, aux, dtype)
    return _read_constrained(output, outputs, aux, dtype)


def _read_constrained(output: Any, outputs: Outputs, aux: Any, dtype: np.dtype) -> Reading:
    known, bare = outputs.limits, not isinstance(output, Constrained)
    reading = _read_bare(output if bare else output.value, outputs, None, aux, dtype)
    shape, flat = (None, ()) if bare else read_limits(output, dtype)
    if shape == known:
        return reading._replace(limits=flat)
    # A simulation that has failed may not know how many limits it would have had.
    if has_failed(reading.value, flat):
        unknown = known and np.full(known.size, np.nan, dtype)
        return reading._replace(value=dtype.type(np.nan), limits=unknown)
    if shape is None:
        raise TypeError(SOMETIMES_BARE)
    raise LimitsFound(shape) if known is None else changed(known, shape)


def _read_bare(
    output: Any, outputs: Outputs, derivative: Any, aux: Any, dtype: np.dtype
) -> Reading:
    if not outputs.fits:
        return Reading(read_value(output, False)[0], None, derivative, aux)
    tree = _as_arrays(output)
    leaves = [unmasked(replicated(leaf), 0).ravel() for leaf in jax.tree.leaves(tree)]
    parts = [leaf.real for leaf in leaves] + [leaf.imag for leaf in leaves if is_complex(leaf)]
    flat = xp.concatenate([part.astype(dtype) for part in parts])
    return Reading(outputs.total(flat), flat, derivative, (tree, aux))


def read_value(output: Any, has_aux: bool) -> tuple[Any, Any]:
    """The scalar and the auxiliary data in what the objective returned."""
    aux = None
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
        output, aux = output
    if isinstance(output, float | np.floating):
        return output, aux
    if isinstance(output, tuple | list) and len(output) == 1:
        (output,) = output
    if isinstance(output, Constrained):
        raise TypeError("`fun` must return one number here, got a `Constrained`. Use its `value`.")
    if output is None or isinstance(output, tuple | list | dict | str):
        raise TypeError(
            f"`fun` must return one number, got a {type(output).__name__}. "
            "To return (value, aux), pass `has_aux=True`; for (value, gradient), `jac=True`. "
            "For residuals, use `irjax.least_squares`."
        )
    value = output if isinstance(output, jax.Array) else np.asarray(unmasked(output, np.nan))
    if value.size != 1:
        raise ValueError(
            f"`fun` must return one number, got shape {value.shape}. "
            "Reduce it, for example to a mean. If these are residuals, use `irjax.least_squares`."
        )
    if is_complex(value):
        raise TypeError("`fun` must return a real number. Take its real part or its modulus.")
    return value.reshape(()), aux


def mask_of(reading: Reading) -> np.ndarray | None:
    """Which of the flat residuals are masked, if any are."""
    leaves = jax.tree.leaves(reading.aux[0])
    if not any(map(np.ma.is_masked, leaves)):
        return None
    leaves += filter(is_complex, list(leaves))
    return np.concatenate([np.ma.getmaskarray(leaf).ravel() for leaf in leaves])


def read_derivative(given: Any, reading: Reading, layout: Layout) -> Any:
    """A flat gradient, or a Jacobian with a row for each residual, from a pytree like `x0`."""
    if reading.residuals is None:
        flat = _as_columns(given, (), layout)
        if is_complex(flat):
            raise TypeError("`jac` must give a real gradient. Take its real part.")
        return flat.astype(layout.dtype)
    if reading.aux is None:  # JAX has differentiated the flat residuals.
        return given
    leaves = jax.tree.leaves(reading.aux[0])
    flat = _as_columns(given, (sum(leaf.size for leaf in leaves),), layout)
    parts = flat.real
    if any(map(is_complex, leaves)):
        imaginary = np.concatenate([np.full(leaf.size, is_complex(leaf)) for leaf in leaves])
        parts = xp.concatenate([parts, flat.imag[np.flatnonzero(imaginary)]])
    flat, mask = parts.astype(layout.dtype, copy=False), mask_of(reading)
    return flat if mask is None else xp.where(mask[:, None], 0, flat)


def _as_columns(given: Any, lead: tuple[int, ...], layout: Layout) -> Any:
    """A derivative with the leading axes `lead`, and then one for the flat variables."""
    leaves = jax.tree.leaves(given.toarray() if hasattr(given, "toarray") else given, is_table)
    numeric = (replicated(unmasked(leaf, np.nan)) for leaf in leaves if is_numbers(leaf))
    arrays = [namespace(a).asarray(a) for a in numeric]
    rows = lead[0] if lead else 1
    sizes = [rows * int(np.prod(shape)) for shape in layout.shapes]
    if len(arrays) == sum(sizes) > len(sizes) and all(a.size == 1 for a in arrays):
        arrays = [xp.stack([a.reshape(()) for a in arrays]).reshape(_nesting(given))]
    if lead and len(arrays) == rows > 1 and all(a.shape == (layout.size,) for a in arrays):
        arrays = arrays if len(sizes) == rows else [xp.stack(arrays)]  # A list of rows.
    oblong = rows != layout.size and min(rows, layout.size) > 1
    transposed = oblong and [a.shape for a in arrays] == [(layout.size, rows)]
    if [a.size for a in arrays] not in (sizes, [sum(sizes)]) or transposed:
        wanted = f"a Jacobian of shape {(*lead, layout.size)}" if lead else "a gradient like `x0`"
        raise ValueError(f"`jac` must give {wanted}, got shapes {[a.shape for a in arrays]}.")
    parts = [array.reshape(*lead, -1) for array in arrays]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)


def _nesting(scalars: Any) -> tuple[int, ...]:
    """The shape of a tuple of numbers, or of a sequence of such rows."""
    rows = isinstance(scalars, tuple | list) and all(type(row) is tuple for row in scalars)
    return (len(scalars), -1) if rows else (-1,)


def _kind_of(jac: Any) -> str | None:
    if jac is None or isinstance(jac, bool | np.bool_):
        return "returned" if jac else None
    if callable(jac):
        return "function"
    if isinstance(jac, str) and jac in ("autodiff", "2-point", "3-point", "cs"):
        return jac if jac == "autodiff" else None
    raise ValueError(
        f"`jac={jac!r}` is not known. Pass True if `fun` also returns its derivative, a function "
        "with the arguments of `fun`, or 'autodiff'."
    )


def _read_constant(value: Any, name: str) -> float:
    known = getattr(value, "shape", None) == () and not isinstance(value, jax.core.Tracer)
    number = value.item() if known else value
    if not isinstance(number, numbers.Real) or not 0 < float(number) < np.inf:
        raise ValueError(f"`{name}` must be a positive number, and not traced; got {value!r}.")
    return float(number)


def _as_arrays(residuals: Any) -> Any:
    """Residuals as a pytree of arrays of its own, since a simulator may reuse its buffers."""

    def as_array(leaf: Any) -> Any:
        if not is_numbers(leaf):
            raise TypeError(
                f"`fun` must return residuals, a pytree of arrays, but one is {leaf!r}. "
                "To return (residuals, aux), pass `has_aux=True`."
            )
        if isinstance(leaf, list) and any(map(np.ma.isMaskedArray, jax.tree.leaves(leaf))):
            leaf = np.ma.stack([as_array(row) for row in leaf])
        if np.ma.isMaskedArray(leaf):
            return np.ma.array(leaf.filled(0), mask=np.ma.getmaskarray(leaf), copy=True)
        return namespace(leaf).array(leaf)

    # A `Constrained` is a pytree too, whose limits must not pass for residuals.
    tree = jax.tree.map(
        as_array, residuals, is_leaf=lambda node: is_table(node) or isinstance(node, Constrained)
    )
    if not sum(leaf.size for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"`fun` must return at least one residual, got {residuals!r}.")
    return tree
