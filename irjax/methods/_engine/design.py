"""What is decided in Python, so that a call compiles only what it uses."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from irjax.methods._engine.curvature import Frame, Limited
from irjax.methods._engine.signed import Signed
from irjax_kernels import arrays as xp

# A Hessian is worth its price at full precision up to the first n, and on any level up to the second.
_SMALL, _MOST_PAIRED = 20, 200
# A survey with more entries than this is asked for in parts.
_MOST_ENTRIES = 2**22


def width(n: int) -> int:
    return max(1, min(n, _MOST_ENTRIES // n))


@dataclass(frozen=True)
class Design:
    """
    Attributes:
        local: The local model: from values, gradients or residuals.
        is_general: Whether there are general constraints or a surrogate.
        is_dense: Whether the curvature is a whole matrix.
        borrows: Whether cheap levels measure Hessians for the dearer ones.
    """

    n: int
    local: Any
    surrogate: Any
    is_general: bool
    is_dense: bool
    borrows: bool

    @property
    def has_jac(self) -> bool:
        return hasattr(self.local, "outputs") and self.local.outputs.jac is not None

    @property
    def is_small(self) -> bool:
        return self.n <= _SMALL

    @property
    def pairs(self) -> bool:
        """Whether a Hessian is ever measured."""
        return self.is_dense and (self.local.always_curved or self.is_small or (self.borrows and self.n <= _MOST_PAIRED))

    @property
    def has_hessians(self) -> bool:
        """Whether a Hessian at full precision can be afforded, and can vouch for a minimum."""
        return self.is_dense and not self.is_general and (self.is_small or self.local.always_curved)

    @property
    def width(self) -> int:
        return width(self.n)

    @property
    def parts(self) -> int:
        return -(-self.n // self.width)

    def place(self, request: Array) -> tuple[Array, Array | int]:
        """The turn that a survey's request belongs to, and its part of that."""
        return (request, 0) if self.parts == 1 else (request // self.parts, request % self.parts)

    def indices(self, part: Array | int) -> Array:
        return part * self.width + xp.arange(self.width)

    def curvature(self, spacing: Array) -> Any:
        if self.is_general:
            return Signed.of(spacing, self.surrogate)
        return (Frame if self.is_dense else Limited).of(spacing)
