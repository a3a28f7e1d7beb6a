"""Solvers for noise. Each takes `(fun, x0, bounds, calls, seed)`, and gives its answer."""

from collections.abc import Callable
from functools import partial

import numpy as np


def _sizes(x0: np.ndarray, bounds) -> np.ndarray:
    sizes = np.maximum(np.abs(x0), 1)
    return sizes if bounds is None else np.minimum(sizes, (bounds[1] - bounds[0]) / 2)


def _box(x0: np.ndarray, bounds) -> tuple[np.ndarray, np.ndarray]:
    return bounds or (np.full(len(x0), -np.inf), np.full(len(x0), np.inf))


def pybads(fun: Callable, x0: np.ndarray, bounds, calls: int, seed: int) -> np.ndarray:
    from pybads import BADS

    (lower, upper), reach = _box(x0, bounds), _sizes(x0, bounds)
    margin = 0 if bounds is None else 0.01 * (upper - lower)
    plausible = np.maximum(x0 - reach, lower + margin), np.minimum(x0 + reach, upper - margin)
    options = {
        "uncertainty_handling": True,
        "noise_size": max(np.std([fun(x0) for _ in range(10)]), 1e-3),  # Not charged.
        "max_fun_evals": calls,
        "tol_stall_iters": calls,  # Or it would stop with much of its budget left.
        "random_seed": seed,
        "display": "off",
    }
    return np.ravel(BADS(fun, x0, lower, upper, *plausible, options=options).optimize()["x"])


def pybobyqa(fun: Callable, x0: np.ndarray, bounds, calls: int, seed: int) -> np.ndarray:
    import pybobyqa

    np.random.seed(seed)  # noqa: NPY002
    first = 0.3 * np.min(_sizes(x0, bounds))
    noisy = {"objfun_has_noise": True, "do_logging": False}
    return pybobyqa.solve(fun, x0, bounds=bounds, rhobeg=first, maxfun=calls, **noisy).x


def cma_es(fun: Callable, x0: np.ndarray, bounds, calls: int, seed: int, crowd: int) -> np.ndarray:
    """Its answer is the mean of its last generation, and `crowd` multiplies the population."""
    import cma

    options = {
        "seed": seed + 1,
        "verbose": -9,
        "popsize_factor": crowd,
        "CMA_stds": _sizes(x0, bounds),
    }
    if bounds is not None:
        options["bounds"] = [list(side) for side in bounds]
    strategy = cma.CMAEvolutionStrategy(x0, 0.4, options)
    for _ in range(calls // strategy.popsize):
        points = strategy.ask()
        strategy.tell(points, [fun(point) for point in points])
        if strategy.stop():
            break
    return strategy.result.xfavorite


def spsa(
    fun: Callable, x0: np.ndarray, bounds, calls: int, seed: int, width: float, step: float
) -> np.ndarray:
    """With the gains of Spall (1998). Ten differences calibrate its first `step`."""
    rng, sizes, box = np.random.default_rng(seed), _sizes(x0, bounds), _box(x0, bounds)

    def gradient(x: np.ndarray, width: float) -> np.ndarray:
        signs = rng.choice([-1.0, 1.0], len(x))
        ahead, behind = (fun(np.clip(x + s * width * sizes * signs, *box)) for s in (1, -1))
        return (ahead - behind) / (2 * width) * signs

    x, count = x0, calls // 2 - 10
    delay = count / 10
    gain = step / np.mean([abs(gradient(x0, width)[0]) for _ in range(10)])
    for k in range(count):
        move = gain * ((delay + 1) / (delay + k + 1)) ** 0.602
        move *= gradient(x, width / (k + 1) ** 0.101)
        x = np.clip(x - sizes * np.clip(move, -2 * step, 2 * step), *box)
    return x


# Each peer's settings, of which the best counts, and the most calls that it is given.
PEERS = {
    "PyBADS": ([pybads], 2000),
    "Py-BOBYQA": ([pybobyqa], 2000),
    "CMA-ES": ([partial(cma_es, crowd=crowd) for crowd in (1, 4)], np.inf),
    "SPSA": (
        [partial(spsa, width=width, step=step) for width in (0.1, 0.3) for step in (0.05, 0.25)],
        np.inf,
    ),
}
