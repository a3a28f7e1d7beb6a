"""Answering the solver's requests with a JAX objective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irjax._core.iteration import Answer
from irjax._core.state import Settings, State
from irjax._drivers.traced import (
    CallStyle,
    Signature,
    differentiate_points,
    evaluate_point,
    evaluate_points,
)
from irjax._inputs.call import Call
from irjax._inputs.layout import Layout
from irjax._inputs.trees import split
from irjax._objectives.base import SampledObjective
from irjax._outputs import HEADER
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


class Evaluator:
    """Evaluates requests, in a trace or from the host. The objective is traced once a level."""

    def __init__(self, call: Call, settings: Settings, layout: Layout, style: CallStyle) -> None:
        self.call, self._style, self._layout = call, style, layout
        self.fun, self.args = call.skeleton.fill(call.arrays)
        self.sampled = isinstance(self.fun, SampledObjective)
        self._levels, self._outputs = settings.levels, replace(settings.outputs, capacity=0)
        if self.sampled and (self.fun.levels.values != self._levels.values or style.fits):
            self.fun = self.fun._as_solved(self._levels, self._outputs)
            self.call = Call(*split((self.fun, self.args)))
        self._gradients, self._rows = settings.method.needs_gradients, settings.method._reads_rows
        self._shape = settings.answer_shape(layout.size)
        self._on_request = self._rows and self._outputs.jac in ("function", "autodiff")
        self.placement: Any = None  # Where the last value lay, if the user chose its device.

    @classmethod
    def of(cls, call: Call, state: State, style: CallStyle) -> "Evaluator":
        return cls(call, state.settings, state.space.layout, style)

    def empty(self, state: State) -> SampleCache | None:
        if not self.sampled:
            return None
        tally = self.fun._empty_tally(state.space.to_user(state.origin), *self.args)
        return SampleCache(state.origin, xp.int32(-1), tally)

    def output(self, flat: Any, level: int) -> tuple[Array, Any]:
        """The value, or its row, and the auxiliary data at a point in the user's units."""
        return evaluate_point(self.call, *self._at(level), flat, None)

    def most_residuals(self) -> int:
        flat = jax.ShapeDtypeStruct((self._layout.size,), self._layout.dtype)
        levels = range(1 if self._levels.traced else len(self._levels))
        rows = (jax.eval_shape(partial(self.output, level=level), flat)[0] for level in levels)
        return (max(row.size for row in rows) - HEADER) // self._outputs.stride(flat.size)

    def answer(
        self, state: State, cached: SampleCache | None, level: Array, served: Array
    ) -> tuple[Answer, SampleCache | None]:
        """Evaluate the request of the `served` lanes, and give the samples of its last point.

        `level` is that of their requests. It must be unbatched, or `vmap` would run every level.
        """
        request, width = state.request, len(state.request.wanted)
        values = vary(xp.full((width, *self._shape), xp.inf, state.tol.dtype), state.stage)
        pending = request.wanted & served
        derived = request.derivative if self._on_request else xp.false
        if width > 1 or self._gradients:
            whole = xp.all(pending)
            values = when(whole & ~derived, lambda _: self._batch(state, level), values)
            if self._on_request:
                differentiate = partial(self._derivatives, state, request.points, level)
                values = when(whole & derived, lambda _: differentiate(), values)
            pending &= ~whole

        def one_row(carry: Any) -> Any:
            pending, values, reused, last = carry
            row = xp.argmax(pending)
            x, mine = request.points[row], pending & (xp.arange(width) == row)

            def plain(_: Any) -> Any:
                value, base, drawn = self._single(state, x, level, cached)
                return value, xp.maximum(reused, base), drawn

            def with_derivative(_: Any) -> Any:
                return self._derivatives(state, x[None], level)[0], reused, last

            if self._on_request:
                done = when(xp.any(mine) & ~derived, plain, (values[0], reused, last))
                done = when(xp.any(mine) & derived, with_derivative, done)
            else:
                done = plain(None)
            here = mine[:, None] if self._shape else mine
            if self._gradients:
                here = here & (xp.arange(values.shape[1]) == 0)[None, :]
            value = done[0][None] if self._rows else done[0]
            kept = select(xp.any(mine), done[1:], (reused, last))
            return pending & ~mine, xp.where(here, value, values), *kept

        start = (pending, values, xp.int32(-1), cached)
        _, values, reused, last = loop(lambda carry: any_lane(xp.any(carry[0])), one_row, start)
        if cached is None:
            return Answer(values), None
        negligible = self._beside(self.fun._negligible(cached.tally, *self.args), state)
        return Answer(values, reused, negligible), last

    def _single(self, state: State, x: Array, level: Array, cached: SampleCache | None) -> Any:
        flat = state.space.to_flat(x)

        def evaluate(tally: Any, index: Any) -> tuple[Array, Any]:
            value, extra = evaluate_point(self.call, *self._at(index), flat, tally)
            return self._fitted(value, state), None if tally is None else extra

        if cached is None:
            return self._switch(level, partial(evaluate, None), x)[0], xp.int32(-1), None
        usable = xp.all(x == cached.x) & (cached.level >= 0) & (cached.level < level)
        tally = select(usable, cached.tally, jax.tree.map(_zeros_like, cached.tally))
        value, tally = self._switch(level, partial(evaluate, tally), x)
        return value, xp.where(usable, cached.level, -1), SampleCache(x, level, tally)

    def _batch(self, state: State, level: Array) -> Array:
        points = state.request.points
        flats = state.space.rows_to_flat(points)

        def evaluate(index: Any) -> Array:
            rows = evaluate_points(self.call, *self._at(index), flats, self._gradients)
            return self._fitted(rows, state)

        rows = self._switch(level, evaluate, points)
        if not self._gradients:
            return rows
        return xp.concatenate([rows[:, :1], state.space.pull_back(points, rows[:, 1:])], axis=1)

    def _derivatives(self, state: State, points: Array, level: Array) -> Array:
        flats = state.space.rows_to_flat(points)

        def evaluate(index: Any) -> Array:
            rows = differentiate_points(self.call, self._signature(int(index)), flats)
            return self._fitted(rows, state)

        return self._switch(level, evaluate, points, each_level=True)

    def _switch(
        self, level: Array, evaluate: Callable[[Any], Any], like: Array, each_level: bool = False
    ) -> Any:
        def branch(index: Any) -> Any:
            return vary(evaluate(index), like)

        if (self._levels.traced and not each_level) or not is_traced(level):
            return branch(level)
        return lax.switch(level, [partial(branch, index) for index in range(len(self._levels))])

    def _at(self, level: Any) -> tuple[Signature, Array | None]:
        if self._levels.traced:
            return self._signature(None), xp.asarray(level, xp.int32)
        return self._signature(int(level)), None

    def _signature(self, level: int | None) -> Signature:
        return Signature(self._levels, self._layout, self._style, self._outputs, self._rows, level)

    def _fitted(self, values: Array, state: State) -> Any:
        """`values` beside the solver, their rows filled up to its length."""
        values = self._beside(values, state)
        missing = self._shape[0] - values.shape[-1] if self._rows else 0
        if not missing:
            return values
        return xp.namespace(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(0, missing)])

    def _beside(self, values: Array, state: State) -> Any:
        """`values` where the solver is: fetched from their device if that is the host."""
        if is_traced(state.stage):
            return values
        if is_traced(values):
            raise TypeError(HOST_ONLY)
        self.placement = values.sharding if values.committed else self.placement
        return np.asarray(values)[()]


def _zeros_like(leaf: Array) -> Array:
    return jnp.zeros_like(leaf) if is_traced(leaf) else xp.zeros(leaf.shape, leaf.dtype)
