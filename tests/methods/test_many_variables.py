"""Descents in more variables than a Hessian is worth, beside SciPy's L-BFGS-B."""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.special import expit

import irjax
from benchmarks.cost import trust
from benchmarks.problems import plateaus, traps

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Trial points overflow.


def logistic(n, rows):
    """Some features are far rarer than others, so the curvature differs along the axes."""
    rng, width = np.random.default_rng(n), 16
    columns = (n * rng.uniform(size=rows * width) ** 2).astype(int)
    entries = rng.normal(size=rows * width), columns, np.arange(rows + 1) * width
    features = sparse.csr_array(entries, shape=(rows, n))
    labels = np.sign(features @ rng.normal(0, 0.5, n) + rng.logistic(size=rows))
    levels = [rows // 4**k for k in (3, 2, 1, 0)]
    heads = {k: sparse.diags_array(labels[:k]) @ features[:k] for k in levels}

    def fun(x, k=rows):
        return np.mean(np.logaddexp(0, -(heads[k] @ x))) + 0.1 / n * x @ x

    def jac(x, k=rows):
        return 0.2 / n * x - heads[k].T @ expit(-(heads[k] @ x)) / k

    return fun, jac, levels


def quadratic(n):
    """Its curvature spans three decades, and its least value is 1."""
    rng = np.random.default_rng(n)
    diagonal, centre = 10 ** rng.uniform(-2, 1, n), rng.normal(size=n)
    mixing = rng.normal(0, 3 / n**0.5, (n, 5))

    def jac(x):
        return diagonal * (x - centre) + mixing @ (mixing.T @ (x - centre))

    return lambda x: 1 + (x - centre) @ jac(x) / 2, jac, centre


def by_scipy(fun, jac, x0):
    options = {"ftol": 1e-14, "gtol": 0}
    return optimize.minimize(fun, x0, jac=jac, method="L-BFGS-B", options=options)


@pytest.mark.parametrize("spread", [0, 0.1], ids=["from zero", "from random weights"])
@pytest.mark.parametrize(("n", "rows"), [(100, 2**13), (1000, 2**15)])
def test_a_confirmed_minimum_costs_little_more_than_an_unconfirmed_one(n, rows, spread):
    fun, jac, levels = logistic(n, rows)
    x0 = np.random.default_rng(0).normal(0, spread, n)
    result, peer = (
        irjax.minimize(fun, x0, jac=jac, levels=levels, jit=False),
        by_scipy(fun, jac, x0),
    )
    assert result.success and result.fun == pytest.approx(peer.fun, abs=1e-9)
    assert result.cost < 1.5 * 3 * peer.nfev  # A value with its gradient costs 3.


def test_random_weights_in_float32_are_not_held_by_their_small_starts():
    fun, jac, levels = logistic(1000, 2**15)
    x0 = np.random.default_rng(0).normal(0, 0.1, 1000)
    result = irjax.minimize(fun, x0.astype(np.float32), jac=jac, levels=levels, jit=False)
    assert result.fun == pytest.approx(by_scipy(fun, jac, x0).fun, abs=1e-5)


def test_a_start_that_values_do_not_feel_gets_the_size_of_the_others():
    rng, n = np.random.default_rng(150), 150
    features, truth = rng.normal(size=(4096, n)) / n**0.5, rng.normal(size=n)
    targets, x0 = np.tanh(features @ truth) + rng.normal(0, 0.1, 4096), rng.normal(0, 0.1, n)

    def errors(x, rows=4096):
        return np.tanh(features[:rows] @ x) - targets[:rows]

    result = irjax.minimize(
        lambda x, rows: np.mean(errors(x, rows) ** 2),
        x0.astype(np.float32),
        levels=(256, 1024, 4096),
        max_cost=100 * n,
        jit=False,
    )
    least = np.mean(optimize.least_squares(errors, truth).fun ** 2)
    assert result.fun == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("n", [60, 100, 500, 1000])
def test_a_slight_step_that_falls_short_does_not_end_the_descent(n):
    fun, jac, centre = quadratic(n)
    result = irjax.minimize(fun, np.ones(n), jac=jac, jit=False)
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=2e-4)


@pytest.mark.parametrize("n", [30, 300])
def test_a_batch_from_random_starts_in_float32(n, float32):
    fun, _, centre = quadratic(n)
    starts = np.random.default_rng(0).normal(size=(2, n)).astype(np.float32)
    results = jax.jit(jax.vmap(lambda x0: irjax.minimize(fun, x0, jac="autodiff")))(starts)
    assert results.success.all()
    np.testing.assert_allclose(results.x, [centre, centre], atol=0.05)


def among_many(fun, x0, weight):
    """`fun`, beside a bowl of 250 more variables."""
    few, centre = len(x0), np.random.default_rng(0).normal(size=250)

    def whole(x, *level):
        return fun(x[:few], *level) + weight * np.mean((x[few:] - centre) ** 2)

    def jac(x, *level):
        bowl = 2 * weight * (x[few:] - centre) / len(centre)
        return np.append(trust._gradient(fun, x[:few], *level), bowl)

    return {"fun": whole, "x0": np.append(x0, 0 * centre), "jac": jac, "jit": False}


@pytest.mark.parametrize("seed", range(4))
def test_a_tiny_start_among_many_finds_its_size(seed):
    trap = trust.draw(traps.tiny_start, seed)
    result = irjax.minimize(**among_many(trap.fun, trap.x0, 1))
    assert trap.fun(result.x[: len(trap.x0)]) < 1e-8


def test_a_plateau_among_many_is_no_success():
    for seed in range(20):
        problem = trust.draw(plateaus.basket, seed)
        padded = among_many(problem.fun, problem.x0, problem.fun(problem.x0))
        result = irjax.minimize(**padded, levels=plateaus.LEVELS, max_cost=3000)
        assert problem.is_local_minimum(result.x[: len(problem.x0)]) or not result.success
