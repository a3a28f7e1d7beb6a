"""Wall time with `jac="autodiff"` against Optax's L-BFGS under `jit`, on sample averages."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import irjax
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.harness.savings import headline
from benchmarks.harness.timing import timed

TAU = 1e-6
# Variables and rows. The largest has sparse rows, as such problems do.
_SIZES = (10, 2**20), (100, 2**18), (10_000, 2**19)
_ENTRIES_A_ROW, _MOST_STEPS = 16, 300


def main(quick: bool) -> Iterator[Table | Headline]:
    with jax.enable_x64(True):
        rows = [_measure(n, rows) for n, rows in ([(10, 2**12)] if quick else _SIZES)]
    mean = geometric_mean(row[-1] for row in rows)
    yield Table(
        "Seconds to τ = 1e-6 on logistic regression, compilation apart",
        ("n", "one evaluation", "irjax", "its cost", "Optax", "its steps", "times faster"),
        rows,
        f"Geometric mean: {mean:.3g} times faster. irjax is a plain call. Each solver's clock "
        "stops when it first gets there.",
    )
    yield Headline("gradient_seconds", headline((row[-1] for row in rows), "faster", "sizes"))


def _loss(w, rows, features, columns, labels):
    head = features[:rows]
    scores = head @ w if columns is None else (head * w[columns[:rows]]).sum(1)
    return jnp.mean(jax.nn.softplus(-labels[:rows] * scores)) + 1e-5 * w @ w


def _data(n: int, rows: int) -> tuple:
    rng, width = np.random.default_rng(n), n if n <= 100 else _ENTRIES_A_ROW
    lags = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    features = rng.normal(size=(rows, width)) @ np.linalg.cholesky(0.7**lags).T
    columns = None if width == n else (n * rng.uniform(size=(rows, width)) ** 2).astype(np.int32)
    truth = rng.normal(size=n) * 2 / width**0.5
    scores = (features * (truth if columns is None else truth[columns])).sum(1)
    return jax.device_put((features, columns, np.sign(scores + rng.logistic(size=rows))))


@partial(jax.jit, static_argnums=1)
def _lbfgs(x, rows, data, target):
    solver, fun = optax.lbfgs(), lambda w: _loss(w, rows, *data)

    def step(carry):
        x, state = carry
        value, gradient = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=fun)
        return optax.apply_updates(x, updates), state

    def goes_on(carry):
        count, value = (optax.tree.get(carry[1], name) for name in ("count", "value"))
        return (value > target) & (count < _MOST_STEPS)

    state = jax.lax.while_loop(goes_on, step, (x, solver.init(x)))[1]
    return optax.tree.get(state, "count")


def _measure(n: int, rows: int) -> tuple:
    progress(f"gradient_time: n = {n}")
    data, x0, levels = _data(n, rows), jnp.zeros(n), [rows // 4**k for k in range(5, -1, -1)]
    solve = partial(irjax.minimize, _loss, x0, levels=levels, args=data, jac="autodiff", history=0)
    evaluate = partial(jax.jit(_loss, static_argnums=1), x0, rows, *data)
    first, least = float(evaluate()), float(solve().fun)
    target = least + TAU * (first - least)

    arrival = solve(callback=lambda result: bool(result.nfev[-1] and result.fun <= target))
    # A budget stops the run at the same point, without the time that a callback takes.
    budget = float(arrival.cost)
    while (result := solve(max_cost=budget)).fun > target:
        budget += 1
    own, _ = timed(lambda: solve(max_cost=budget), 3)
    steps = int(_lbfgs(x0, rows, data, target))
    theirs, _ = timed(lambda: _lbfgs(x0, rows, data, target), 2)
    return n, timed(evaluate, 5)[0], own, float(result.cost), theirs, steps, theirs / own
