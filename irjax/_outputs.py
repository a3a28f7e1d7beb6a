"""What the objective gives besides its value: residuals, derivatives or limits.

Such an evaluation reaches the solver as a *row*: the value, the number of residuals, whether a
derivative follows, and then the gradient, or each residual with its row of the Jacobian. Levels may
differ in their number of residuals, so a row may end in any number of zeros.

With limits, the header is followed by the value once more, the sides of the limits, and then any
residuals. The solver turns the first value into the penalised one.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from irjax._constrained import Limits
from irjax_kernels import arrays as xp

VALUE, COUNT, DERIVED, HEADER = range(4)
LOSSES = "linear", "soft_l1", "huber", "cauchy", "arctan"
# A trial and its corrections.
_STEP_WITH_LIMITS = 3


@jax.tree_util.register_static
@dataclass(frozen=True)
class Outputs:
    """The default is a value alone.

    Attributes:
        loss: One of `LOSSES` if the objective returns residuals.
        jac: Where derivatives come from: "returned", "function" or "autodiff".
        price: That of an evaluation with its derivative, in plain evaluations.
        capacity: The most residuals that a row holds.
        limits: Their shape, if the objective returns a `Constrained`.
    """

    loss: str | None = None
    loss_scale: float = 1.0
    jac: str | None = None
    price: float = 1.0
    capacity: int = 0
    limits: Limits | None = None

    @property
    def fits(self) -> bool:
        return self.loss is not None

    @property
    def has_rows(self) -> bool:
        return self.fits or self.jac is not None or self.limits is not None

    @property
    def least_price(self) -> float:
        """An objective that returns its derivative has no cheaper evaluation."""
        return self.price if self.jac == "returned" else 1.0

    @property
    def at_entry(self) -> "Outputs":
        """Those of the iteration's own points, for which it orders no Jacobian."""
        return replace(self, jac=None) if self.fits and self.jac != "returned" else self

    def as_at_entry(self, row: Any, n: int) -> Any:
        """`row` without the room for a Jacobian that `at_entry` lacks."""
        if self.at_entry.jac == self.jac:
            return row
        return xp.concatenate([row[:DERIVED], xp.zeros_like(row[:1]), self.residuals(row, n)])

    def step_price(self) -> float:
        """About what one step of the method costs on a level, in its evaluations."""
        if self.limits is not None:
            return _STEP_WITH_LIMITS
        return 2 * self.least_price if self.fits else self.price

    def stride(self, n: int) -> int:
        return 1 + n if self.jac else 1

    def columns(self, n: int) -> int:
        if self.limits is not None:
            return self.body + self.capacity
        return HEADER + (self.capacity * self.stride(n) if self.fits else n)

    @property
    def body(self) -> int:
        """The column at which the residuals begin."""
        return HEADER if self.limits is None else HEADER + 1 + self.limits.sides

    def row(self, value: Any, residuals: Any, derivative: Any, n: int) -> Any:
        """The row of flat `residuals`, or None, and of a gradient or a Jacobian, or None."""
        arrays, count = xp.namespace(value, residuals, derivative), 0
        if arrays is np and residuals is not None and self.jac:
            return _filled_row(value, residuals, derivative, n)
        body = arrays.zeros(n, value.dtype) if derivative is None else derivative
        if residuals is not None:
            count, body = len(residuals), residuals
            if self.jac:
                columns = arrays.broadcast_to(0, (count, n)) if derivative is None else derivative
                body = arrays.concatenate([body[:, None], columns.astype(body.dtype)], 1).ravel()
        header = arrays.asarray([count, derivative is not None], value.dtype)
        return arrays.concatenate([value[None], header, body.astype(value.dtype)])

    def row_with_limits(self, value: Any, residuals: Any, limits: Any) -> Any:
        """The row of flat `residuals`, or None, and flat `limits`. Its value is NaN if one failed.

        An inequality of -inf holds. A value of -inf says nothing where a limit is broken.
        """
        assert self.limits is not None
        sides = self.limits.to_sides(limits.astype(value.dtype))
        sides = xp.maximum(sides, -(float(xp.finfo(value.dtype).max) ** 0.5))
        failed = ~xp.all(sides < xp.inf) | ((value == -xp.inf) & xp.any(sides > 0))
        value, arrays = xp.where(failed, xp.nan, value), xp.namespace(value, residuals, limits)
        body = sides[:0] if residuals is None else residuals.astype(value.dtype)
        header = arrays.asarray([len(body), 0], value.dtype)
        return arrays.concatenate([value[None], header, value[None], sides, body])

    def responses(self, rows: Any) -> Any:
        """The plain value and then the sides of the limits, along the last axis."""
        return rows[..., HEADER : self.body]

    def residuals(self, row: Any, n: int) -> Any:
        return row[self.body :: self.stride(n)]

    def derivative(self, row: Any, n: int) -> Any:
        """The gradient, or the Jacobian with one row for each variable."""
        return row[HEADER:].reshape(-1, 1 + n)[:, 1:].T if self.fits else row[HEADER:]

    def total(self, residuals: Any) -> Any:
        """The sum of squares, through the loss, along the last axis."""
        if self.loss == "linear":
            return xp.sum(residuals * residuals, axis=-1)
        total = self.loss_scale**2 * xp.sum(self.rho(residuals)[0], axis=-1)
        # A bounded loss must not hide an evaluation that has blown up.
        return xp.where(xp.all(xp.isfinite(residuals), axis=-1), total, xp.nan)

    def rho(self, residuals: Any) -> tuple[Any, Any, Any]:
        """ρ(z) and ρ'(z) at z = (r / loss_scale)², and half the curvature of the loss in r."""
        z, arrays = (residuals / self.loss_scale) ** 2, xp.namespace(residuals)
        if self.loss == "soft_l1":
            root = xp.sqrt(1 + z)
            return 2 * z / (root + 1), 1 / root, 1 / root**3
        if self.loss == "huber":
            root = xp.sqrt(xp.maximum(z, 1))
            return xp.where(z > 1, 2 * root - 1, z), 1 / root, (z <= 1).astype(z.dtype)
        if self.loss == "cauchy":
            return arrays.log1p(z), 1 / (1 + z), (2 / (1 + z) - 1) / (1 + z)
        if self.loss == "arctan":
            slope = 1 / (1 + z * z)
            return arrays.arctan(z), slope, slope * (4 * slope - 3)
        return z, xp.ones_like(z), xp.ones_like(z)


def _filled_row(value: Any, residuals: Any, jacobian: Any, n: int) -> np.ndarray:
    """Joining the parts would take NumPy three copies of the Jacobian."""
    row = np.zeros(HEADER + len(residuals) * (1 + n), value.dtype)
    row[:HEADER] = value, len(residuals), jacobian is not None
    body = row[HEADER:].reshape(-1, 1 + n)
    body[:, 0] = residuals
    if jacobian is not None:
        body[:, 1:] = jacobian
    return row
