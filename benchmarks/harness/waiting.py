"""Waiting for a simulator whose time is in proportion to its level, with a pool of workers.

A run is kept as its requests. Their time follows on a virtual clock, in evaluations at full
precision: each call goes to the first free worker, and a request ends with its last call.
"""

import contextlib
import heapq
import inspect
import math
import time
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from importlib.metadata import version
from statistics import NormalDist

import numpy as np
from scipy import optimize

import irjax
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.case import TOLERANCES, Case
from benchmarks.harness.peers import cma
from benchmarks.harness.record import BudgetSpent

# Uneven times are log-normal with mean 1. The slowest of 16 takes about five times the quickest.
_SPREAD = 0.45


def delay(x: np.ndarray) -> float:
    """The factor by which an uneven simulator takes longer at `x`."""
    normal = NormalDist().inv_cdf((zlib.crc32(x.tobytes()) + 0.5) / 2**32)
    return math.exp(_SPREAD * normal - _SPREAD**2 / 2)


def makespan(times: list[float], workers: int) -> float:
    free = [0.0] * workers
    for each in times:
        heapq.heapreplace(free, free[0] + each)
    return max(free)


@dataclass(frozen=True)
class Timeline:
    requests: list[list[tuple[float, float]]]  # The price and the delay of each call.
    answer: float
    status: str = ""

    def waiting(self, workers: int, uneven: bool = False) -> float:
        times = ([price * (late if uneven else 1) for price, late in one] for one in self.requests)
        return sum(makespan(each, workers) for each in times)

    @property
    def cost(self) -> float:
        return self.waiting(1)


class InOrder(Executor):
    """Makes each call at once, since only the virtual clock is read."""

    def submit(self, function, /, *args, **named):
        future = Future()
        future.set_result(function(*args, **named))
        return future


class Simulator:
    """A case's objective, or its residuals if `form` gives them. It notes each call's time."""

    def __init__(self, case: Case, form: Callable | None = None):
        self.case, self.fits = case, form is not None
        self._fun = case.compiled(form) if form else case.objective()
        costs = np.array(case.levels.cost) / case.levels.cost[-1]
        self._prices = dict(zip(case.levels.values, costs.tolist(), strict=True))
        self._known: dict = {}
        self._requests: list[list] = [[]]
        self.seconds = 0.0  # For which a full evaluation really sleeps.

    def __call__(self, x, level=None):
        level = self.case.levels.values[-1] if level is None else level
        x = np.array(x, float)
        self._requests[-1].append((self._prices[level], delay(x)))
        if self.seconds:
            time.sleep(self.seconds * self._prices[level] * delay(x))
        if (key := (x.tobytes(), level)) not in self._known:
            self._known[key] = self._fun(x, level) * (self.case.factor**0.5 if self.fits else 1)
        return self._known[key]

    def end_request(self, *_) -> None:
        self._requests.append([])

    def timeline(self, answer: float, status: str = "") -> Timeline:
        requests, self._requests = [one for one in self._requests if one], [[]]
        return Timeline(requests, answer, status)


def run_irjax(simulator: Simulator, workers: int | None, pool: Executor | None = None) -> Timeline:
    case = simulator.case
    result = (irjax.least_squares if simulator.fits else irjax.minimize)(
        simulator,
        case.problem.x0,
        levels=case.levels,
        bounds=case.bounds(),
        jit=False,
        executor=pool or InOrder(),
        workers=workers,
        callback=None if pool else simulator.end_request,
    )
    return simulator.timeline(case.truth(result.x), irjax.Status(int(result.status)).name.lower())


