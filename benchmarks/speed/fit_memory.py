"""The peak memory of a fit with very many residuals, against SciPy's, and its checkpoint's size."""

import multiprocessing
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import irjax
from benchmarks.harness.page import Table
from benchmarks.harness.report import progress
from benchmarks.harness.timing import peak_mib

_VARIABLES = 15


def _residuals(p, t, y):
    model = p[0] + 0 * t
    for coefficient in p[1:]:
        model = model * t + coefficient
    return model + 0.1 * p[0] ** 2 * t - y


def _jacobian(p, t, y):
    powers = np.vander(t, len(p))
    powers[:, 0] += 0.2 * p[0] * t
    return powers


_OPTIONS = {
    "jit=False": {"jit": False},
    "jit=True": {},
    'jac="autodiff"': {"jac": "autodiff"},
    "jac=function, jit=False": {"jac": _jacobian, "jit": False},
}


def main(quick: bool) -> Iterator[Table]:
    count, peaks = 20_000 if quick else 1_000_000, {}
    for name in ("SciPy", "jit=False") if quick else ("SciPy", *_OPTIONS):
        progress(f"fit_memory: {name}")
        # A peak cannot be reset, so each fit gets a process of its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peaks[name] = pool.submit(_growth, name, count).result()
    jacobian, peer = 8 * count * _VARIABLES / 2**20, peaks.pop("SciPy")
    yield Table(
        f"A fit of {_VARIABLES} variables to {count:,} points, in float64",
        ("", "MiB", "Jacobians", "over SciPy's"),
        [(f"`{name}`", peak, peak / jacobian, peak / peer) for name, peak in peaks.items()],
        f"The growth of the process's peak during the fit. SciPy's `least_squares` takes "
        f"{peer / jacobian:.2g} Jacobians. A checkpoint takes {_checkpoint_bytes():.0f} bytes for "
        "each residual of each evaluation.",
    )


def _fit(name: str, count: int, **options):
    from scipy import optimize

    t = np.linspace(-1, 1, count)
    x0, args = np.full(_VARIABLES, 0.1), (t, np.cos(3 * t) + 0.01 * np.sin(1e4 * t))
    if name == "SciPy":
        return optimize.least_squares(_residuals, x0, args=args)
    return irjax.least_squares(_residuals, x0, args=args, **_OPTIONS[name], **options)


def _growth(name: str, count: int) -> float:
    jax.config.update("jax_enable_x64", True)
    _fit(name, 1000)
    before = peak_mib()
    assert _fit(name, count).success
    return max(peak_mib() - before, 1.0)  # A small fit may not raise the peak.


def _checkpoint_bytes(count: int = 10_000) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.jsonl"
        evaluations = _fit("jit=False", count, checkpoint=path).nfev.sum()
        return path.stat().st_size / count / evaluations
