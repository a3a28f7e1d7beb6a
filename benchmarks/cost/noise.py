"""Objectives that are noisy at every call: how far above the minimum each solver ends."""

import inspect
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

import irjax
from benchmarks.harness import noisy_peers, savings
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.problems import noisy

SEEDS, PEER_SEEDS = 20, 5


class Outcome(NamedTuple):
    excess: float
    own_time: float  # In seconds, without the objective's.


def main(quick: bool) -> Iterator[Table | Headline]:
    excesses, values = [], []
    for build in [noisy.euler] if quick else noisy.TUNING + noisy.HELD_OUT:
        progress(f"noise: {build.__name__}")
        problem, seeds = build(), 1 if quick else PEER_SEEDS
        peers = {peer: peer_outcome(build, peer, seeds) for peer in noisy_peers.PEERS}
        results, outcomes = zip(
            *(_run(problem, k) for k in range(2 if quick else SEEDS)), strict=True
        )
        own = Outcome(*map(geometric_mean, zip(*outcomes, strict=True)))
        label = savings.label(build.__name__, build in noisy.HELD_OUT), len(problem.x0)
        ratios = own.excess / min(peers.values()).excess, own.own_time / peers["PyBADS"].own_time
        others = (peer.excess for peer in peers.values())
        excesses.append((*label, "yes" * bool(problem.levels), own.excess, *others, *ratios))
        values.append((*label, *_honesty(problem, results)))
    ratio, times = (geometric_mean(row[column] for row in excesses) for column in (-2, -1))
    held_out = [row[-2] for row in excesses if "†" in row[0]] or [np.nan]
    yield Table(
        "The true excess over the minimum, at equal cost",
        (
            "problem",
            "n",
            "levels",
            "irjax",
            *noisy_peers.PEERS,
            "over the best",
            "time over PyBADS",
        ),
        excesses,
        f"Over the best peer on each, the geometric mean is {ratio:.2g}, and "
        f"{geometric_mean(held_out):.2g} on those held out. For the solver's own time it is "
        f"{times:.2g}.",
    )
    yield Table(
        "`fun` and the error bars",
        ("problem", "n", "bias of `fun`", "scatter of `fun`", "finite errors of `x`", "that cover"),
        values,
        "The bias and the scatter are the mean and the root mean square of the error of `fun`, "
        "over the root mean square of `standard_error`. An error covers if its 95% interval "
        "holds the minimiser.",
    )
    yield Headline("noisy", savings.shortfall_headline((row[-2] for row in excesses), "excess"))


def _run(problem: noisy.Noisy, seed: int) -> tuple[irjax.Result, Outcome]:
    """A plain call, which must notice the noise by itself."""
    fun, bounds = _Timed(problem.unseeded(seed)), problem.bounds and irjax.Bounds(*problem.bounds)
    options = {"levels": problem.levels, "bounds": bounds, "max_cost": problem.budget}
    result = irjax.minimize(fun, problem.x0, jit=False, **options)
    return result, fun.outcome(problem, result.x)


def _honesty(problem: noisy.Noisy, results: Sequence[irjax.Result]) -> tuple:
    """A variable that is on its true bound does not count."""
    misses = np.array([result.fun - problem.mean(result.x) for result in results])
    misses /= np.sqrt(np.mean([result.standard_error**2 for result in results]))
    gaps = np.abs([result.x - problem.minimiser for result in results])
    errors = np.array([result.x_stderr for result in results])
    finite = np.isfinite(errors)
    shares = finite[~(np.isnan(errors) & (gaps == 0))], (gaps <= 1.96 * errors)[finite]
    bias, scatter = misses.mean(), np.sqrt(np.mean(misses**2))
    return f"{bias:.2f}", f"{scatter:.2f}", *(f"{a.mean():.0%}" if a.size else "" for a in shares)


def peer_outcome(build: Callable, peer: str, seeds: int) -> Outcome:
    """With the settings and on the level that suit the peer best, in the mean over the seeds."""
    problem, (variants, most_calls) = build(), noisy_peers.PEERS[peer]
    means = []
    for level in problem.levels or [None]:
        calls = problem.budget * (problem.levels[-1] // level if level else 1)
        for solve in variants if calls <= most_calls else ():
            runs = [_peer_run(build, solve, level, calls, seed) for seed in range(seeds)]
            means.append(Outcome(*map(geometric_mean, zip(*runs, strict=True))))
    return min(means)


def _peer_run(build: Callable, solve: Callable, level, calls: int, seed: int) -> Outcome:
    def run() -> Outcome:
        problem = build()
        fun = _Timed(partial(problem.unseeded(seed), level=level))
        with warnings.catch_warnings(action="ignore"):
            x = solve(fun, problem.x0, problem.bounds, calls, seed)
        return tuple(fun.outcome(problem, x))

    function, options = getattr(solve, "func", solve), getattr(solve, "keywords", {})
    key = fingerprint(*map(inspect.getsource, (build, function)), options, level, calls, seed)
    return Outcome(*cached(f"noise/{build.__name__}", key, run))


class _Timed:
    def __init__(self, fun: Callable) -> None:
        self._fun, self._start = fun, time.process_time()

    def __call__(self, *arguments):
        before = time.process_time()
        value = self._fun(*arguments)
        self._start += time.process_time() - before
        return value

    def outcome(self, problem: noisy.Noisy, x) -> Outcome:
        own_time = time.process_time() - self._start
        # Below its start's, a solver has found another basin, or rounding.
        return Outcome(max(abs(problem.excess(x)), 1e-12), own_time)