def run_scipy(simulator: Simulator, tol: float, pool: Executor | None = None) -> Timeline:
    """L-BFGS-B or `least_squares`, scaled as in `peers`, with its differences side by side."""
    case, problem = simulator.case, simulator.case.problem
    size, lower, upper, x0 = np.broadcast_arrays(
        problem.size, problem.lower, problem.upper, problem.x0
    )
    unit = abs(case.first) ** (0.5 if simulator.fits else 1)
    least, worst, calls, alone = math.inf, 0.0, 0, True

    def scaled(z):
        nonlocal least, worst, calls
        if (calls := calls + 1) > case.budget:
            raise BudgetSpent
        found = simulator(np.clip(z * size, lower, upper))
        if alone:
            simulator.end_request()
        value = float(found @ found if simulator.fits else found)
        least = min(least, value) if math.isfinite(value) else least
        if simulator.fits or math.isfinite(value):
            worst = max(worst, value / unit)
            return found / unit
        return 2 * worst + 1

    def side_by_side(fun, points):
        nonlocal alone
        alone = False
        values = list((pool.map if pool else map)(fun, points))
        simulator.end_request()
        alone = True
        return values

    box = optimize.Bounds(lower / size, upper / size)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(BudgetSpent):
        if simulator.fits:
            options = {"ftol": tol**2, "xtol": tol, "gtol": None, "max_nfev": case.budget}
            optimize.least_squares(scaled, x0 / size, bounds=box, workers=side_by_side, **options)
        else:
            options = {"eps": 2.0**-26, "ftol": tol**2, "gtol": 0, "maxcor": max(10, case.n)}
            options["workers"] = side_by_side
            optimize.minimize(scaled, x0 / size, method="L-BFGS-B", bounds=box, options=options)
    return simulator.timeline(least)


def scipy_runs(simulator: Simulator) -> dict[float, Timeline]:
    """By tolerance. They do not depend on the size of the pool."""
    case = simulator.case
    name = f"workers/{case.name}-{case.seed}-{'fit' if simulator.fits else 'values'}"
    tolerances = 1e-1, *TOLERANCES
    return cached(
        name,
        fingerprint(case.key, _SPREAD, inspect.getsource(run_scipy), version("scipy"), tolerances),
        lambda: {tol: run_scipy(simulator, tol) for tol in tolerances},
    )


def quickest(runs: list[Timeline], target: float, workers: int) -> Timeline:
    """Of those that reach `target`, or else of the most accurate."""
    target = max(target, min(run.answer for run in runs))
    return min((run for run in runs if run.answer <= target), key=lambda run: run.waiting(workers))


@dataclass(frozen=True)
class Generations:
    requests: list[list[tuple[float, float]]]
    lows: list[float]

    def until(self, target: float) -> Timeline | None:
        """CMA-ES is stopped the moment it gets there, and pays nothing to confirm it."""
        last = next((k for k, low in enumerate(self.lows) if low <= target), None)
        return None if last is None else Timeline(self.requests[: last + 1], self.lows[last])


def cma_run(case: Case, workers: int, floor: float, most: float) -> Generations:
    """With a population that fills the pool, until it reaches `floor` or has waited for `most`."""
    waves = math.ceil((4 + int(3 * math.log(case.n))) / workers)
    sizes = workers * waves, int(most / waves)
    key = fingerprint(case.key, _SPREAD, inspect.getsource(_run_cma), version("cma"), sizes, floor)
    with warnings.catch_warnings(action="ignore"):
        return cached(
            f"workers/{case.name}-{case.seed}-cma", key, lambda: _run_cma(case, *sizes, floor)
        )


def _run_cma(case: Case, population: int, generations: int, floor: float) -> Generations:
    start, simulator = case.start(), Simulator(case)
    size, lower, upper, x0 = np.broadcast_arrays(start.size, start.lower, start.upper, start.x0)
    options = {"popsize": population, "seed": 1, "verbose": -9, "verb_log": 0}
    options["CMA_stds"] = np.minimum(start.step, (upper - lower) / size / 4)
    if np.isfinite([lower, upper]).any():
        options["bounds"] = [list(lower / size), list(upper / size)]
    strategy, lows = cma.CMAEvolutionStrategy(x0 / size, 1.0, options), []
    while len(lows) < generations and min(lows, default=math.inf) > floor:
        points = strategy.ask()
        values = np.nan_to_num([simulator(z * size) for z in points], nan=np.inf)
        strategy.tell(points, list(values / abs(case.first)))
        simulator.end_request()
        lows.append(values.min())
    return Generations(simulator.timeline(math.nan).requests, lows)
