"""The small CUTEst problems, from the sif2jax package, as functions of a flat vector."""

import platform
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.flatten_util import ravel_pytree

from benchmarks.harness.cache import cached, fingerprint

# sif2jax writes all of HS102's inequalities, and ten of HS108's, the other way round from the rest
# of its collection. Read as they stand, they exclude the published solutions.
_SIGNS = {"HS102": -1, "HS108": np.array([-1] * 9 + [1] * 3 + [-1])}


@dataclass(frozen=True)
class SifProblem:
    """Minimise `fun` within the bounds, with `eq(x) = 0` and `ineq(x) <= 0` where given."""

    name: str
    fun: Callable
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    published: float | None  # the optimal value, where the collection has one
    eq: Callable | None = None
    ineq: Callable | None = None


def load(*groups: str, sizes: range = range(2, 13)) -> list[SifProblem]:
    """Traceable problems of the groups "unconstrained", "bounded" and "constrained".

    The import takes over a minute. Use the problems with float64 switched on.
    """
    x64 = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)
    try:
        import sif2jax

        sources = {
            source.name: source
            for group in groups
            for source in getattr(sif2jax, f"{group}_minimisation_problems")
        }
        return [
            _flatten(sources[name]) for name in sorted(sources) if _size(sources[name]) in sizes
        ]
    finally:
        jax.config.update("jax_enable_x64", x64)


def load_compiled(*groups: str, sizes: range = range(2, 13)) -> list[SifProblem]:
    """Like `load`, but from cached executables: quick, and callable only on float64 arrays."""

    def serialise() -> list[SifProblem]:
        with jax.enable_x64(True):
            return [
                _map_functions(
                    problem,
                    lambda fun, x0=problem.x0: serialize_executable.serialize(
                        jax.jit(fun).lower(x0).compile()
                    ),
                )
                for problem in load(*groups, sizes=sizes)
            ]

    key = fingerprint(groups, sizes, version("sif2jax"), version("jaxlib"), platform.machine())
    stored = cached("sif2jax", key, serialise)
    # Loading would otherwise round the problems' data to float32.
    with jax.enable_x64(True):
        return [
            _map_functions(problem, lambda fun: serialize_executable.deserialize_and_load(*fun))
            for problem in stored
        ]


def _map_functions(problem: SifProblem, change: Callable) -> SifProblem:
    functions = {name: getattr(problem, name) for name in ("fun", "eq", "ineq")}
    return replace(problem, **{name: change(f) for name, f in functions.items() if f is not None})


def _size(source) -> int:
    try:
        # Shapes alone spare building the starts of thousands of variables.
        start = jax.eval_shape(lambda: source.y0)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        start = source.y0
    return sum(leaf.size for leaf in jax.tree.leaves(start))


def _flatten(source) -> SifProblem:
    def vector(tree) -> np.ndarray:
        return np.asarray(ravel_pytree(tree)[0], float)

    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), source.y0)
    unravel, args, x0 = ravel_pytree(start)[1], source.args, vector(start)
    bounds = getattr(source, "bounds", None) or (x0 - np.inf, x0 + np.inf)
    lower, upper = (vector(bound) for bound in bounds)
    try:
        published = source.expected_objective_value
    except NotImplementedError:
        published = None
    eq, ineq = source.constraint(start) if hasattr(source, "constraint") else (None, None)

    def constraint(index: int, sign: int | np.ndarray) -> Callable:
        return lambda x: sign * ravel_pytree(source.constraint(unravel(x))[index])[0]

    return SifProblem(
        name=source.name,
        fun=lambda x: jnp.reshape(source.objective(unravel(x), args), ()),
        x0=np.clip(x0, lower, upper),
        lower=lower,
        upper=upper,
        published=None if published is None else float(published),
        eq=None if eq is None else constraint(0, 1),
        # sif2jax's inequalities are nonnegative where they hold.
        ineq=None if ineq is None else constraint(1, -_SIGNS.get(source.name, 1)),
    )
