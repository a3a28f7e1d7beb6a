"""Whether the error bars of a Monte Carlo solve hold, and what `x_error` costs."""

from collections.abc import Iterator
from functools import partial
from unittest import mock

import jax
import numpy as np

import irjax
from benchmarks.harness import savings
from benchmarks.harness.page import Table
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.problems import sampled
from irjax._compiled.objective import TracedObjective

KEYS, _COSTED = 200, 10
SIZES = 64, 256, 1024, 4096, 16384
LONGER = *SIZES, 65536, 262144
# Over the true error of the last of `SIZES`: midway to that of the level before.
ASKED = 2**0.5


def main(quick: bool) -> Iterator[Table]:
    bars, asked = [], []
    for build in [sampled.newsvendor] if quick else sampled.TUNING + sampled.HELD_OUT:
        progress(f"error_bars: {build.__name__}")
        problem, keys = build(), range(4 if quick else KEYS)
        label = savings.label(build.__name__, build in sampled.HELD_OUT), len(problem.x0)
        runs = _solves(problem, keys, SIZES)
        with mock.patch.object(TracedObjective, "has_error_bars", False):
            bare = _solves(problem, keys[:_COSTED], SIZES).cost
        share = 1 - bare.sum() / runs.cost[:_COSTED].sum()
        bars.append((*label, *_coverage(problem, runs), f"{share:.1%}"))
        free = ~np.all(np.isnan(runs.x_stderr), axis=0)
        wanted = np.where(free, ASKED * _true_error(problem, runs), np.inf)
        runs = _solves(problem, [KEYS + key for key in keys], LONGER, x_error=wanted)
        cost = geometric_mean(runs.cost) * LONGER[-1] / SIZES[-1] / (len(problem.x0) + 1)
        error = np.max(_true_error(problem, runs) / wanted)
        asked.append((*label, cost, error, *_coverage(problem, runs)[:2]))
    yield Table(
        f"95% intervals on {len(keys)} keys, in float32",
        (
            "problem",
            "n",
            "successes",
            "intervals that cover",
            "least variable",
            "share of the cost",
        ),
        bars,
        f"The sample sizes run from {SIZES[0]} to {SIZES[-1]:,}. The last column is what the error "
        f"bars add to the first {_COSTED} runs, as a share of those.",
    )
    yield Table(
        "With `x_error`",
        ("problem", "n", "cost over n + 1", "true error over asked", "successes", "cover"),
        asked,
        f"The sizes go on to {LONGER[-1]:,}, and the error asked for is {ASKED:.2g} times the true "
        f"one of {SIZES[-1]:,} samples, in which the cost is counted. Its geometric mean is "
        f"{geometric_mean(row[2] for row in asked):.2g}(n + 1). A true error is the root mean "
        "square over the keys, for the worst variable.",
    )


def _solves(problem: sampled.Sampled, keys, sizes, **options) -> irjax.Result:
    results = map(partial(problem.solve, sizes=sizes, history=0, **options), keys)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _true_error(problem: sampled.Sampled, runs: irjax.Result) -> np.ndarray:
    return np.sqrt(np.mean((runs.x - problem.minimiser) ** 2, axis=0))


def _coverage(problem: sampled.Sampled, runs: irjax.Result) -> tuple[str, ...]:
    """A missing error covers nothing, except for a variable whose true value is on its bound."""
    free = ~np.all(np.isnan(runs.x_stderr) & (runs.x == problem.minimiser), axis=0)
    covered = np.abs(runs.x - problem.minimiser) <= 1.96 * runs.x_stderr
    covered = (covered & np.isfinite(runs.x_stderr))[:, free].mean(axis=0)
    return f"{runs.success.mean():.1%}", f"{covered.mean():.1%}", f"{covered.min():.1%}"
