"""What `vmap` and `jit` cost: batched solves against sequential ones, and the time to compile."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import irjax
from benchmarks.harness.page import Headline, Table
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


def main(quick: bool) -> Iterator[Table | Headline]:
    lanes, repeats = (4, 1) if quick else (64, 3)
    with jax.enable_x64(False):
        tables = _batching(lanes, repeats), compiling(repeats)
    yield from tables
    yield Headline("compiling", f"**{tables[1].rows[0][-1]:.1f} times as long**")


def _batching(lanes: int, repeats: int) -> Table:
    progress("transforms: vmap")
    data = _regressions(lanes, 4)
    _, batched = compile_timed(jax.vmap(_solve), *data)
    _, sequential = compile_timed(lambda *data: jax.lax.map(lambda d: _solve(*d), data), *data)
    together, result = timed(lambda: batched(*data), repeats)
    in_turn, _ = timed(lambda: sequential(*data), repeats)
    return Table(
        f"Seconds for {lanes} logistic regressions with five levels, in float32",
        ("`vmap`", "`lax.map`", "ratio"),
        [(together, in_turn, together / in_turn)],
        f"{result.success.sum()} of the batched solves converged.",
    )


def compiling(repeats: int) -> Table:
    def nelder_mead(x0, *data):
        solver = optimistix.NelderMead(rtol=1e-4, atol=1e-4)
        return optimistix.minimise(lambda w, data: _loss(w, _LEVELS[-1], *data), solver, x0, data)

    def cold(solve) -> tuple:
        jax.clear_caches()
        return compile_timed(solve, *data)

    progress("transforms: compilation")
    data = [array[0] for array in _regressions(1, 10)]
    pairs = [(cold(_solve), cold(lambda *a: nelder_mead(*a).value)) for _ in range(repeats)]
    own, theirs = (min(seconds for seconds, _ in runs) for runs in zip(*pairs, strict=True))
    fusions = pairs[0][0][1].as_text().count(" fusion(")
    return Table(
        "Seconds to compile a logistic regression of ten variables",
        ("irjax, with five levels", "Optimistix's `NelderMead`", "ratio"),
        [(own, theirs, own / theirs)],
        f"That includes tracing and lowering. irjax's program has {fusions} fusions.",
    )
