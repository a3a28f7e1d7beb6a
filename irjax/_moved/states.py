"""A `solver.State` that 0.1 or 0.2 has pickled, as one of today's.

Its problem, counts, best point and history are kept. Its method's memory has no counterpart, so an
unfinished solve goes on from its best point, as an unfinished checkpoint does.
"""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp

from irjax._core.iteration import plan_within_budget
from irjax._core.own_code import with_revision
from irjax._core.problem import Problem
from irjax._core.restoration import restore
from irjax._core.ring import Ring, Row
from irjax._core.settings import Settings
from irjax._core.solve_state import Point, State, initial_state
from irjax._history import COLUMNS
from irjax._inputs.space import Space
from irjax._tracing.cache import cached_jit
from irjax_kernels.lanes import select

# The leading fields of each release's state, with _ for those that are not kept. The history is
# the last field of both.
_SHARED = "settings space origin tol max_cost stage status _"
_PENALTY = "theta alpha beta h_unit"
FIELDS_0_1 = f"{_SHARED} nfev reused _ _ current _ best _ _ {_PENALTY}".split()
FIELDS_0_2 = f"{_SHARED} _ nfev _ reused _ _ current _ best _ _ _ {_PENALTY}".split()
_DONE = 8  # The last stage of both.


def state_0_1(*fields: Any) -> State:
    return _migrated(FIELDS_0_1, fields)


def state_0_2(*fields: Any) -> State:
    return _migrated(FIELDS_0_2, fields)


def space_0_1(layout: Any, scale: Any, *others: Any) -> Space:
    return Space(layout, scale, jnp.minimum(1, 1 / scale), *others)


def _migrated(names: list[str], fields: tuple[Any, ...]) -> State:
    kept = {name: field for name, field in zip(names, fields, strict=False) if name != "_"}
    old = kept.pop("settings")
    settings = Settings(old.levels, old.method, old.constraints, old.trial_level, old.history)
    state: State = _all_lanes(settings, kept | {"history": fields[-1]})
    return state


@cached_jit
def _all_lanes(settings: Settings, fields: dict[str, Any]) -> Any:
    migrate: Any = partial(_one_lane, settings)
    for _ in range(jnp.ndim(fields["tol"])):
        migrate = jax.vmap(migrate)
    return migrate(fields)


def _one_lane(settings: Settings, fields: dict[str, Any]) -> State:
    old = SimpleNamespace(**fields)
    space, numbers = old.space, (old.tol, old.max_cost, old.alpha)
    box = space.user_lower, space.user_upper, space.log, space.scale
    problem = Problem(settings, space.layout, space.to_flat(old.origin), *box, *numbers, None)
    settings = replace(settings, revision=with_revision(problem).settings.revision)
    state = initial_state(settings, space, old.origin, *numbers, jnp.zeros(2, jnp.uint32), None)

    point: Point = select(old.best.value < jnp.inf, old.best, old.current)
    state = state.set_down_at(point).with_counts(old.nfev, state.njev, old.reused)
    state = state._replace(
        best=old.best.as_incumbent(),
        theta=old.theta,
        beta=old.beta,
        h_unit=old.h_unit,
        history=_ring(old.history, len(old.origin)),
    )
    state = select(old.stage == _DONE, state.finish(old.status), state)
    return plan_within_budget(restore(state, state.restored.value))


def _ring(old: Ring, n: int) -> Ring:
    """Its rows had every column of a `History`, then the two points, and there was no spare one."""
    scalars = [COLUMNS.index(name) for name in Row._fields if name in COLUMNS]
    order = [*range(len(COLUMNS), len(COLUMNS) + 2 * n), *scalars]
    return Ring(jnp.pad(old.rows[:, order], [(0, 1), (0, 0)], constant_values=jnp.nan), old.total)
