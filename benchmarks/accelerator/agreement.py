"""Each kind of call on the default device in float32, against the CPU in float64.

A call takes `wrap`, which is `jax.jit` on the device and nothing on the CPU. Since the
precision differs too, the check has a meaning even where the device is the CPU.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import irjax
from benchmarks.harness.page import Table
from benchmarks.harness.report import progress

# Of the largest entry. Float32 gives x to three or four digits.
TOLERANCE = 5e-3
_LEVELS, _START = (64, 512, 4096), [0.5, 0.5, 0.5]
_RANDOM = np.random.default_rng(0)
_FEATURES = _RANDOM.normal(size=(_LEVELS[-1], 3))
_TARGETS = np.tanh(_FEATURES @ [1, -0.5, 0.25]) + 0.1 * _RANDOM.normal(size=_LEVELS[-1])

# Whether the call ended well, and the numbers to compare.
Answer = tuple[Any, Any]


def _residuals(x, rows, targets):
    # As a matrix product, it would have fewer digits on a GPU or a TPU.
    return jnp.tanh(jnp.sum(_FEATURES[:rows] * x, axis=1)) - targets[:rows]


def _loss(x, rows, targets):
    return jnp.mean(_residuals(x, rows, targets) ** 2)


def _solve(targets, call=irjax.minimize, fun=_loss, **options) -> irjax.Result:
    return call(fun, _START, levels=_LEVELS, args=(targets,), **options)


def _single(**options) -> Callable[[Callable], Answer]:
    def call(wrap):
        result = wrap(lambda targets: _solve(targets, **options))(_TARGETS)
        return result.success, result.x

    return call


def _limited(x, rows, targets):
    spread = jnp.mean(jnp.sum(_FEATURES[:rows] * x, axis=1) ** 2)
    return irjax.Constrained(_loss(x, rows, targets), ineq=spread - 0.5)


def _monte_carlo(wrap) -> Answer:
    def sample(x, key):
        draw = jax.random.gumbel(key, (3,), jnp.float32)  # The same draws in either precision.
        return jnp.sum(jnp.logaddexp(x - draw, draw - x))

    objective = irjax.MonteCarlo(sample, _LEVELS, key=0)
    result = wrap(lambda x0: irjax.minimize(objective, x0))(jnp.array(_START))
    return result.success, (result.x, result.x_stderr)


def _batch(wrap) -> Answer:
    targets = np.linspace(0.5, 1, 4)[:, None] * _TARGETS
    if wrap is jax.jit:
        results = jax.jit(jax.vmap(_solve))(targets)
        return results.success.all(), results.x
    results = [_solve(lane) for lane in targets]
    return all(each.success for each in results), np.array([each.x for each in results])


def _study(wrap) -> Answer:
    results = _solve(irjax.Each(np.linspace(0.5, 1, 64)[:, None] * _TARGETS), irjax.study)
    return results.success.all(), results.x


def _derivative(wrap) -> Answer:
    slopes = wrap(jax.jacobian(lambda factor: _solve(factor * _TARGETS).x))(0.8)
    return jnp.isfinite(slopes).all(), slopes


def _search(wrap) -> Answer:
    def loss(x, rows):
        return _loss(jnp.array([x["first"], x["second"], 0.25]), rows, _TARGETS)

    space = {"first": irjax.Real(0, 3), "second": irjax.Choice([-0.5, 0.5])}
    result = irjax.tune(loss, space, levels=_LEVELS, max_cost=60)
    return result.status == irjax.Status.COMPLETED, result.x


CALLS: dict[str, Callable[[Callable], Answer]] = {
    "`minimize`": _single(),
    "`jac`": _single(jac="autodiff"),
    "`least_squares`": _single(call=irjax.least_squares, fun=_residuals),
    "`Constrained`": _single(fun=_limited),
    "`MonteCarlo`, with error bars": _monte_carlo,
    "a plain call": lambda wrap: _single()(lambda call: call),
    "`vmap`": _batch,
    "`study`": _study,
    "a solution's derivative": _derivative,
    "`tune`": _search,
}


class Check(NamedTuple):
    name: str
    ended_well: bool
    difference: float

    @property
    def passes(self) -> bool:
        return self.ended_well and self.difference <= TOLERANCE


def check(name: str) -> Check:
    progress(f"accelerator: {name}")
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        reference = CALLS[name](lambda call: call)
    with jax.enable_x64(False):
        return compare(name, CALLS[name](jax.jit), reference)


def compare(name: str, found: Answer, reference: Answer) -> Check:
    own, expected = (np.hstack([*map(np.ravel, jax.tree.leaves(x))]) for _, x in (found, reference))
    difference = np.max(np.abs(own - expected)) / np.max(np.abs(expected))
    return Check(name, bool(found[0]) and bool(reference[0]), float(difference))


def table(checks: list[Check]) -> Table:
    words = {True: "yes", False: "**no**"}
    return Table(
        "This device in float32, against the CPU in float64",
        ("call", "both succeed", "difference", "agrees"),
        [(c.name, words[c.ended_well], f"{c.difference:.0e}", words[c.passes]) for c in checks],
        f"The difference is the largest, over the largest entry. It may be {TOLERANCE:g}.",
    )
