"""Answering the solver's queries with a JAX objective."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irjax._compiled.objective import TracedObjective
from irjax._core.iteration import Answer
from irjax._core.queries import Query
from irjax._core.settings import Settings
from irjax._core.solve_state import State
from irjax._inputs.space import Space
from irjax._tracing.cache import cached_jit
from irjax._tracing.program import Traced, run
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import any_lane, is_traced, loop, possibly, select, vary, when

T = TypeVar("T")

# A `vmap` over a stencil needs scratch room for all its residuals, and gains nothing beyond these.
_MOST_AT_ONCE = 2**20

HOST_ONLY = (
    "`progress`, `callback`, `checkpoint` and `max_time` act between requests, in Python, so they "
    "cannot run inside `jax.jit`, `jax.vmap` or `jax.grad`. For a batch, use `irjax.study`."
)


class SampleCache(NamedTuple):
    """The samples drawn for the current point, which a dearer level need not draw again."""

    x: Array
    level: Array
    tally: Any


class _Ask(NamedTuple):
    """What the points of one query share."""

    space: Space
    level: Array
    derived: Array  # Whether they need a derivative that does not come with every value.
    cached: SampleCache | None


class Evaluator:
    """Evaluates the queries of a solve with `n` variables, in a trace or from the host."""

    def __init__(self, objective: TracedObjective, settings: Settings, n: int) -> None:
        self.objective, self._levels = objective, settings.levels
        self._gradients, self._rows = settings.method.needs_gradients, settings.method._reads_rows
        self._shape, self._on_request = settings.answer_shape(n), bool(objective.derivatives)
        self.leaves_rows_out = not settings.stepwise or settings.stepper._leaves_rows_out(
            n, settings.bounded
        )
        self.placement: Any = None  # Where the last value lay, if the user chose its device.

    @classmethod
    def of(cls, objective: TracedObjective, state: State) -> "Evaluator":
        return cls(objective, state.settings, state.space.layout.size)

    def empty(self, state: State) -> SampleCache | None:
        sampling = self.objective.sampling
        return sampling and SampleCache(state.origin, xp.int32(-1), sampling.empty_tally)

    def output(self, flat: Any, level: Any) -> tuple[Array, Any]:
        """The value, or its row, and the auxiliary data at a point in the user's units."""
        return run(*self._at(self.objective.values, level, flat), flat)

    def report(self, flat: Any, level: Any) -> tuple[Any, Array | None]:
        """The auxiliary output and the standard error at a solution."""
        sampling, keeps_aux = self.objective.sampling, self.objective.traits.keeps_aux

        def on_level(level: Any) -> tuple[Any, Array | None]:
            error = sampling and run(*self._at(sampling.standard_errors, level, flat), flat)
            return self.output(flat, level)[1] if keeps_aux else None, error

        if self._levels.traced or not is_traced(level):
            return on_level(level)
        return lax.switch(level, [partial(on_level, k) for k in range(len(self._levels))])

    def departures(
        self, flats: Array, count: Array, level: Array, tally: Any, known: Array, due: Array
    ) -> Array:
        """`SampledObjective._departures` at points in the user's units, in the lanes `due`."""
        assert self.objective.sampling is not None
        programs = self.objective.sampling.departures
        given = flats, *vary((xp.where(due, count, 0), (tally, known)), flats)

        def on_level(level: Any, *_: Any) -> Array:
            rows = run(*self._at(programs, level, flats), *given)
            return self._beside(rows, flats)

        if len(programs) == 1 or not is_traced(level):
            return on_level(level)
        # Lanes may differ in their level, and each is drawn only for those that are on it.
        rows = jax.tree.map(
            lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(lambda: on_level(0))
        )
        for index in range(len(programs)):
            rows = when(due & (level == index), partial(on_level, index), rows)
        return rows

    def answer(
        self, space: Space, query: Query, cached: SampleCache | None, level: Array, served: Array
    ) -> tuple[Answer, SampleCache | None]:
        """Evaluate the query of the `served` lanes, and give the samples of its last point.

        `level` is that of their plans. It must be unbatched, or `vmap` would run every level.
        """
        points, due = query.points, served & (query.plan.count > 0)
        derived = query.plan.derivative if self._on_request else xp.false
        ask = _Ask(space, level, derived, cached)
        if len(points) == 1 and not self._gradients:
            value, reused, drawn = self._point(ask, points[0], due)
            values = value[None]
        elif self.leaves_rows_out:
            whole = due & xp.all(query.wanted)
            values, pending = self._batch(ask, points, whole), query.wanted & due & ~whole
            values, reused, drawn = self._row_by_row(ask, points, pending, values)
        else:
            values, reused, drawn = self._batch(ask, points, due), None, cached
        sampling, negligible = self.objective.sampling, None
        if cached is None or sampling is None:
            return Answer(values), None
        if sampling.negligible is not None:
            error = run(sampling.negligible, self.objective.arrays, vary(cached.tally, points))
            negligible = self._beside(error, points)
        return Answer(values, reused, negligible), drawn

    def answer_wave(
        self, space: Space, query: Query, cached: SampleCache | None, level: Array, due: Array
    ) -> tuple[Array, SampleCache | None]:
        """All the rows of a wave as one `vmap`, and the samples of the first."""
        derived = query.plan.derivative if self._on_request else xp.false
        ask, points, sampling = (
            _Ask(space, level, derived, cached),
            query.points,
            self.objective.sampling,
        )
        if cached is None or sampling is None:
            return self._batch(ask, points, due), None

        def evaluate(index: Any) -> tuple[Array, Any]:
            empty = vary(jax.tree.map(_zeros_like, cached.tally), flats)
            rows, first = self._each(*self._at(sampling.extensions, index, flats), flats, empty)
            return self._fitted(rows, points), first

        flats, plain = space.rows_to_flat(points), due & ~derived
        rows, tally = self._on_level(
            level, plain, evaluate, (self._blank(points), cached.tally), points
        )
        drawn = select(plain, SampleCache(points[0], level, tally), cached)
        return self._with_derivatives(ask, points, due, rows), drawn

    def _row_by_row(self, ask: _Ask, points: Array, pending: Array, values: Array) -> Any:
        """Add the `pending` rows to `values`, so that no other row is paid for."""

        def one_row(carry: Any) -> Any:
            pending, values, reused, last = carry
            row, due = xp.argmax(pending), xp.any(pending)
            mine = pending & (xp.arange(len(points)) == row)
            value, base, drawn = self._point(ask, points[row], due, certain=not self._on_request)
            here = mine[:, None] if self._shape else mine
            if self._gradients:
                here = here & (xp.arange(values.shape[1]) == 0)[None, :]
            values = xp.where(here, value[None] if self._rows else value, values)
            return pending & ~mine, values, xp.maximum(reused, base), select(due, drawn, last)

        start = (pending, values, xp.int32(-1), ask.cached)
        return loop(lambda carry: any_lane(xp.any(carry[0])), one_row, start)[1:]

    def _point(self, ask: _Ask, x: Array, due: Array, certain: bool = False) -> Any:
        """The value of `x`, the level whose samples it reused, and its own samples.

        If it is `certain` that some lane is `due`, nothing is compiled for the other case.
        """
        flat, cached, plain = ask.space.to_flat(x), ask.cached, due & ~ask.derived
        tally, reused, drawn, sampling = None, xp.int32(-1), cached, self.objective.sampling
        if cached is not None:
            usable = (
                plain & xp.all(x == cached.x) & (cached.level >= 0) & (cached.level < ask.level)
            )
            if any(refines := self.objective.traits.refines):
                # Samples of other time steps are other samples.
                family = np.cumsum(refines, dtype=np.int32)
                usable &= xp.look_up(family, cached.level) == xp.look_up(family, ask.level)
            tally = select(usable, cached.tally, jax.tree.map(_zeros_like, cached.tally))
            reused = xp.where(usable, cached.level, -1)

        def evaluate(index: Any) -> tuple[Array, Any]:
            if sampling is None:
                return self._fitted(self.output(flat, index)[0], x), None
            value, more = run(*self._at(sampling.extensions, index, flat), flat, vary(tally, flat))
            return self._fitted(value, x), more

        blank = x.dtype.type(np.inf)
        if self._rows:  # A view, since a row may be as large as a Jacobian.
            blank = np.broadcast_to(blank, self._shape)
        wanted = xp.true if certain else plain
        value, extended = self._on_level(ask.level, wanted, evaluate, (blank, tally), x)
        if cached is not None:
            drawn = select(plain, SampleCache(x, ask.level, extended), cached)
        return self._with_derivatives(ask, x[None], due, value[None])[0], reused, drawn

    def _batch(self, ask: _Ask, points: Array, due: Array) -> Array:
        """All of `points` as one `vmap`."""

        def evaluate(index: Any) -> Array:
            programs = self.objective.gradients or self.objective.values
            return self._fitted(self._each(*self._at(programs, index, flats), flats), points)

        flats = ask.space.rows_to_flat(points)
        blank = self._blank(points)
        rows = self._on_level(ask.level, due & ~ask.derived, evaluate, blank, points)
        if self._gradients:
            return xp.concatenate([rows[:, :1], ask.space.pull_back(points, rows[:, 1:])], axis=1)
        return self._with_derivatives(ask, points, due, rows)

    def _blank(self, points: Array) -> Any:
        blank = xp.full_like(points, xp.inf, shape=())
        return xp.namespace(points).broadcast_to(blank, (len(points), *self._shape))

    def _with_derivatives(self, ask: _Ask, points: Array, due: Array, plain: Array) -> Array:
        """The `plain` rows, or in the lanes that want them, rows with derivatives."""
        if not possibly(ask.derived):
            return plain

        def evaluate(index: Any) -> Array:
            _, arrays, traced = self._at(self.objective.values, index, flats)
            program = self.objective.derivatives[int(index)]
            return self._fitted(self._each(program, arrays, traced, flats), points)

        flats = ask.space.rows_to_flat(points)
        rows = self._on_level(ask.level, due & ask.derived, evaluate, plain, points, static=True)
        return select(ask.derived, rows, plain)

    def _on_level(
        self,
        level: Array,
        due: Array,
        evaluate: Callable[[Any], T],
        otherwise: T,
        like: Array,
        static: bool = False,
    ) -> T:
        """`evaluate(level)` if any lane is `due`. It gets a traced level if it can take one."""
        if not possibly(due):
            return otherwise
        if not is_traced(level):
            return evaluate(level)
        one_program = self._levels.traced and not static
        indices = [level] if one_program else range(len(self._levels))
        branches = [partial(evaluate, index) for index in indices]
        chosen = xp.int32(0) if one_program else level
        if is_traced(due):
            chosen = xp.where(any_lane(due), chosen, len(branches))
            branches.append(partial(lambda: otherwise))
        return lax.switch(chosen, [lambda f=f: vary(f(), like) for f in branches])

    def _at(self, programs: tuple[Traced, ...], level: Any, like: Array) -> tuple[Traced, Any, Any]:
        """The program of `level`, and what it takes before the point."""
        if self._levels.traced:
            return programs[0], self.objective.arrays, vary(xp.asarray(level, xp.int32), like)
        return programs[int(level) if len(programs) > 1 else 0], self.objective.arrays, None

    def _each(
        self, program: Traced, arrays: list[Any], index: Any, flats: Array, *tally: Any
    ) -> Any:
        traits = self.objective.traits
        size = traits.batch_size or max(1, _MOST_AT_ONCE // max(1, traits.most_residuals))
        return _run_rows(program, arrays, index, flats, _Limit(size), *tally)

    def _fitted(self, values: Array, like: Array) -> Any:
        """`values` beside the solver, their rows filled up to its length."""
        values = self._beside(values, like)
        missing = self._shape[0] - values.shape[-1] if self._rows else 0
        if not missing:
            return values
        return xp.namespace(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(0, missing)])

    def _beside(self, values: Array, like: Array) -> Any:
        """`values` where the solver's array `like` is: fetched, if that is on the host."""
        if is_traced(like):
            return values
        if is_traced(values):
            raise TypeError(HOST_ONLY)
        if values.committed:
            self.placement = values.sharding
        return np.asarray(values)[()]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Limit:
    batch_size: int


@cached_jit
def _run_rows(
    program: Traced, arrays: list[Any], index: Any, flats: Array, limit: _Limit, *tally: Any
) -> Any:
    """A program that extends a `tally` also gives that of the first row."""

    def row(flat: Array) -> Any:
        output = program(arrays, index, flat, *tally)
        return output[0] if isinstance(output, tuple) and not tally else output

    if len(flats) == 1:
        return row(flats[0])[None]
    if limit.batch_size >= len(flats):
        rows = jax.vmap(row)(flats)
    else:
        rows = lax.map(row, flats, batch_size=limit.batch_size if limit.batch_size > 1 else None)
    return (rows[0], jax.tree.map(lambda leaf: leaf[0], rows[1])) if tally else rows


def _zeros_like(leaf: Array) -> Array:
    return jnp.zeros_like(leaf) if is_traced(leaf) else xp.zeros(leaf.shape, leaf.dtype)
