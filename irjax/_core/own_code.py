"""The user's functions among the options, which JAX compiles even with `jit=False`.

They are static under `jit`. So they are traced at each call, and the programs stand in for them.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from irjax._core.problem import Problem, start
from irjax._core.settings import LevelChoice, Settings
from irjax._core.trial_level import stay_until_exhausted
from irjax._inputs.constraints import Constraints, naming_untraceable_constraints
from irjax._inputs.trees import Static, split
from irjax._outputs import Outputs
from irjax._tracing.program import trace
from irjax.methods import Method, Model, SimplexGradient
from irjax.methods import _calls as calls
from irjax.methods._registry import is_built_in
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import is_traced, vary


@dataclass(frozen=True)
class Revision:
    """Equal for functions that compute the same. One that closes over a tracer equals no other."""

    programs: tuple[Any, ...]
    closes_over_tracers: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Revision, ((object(),), False)


def with_traced_code(problem: Problem) -> Problem:
    """`problem` with programs in place of the user's functions, so that no cache holds those."""
    traced, revision = _traced(problem)
    settings = problem.settings if revision and revision.closes_over_tracers else traced
    return problem._replace(settings=replace(settings, revision=revision))


def with_revision(problem: Problem) -> Problem:
    """`problem` with the functions themselves, for a state that the user holds and may pickle."""
    return problem._replace(settings=replace(problem.settings, revision=_traced(problem)[1]))


def _traced(problem: Problem) -> tuple[Settings, Revision | None]:
    settings, layout, programs = problem.settings, problem.layout, []
    x = layout.unflatten(vary(np.zeros(layout.size, layout.dtype), problem))

    def program(function: Callable[..., Any], *arguments: Any, owners: Any = None) -> Any:
        with jax.enable_x64(True) if layout.dtype == np.float64 else nullcontext():
            owners = Static(owners or function)
            traced = trace(function, *arguments, owners=owners, differentiable=True, baked=True)
        programs.append(traced)
        # A jaxpr runs only under the mesh of its trace, and `shard_map` changes that.
        return traced if jax.sharding.get_abstract_mesh().empty else function

    constraints, method, rule = settings.constraints, settings.method, settings.trial_level
    if constraints is not None:
        with naming_untraceable_constraints():
            sides = (
                None if f is None else program(f, x) for f in (constraints.eq, constraints.ineq)
            )
            constraints = Constraints(*sides)
    if type(method) is Model and method.surrogate is not None:
        method = Model(program(method.surrogate, x, x))
    if not is_built_in(method):
        program(_one_round(method, settings), _context(problem), owners=method)
    if rule is not stay_until_exhausted:
        index, theta = xp.int32(0), layout.dtype.type(0)
        rule = program(rule, LevelChoice(index, index, index, xp.false, theta))
    if not programs or jax.config.jax_disable_jit:
        return settings, None
    revision = Revision((object(),), True) if is_traced(programs) else Revision(tuple(programs))
    return replace(settings, constraints=constraints, method=method, trial_level=rule), revision


def _context(problem: Problem) -> Any:
    """A state from which to take a `Context`. It needs no code of the user's."""
    plain = replace(problem.settings, method=SimplexGradient(), outputs=Outputs(), history=0)
    with np.errstate(all="ignore"):
        blank = jax.tree.map(lambda leaf: np.ones(np.shape(leaf), leaf.dtype), problem)
        state = start(blank._replace(settings=plain))
    return state._replace(method_state=None)


def _one_round(method: Method, settings: Settings) -> Callable[[Any], Any]:
    def one_round(state: Any) -> Any:
        context, n = state.context(state.running), len(state.origin)
        own = calls.init(method, context, xp.zeros_like(state.tol, shape=2, dtype=xp.uint32))
        own, request = calls.ask(method, own, context)
        values = xp.zeros_like(state.tol, shape=(method.width(n), *settings.answer_shape(n)))
        return split((request, calls.tell(method, own, context, values)))[0]

    return one_round
