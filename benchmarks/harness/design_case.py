"""One instance of a design with simulated limits, and every solver's run on it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import irjax
from benchmarks.harness import ladder, limited
from benchmarks.harness.cache import cached, fingerprint
from benchmarks.harness.case import Case
from benchmarks.harness.record import BudgetSpent, Recorder, Run

TAU = 1e-5
_TOLERANCE = 1e-8  # of the peers: so fine that none stops short of TAU because of it
_SETUP = fingerprint(Path(__file__).read_text(), limited.SETUP, ladder.SETUP)


@dataclass(frozen=True)
class Outcome:
    """irjax's run, the two errors of its answer, and what is wrong if it claims a false success."""

    run: Run
    gap: float
    violation: float
    fault: str


def _flat(outputs: irjax.Constrained, xp=np):
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(outputs)])


@functools.cache
def _jacobian(fun: Callable) -> Callable:
    return jax.jacfwd(lambda *arguments: _flat(fun(*arguments), jnp))


class DesignCase(Case):
    """The values of its runs are errors: the larger of a point's gap and its worst violation."""

    def _returned(self, outputs, dtype):
        outputs = jax.tree.map(np.asarray, outputs)
        value = super()._returned(outputs.value, dtype)
        return irjax.Constrained(value, outputs.ineq, outputs.eq)

    @functools.cached_property
    def _at_start(self) -> irjax.Constrained:
        return self.objective()(self.problem.x0, self.levels.values[-1])

    @functools.cached_property
    def inequalities(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self._at_start.ineq))

    @functools.cached_property
    def _units(self) -> np.ndarray:
        def scales(limits):
            return {k: np.full(v.shape, self.problem.scale[k]) for k, v in (limits or {}).items()}

        start = self._at_start
        return _flat(irjax.Constrained(abs(start.value), scales(start.ineq), scales(start.eq)))

    def scaled(self, x, level=None) -> np.ndarray:
        """What the peers see: the value over the first one, and each limit over its scale."""
        return _flat(self.objective()(x, level or self.levels.values[-1])) / self._units

    def truth(self, x) -> float:
        return float(self.scaled(x)[0])

    @functools.cached_property
    def referee(self) -> limited.Referee:
        problem, exact = self.problem, self.compiled(_jacobian(self.problem.fun))
        units = np.r_[self._units[0] / self.factor, self._units[1:]][:, None]
        return limited.Referee(
            self.scaled,
            lambda x: exact(x, self.levels.values[-1]) / units,
            self.inequalities,
            problem.lower,
            problem.upper,
            np.broadcast_to(problem.size, self.n),
        )

    def _cached(self, what: str, compute: Callable):
        key = fingerprint(self.key, self.problem.scale, _SETUP)
        return cached(f"limits/{self.name}-{self.seed}-{what}", key, compute)

    @functools.cached_property
    def reference(self) -> np.ndarray:
        return self._cached("reference", lambda: self.referee.descend(self.problem.x0))

    @functools.cached_property
    def _optimum(self) -> tuple[float, np.ndarray]:
        def certify():
            multipliers, residual = self.referee.multipliers(self.reference)
            if residual > 1e-5 or self.referee.violation(self.reference) > 1e-9:
                raise RuntimeError(f"the reference of {self.name}, seed {self.seed}, is no minimum")
            return self.truth(self.reference), multipliers

        return self._cached("optimum", certify)

    def errors(self, scaled: np.ndarray) -> tuple[float, float]:
        """The gap, as a share of the value's way from the start, and the worst violation.

        Breaking a limit gains its multiplier times the violation. The gap charges twice that.
        """
        least, multipliers = self._optimum
        broken = limited.violations(scaled, self.inequalities)
        gap = (scaled[0] - least + 2 * multipliers @ broken) / abs(self.first - least)
        return float(gap), float(broken.max())

    def _record(self, recorder: Recorder, x, level, dtype=np.float64) -> irjax.Constrained:
        rung = recorder.charge(level)
        outputs = self.objective(dtype)(x, level)
        # The sum still ranks points on a level whose bias makes the gap negative.
        recorder.note(x, rung, sum(self.errors(_flat(outputs) / self._units)))
        return outputs

    def _error(self, x) -> float:
        return float(np.max(self.errors(self.scaled(x))))

    def outcome(self, dtype=np.float64, tau: float = TAU, **options) -> Outcome:
        """Run irjax, and have a success checked to `tau`."""
        recorder = self.recorder(None)
        result = irjax.minimize(
            lambda x, level: self._record(recorder, x, level, dtype),
            self.problem.x0.astype(dtype),
            levels=self.levels,
            bounds=self.bounds(dtype),
            max_cost=self.budget,
            jit=False,
            **options,
        )
        x, close = np.asarray(result.x, float), tau * abs(self.first - self._optimum[0])
        run = recorder.run(irjax.Status(int(result.status)).name.lower(), x, self._error)
        fault = self.referee.fault(x, tau, close) if result.success else ""
        return Outcome(run, *self.errors(self.scaled(x)), fault)

    def peer_cost(self, name: str, on_ladder: bool = False) -> float:
        """The cost to `TAU` of a peer at full precision, or on the hand ladder."""
        label = name + "-ladder" * on_ladder
        return self._cached(label, lambda: self._race(name, on_ladder)).cost_to(TAU)

    def _race(self, name: str, on_ladder: bool) -> Run:
        recorder, levels = self.recorder(None), self.levels.values

        def fun(x, level):
            # COBYLA steps outside the bounds, where a simulation may mean nothing.
            x = np.clip(x, self.problem.lower, self.problem.upper)
            scaled = _flat(self._record(recorder, x, level)) / self._units
            if level == levels[-1] and sum(np.abs(self.errors(scaled))) < TAU / 10:
                raise BudgetSpent  # The rest of the run is not compared.
            return scaled

        peer = functools.partial(limited.solve, name, self.inequalities)
        rungs = levels if on_ladder else levels[-1:]
        status = ladder.hand_ladder(fun, rungs, self.start(), _TOLERANCE, peer)
        return recorder.run(status, truth=self._error)
