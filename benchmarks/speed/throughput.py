"""Solves a second on a batch of small problems, against evosax's CMA-ES and NLopt's BOBYQA."""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import nlopt
import numpy as np
from evosax.algorithms import CMA_ES

import irjax
from benchmarks.harness.page import Table
from benchmarks.harness.report import progress
from benchmarks.harness.timing import compile_timed, timed

_N, _TAU = 8, 1e-6
_POPULATION, _GENERATIONS = 12, 350
_METHODS = "simplex-gradient", "model"


def _rosenbrock(x, shift):
    z = x - shift
    return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()


def main(quick: bool) -> Iterator[Table]:
    # irjax takes a tenth of a second, which one pause of the machine would outlast five times over.
    lanes, repeats = (8, 1) if quick else (256, 25)
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (lanes, _N))
    x0 = np.full(_N, -1.0)
    # The minimum of each problem is 0.
    goals = _TAU * np.array([_rosenbrock(x0, shift) for shift in shifts])

    def measure(name, solver, *options):
        progress(f"throughput: {name}")
        compiling, seconds, points = solver(x0, shifts, repeats, *options)
        values = [_rosenbrock(*pair) for pair in zip(np.asarray(points), shifts, strict=True)]
        solved = int(np.sum(values <= goals))
        return name, solved, solved / seconds, compiling

    with jax.enable_x64(True):
        rows = [measure("evosax CMA-ES, `vmap`", _cma)]
        rows.append(measure("NLopt BOBYQA, a Python loop", _bobyqa))
        for method in _METHODS[: 1 if quick else None]:
            rows.append(measure(f"`study`, {method}", _study, method))
            if not quick:
                rows.append(measure(f"`vmap(minimize)`, {method}", _vmap, method))
    peer = rows[0][2]
    yield Table(
        f"{lanes} shifted Rosenbrock problems of {_N} variables, in float64",
        ("solver", "solved", "solves a second", "over CMA-ES", "compiling, s"),
        [(name, solved, rate, rate / peer, compiling) for name, solved, rate, compiling in rows],
        f"A solve counts if it reduces f by the factor {_TAU:g} from x = -1. CMA-ES has a "
        f"population of {_POPULATION} and {_GENERATIONS} generations. Compiling includes tracing. "
        f"Times are the least of {repeats} runs, of {min(repeats, 5)} for CMA-ES, "
        "or of one for NLopt.",
    )


def _study(x0, shifts, repeats, method):
    def solve():
        return irjax.study(_rosenbrock, x0, args=(irjax.Each(shifts),), method=method).x

    first, _ = timed(solve)
    seconds, points = timed(solve, repeats)
    return first - seconds, seconds, points


def _vmap(x0, shifts, repeats, method):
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
