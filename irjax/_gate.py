"""The one place where a JAX objective is called."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irjax._iteration import Answer
from irjax._layout import Layout
from irjax._levels import ONE_PRECISION, Levels
from irjax._objective import SampledObjective
from irjax._state import State
from irjax._trees import NOT_TRACEABLE, Skeleton, split
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import any_lane, is_traced, loop, select, vary, when

HOST_ONLY = (
    "`progress`, `callback`, `checkpoint` and `max_time` act between compiled segments, so they "
    "cannot run inside `jax.jit`, `jax.vmap` or `jax.grad`. For a batch, use `irjax.study`."
)


class Call(NamedTuple):
    """The objective and its arguments, with the arrays apart so that `jit` traces them."""

    arrays: list[Any]
    skeleton: Skeleton


class Kept(NamedTuple):
    """The samples drawn for the current point, which a dearer level need not draw again."""

    x: Array
    level: Array
    tally: Any


class Shape(NamedTuple):
    """How the objective is called. Static under `jit`."""

    has_aux: bool = False
    batch_size: int | None = None


def bind(fun: Any, args: Any, levels: Levels) -> Call:
    return Call(*split((fun, read_args(fun, args, levels))))


def read_args(fun: Any, args: Any, levels: Levels) -> tuple[Any, ...]:
    """`args` as a tuple, once it is clear that `fun` can take them."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {fun!r}. The order is minimize(fun, x0).")
    args = args if type(args) is tuple else (args,)
    leading = ["x"] if levels is ONE_PRECISION else ["x", "level"]
    names = leading + [f"args[{index}]" for index in range(len(args))]
    try:
        signature = inspect.signature(fun, follow_wrapped=hasattr(fun, "lower"))
    except (TypeError, ValueError):
        return args
    try:
        signature.bind(*names)
    except TypeError as error:
        cure = (
            "If it takes a level, pass `levels`; pass its other arguments in `args`."
            if levels is ONE_PRECISION
            else "With `levels`, its second argument is the level, and `args` follow."
        )
        raise TypeError(
            f"`fun` is called as fun({', '.join(names)}), but its signature is {signature}: "
            f"{error}. {cure}"
        ) from None
    return args


def read_output(output: Any, has_aux: bool) -> tuple[Any, Any]:
    """The scalar and the auxiliary data in what the objective returned."""
    aux = None
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
        output, aux = output
    if isinstance(output, tuple | list) and len(output) == 1:
        (output,) = output
    if output is None or isinstance(output, tuple | list | dict | str):
        raise TypeError(
            f"`fun` must return one number, got a {type(output).__name__}. "
            "To return (value, aux), pass `has_aux=True`."
        )
    value = output if isinstance(output, jax.Array) else np.asarray(output)
    if value.size != 1:
        raise ValueError(
            f"`fun` must return one number, got shape {value.shape}. "
            "Reduce it, for example with a sum of squares or a mean."
        )
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError("`fun` must return a real number. Take its real part or its modulus.")
    return value.reshape(()), aux


@jax.tree_util.register_static
@dataclass(frozen=True)
class Signature:
    """What one compilation of the objective is for. `level` is None if levels are traced."""

    levels: Levels
    layout: Layout
    shape: Shape
    level: int | None


class Gate:
    """Evaluates requests, in a trace or from the host. The objective is traced once a level."""

    def __init__(self, call: Call, state: State, shape: Shape) -> None:
        self.call, self._shape = call, shape
        self.fun, self.args = call.skeleton.fill(call.arrays)
        self.sampled = isinstance(self.fun, SampledObjective)
        self._levels, self._layout = state.settings.levels, state.space.layout
        self._gradients = state.settings.method.needs_gradients
        self.placement: Any = None  # Where the last value lay, if the user chose its device.

    def empty(self, state: State) -> Kept | None:
        if not self.sampled:
            return None
        tally = self.fun._empty_tally(state.space.to_user(state.origin), *self.args)
        return Kept(state.origin, xp.int32(-1), tally)

    def output(self, flat: Array, level: int) -> tuple[Array, Any]:
        """The value and the auxiliary data at a point in the user's units."""
        return _evaluate_point(self.call, *self._at(level), flat, None)

    def answer(
        self, state: State, kept: Kept | None, level: Array, served: Array
    ) -> tuple[Answer, Kept | None]:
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
            value, base, drawn = self._single(state, x, level, kept)
            here = mine[:, None] & (xp.arange(1 + n) == 0)[None, :] if self._gradients else mine
            reused, last = select(xp.any(mine), (xp.maximum(reused, base), drawn), (reused, last))
            return pending & ~mine, xp.where(here, value, values), reused, last

        start = (pending, values, xp.int32(-1), kept)
        _, values, reused, last = loop(lambda carry: any_lane(xp.any(carry[0])), one_row, start)
        if kept is None:
            return Answer(values), None
        negligible = self._beside(self.fun._negligible(kept.tally, *self.args), state)
        return Answer(values, reused, negligible), last

    def _single(self, state: State, x: Array, level: Array, kept: Kept | None) -> Any:
        flat = state.space.to_flat(x)
        if kept is None:
            value = self._switch(level, lambda *at: _evaluate_point(*at, flat, None)[0], x)
            return self._beside(value, state), xp.int32(-1), None
        usable = xp.all(x == kept.x) & (kept.level >= 0) & (kept.level < level)
        tally = select(usable, kept.tally, jax.tree.map(_zeros_like, kept.tally))
        value, tally = self._switch(level, lambda *at: _evaluate_point(*at, flat, tally), x)
        return self._beside(value, state), xp.where(usable, kept.level, -1), Kept(x, level, tally)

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
        signature = partial(Signature, self._levels, self._layout, self._shape)
        if self._levels.traced:
            return signature(None), xp.asarray(level, xp.int32)
        return signature(int(level)), None

    def _beside(self, values: Array, state: State) -> Array:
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
            output = fun(x, *args) if levels is ONE_PRECISION else fun(x, level, *args)
            value, extra = read_output(output, signature.shape.has_aux)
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

    size = signature.shape.batch_size
    if size is None or size >= len(flats):
        return jax.vmap(row)(flats)
    return lax.map(row, flats, batch_size=size)


def _zeros_like(leaf: Array) -> Array:
    return jnp.zeros_like(leaf) if is_traced(leaf) else xp.zeros(leaf.shape, leaf.dtype)
