"""The one place where a JAX objective is called."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irjax._core.iteration import Answer
from irjax._core.state import State
from irjax._inputs.call import Call, read_output
from irjax._inputs.layout import Layout
from irjax._inputs.trees import NOT_TRACEABLE, split
from irjax._levels import Levels, level_and_args
from irjax._objectives.base import SampledObjective
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import any_lane, is_traced, loop, select, vary, when

HOST_ONLY = (
    "`progress`, `callback`, `checkpoint` and `max_time` act between requests, in Python, so they "
    "cannot run inside `jax.jit`, `jax.vmap` or `jax.grad`. For a batch, use `irjax.study`."
)


class SampleCache(NamedTuple):
    """The samples drawn for the current point, which a dearer level need not draw again."""

    x: Array
    level: Array
    tally: Any


class CallStyle(NamedTuple):
    """How the objective is called. Static under `jit`."""

    has_aux: bool = False
    batch_size: int | None = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Signature:
    """What one compilation of the objective is for. `level` is None if levels are traced."""

    levels: Levels
    layout: Layout
    style: CallStyle
    level: int | None


class Evaluator:
    """Evaluates requests, in a trace or from the host. The objective is traced once a level."""

    def __init__(self, call: Call, state: State, style: CallStyle) -> None:
        self.call, self._style = call, style
        self.fun, self.args = call.skeleton.fill(call.arrays)
        self.sampled = isinstance(self.fun, SampledObjective)
        self._levels, self._layout = state.settings.levels, state.space.layout
        if self.sampled and self.fun.levels.values != self._levels.values:
            self.fun = self.fun._with_levels(self._levels)
            self.call = Call(*split((self.fun, self.args)))
        self._gradients = state.settings.method.needs_gradients
        self.placement: Any = None  # Where the last value lay, if the user chose its device.

    def empty(self, state: State) -> SampleCache | None:
        if not self.sampled:
            return None
        tally = self.fun._empty_tally(state.space.to_user(state.origin), *self.args)
        return SampleCache(state.origin, xp.int32(-1), tally)

    def output(self, flat: Any, level: int) -> tuple[Array, Any]:
        """The value and the auxiliary data at a point in the user's units."""
        return _evaluate_point(self.call, *self._at(level), flat, None)

    def answer(
        self, state: State, cached: SampleCache | None, level: Array, served: Array
    ) -> tuple[Answer, SampleCache | None]:
        """Evaluate the request of the `served` lanes, and give the samples of its last point.

        `level` is that of their requests. It must be unbatched, or `vmap` would run every level.
        """
        request, dtype = state.request, state.tol.dtype
        width, n = request.points.shape
        values = xp.full((width, 1 + n) if self._gradients else (width,), xp.inf, dtype)
        pending = request.wanted & served
        if width > 1 or self._gradients:
            whole = xp.all(pending)
            values = when(whole, lambda _: self._batch(state, level), vary(values, state.stage))
            pending &= ~whole

        def one_row(carry: Any) -> Any:
            pending, values, reused, last = carry
            row = xp.argmax(pending)
            x, mine = request.points[row], pending & (xp.arange(width) == row)
            value, base, drawn = self._single(state, x, level, cached)
            here = mine[:, None] & (xp.arange(1 + n) == 0)[None, :] if self._gradients else mine
            reused, last = select(xp.any(mine), (xp.maximum(reused, base), drawn), (reused, last))
            return pending & ~mine, xp.where(here, value, values), reused, last

        start = (pending, values, xp.int32(-1), cached)
        _, values, reused, last = loop(lambda carry: any_lane(xp.any(carry[0])), one_row, start)
        if cached is None:
            return Answer(values), None
        negligible = self._beside(self.fun._negligible(cached.tally, *self.args), state)
        return Answer(values, reused, negligible), last

    def _single(self, state: State, x: Array, level: Array, cached: SampleCache | None) -> Any:
        flat = state.space.to_flat(x)
        if cached is None:
            value = self._switch(level, lambda *at: _evaluate_point(*at, flat, None)[0], x)
            return self._beside(value, state), xp.int32(-1), None
        usable = xp.all(x == cached.x) & (cached.level >= 0) & (cached.level < level)
        tally = select(usable, cached.tally, jax.tree.map(_zeros_like, cached.tally))
        value, tally = self._switch(level, lambda *at: _evaluate_point(*at, flat, tally), x)
        return (
            self._beside(value, state),
            xp.where(usable, cached.level, -1),
            SampleCache(x, level, tally),
        )

    def _batch(self, state: State, level: Array) -> Array:
        points = state.request.points
        flats = state.space.rows_to_flat(points)
        rows = self._switch(level, lambda *at: _evaluate_rows(*at, flats, self._gradients), points)
        rows = self._beside(rows, state)
        if not self._gradients:
            return rows
        return xp.concatenate([rows[:, :1], state.space.pull_back(points, rows[:, 1:])], axis=1)

    def _switch(self, level: Array, evaluate: Callable[..., Any], like: Array) -> Any:
        def branch(index: Any) -> Any:
            return vary(evaluate(self.call, *self._at(index)), like)

        if self._levels.traced or not is_traced(level):
            return branch(level)
        return lax.switch(level, [partial(branch, index) for index in range(len(self._levels))])

    def _at(self, level: Any) -> tuple[Signature, Array | None]:
        signature = partial(Signature, self._levels, self._layout, self._style)
        if self._levels.traced:
            return signature(None), xp.asarray(level, xp.int32)
        return signature(int(level)), None

    def _beside(self, values: Array, state: State) -> Any:
        """`values` where the solver is: fetched from their device if that is the host."""
        if is_traced(state.stage):
            return values
        if is_traced(values):
            raise TypeError(HOST_ONLY)
        self.placement = values.sharding if values.committed else self.placement
        return np.asarray(values)[()]


