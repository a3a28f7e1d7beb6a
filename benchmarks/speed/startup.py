"""The wait for a first answer, and the solver's own time on the host."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np
import scipy.optimize

import irjax
from benchmarks.harness.cache import ROOT
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.report import progress
from benchmarks.harness.timing import timed

METHODS = "model", "simplex-gradient", "dense-directions", "quasisecant", "gradient-sampling"

_SAMPLE_AVERAGE = """
import numpy as np
{imports}
data = np.random.default_rng(0).gumbel(size=(16384, 5))
def loss(x, n, data):
    return xp.mean(xp.log(xp.cosh(data[:n] - x)))
{solve}
assert result.success and np.allclose(result.x, 0.46, atol=0.05), result
"""
_OBJECTIVES = {
    "JAX": ("import jax, jax.numpy as xp", "jax.jit(loss, static_argnums=1)", "xp.asarray(data)"),
    "NumPy": ("xp = np", "loss", "data"),
}
_OWN = """import irjax
levels = 64, 256, 1024, 4096, 16384
result = irjax.minimize(loss, np.zeros(5), levels=levels, args=(data,), jit={jit})"""
_PEER = """from scipy.optimize import minimize
result = minimize({fun}, np.zeros(5), args=(16384, {data}), method="COBYQA")"""


def main(quick: bool) -> Iterator[Table | Headline]:
    rows = [_whole_processes(kind, 1 if quick else 7) for kind in _OBJECTIVES]
    ratios = {kind: ratio for kind, *_, ratio in rows}
    text = "**{JAX:.1f} times as long** with a JAX objective, and {NumPy:.1f} with NumPy"
    yield Headline("first_answer", text.format(**ratios))
    yield Table(
        "Seconds from the start of a process to its answer",
        ("objective", "irjax", "COBYQA", "ratio"),
        rows,
        "A sample average of five variables, with five levels from 64 to 16,384 samples. There is "
        "no compilation cache. Each figure is the least of several runs, taken in turn.",
    )
    peer = _peer_step()
    own = {method: _own_request(method, 1 if quick else 5) for method in METHODS}
    yield Table(
        "The solver's own time on the host, with ten variables and five levels",
        ("method", "ms a request", "ms an evaluation", "over COBYQA's"),
        [
            (method, 1e3 * request, 1e3 * each, each / peer)
            for method, (request, each) in own.items()
        ],
        f"On Rosenbrock's chain, less the time of the objective. COBYQA takes {1e3 * peer:.2g} ms "
        "an evaluation.",
    )


def _whole_processes(kind: str, repeats: int) -> tuple:
    progress(f"startup: {kind}")
    imports, fun, data = _OBJECTIVES[kind]
    solves = _OWN.format(jit=kind == "JAX"), _PEER.format(fun=fun, data=data)
    scripts = [_SAMPLE_AVERAGE.format(imports=imports, solve=solve) for solve in solves]
    own, peer = np.min([list(map(_process, scripts)) for _ in range(repeats)], axis=0)
    return kind, own, peer, own / peer


def _process(script: str) -> float:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    # Users' packages are byte-compiled, as the peer's is.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT, env=environment)
    return time.perf_counter() - start


def _chain(x, level=np.inf):
    y = x + 1 / level
    return (100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2).sum()


_X0 = np.resize([-1.2, 1.0], 10)


def _less_objective(seconds: float, evaluations: int) -> float:
    return seconds - timed(lambda: [_chain(_X0) for _ in range(evaluations)] and None, 3)[0]


def _own_request(method: str, repeats: int) -> tuple[float, float]:
    """Seconds a request, and an evaluation."""

    def solve(**options):
        levels = 16, 64, 256, 1024, 4096
        return irjax.minimize(
            _chain, _X0, levels=levels, method=method, max_cost=300, jit=False, **options
        )

    requests = []
    solve(callback=requests.append)
    seconds, result = timed(solve, repeats)
    own = _less_objective(seconds, result.nfev.sum())
    return own / len(requests), own / result.nfev.sum()


def _peer_step() -> float:
    options = {"method": "COBYQA", "options": {"maxfev": 300}}
    seconds, count = timed(lambda: scipy.optimize.minimize(_chain, _X0, **options).nfev)
    return _less_objective(seconds, count) / count
