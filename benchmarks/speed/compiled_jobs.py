"""The manual's own examples on the compiled path, beside the same work done by plain calls."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import irjax
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.report import progress
from benchmarks.harness.timing import compile_timed, timed
from examples import mixed_logit

_LEVELS = 64, 256, 1024, 4096, 16384
_HEADER = "", "compiled, s", "plain, s", "ratio"


def main(quick: bool) -> Iterator[Table | Headline]:
    with jax.enable_x64(False):
        progress("compiled_jobs: the README's example")
        readme = _readme_example(1 if quick else 7)
        batch = _readme_batch(2 if quick else 64, 1 if quick else 5)
        progress("compiled_jobs: mixed logit")
        logit = _logit_study(2, mixed_logit.DRAWS[:2]) if quick else _logit_study(64)
    yield from (readme, batch, logit)
    (_, first, *_), (_, later, loop, _) = batch.rows
    yield Headline(
        "readme_batch",
        f"the first call takes {first:.1f} s, and a later one {later:.2g} s. "
        f"A loop of plain calls takes {loop:.2g} s",
    )


def _row(label: str, compiled: float, plain: float) -> tuple:
    return label, compiled, plain, compiled / plain


def _loss(x, n, data):
    return jnp.mean(jnp.log(jnp.cosh(data[:n] - x)))


def _solve(data):
    return irjax.minimize(_loss, [0.0, 0.0, 0.0], levels=_LEVELS, args=(data,))


def _readme_example(repeats: int) -> Table:
    data = jax.random.gumbel(jax.random.key(0), (_LEVELS[-1], 3))
    jax.clear_caches()
    compiling, executable = compile_timed(_solve, data)
    running, compiled = timed(lambda: executable(data), repeats)
    jax.clear_caches()
    first, _ = timed(lambda: _solve(data))
    later, plain = timed(lambda: _solve(data), repeats)
    return Table(
        "The README's example under `jax.jit`, and as a plain call",
        _HEADER,
        [_row("the first call", compiling + running, first), _row("a later call", running, later)],
        f"The two end as {_status(compiled)} and {_status(plain)}, at costs of "
        f"{compiled.cost:.3g} and {plain.cost:.3g}.",
    )


def _readme_batch(lanes: int, repeats: int) -> Table:
    many = jax.random.gumbel(jax.random.key(1), (lanes, _LEVELS[-1], 3))
    solve_all = jax.jit(jax.vmap(_solve))
    first, later, batch = _first_and_later(lambda: solve_all(many), repeats)
    loop_first, loop_later, results = _first_and_later(lambda: [_solve(data) for data in many])
    return Table(
        f"The same on {lanes} data sets under `jit(vmap)`, and as a loop of plain calls",
        _HEADER,
        [_row("the first time", first, loop_first), _row("again", later, loop_later)],
        _agreement(batch, results),
    )


def _agreement(lanes: irjax.Result, results: list[irjax.Result]) -> str:
    gap = np.max(np.abs(lanes.fun / np.array([result.fun for result in results]) - 1))
    return (
        f"{lanes.success.sum()} lanes and {sum(bool(result.success) for result in results)} plain "
        f"calls converge. Their values differ by at most {gap:.0e}, relatively."
    )


def _status(result: irjax.Result) -> str:
    return f"`{irjax.Status(int(result.status)).name}`"


def _logit_study(keys: int, draws: tuple = mixed_logit.DRAWS) -> Table:
    sample, of_mean = mixed_logit.choice_probabilities, mixed_logit.negative_log_likelihood
    objectives = [irjax.MonteCarlo(sample, draws, key=key, of_mean=of_mean) for key in range(keys)]
    start, bounds = mixed_logit.START, irjax.Bounds(mixed_logit.LOWER, np.inf)
    options = {"args": (mixed_logit.travellers(),), "bounds": bounds}

    def study():
        return irjax.study(irjax.Each(objectives), start, **options)

    def loop():
        return [irjax.minimize(objective, start, **options) for objective in objectives]

    study_first, study_later, lanes = _first_and_later(study)
    loop_first, loop_later, results = _first_and_later(loop)
    return Table(
        f"The mixed logit example over {keys} keys as a `study`, and as a loop of plain calls",
        _HEADER,
        [_row("the first time", study_first, loop_first), _row("again", study_later, loop_later)],
        _agreement(lanes, results),
    )


def _first_and_later(job, repeats: int = 1) -> tuple:
    """Seconds with its compilations and without them, and its result."""
    jax.clear_caches()
    return timed(job)[0], *timed(job, repeats)
