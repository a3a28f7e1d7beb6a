"""Reading `jac` and `loss`, and then what the objective returns under them."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from irjax._inputs.layout import Layout
from irjax._inputs.numbers import read_count
from irjax._inputs.trees import as_numeric, replicated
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
    derivative = aux = None
    if outputs.jac == "returned":
        if not isinstance(output, tuple | list) or len(output) != 2:
            first = "(value, aux)" if has_aux else "residuals" if outputs.fits else "value"
            raise TypeError(f"With `jac=True`, `fun` must return a pair ({first}, derivative).")
        output, derivative = output
    if not outputs.fits:
        value, aux = read_value(output, has_aux)
        return Reading(value, None, derivative, aux)
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With `has_aux=True`, `fun` must return a pair (residuals, aux).")
        output, aux = output
    tree = _as_arrays(output)
    leaves = [_unmasked(replicated(leaf), 0).ravel() for leaf in jax.tree.leaves(tree)]
    parts = [leaf.real for leaf in leaves] + [leaf.imag for leaf in leaves if _is_complex(leaf)]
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
    if output is None or isinstance(output, tuple | list | dict | str):
        raise TypeError(
            f"`fun` must return one number, got a {type(output).__name__}. "
            "To return (value, aux), pass `has_aux=True`; for (value, gradient), `jac=True`. "
            "For residuals, use `irjax.least_squares`."
        )
    value = output if isinstance(output, jax.Array) else np.asarray(_unmasked(output, np.nan))
    if value.size != 1:
        raise ValueError(
            f"`fun` must return one number, got shape {value.shape}. "
            "Reduce it, for example to a mean. If these are residuals, use `irjax.least_squares`."
        )
    if _is_complex(value):
        raise TypeError("`fun` must return a real number. Take its real part or its modulus.")
    return value.reshape(()), aux


def mask_of(reading: Reading) -> np.ndarray | None:
    """Which of the flat residuals are masked, if any are."""
    leaves = jax.tree.leaves(reading.aux[0])
    if not any(map(np.ma.is_masked, leaves)):
        return None
    leaves += filter(_is_complex, list(leaves))
    return np.concatenate([np.ma.getmaskarray(leaf).ravel() for leaf in leaves])


def read_derivative(given: Any, reading: Reading, layout: Layout) -> Any:
    """A flat gradient, or a Jacobian with a row for each residual, from a pytree like `x0`."""
    if reading.residuals is None:
        flat = _as_columns(given, (), layout)
        if _is_complex(flat):
            raise TypeError("`jac` must give a real gradient. Take its real part.")
        return flat.astype(layout.dtype)
    if reading.aux is None:  # JAX has differentiated the flat residuals.
        return given
    leaves = jax.tree.leaves(reading.aux[0])
    flat = _as_columns(given, (sum(leaf.size for leaf in leaves),), layout)
    parts = [flat.real]
    if any(map(_is_complex, leaves)):
        imaginary = np.concatenate([np.full(leaf.size, _is_complex(leaf)) for leaf in leaves])
        parts.append(flat.imag[np.flatnonzero(imaginary)])
    flat, mask = xp.concatenate(parts).astype(layout.dtype), mask_of(reading)
    return flat if mask is None else xp.where(mask[:, None], 0, flat)


def _as_columns(given: Any, lead: tuple[int, ...], layout: Layout) -> Any:
    """A derivative with the leading axes `lead`, and then one for the flat variables."""
    leaves = jax.tree.leaves(given.toarray() if hasattr(given, "toarray") else given, _is_table)
    numeric = (replicated(_unmasked(leaf, np.nan)) for leaf in leaves if _is_numbers(leaf))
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
    return xp.concatenate([array.reshape(*lead, -1) for array in arrays], axis=-1)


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
        if not _is_numbers(leaf):
            raise TypeError(
                f"`fun` must return residuals, a pytree of arrays, but one is {leaf!r}. "
                "To return (residuals, aux), pass `has_aux=True`."
            )
        if isinstance(leaf, list) and any(map(np.ma.isMaskedArray, jax.tree.leaves(leaf))):
            leaf = np.ma.stack([as_array(row) for row in leaf])
        if np.ma.isMaskedArray(leaf):
            return np.ma.array(leaf.filled(0), mask=np.ma.getmaskarray(leaf), copy=True)
        return namespace(leaf).array(leaf)

    tree = jax.tree.map(as_array, residuals, is_leaf=_is_table)
    if not sum(leaf.size for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"`fun` must return at least one residual, got {residuals!r}.")
    return tree


def _unmasked(array: Any, fill: float) -> Any:
    if not np.ma.isMaskedArray(array):
        return array
    return np.where(np.ma.getmaskarray(array), fill, np.ma.getdata(array))


def _is_complex(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.complexfloating))


def _is_numbers(leaf: Any) -> bool:
    return _is_table(leaf) or as_numeric(leaf) is not None


def _is_table(node: Any) -> bool:
    """A list of scalars is a vector, and a list of such lists a matrix."""
    if type(node) is not list or not node:
        return False
    if all(isinstance(a, numbers.Number) or getattr(a, "shape", None) == () for a in node):
        return True
    return all(map(_is_table, node)) and len(set(map(len, node))) == 1
