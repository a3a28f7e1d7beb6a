"""Solves a second on a batch of small problems, against evosax's CMA-ES and NLopt's BOBYQA."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import nlopt
import numpy as np
from evosax.algorithms import CMA_ES

import irjax
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.report import progress
from benchmarks.harness.timing import compile_timed, timed

_N, _TAU = 8, 1e-6
_POPULATION, _GENERATIONS = 12, 350
_METHODS = "simplex-gradient", "model"
_PEER = "evosax CMA-ES, `vmap`"


def _rosenbrock(x, shift):
    z = x - shift
    return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()


def main(quick: bool) -> Iterator[Table | Headline]:
    solvers = {_PEER: _cma, "NLopt BOBYQA, a Python loop": _bobyqa}
    for method in _METHODS[: 1 if quick else None]:
        solvers[f"`study`, {method}"] = partial(_study, method=method)
        if not quick:
            solvers[f"`vmap(minimize)`, {method}"] = partial(_vmap, method=method)
    # irjax takes a tenth of a second, which one pause of the machine would outlast five times over.
    with jax.enable_x64(True):
        table = _race(solvers, *((8, 1) if quick else (256, 25)))
    yield table
    if not quick:
        with jax.enable_x64(False):
            single = on_the_device(256, 25)
        yield single
    yield Headline("batch", f"**{table.rows[-1][3]:.1f} times as many solves**")


def on_the_device(lanes: int, repeats: int) -> Table:
    """The default method alone, in JAX's present precision."""
    return _race({_PEER: _cma, "`study`": _study, "`vmap(minimize)`": _vmap}, lanes, repeats)


def _race(solvers: dict[str, Callable], lanes: int, repeats: int) -> Table:
    dtype = jax.dtypes.canonicalize_dtype(float)
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (lanes, _N)).astype(dtype)
    x0 = np.full(_N, -1.0, dtype)
    # The minimum of each problem is 0.
    goals = _TAU * np.array([_rosenbrock(x0, shift) for shift in shifts])

    def measure(name):
        progress(f"throughput: {name}")
        compiling, seconds, points = solvers[name](x0, shifts, repeats)
        values = [_rosenbrock(*pair) for pair in zip(np.asarray(points), shifts, strict=True)]
        solved = int(np.sum(values <= goals))
        return name, solved, solved / seconds, compiling

    rows = list(map(measure, solvers))
    peer = rows[0][2]
    return Table(
        f"{lanes} shifted Rosenbrock problems of {_N} variables, in {dtype}",
        ("solver", "solved", "solves a second", "over CMA-ES", "compiling, s"),
        [(name, solved, rate, rate / peer, compiling) for name, solved, rate, compiling in rows],
        f"A solve counts if it reduces f by the factor {_TAU:g} from x = -1. CMA-ES has a "
        f"population of {_POPULATION} and {_GENERATIONS} generations. Compiling includes tracing. "
        f"Times are the least of {repeats} runs, of {min(repeats, 5)} for CMA-ES, "
        "or of one for a Python loop.",
    )


def _study(x0, shifts, repeats, method="model"):
    def solve():
        return irjax.study(_rosenbrock, x0, args=(irjax.Each(shifts),), method=method).x

    first, _ = timed(solve)
    seconds, points = timed(solve, repeats)
    return first - seconds, seconds, points


def _vmap(x0, shifts, repeats, method="model"):
    def solve(shift):
        return irjax.minimize(_rosenbrock, x0, args=(shift,), method=method, history=0).x

    compiling, solve_all = compile_timed(jax.vmap(solve), shifts)
    return compiling, *timed(lambda: solve_all(shifts), repeats)


def _cma(x0, shifts, repeats):
    strategy = CMA_ES(population_size=_POPULATION, solution=jnp.asarray(x0))
    params = strategy.default_params

    def solve(key, shift):
        def generation(state, key):
            asking, telling = jax.random.split(key)
            points, state = strategy.ask(asking, state, params)
            values = jax.vmap(_rosenbrock, (0, None))(points, shift)
            return strategy.tell(telling, points, values, state, params)[0], None

        keys = jax.random.split(key, _GENERATIONS + 1)
        state = strategy.init(keys[0], jnp.asarray(x0), params)
        return jax.lax.scan(generation, state, keys[1:])[0].best_solution

    keys = jax.random.split(jax.random.key(0), len(shifts))
    compiling, solve_all = compile_timed(jax.vmap(solve), keys, shifts)
    return compiling, *timed(lambda: solve_all(keys, shifts), min(repeats, 5))


def _bobyqa(x0, shifts, repeats):
    def solve(shift):
        best = [np.inf, x0]

        def objective(x, _):
            value = float(_rosenbrock(x, shift))
            if value < best[0]:
                best[:] = value, x.copy()
            return value

        solver = nlopt.opt(nlopt.LN_BOBYQA, _N)
        solver.set_min_objective(objective)
        solver.set_xtol_rel(1e-6)
        solver.set_maxeval(500 * (_N + 1))
        with contextlib.suppress(nlopt.RoundoffLimited):
            solver.optimize(x0)
        return best[1]

    return "", *timed(lambda: [solve(shift) for shift in shifts])
