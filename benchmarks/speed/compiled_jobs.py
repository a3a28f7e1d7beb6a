"""The manual's own examples on the compiled path, beside the same work done by plain calls."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import irjax
from benchmarks.harness.page import Table
from benchmarks.harness.report import progress
from benchmarks.harness.timing import compile_timed, timed
from examples import mixed_logit

_LEVELS = 64, 256, 1024, 4096, 16384
_HEADER = "", "compiled, s", "plain, s", "ratio"


def main(quick: bool) -> Iterator[Table]:
    with jax.enable_x64(False):
        progress("compiled_jobs: the README's example")
        readme = _readme_example(1 if quick else 7)
        progress("compiled_jobs: mixed logit")
        logit = _logit_study(2, mixed_logit.DRAWS[:2]) if quick else _logit_study(64)
    yield from (readme, logit)


def _row(label: str, compiled: float, plain: float) -> tuple:
    return label, compiled, plain, compiled / plain


def _loss(x, n, data):
    return jnp.mean(jnp.log(jnp.cosh(data[:n] - x)))


def _readme_example(repeats: int) -> Table:
    def solve(data):
        return irjax.minimize(_loss, [0.0, 0.0, 0.0], levels=_LEVELS, args=(data,))

    data = jax.random.gumbel(jax.random.key(0), (_LEVELS[-1], 3))
    jax.clear_caches()
    compiling, executable = compile_timed(solve, data)
    running, compiled = timed(lambda: executable(data), repeats)
    jax.clear_caches()
    first, _ = timed(lambda: solve(data))
    later, plain = timed(lambda: solve(data), repeats)
    return Table(
        "The README's example under `jax.jit`, and as a plain call",
        _HEADER,
        [_row("the first call", compiling + running, first), _row("a later call", running, later)],
        f"The two end as {_status(compiled)} and {_status(plain)}, at costs of "
        f"{compiled.cost:.3g} and {plain.cost:.3g}.",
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
    gap = np.max(np.abs(lanes.fun / np.array([result.fun for result in results]) - 1))
    return Table(
        f"The mixed logit example over {keys} keys as a `study`, and as a loop of plain calls",
        _HEADER,
        [_row("the first time", study_first, loop_first), _row("again", study_later, loop_later)],
        f"{lanes.success.sum()} lanes and {sum(bool(result.success) for result in results)} plain "
        f"calls converge. Their values differ by at most {gap:.0e}, relatively.",
    )


def _first_and_later(job) -> tuple:
    """Seconds with its compilations and without them, and its result."""
    jax.clear_caches()
    return timed(job)[0], *timed(job)
