"""One instance of a problem with levels, and every solver's run on it."""

import functools
import zlib
from collections.abc import Callable

import jax
import numpy as np
import scipy.optimize

import irjax
from benchmarks.harness import ladder, peers
from benchmarks.harness.cache import cached, executable, fingerprint
from benchmarks.harness.record import Recorder, Run, charged

LADDER = "hand ladder"
# A peer is run at each of these in turn, until its answer is as accurate as is ever compared.
TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8
ACCURACY_FLOOR = 1e-9


@functools.cache
def _compile(fun: Callable, level, shapes: tuple) -> tuple[Callable, str]:
    """The objective at one level, and a digest of its program."""
    lowered = jax.jit(lambda x, *args: fun(x, level, *args)).lower(*shapes)
    return executable(lowered), fingerprint(lowered.as_text())


class Case:
    """A seed fixes the data, the start, and a power of ten that multiplies the objective."""

    def __init__(self, build: Callable, seed: int, **options):
        self.name, self.seed = build.__name__, seed
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), seed])
        with jax.enable_x64(True):
            self.problem = build(rng, **options)
        self.factor = 10.0 ** int(rng.integers(-8, 9)) if seed else 1.0
        self.n, self.levels = len(self.problem.x0), self.problem.levels
        self.budget = 200 * (self.n + 1)
        self._objectives: dict = {}

    def objective(self, dtype=np.float64) -> Callable:
        """The jitted objective as a function of a NumPy vector and a level."""
        if dtype not in self._objectives:
            self._objectives[dtype] = self._bind(dtype)
        return self._objectives[dtype][0]

    def _bind(self, dtype) -> tuple[Callable, list[str]]:
        problem, x64 = self.problem, dtype == np.float64
        with jax.enable_x64(x64):
            args = [jax.device_put(np.asarray(arg, dtype)) for arg in problem.args]
            shapes = tuple(jax.ShapeDtypeStruct(a.shape, dtype) for a in (problem.x0, *args))
            compiled = {level: _compile(problem.fun, level, shapes) for level in self.levels.values}

        def fun(x, level):
            with jax.enable_x64(x64):
                value = compiled[level][0](np.asarray(x, dtype), *args)
            return self._returned(value, dtype)

        return fun, [digest for _, digest in compiled.values()]

    def _returned(self, value, dtype):
        return dtype(self.factor * float(value))

    def compiled(self, function: Callable) -> Callable:
        """Another function of the problem's arguments, in float64 and without the factor."""
        with jax.enable_x64(True):
            args = jax.device_put([np.asarray(arg, float) for arg in self.problem.args])
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, float) for a in (self.problem.x0, *args))

        def call(x, level):
            with jax.enable_x64(True):
                return jax.device_get(_compile(function, level, shapes)[0](np.array(x), *args))

        return call

    def cost_to(self, run: Run, tau: float) -> float:
        least = self.truth(self.reference)
        return charged(run.cost_to(least + tau * (self.first - least)), self.budget)

    def truth(self, x) -> float:
        """The value at full precision, in float64."""
        return float(self.objective()(x, self.levels.values[-1]))

    @functools.cached_property
    def key(self) -> str:
        """Changes whenever the problem's program or any of its numbers does."""
        self.objective()
        problem, programs = self.problem, self._objectives[np.float64][1]
        numbers = problem.x0, problem.size, problem.lower, problem.upper, *problem.args
        return fingerprint(programs, self.levels, self.factor, self.budget, *numbers)

    @functools.cached_property
    def first(self) -> float:
        return self.truth(self.problem.x0)

    @functools.cached_property
    def reference(self) -> np.ndarray:
        """The minimiser by a route that no contestant takes: exact gradients."""
        return cached(f"levels/{self.name}-{self.seed}-reference", self.key, self._polish)

    def _polish(self) -> np.ndarray:
        problem = self.problem
        size = np.broadcast_to(problem.size, self.n)
        unit = abs(self.first) / self.factor

        def scaled(z, args):
            value = problem.fun(z * size, self.levels.values[-1], *args) / unit
            return value, value

        with jax.enable_x64(True):
            # Forward mode, since loops that run to a tolerance have no reverse.
            both, args = jax.jit(jax.jacfwd(scaled, has_aux=True)), jax.device_put(problem.args)
            z = problem.x0 / size
            for method, options in (("L-BFGS-B", {"gtol": 0, "maxcor": 30}), ("SLSQP", {})):
                z = scipy.optimize.minimize(
                    lambda z: jax.device_get(both(z, args))[::-1],
                    z,
                    jac=True,
                    method=method,
                    bounds=scipy.optimize.Bounds(problem.lower / size, problem.upper / size),
                    options={"ftol": 1e-16, "maxiter": 200, **options},
                ).x
        return z * size

    def start(self, dtype=np.float64) -> peers.Start:
        problem, eps = self.problem, float(np.finfo(dtype).eps)
        return peers.Start(problem.x0, problem.lower, problem.upper, problem.size, eps=eps)

    def bounds(self, dtype=np.float64):
        lower, upper = (np.full(self.n, b, dtype) for b in (self.problem.lower, self.problem.upper))
        return irjax.Bounds(lower, upper) if np.isfinite([lower, upper]).any() else None

    def recorder(self, fun: Callable) -> Recorder:
        return Recorder(fun, self.budget, self.levels.values, self.levels.cost)

    def run_irjax(self, dtype=np.float64, **options) -> tuple[Run, Recorder]:
        recorder = self.recorder(self.objective(dtype))
        result = irjax.minimize(
            recorder,
            self.problem.x0.astype(dtype),
            levels=self.levels,
            bounds=self.bounds(dtype),
            max_cost=self.budget,
            jit=False,
            **options,
        )
        status = irjax.Status(int(result.status)).name.lower()
        truth = None if dtype == np.float64 else self.truth
        return recorder.run(status, result.x, truth), recorder

    def run_peer(self, name: str, dtype=np.float64) -> dict[float, Run]:
        """A peer's runs, or the hand ladder's, by tolerance."""
        label = f"levels/{self.name}-{self.seed}-{name.replace(' ', '-')}-{dtype.__name__}"
        setup = peers.SETUP, name == LADDER and ladder.SETUP
        key = fingerprint(self.key, setup, TOLERANCES, ACCURACY_FLOOR)
        return cached(label, key, lambda: self._tighten(name, dtype))

    def _tighten(self, name: str, dtype) -> dict[float, Run]:
        # Runs at different tolerances share most of their points. Each is still charged in full.
        fun, truth = _remembering(self.objective(dtype)), _remembering(self.truth)
        least, start, runs = self.truth(self.reference), self.start(dtype), {}
        # In float32 only a rough answer is compared, and no whole runs.
        accuracy = ACCURACY_FLOOR if dtype == np.float64 else 1e-4
        for tol in TOLERANCES if dtype == np.float64 else (1e-2, 1e-5):
            recorder = self.recorder(fun)
            if name == LADDER:
                status = ladder.hand_ladder(recorder, self.levels.values, start, tol)
            else:
                _, status = peers.solve(name, recorder, start, tol)
            run = runs[tol] = recorder.run(status, truth=None if dtype == np.float64 else truth)
            if status == "budget" or run.answer - least <= accuracy * (self.first - least):
                break
        return runs


def _remembering(fun: Callable) -> Callable:
    known: dict = {}

    def remembered(x, *level):
        key = x.tobytes(), level
        if key not in known:
            known[key] = fun(x, *level)
        return known[key]

    return remembered
