"""The model when its subproblem is not a convex quadratic in a box.

That is so with general constraints, along which the objective may curve either way, and with a
user's surrogate. The model is then the surrogate, if any, plus a quadratic that matches the
measured gradient and learns the remaining curvature, whatever its sign.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irjax._inputs.trees import Static
from irjax.methods._engine.curvature.axes import AlongAxes
from irjax.methods._engine.curvature.frame import Hessian
from irjax.methods._engine.state import Line, length_of
from irjax.methods._needs_jax import needs_jax
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.lanes import loop, masked
from irjax_kernels.linalg import dot, matvec, outer
from irjax_kernels.programs.feasibility import project
from irjax_kernels.programs.smooth_step import smooth_step

# A rank-one update is skipped below this cosine, and a step this long has met the radius.
_SKIP_BELOW, _AT_RADIUS = 1e-3, 0.9
# A kick that the constraints cut to less than this share goes the other way.
_BLOCKED = 0.3


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Surrogate:
    function: Static


class _Parts(NamedTuple):
    surrogate: _Surrogate
    rows: Array
    gradient: Array
    direction: Array
    remainder: Array  # The Hessian less the surrogate's.


class Signed(_Parts, AlongAxes):
    __slots__ = ()

    @classmethod
    def of(cls, spacing: Array, surrogate: Any) -> "Signed":
        zeros = 0 * spacing
        return cls(_Surrogate(Static(surrogate)), spacing, zeros, zeros, outer(zeros, zeros))

    def reset(self, spacing: Array, gradient: Array, forget: Array) -> "Signed":
        return self._replace(rows=xp.where(forget, spacing, self.rows), gradient=gradient)

    def learnt(
        self, basis: Array, slopes: Array, stretch: Array, taken: Array, context: Context
    ) -> "Signed":
        gradient = slopes / basis

        def learn(remainder: Array) -> Array:
            change, step = gradient - self.gradient, taken * self.direction
            return _rank_one(remainder, step, change, self.surrogate, context)

        remainder = masked(taken != 0, learn, self.remainder)
        return self._replace(rows=basis * stretch, gradient=gradient, remainder=remainder)

    def measured(self, hessian: Hessian, context: Context) -> tuple["Signed", Array]:
        """Without the constraints' own curvature, no Hessian can vouch for a minimum."""
        basis, slopes, matrix, errors, _ = hessian
        heard = xp.abs(matrix) > xp.sqrt(outer(errors, errors))
        seen = xp.where(heard | ~xp.isfinite(matrix), matrix, 0) / outer(basis, basis)
        remainder = _less_surrogate(seen, self.remainder, self.surrogate, context)
        own = xp.abs(linalg.diagonal(matrix))
        rows = basis / xp.sqrt(xp.where(own > errors, own, 1))
        return self._replace(
            rows=rows, gradient=slopes / basis, remainder=remainder
        ), context.tol + xp.inf

    def propose(self, radius: Array, context: Context) -> tuple["Signed", Line]:
        line = _step(self.remainder, self.gradient, radius, self.surrogate, context)
        return self._replace(direction=line.direction), line


@needs_jax
def feasible_kick(kick: Array, context: Context) -> Array:
    """The step from `context.x` to a feasible point near the end of `kick`, or of its opposite."""
    home, size = context.x, context.size

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        assert context.constraints is not None
        sign, best = carry
        x = xp.clip(home + sign * kick, context.lower, context.upper)
        x, found = project(context.constraints, x, context.lower, context.upper, size)
        longer = found & (length_of(x - home, size) > length_of(best, size))
        return sign - 2, xp.where(longer, x - home, best)

    def blocked(carry: tuple[Array, Array]) -> Array:
        return (carry[0] >= -1) & (length_of(carry[1], size) < _BLOCKED * length_of(kick, size))

    return loop(blocked, attempt, (xp.ones_like(context.tol), 0 * home))[1]


@needs_jax
def _less_surrogate(seen: Array, old: Array, surrogate: _Surrogate, context: Context) -> Array:
    rest = seen - jax.hessian(_around(surrogate, context))(context.x)
    return jnp.where(jnp.isfinite(rest), rest, old)


@needs_jax
def _rank_one(
    remainder: Array, step: Array, change: Array, surrogate: _Surrogate, context: Context
) -> Array:
    """The symmetric rank-one update, which unlike BFGS can learn negative curvature."""
    gradient, size = jax.grad(_around(surrogate, context)), context.size
    miss = change - (gradient(context.x) - gradient(context.x - step)) - matvec(remainder, step)
    along = dot(miss, step)
    sound = jnp.abs(along) > _SKIP_BELOW * jnp.max(jnp.abs(miss) * size) * length_of(step, size)
    return jnp.where(sound, remainder + outer(miss, miss / along), remainder)


@needs_jax
def _step(
    remainder: Array, gradient: Array, radius: Array, surrogate: _Surrogate, context: Context
) -> Line:
    x, size, known = context.x, context.size, _around(surrogate, context)
    value, known_gradient = jax.value_and_grad(known)(x)

    def model(y: Array) -> Array:
        rest = gradient - known_gradient + matvec(remainder, y - x) / 2
        return known(y) - value + dot(y - x, rest)

    constraints = context.constraints or (lambda y: (y[:0], y[:0]))
    y, radius = smooth_step(model, constraints, x, context.lower, context.upper, size, radius)
    # Described as a straight line if the radius stopped it, and else as a parabola at its foot.
    gain, cut_short = -model(y), length_of(y - x, size) > _AT_RADIUS * radius
    return Line(y - x, jnp.where(cut_short, gain, 2 * gain), gain)


def _around(surrogate: _Surrogate, context: Context) -> Callable[[Array], Array]:
    function = surrogate.function.value
    if function is None:
        return lambda y: jnp.zeros((), y.dtype)
    center = context.to_user(context.x)

    def value(y: Array) -> Array:
        result = jnp.asarray(function(center, context.to_user(y)), y.dtype)
        if result.size != 1:
            raise ValueError(f"`surrogate` must return one number, got shape {result.shape}.")
        return result.reshape(())

    return value
