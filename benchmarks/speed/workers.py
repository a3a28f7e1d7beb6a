"""The waiting for a slow simulator with a pool of workers: irjax against SciPy and CMA-ES."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import jax

import irjax
from benchmarks.harness import savings, waiting
from benchmarks.harness.case import ACCURACY_FLOOR, Case
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.harness.waiting import Simulator, Timeline
from benchmarks.problems import HELD_OUT, TUNING, dynamics, residuals, samples, valleys

POOLS, USUAL = (1, 4, 16, 64), 16
INSTANCES = 3  # With the usual pool. The others run the first.
_FORMS = residuals.TUNING | residuals.HELD_OUT
_CALLS = "`minimize`", "`least_squares`"
_SECONDS = 0.5  # For which an evaluation at full precision really sleeps.


@dataclass(frozen=True)
class Race:
    """Whole runs on one case with one pool."""

    call: str
    label: str
    n: int
    seed: int
    pool: int
    own: Timeline
    plain: Timeline  # The same call and executor without `workers`.
    scipy: Timeline
    cma: Timeline | None  # If it has matched irjax's answer.

    def time(self, solver: str, uneven: bool = False) -> float:
        if solver == "peer":
            return min(self.time("scipy", uneven), self.time("cma", uneven))
        run = getattr(self, solver)
        return run.waiting(self.pool, uneven) if run else math.inf

    def saving(self, solver: str, uneven: bool = False) -> float:
        return self.time(solver, uneven) / self.time("own", uneven)


def main(quick: bool) -> Iterator[Table | Headline]:
    races = []
    for build in (dynamics.throw,) if quick else TUNING + HELD_OUT:
        progress(f"workers: {build.__name__}")
        for seed in range(1 if quick else INSTANCES):
            races += _races(build, seed)
    usual = [race for race in races if race.pool == USUAL]
    yield _summary(usual)
    yield _by_pool([race for race in races if race.seed == 0])
    yield _each_problem(usual)
    yield _sleeping([dynamics.throw] if quick else [valleys.rosenbrock, dynamics.predator_prey])
    yield _requests([dynamics.throw] if quick else [samples.logistic, dynamics.predator_prey])
    each = _per_problem(usual, "peer").values()
    yield Headline("waiting", savings.headline(each, "less waiting", "jobs"))


def _races(build: Callable, seed: int) -> Iterator[Race]:
    case = Case(build, seed)
    label, least = savings.label(case.name, build in HELD_OUT), case.truth(case.reference)
    floor = least + ACCURACY_FLOOR * (case.first - least)
    simulators = [Simulator(case), *([Simulator(case, _FORMS[build])] if build in _FORMS else [])]
    plain = [waiting.run_irjax(simulator, None) for simulator in simulators]
    scipy = [list(waiting.scipy_runs(simulator).values()) for simulator in simulators]
    for pool in POOLS if seed == 0 else (USUAL,):
        # CMA-ES matters only for as long as it could still be the best peer.
        most = max(waiting.quickest(runs, floor, pool).waiting(pool) for runs in scipy)
        cma = waiting.cma_run(case, pool, floor, most)
        for call, simulator, alone, runs in zip(_CALLS, simulators, plain, scipy, strict=False):
            own = waiting.run_irjax(simulator, pool) if pool > 1 else alone
            target = max(own.answer, floor)
            peers = waiting.quickest(runs, target, pool), cma.until(target)
            yield Race(call, label, case.n, seed, pool, own, alone, *peers)


def _grouped(races: list[Race], *fields: str) -> dict[tuple, list[Race]]:
    groups: dict[tuple, list[Race]] = {}
    for race in sorted(races, key=lambda race: _CALLS.index(race.call)):
        groups.setdefault(tuple(getattr(race, field) for field in fields), []).append(race)
    return groups


def _saving(races: list[Race], solver: str, uneven: bool = False) -> float:
    return geometric_mean(race.saving(solver, uneven) for race in races)


def _per_problem(races: list[Race], solver: str, uneven: bool = False) -> dict[tuple, float]:
    groups = _grouped(races, "call", "label")
    return {key: _saving(group, solver, uneven) for key, group in groups.items()}


def _summary(races: list[Race]) -> Table:
    rows = [
        savings.summary(
            f"{call}, than {title}{', uneven' * uneven}",
            {key[1]: saving for key, saving in _per_problem(group, solver, uneven).items()},
        )
        for (call,), group in _grouped(races, "call").items()
        for uneven in (False, True)
        for solver, title in (("peer", "the best peer"), ("plain", "without `workers`"))
    ]
    slower = [saving for race in races if (saving := race.saving("plain")) < 1]
    converged, alone = (
        sum(getattr(race, solver).status == "converged" for race in races)
        for solver in ("own", "plain")
    )
    note = (
        f"Of {len(races)} runs, {converged} converge, and {alone} do without `workers`. With even "
        f"times {len(slower)} wait longer than without `workers`"
        + (f", by a factor of up to {1 / min(slower):.2g}." if slower else ".")
    )
    return Table(f"With {USUAL} workers", ("times less waiting", *savings.HEADER[1:]), rows, note)


def _by_pool(races: list[Race]) -> Table:
    return Table(
        "By the size of the pool, from the first start",
        ("call", "workers", "irjax", "without `workers`", "SciPy", "CMA-ES is quicker")
        + ("best peer / irjax", "uneven", "irjax's cost"),
        [
            (
                *key,
                *(
                    geometric_mean(r.time(each) for r in group)
                    for each in ("own", "plain", "scipy")
                ),
                f"{sum(r.time('cma') < r.time('scipy') for r in group)} of {len(group)}",
                *(_saving(group, "peer", uneven) for uneven in (False, True)),
                geometric_mean(race.own.cost for race in group),
            )
            for key, group in _grouped(races, "call", "pool").items()
        ],
        "Waiting and cost are in full evaluations. CMA-ES is compared with SciPy.",
    )


def _each_problem(races: list[Race]) -> Table:
    return Table(
        f"Each problem: waiting with {USUAL} workers",
        ("call", "problem", "n", "irjax", "without `workers`", "best peer")
        + ("without / with", "best peer / irjax"),
        [
            (
                *key,
                *(geometric_mean(r.time(each) for r in group) for each in ("own", "plain", "peer")),
                *(savings.marked(_saving(group, solver)) for solver in ("plain", "peer")),
            )
            for key, group in _grouped(races, "call", "label", "n").items()
        ],
        folded=True,
    )


def _sleeping(builds: list[Callable]) -> Table:
    """A check of the virtual clock."""
    rows = []
    for build in builds:
        progress(f"workers: {build.__name__}, asleep")
        simulator = Simulator(Case(build, 0))
        solvers = {
            "irjax": partial(waiting.run_irjax, simulator, USUAL),
            "without `workers`": partial(waiting.run_irjax, simulator, None),
            "L-BFGS-B": partial(waiting.run_scipy, simulator, 1e-5),
        }
        rows.append([savings.label(build.__name__, False)])
        for solve in solvers.values():
            simulator.seconds = 0.0
            predicted = _SECONDS * solve().waiting(USUAL, uneven=True)
            simulator.seconds = _SECONDS
            with ThreadPoolExecutor(USUAL) as pool:
                start = time.perf_counter()
                solve(pool)
                rows[-1].append(f"{time.perf_counter() - start:.1f} ({predicted:.1f})")
    return Table(
        f"Seconds on {USUAL} threads that really sleep",
        ("problem", *solvers),
        rows,
        f"A full evaluation sleeps for {_SECONDS} s on average, unevenly. The virtual clock's time "
        "is in brackets; it leaves out the solver's own.",
    )


def _requests(builds: list[Callable]) -> Table:
    rows = []
    for build in builds:
        progress(f"workers: {build.__name__}, in JAX")
        case = Case(build, 0)
        with jax.enable_x64(True):
            counts = [
                _count(case, None, False),
                *(_count(case, USUAL, jit) for jit in (False, True)),
            ]
        rows.append((savings.label(case.name, False), case.n, *counts))
    return Table(
        "A JAX objective: requests one after another on each level, the cheapest first",
        ("problem", "n", "without `workers`", f"`workers={USUAL}`", "the same under `jit`"),
        rows,
        "A request is one call of the objective, for a point or for a `vmap`.",
    )


def _count(case: Case, workers: int | None, jit: bool) -> str:
    requests: Counter = Counter()

    def counted(x, level, *args):
        # It takes nothing that is batched, so a `vmap` calls it once.
        jax.debug.callback(lambda: requests.update([level]))
        return case.problem.fun(x, level, *args)

    def solve(x0, args):
        return irjax.minimize(counted, x0, levels=case.levels, args=args, workers=workers)

    result = (jax.jit(solve) if jit else solve)(case.problem.x0, case.problem.args)
    assert result.success
    jax.effects_barrier()
    return ", ".join(str(requests[level]) for level in case.levels.values)
