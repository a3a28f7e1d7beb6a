"""Gradient sampling: many gradients in one batch, and a step that descends along all of them."""

import numbers
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array

from irjax.methods._nonsmooth.cuts import (
    Cuts,
    cuts_through,
    descend,
    keep_inside,
    mend_simplices,
    no_cuts,
    read_simplices,
    rescale,
    simplices,
    take_scale,
)
from irjax.methods._nonsmooth.cycle import NonsmoothMethod
from irjax.methods._nonsmooth.state import CycleState
from irjax.methods._protocol import Context, check_size
from irjax_kernels import arrays as xp
from irjax_kernels.directions import points_in_ball
from irjax_kernels.ellipsoid import coordinates, match_spreads
from irjax_kernels.lanes import choose
from irjax_kernels.linalg import matmul

_MAX_ENTRIES = 2**24
_LARGEST = {False: 255, True: 4095}  # The n whose requests fit that, without and with autodiff.
# Tuned. How many steps on a new level may do without sampling, and how long each must be for that.
_PLAIN_STEPS, _PLAIN_LENGTH = 4, 0.2
# Tuned. How far from x the first point lies, in radii.
_OFF_KINK = 0.02
# Tuned. The least factor of the radius after a step, and the longest step that it heeds.
_SHRINK, _LONGEST_HEEDED = 0.3, 10


class Bundle(NamedTuple):
    cuts: Cuts  # From the last sample.
    plain: Array  # How many more steps may follow the gradient at x alone, without sampling.


@dataclass(frozen=True)
class GradientSampling(NonsmoothMethod):
    """Steps against the least-norm point of the hull of gradients sampled in a ball.

    It needs few rounds, each one wide batch: n + 1 values for each gradient, or one with
    `autodiff`. Choose it where a batch costs little more than a point, or where the objective has
    kinks and `jax.grad` works on it.

    After Burke, Lewis and Overton, "A robust gradient sampling algorithm for nonsmooth, nonconvex
    optimization" (2005), and Kiwiel's variant (2007).

    Args:
        radius: The first radius of the ball, relative to each variable's scale.
        samples: How many points to draw, besides the current one. At least n + 1, the default.
        autodiff: Take gradients with `jax.grad`, each charged as one evaluation.
    """

    radius: float = 0.25
    samples: int | None = None
    autodiff: bool = False

    _retreats: ClassVar[int] = 4
    _noise_margin: ClassVar[float] = 4.0
    _strictness: ClassVar[float] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.samples is None or isinstance(self.samples, numbers.Integral)):
            raise TypeError(f"`samples` must be an integer or None, got {self.samples!r}.")

    @property
    def needs_gradients(self) -> bool:
        return self.autodiff

    def width(self, n: int) -> int:
        check_size(
            "gradient-sampling", n, _LARGEST[bool(self.autodiff)], "samples n + 2 gradients a step"
        )
        if self.samples is not None and self.samples <= n:
            raise ValueError(
                f"`samples` must be at least n + 1 = {n + 1} to surround a point, "
                f"got {self.samples}. Leave it out for that default."
            )
        width = self._gradients(n) * (1 if self.autodiff else n + 1)
        if width * n > _MAX_ENTRIES:
            raise ValueError(
                f"Gradient sampling would evaluate {width:,} points a step for {n} variables. "
                "Lower `samples`, or use method='quasisecant'."
            )
        return width

    def _gradients(self, n: int) -> int:
        return 1 + (n + 1 if self.samples is None else self.samples)

    def _initial_own(self, x: Array) -> Bundle:
        return Bundle(
            no_cuts(self._gradients(len(x)), x),
            xp.int32(0 if self.autodiff else _PLAIN_STEPS),
        )

    def _sample_size(self, state: CycleState) -> Array:
        # A new level inherits a metric, in which one gradient is often enough.
        return xp.where(
            (state.own.plain > 0) & (state.variation > 0), len(state.axes) + 1, len(state.points)
        )

    def _sample(self, state: CycleState, context: Context) -> Array:
        line, count = state.line, len(state.own.cuts.errors)
        x = line.point(line.taken, context)
        # The first is all but x itself, which is often exactly on a kink.
        ball = points_in_ball(state.key, count, len(x), x.dtype)
        ball = xp.replace_row(ball, 0, _OFF_KINK * ball[0])
        centres = x[None, :] + matmul(ball, state.axes)
        if self.autodiff:
            return keep_inside(centres, xp.zeros_like(x), context)
        return simplices(centres, state, context)

    def _take_sample(self, state: CycleState, context: Context, values: Array) -> CycleState:
        if self.autodiff:
            new = cuts_through(state.points, values[:, 0], values[:, 1:], context)
            return self._step(state, state.points, new, context)
        again, mending = mend_simplices(state)

        def step() -> CycleState:
            return self._step(state, *read_simplices(state, context), context)

        return choose(mending, lambda: again, step)

    def _step(self, state: CycleState, centres: Array, new: Cuts, context: Context) -> CycleState:
        plain = xp.where(state.variation > 0, state.own.plain, 0)
        state, valid = take_scale(state, new), xp.isfinite(new.errors)
        steps = coordinates(state.axes, _centred(centres - context.x[None, :], valid))
        changes = matmul(_centred(new.gradients, valid) / state.variation, state.axes.T)
        state = state._replace(axes=match_spreads(state.axes, steps, changes))
        cuts = new.join(state.own.cuts.moved(state.line, context))
        return descend(state, cuts, context)[0]._replace(own=Bundle(new, plain))

    def _reshape(self, state: CycleState, context: Context) -> CycleState:
        taken = state.line.taken
        promise = xp.where(state.variation > 0, state.line.decrease / state.variation, 0)
        factor = xp.clip(taken * xp.sqrt(promise), _SHRINK, 2 * xp.clip(taken, 1, _LONGEST_HEEDED))
        plain = xp.where(taken >= _PLAIN_LENGTH, state.own.plain - 1, 0)
        state = state._replace(own=state.own._replace(plain=plain))
        return rescale(state, factor, context)


def _centred(rows: Array, valid: Array) -> Array:
    rows = xp.where(valid[:, None], rows, 0)
    mean = xp.sum(rows, axis=0, keepdims=True) / xp.maximum(xp.count(valid), 1).astype(rows.dtype)
    return xp.where(valid[:, None], rows - mean, 0)
