"""The simplex-gradient method: differences and BFGS, and no linear algebra on the way."""

from dataclasses import dataclass

from irjax.methods._engine.design import Design, width
from irjax.methods._engine.engine import Engine
from irjax.methods._engine.local.values import FromValues
from irjax.methods._protocol import MOST_VARIABLES, Context, check_size

_DENSE_UP_TO = 100


@dataclass(frozen=True)
class SimplexGradient(Engine):
    """Steps along a simplex gradient, in a metric learnt by BFGS.

    Beyond 100 variables its memory is linear in n, so choose it for large n. It takes no curvature
    from cheap levels, so it spends more at full precision than `Model`.
    """

    def width(self, n: int) -> int:
        check_size("simplex-gradient", n, MOST_VARIABLES, "needs n evaluations for each step")
        return width(n)

    def _design(self, context: Context) -> Design:
        dense = len(context.x) <= _DENSE_UP_TO
        return Design.of(context, FromValues(), is_dense=dense, borrows=False)