@jax.jit
def _evaluate_point(
    call: Call, signature: Signature, index: Array | None, flat: Array, tally: Any
) -> tuple[Array, Any]:
    """The value, and with it the extended `tally` if there is one, or else the auxiliary data."""
    fun, args = call.skeleton.fill(call.arrays)
    x, levels = signature.layout.unflatten(flat), signature.levels
    known = signature.level
    level = jnp.asarray(levels.values)[index] if known is None else levels.values[known]
    try:
        if tally is not None:
            value, extra = fun._extend(tally, x, level, *args)
        else:
            output = fun(x, *level_and_args(levels, level, args))
            value, extra = read_output(output, signature.style.has_aux)
    except NOT_TRACEABLE as error:
        raise TypeError(
            "`fun` cannot be traced by JAX: it uses NumPy, `math` or Python control flow on a "
            "traced value. Pass `jit=False` to call it as ordinary Python, or write it with "
            "`jax.numpy`. Numbers in `args` are traced too: close over those that set a shape."
        ) from error
    return jnp.asarray(value).astype(flat.dtype), extra


@partial(jax.jit, static_argnums=4)
def _evaluate_rows(
    call: Call, signature: Signature, index: Array | None, flats: Array, gradients: bool
) -> Array:
    """The value of each row, or with `gradients` the rows `[value, *gradient]`."""

    def value(flat: Array) -> Array:
        return _evaluate_point(call, signature, index, flat, None)[0]

    def row(flat: Array) -> Array:
        if not gradients:
            return value(flat)
        if signature.levels.traced:
            # A traced level may bound a loop, which only forward mode can go through.
            gradient, result = jax.jacfwd(lambda y: (value(y),) * 2, has_aux=True)(flat)
        else:
            result, gradient = jax.value_and_grad(value)(flat)
        return jnp.concatenate([result[None], gradient])

    size = signature.style.batch_size
    if size is None or size >= len(flats):
        return jax.vmap(row)(flats)
    return lax.map(row, flats, batch_size=size)


def _zeros_like(leaf: Array) -> Array:
    return jnp.zeros_like(leaf) if is_traced(leaf) else xp.zeros(leaf.shape, leaf.dtype)
