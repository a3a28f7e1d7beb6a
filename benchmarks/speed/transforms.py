"""What `vmap` and `jit` cost: batched solves against sequential ones, and the time to compile."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import irjax
from benchmarks.harness.page import Table
from benchmarks.harness.report import progress
from benchmarks.harness.timing import compile_timed, timed

_LEVELS = 64, 256, 1024, 4096, 16384


def _loss(w, rows, features, labels):
    return jnp.mean(jax.nn.softplus(-labels[:rows] * (features[:rows] @ w)))


def _solve(x0, features, labels):
    return irjax.minimize(_loss, x0, levels=_LEVELS, args=(features, labels))


def _regressions(lanes: int, n: int) -> tuple:
    """Starts, features and labels of logistic regressions, each with its own draws."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(lanes, _LEVELS[-1], n))
    scores = np.einsum("lrn,ln->lr", features, rng.normal(size=(lanes, n)))
    labels = np.sign(scores + rng.logistic(size=scores.shape))
    return tuple(
        jnp.asarray(a, jnp.float32) for a in (rng.normal(size=(lanes, n)), features, labels)
    )


def main(quick: bool) -> Iterator[Table]:
    lanes, repeats = (4, 1) if quick else (64, 3)
    with jax.enable_x64(False):
        progress("transforms: vmap")
        batched, sequential, converged = _batching(lanes, repeats)
        progress("transforms: compilation")
        own, theirs, fusions = _compilation(repeats)
    comparisons = (
        (f"{lanes} solves under `vmap`", batched, "`lax.map`", sequential),
        ("compiling a 10-variable solve", own, "Optimistix's `NelderMead`", theirs),
    )
    yield Table(
        "Logistic regression with five levels, in float32",
        ("", "seconds", "against", "seconds", "ratio"),
        [(label, own, peer, theirs, own / theirs) for label, own, peer, theirs in comparisons],
        f"{converged} of the {lanes} batched solves converged. "
        f"Compiling includes tracing and lowering, and gives {fusions} fusions.",
    )


def _batching(lanes: int, repeats: int) -> tuple[float, float, int]:
    data = _regressions(lanes, 4)
    _, batched = compile_timed(jax.vmap(_solve), *data)
    _, sequential = compile_timed(lambda *data: jax.lax.map(lambda d: _solve(*d), data), *data)
    together, result = timed(lambda: batched(*data), repeats)
    return together, timed(lambda: sequential(*data), repeats)[0], int(result.success.sum())


def _compilation(repeats: int) -> tuple[float, float, int]:
    def nelder_mead(x0, *data):
        solver = optimistix.NelderMead(rtol=1e-4, atol=1e-4)
        return optimistix.minimise(lambda w, data: _loss(w, _LEVELS[-1], *data), solver, x0, data)

    def cold(solve) -> tuple:
        jax.clear_caches()
        return compile_timed(solve, *data)

    data = [array[0] for array in _regressions(1, 10)]
    pairs = [(cold(_solve), cold(lambda *a: nelder_mead(*a).value)) for _ in range(repeats)]
    own, theirs = (min(seconds for seconds, _ in runs) for runs in zip(*pairs, strict=True))
    return own, theirs, pairs[0][0][1].as_text().count(" fusion(")
