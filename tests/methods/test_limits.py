"""Limits from the simulation: the answer, the verdict and the cost, against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import irjax
from irjax import Bounds, Constrained, Status

LEVELS = 4, 16, 64, 256
ANGLES = np.linspace(0, 2 * np.pi, 1000, endpoint=False)


def solve(fun, x0, dtype=np.float64, **options):
    result = irjax.minimize(fun, np.asarray(x0, dtype), jit=False, **options)
    irjax.audit(result)
    return result


def disk(x):
    return Constrained(x[0] + x[1], x @ x - 2)


def hock_schittkowski_71(x):
    return Constrained(x[0] * x[3] * x[:3].sum() + x[2], 25 - np.prod(x), x @ x - 40)


def polygon(x):
    sides = np.cos(ANGLES) * x[0] + np.sin(ANGLES) * x[1] - 1
    return Constrained(-x[0] + np.sum((x[1:] - np.arange(9) / 8) ** 2), sides)


def one_plane_thrice(x):
    excess = x.sum() - 1
    return Constrained(np.sum((x - [1, 2, 3]) ** 2), eq=[excess, 3 * excess, np.expm1(excess)])


def cantilever(x):
    return Constrained(0.0624 * x.sum(), np.array([61, 37, 19, 7, 1]) @ x**-3.0 - 1)


def rosenbrock(x):
    return Constrained(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, x @ x - 9)


# Each with its start, bounds and least value. The cantilever's is Svanberg's (1987).
PROBLEMS = {
    "infeasible start": (disk, [3, 1], None, -2),
    "start on a maximum": (lambda x: Constrained(x.sum(), eq=x @ x - 2), [1, 1], None, -2),
    "no slope at the start": (lambda x: Constrained(x**2 @ [1, 2], 1 - x @ x), [0, 0], None, 1),
    "flat axes": (lambda x: Constrained(-np.prod(np.sin([3, 5] * x)), -1), [0, 0], None, -1),
    "bounds": (hock_schittkowski_71, [1, 5, 5, 1], Bounds(1, 5), 17.0140173),
    "vertex": (lambda x: Constrained(-x.sum(), [[1, 2], [3, 1]] @ x - [4, 6]), [0, 0], None, -2.8),
    "a line of minima": (lambda x: Constrained(x.sum(), 1 - x.sum()), [3, 1], None, 1),
    "inactive": (rosenbrock, [-1.2, 1], None, 0),
    "repeated": (one_plane_thrice, [3, 1, 0], None, 25 / 3),
    "a thousand": (polygon, np.full(10, 2), None, -1),
    "no value": (lambda x: Constrained(0.0, eq=x @ x - 2), [3, 1], None, 0),
    "cantilever": (cantilever, np.full(5, 5), Bounds(0.1, 100), 1.339956),
}


def biased(fun):
    return lambda x, cells: fun(x * (1 + 0.5 / cells**2 - 0.5 / LEVELS[-1] ** 2))


def worst(limits):
    ineq, eq = (np.ravel(0 if part is None else part) for part in (limits.ineq, limits.eq))
    return max(ineq.max(), np.abs(eq).max())


@pytest.mark.parametrize("levels", [None, LEVELS], ids=["alone", "levels"])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-5), (np.float32, 2e-3)])
@pytest.mark.parametrize(("fun", "x0", "bounds", "least"), PROBLEMS.values(), ids=PROBLEMS)
def test_a_success_is_the_feasible_minimum(fun, x0, bounds, least, dtype, error, levels):
    result = solve(biased(fun) if levels else fun, x0, dtype, bounds=bounds, levels=levels)
    assert result.success or (dtype is np.float32 and result.status == Status.STALLED)
    assert result.fun == pytest.approx(least, abs=error)
    assert worst(fun(np.asarray(result.x, float))) < error


def test_a_multiplier_is_the_price_of_its_limit():
    def fun(x):
        return Constrained(3 * x[0] + 4 * x[1] + x[2] ** 2, [x[:2] @ x[:2] - 1, -9.0], x[2] - 2)

    found = solve(fun, [1, 1, 1]).multipliers
    np.testing.assert_allclose([*found.ineq, found.eq], [2.5, 0, -4], atol=1e-4)


def test_the_units_of_the_outputs_change_nothing():
    def rescaled(x):
        plain = hock_schittkowski_71(x)
        return Constrained(2.0**-30 * plain.value, 2.0**40 * plain.ineq, 2.0**-40 * plain.eq)

    runs = [
        solve(fun, [1, 5, 5, 1], bounds=Bounds(1, 5)) for fun in (hock_schittkowski_71, rescaled)
    ]
    assert runs[1].success and abs(runs[1].cost - runs[0].cost) <= 0.2 * runs[0].cost
    np.testing.assert_allclose(runs[1].x, runs[0].x, rtol=1e-4)


@pytest.mark.parametrize("shift", [-3, -1, 1], ids=["looser", "loose", "nothing feasible"])
def test_a_cheap_level_may_be_wrong_about_what_is_feasible(shift):
    def fun(x, cells):
        return Constrained(x[0] + x[1], x @ x - 2 + 48 * shift * (cells**-2 - 256**-2))

    result = solve(fun, [0.5, 0], levels=LEVELS)
    assert result.success and irjax.audit(result, fun, beta=result.history.beta)
    np.testing.assert_allclose(result.x, -1, atol=1e-4)


def test_levels_make_it_cheaper_than_slsqp_by_far():
    x0, calls = np.full(5, 5.0), set()

    def counted(x):
        calls.add(tuple(x))
        return cantilever(x)

    limit = {"type": "ineq", "fun": lambda x: -counted(x).ineq}
    peer = optimize.minimize(lambda x: counted(x).value, x0, constraints=limit, tol=1e-9)
    result = solve(biased(cantilever), x0, bounds=Bounds(0.1, 100), levels=LEVELS)
    assert result.fun == pytest.approx(peer.fun, abs=1e-6)
    assert result.success and result.cost < len(calls) / 3


@pytest.mark.parametrize("levels", [None, LEVELS], ids=["alone", "levels"])
def test_with_nothing_feasible_x_is_the_least_infeasible_point(levels):
    def fun(x):
        return Constrained(x.sum(), {"loose": x[0] - 9, "tight": np.sum((x - [1, 2]) ** 2) + 1})

    result = solve(biased(fun) if levels else fun, [3, 1], levels=levels)
    assert result.status == Status.INFEASIBLE and "tight" in result.message
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-3)


@pytest.mark.parametrize("budget", [6, 9, 14, 20, 30])
def test_a_spent_budget_gives_the_best_feasible_point(budget):
    seen = []

    def fun(x):
        seen.append(cantilever(x))
        return seen[-1]

    result = solve(fun, np.full(5, 8), bounds=Bounds(0.1, 100), max_cost=budget)
    assert result.status == Status.MAX_COST and result.constraints.ineq < 1e-6
    assert result.fun <= min(point.value for point in seen if point.ineq <= 0)


def test_a_value_without_bound_is_no_success():
    assert solve(lambda x: Constrained(-x[0], x[1] ** 2 - 1), [3, 1]).status == Status.UNBOUNDED


@pytest.mark.parametrize("seed", range(4))
def test_a_saddle_on_a_limit_is_left(seed):
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
    matrix = axes @ np.diag([1, 2, 3, 4]) @ axes.T
    result = solve(lambda x: Constrained(x @ matrix @ x, eq=x @ x - 1), axes[:, 1])
    assert result.success and result.fun == pytest.approx(1, abs=1e-6)


def test_a_variable_that_only_an_idle_limit_feels_is_looked_for_further_out():
    def fun(x):
        return Constrained(np.hypot(1, np.hypot(*(x / [1, 1e8] - 1))), -1 - np.tanh(x) ** 2)

    result = solve(fun, [0, 0], np.float32)
    assert not result.success or result.fun == pytest.approx(1, abs=1e-3)


def test_a_fit_that_no_limit_holds_has_its_usual_errors():
    times = np.linspace(0, 1, 20)
    data = 2 * np.exp(-times) + 0.01 * np.cos(40 * times)

    def fun(p):
        return Constrained(p[0] * np.exp(p[1] * times) - data, p[0] - 5)

    result = irjax.least_squares(fun, np.ones(2), jit=False)
    x, covariance = optimize.curve_fit(lambda t, a, b: a * np.exp(b * t), times, data)
    assert result.success
    np.testing.assert_allclose(result.x, x, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3)


def test_a_fit_whose_squares_underflow_is_no_success():
    def fun(p):
        return Constrained(np.float32(1e-25) * (p - np.float32(2)), p[0] - 5)

    result = irjax.least_squares(fun, np.ones(2, np.float32), jit=False)
    assert not result.success or np.allclose(result.x, 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_share_of_samples_is_followed_to_its_quantile(seed):
    demands = np.random.default_rng(seed).normal(50, 10, (4096, 2))

    def fun(stock, days):
        return Constrained(stock.sum(), 0.9 - np.mean(np.all(demands[:days] <= stock, axis=1)))

    result = solve(fun, [90, 75], levels=(64, 256, 1024, 4096), bounds=Bounds(0, 200))
    assert result.constraints.ineq <= 0 and result.cost < 300
    assert result.fun == pytest.approx(2 * stats.norm.ppf(0.9**0.5, 50, 10), rel=0.01)


def test_a_batch_of_fits_runs_in_float32_and_lowers_for_accelerators(float32):
    def fun(x, cells, target):
        excess = x[0] - x[1] + 1 / cells - 1 / LEVELS[-1]
        return Constrained(x - target, jnp.sum(x[:2] ** 2) - 2, [excess, 2 * excess])

    @jax.jit
    @jax.vmap
    def fit(target):
        cheap = irjax.Constraints(ineq=lambda x: x[2] - 1)
        start = jnp.array([3.0, 0.5, 0.5])
        return irjax.least_squares(fun, start, levels=LEVELS, args=target, constraints=cheap)

    targets = np.array([[3, 2, 4], [0.2, 0.6, -1]], np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = fit(targets)
        exported = jax.export.export(jax.jit(lambda t: fit(t).x), platforms=["cuda", "tpu"])(
            targets
        )
    assert np.all(result.success) and irjax.audit(result)
    np.testing.assert_allclose(result.x, [[1, 1, 1], [0.4, 0.4, -1]], atol=2e-3)
    assert "xf64" not in exported.mlir_module() and "callback" not in exported.mlir_module()


def test_audit_notices_an_infeasibility_that_is_left_out():
    result = solve(disk, [3, 1])
    history = result.history
    hidden = dataclasses.replace(history, infeasibility=0 * history.infeasibility)
    with pytest.raises(AssertionError, match=r"infeasibility \(charged"):
        irjax.audit(dataclasses.replace(result, history=hidden), disk)
    raised = dataclasses.replace(history, next_infeasibility=history.next_infeasibility + 99)
    with pytest.raises(AssertionError, match="descent"):
        irjax.audit(dataclasses.replace(result, history=raised))
