"""NIST's nonlinear regressions, as far as the sif2jax package has them as residuals."""

import platform
from collections.abc import Callable
from importlib.metadata import version

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.flatten_util import ravel_pytree
from scipy import optimize

from benchmarks.harness.cache import cached, fingerprint

NAMES = """BENNETT5 BOXBOD DANIWOOD ECKERLE4 ENSO GAUSS1 GAUSS2 GAUSS3 KIRBY2 LANCZOS1 LANCZOS2
LANCZOS3 MGH09 MGH10 MGH17 MISRA1A MISRA1B MISRA1C MISRA1D NELSON RAT42 RAT43"""


def regressions() -> dict[str, tuple[Callable, np.ndarray, float]]:
    """The residuals, the start and the least sum of squares, by names such as "RAT43 1".

    The number is that of NIST's start. The first call imports sif2jax, which takes over a minute.
    """
    key = fingerprint(NAMES, version("sif2jax"), version("jaxlib"), platform.machine())
    problems = {}
    for name, (executable, starts, least) in cached("nist", key, _compile_all).items():
        residuals = _load(executable)
        for number, x0 in enumerate(starts, 1):
            problems[f"{name} {number}"] = residuals, x0, least
    return problems


def _load(executable: tuple) -> Callable:
    # Loading would otherwise round the data to float32.
    with jax.enable_x64(True):
        compiled = serialize_executable.deserialize_and_load(*executable)

    def residuals(x):
        with jax.enable_x64(True):
            return np.array(compiled(np.asarray(x, float)))

    return residuals


def _compile_all() -> dict[str, tuple]:
    with jax.enable_x64(True):
        import sif2jax

        sources = {source.name: source for source in sif2jax.nonlinear_equations_problems}
        return {name: _compile(sources[name]) for name in NAMES.split() if name in sources}


def _compile(source) -> tuple:
    @jax.jit
    def residuals(x):
        return ravel_pytree(source.constraint(x)[0])[0]

    starts = [np.asarray(type(source)(y0_iD=k).y0, float) for k in sorted(source.provided_y0s)]
    executable = serialize_executable.serialize(residuals.lower(starts[0]).compile())
    return executable, starts, _least(residuals, starts)


def _least(residuals: Callable, starts: list[np.ndarray]) -> float:
    """sif2jax lacks the certified values. Exact Jacobians and two methods of SciPy find them."""
    jacobian = jax.jit(jax.jacfwd(residuals))
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 5000}
    with np.errstate(all="ignore"):
        fits = [
            optimize.least_squares(residuals, x0, jacobian, method=method, **tight)
            for x0 in starts
            for method in ("trf", "lm")
        ]
    return 2 * float(np.nanmin([fit.cost for fit in fits]))
