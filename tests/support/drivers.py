"""What the tests of studies, checkpoints and simulators share, so that they share compilations."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np

from irjax.methods import Method, Request, Step, Verdict

ROOT = Path(__file__).parents[2]
LEVELS = (1, 4, 16)
X0 = np.array([1.0, -1.0])
CENTRE = np.array([0.3, 0.7])


@dataclass(frozen=True)
class Compass(Method):
    """Compass search. The drivers do not care which method they run, and this compiles quickly."""

    def width(self, n):
        return 2 * n

    def init(self, context, key):
        return jnp.ones_like(context.tol)

    def ask(self, step, context):
        step = jnp.where(context.restarted, 0.25, step)
        return step, Request(
            self._poll(step, context), jnp.ones(2 * len(context.x), bool), context.level
        )

    def tell(self, step, context, values):
        x, value = self._poll(step, context)[jnp.argmin(values)], jnp.min(values)
        step = jnp.where(value < context.value, step, step / 4)
        verdict = jnp.where(step < context.tol, Verdict.CONVERGED, Verdict.WORKING)
        return step, Step(x, value, verdict)

    def _poll(self, step, context):
        axes = jnp.eye(len(context.x), dtype=step.dtype)
        points = context.x[None] + step * jnp.concatenate([axes, -axes])
        return jnp.clip(points, context.lower[None], context.upper[None])


OPTIONS = {"levels": LEVELS, "method": Compass(), "history": 0, "tol": 1e-3}


def bowl(x, level, centre):
    """Least at `centre + 0.1 / level`. It works on NumPy's arrays and on JAX's."""
    return ((x - centre - 0.1 / level) ** 2).sum()


def slow_bowl(x, level, centre):
    """Some points take longer, so that an executor finishes them out of order."""
    time.sleep(0.003 * (x[0] > x[1] - 0.4))
    return bowl(x, level, centre)


def brittle_bowl(x, level, centre):
    if x[0] > 1.1:
        raise ZeroDivisionError("the mesh collapsed")
    return bowl(x, level, centre)


class Meter:
    """Counts the points that a compiled objective really evaluates, at each level."""

    def __init__(self):
        self.counts = dict.fromkeys(LEVELS, 0)
        self.widest = 0

    def __call__(self, value, level):
        def count(values):
            self.counts[level] += values.size
            self.widest = max(self.widest, values.size)
            return values

        shape = jax.ShapeDtypeStruct((), value.dtype)
        return jax.pure_callback(count, shape, value, vmap_method="broadcast_all")

    def read(self):
        counts = np.array(list(self.counts.values()))
        self.__init__()
        return counts


def assert_same(one, other):
    """Two results have one structure, and are equal to the last bit."""
    chex.assert_trees_all_equal_shapes(one, other)
    chex.assert_trees_all_equal(one, other)


def launch(script, *arguments, **environment):
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment |= {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    return subprocess.Popen(
        [sys.executable, ROOT / "tests" / "scripts" / script, *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*processes):
    try:
        for process in processes:
            output = process.communicate(timeout=240)[0]
            assert process.returncode == 0, output
    finally:
        for process in processes:
            process.kill()
