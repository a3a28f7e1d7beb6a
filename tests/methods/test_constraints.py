"""General constraints and users' own models. Optimal values are Hock and Schittkowski's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import irjax
from examples import own_model
from irjax import Bounds, Constraints, Status
from irjax_kernels.programs.quadratic import quadratic_step
from tests.support.problems import LEVELS, Logged

PARABOLA = Constraints(eq=lambda x: 10 * (x[1] - x[0] ** 2))
DISC = Constraints(ineq=lambda x: jnp.sum(x**2) - 1)


def test_hock_schittkowski_6_from_an_infeasible_start():
    fun = Logged(lambda x: (1 - x[0]) ** 2)
    result = irjax.minimize(fun, [-1.2, 1], constraints=PARABOLA, jit=False)
    assert result.success
    assert result.fun == pytest.approx(0, abs=1e-10)
    iterates = [fun.points[0], *result.history.next_x[: result.history.length]]
    assert max(abs(PARABOLA.eq(x)) for x in iterates) < 1e-9


def test_hock_schittkowski_35_with_scipys_linear_constraint():
    def fun(x):
        a, b, c = x
        return 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c

    plane = optimize.LinearConstraint([1, 1, 2], ub=3)
    result = irjax.minimize(fun, [0.5] * 3, bounds=Bounds(0), constraints=plane, jit=False)
    assert result.success
    assert result.fun == pytest.approx(1 / 9, abs=1e-9)


def test_hock_schittkowski_71_with_levels_under_vmap_in_float32():
    def fun(x, level):
        y = x + (1 / level - 1 / LEVELS[-1])
        return y[0] * y[3] * jnp.sum(y[:3]) + y[2]

    constraints = Constraints(lambda x: jnp.sum(x**2) - 40, lambda x: 25 - jnp.prod(x))

    @jax.jit
    @jax.vmap
    def solve(x0):
        return irjax.minimize(fun, x0, levels=LEVELS, bounds=Bounds(1, 5), constraints=constraints)

    starts = np.array([[1, 5, 5, 1], [1.5, 4, 4, 1.5]], np.float32)
    with jax.enable_x64(False):
        result = solve(starts)
        exported = jax.export.export(solve, platforms=["cuda", "tpu"])(starts).mlir_module()
    assert np.all(result.success)
    np.testing.assert_allclose(result.fun, 17.0140173, rtol=1e-5)
    assert np.all(np.asarray(result.x)[:, 0] == 1)
    assert "xf64" not in exported
    assert "callback" not in exported


@pytest.mark.parametrize(
    ("fun", "answer"),
    [
        (np.sum, [-(0.5**0.5)] * 2),
        (lambda x: np.sum((x - 0.3) ** 2), [0.3, 0.3]),
        (lambda x: -2 * x[0] ** 2 - x[1] ** 2, [1, 0]),
    ],
)
def test_minima_on_and_inside_a_disc(fun, answer):
    result = irjax.minimize(fun, [2.0, 1.0], constraints=DISC, jit=False)
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=1e-5)


def test_a_spent_budget_still_returns_a_feasible_point():
    result = irjax.minimize(np.sum, [-1.0, 0.0], constraints=DISC, max_cost=11, jit=False)
    assert result.status == Status.MAX_COST
    assert DISC.ineq(result.x) <= 1e-12


def test_an_empty_feasible_set_costs_nothing():
    fun = Logged(np.sum)
    result = irjax.minimize(fun, [2.0, 2.0], bounds=Bounds(1, 3), constraints=DISC, jit=False)
    assert result.status == Status.INFEASIBLE
    assert fun.values == []


def test_a_users_model_saves_evaluations_and_keeps_the_answer():
    plain, guided = own_model.main()
    assert guided.success
    np.testing.assert_allclose(guided.x, plain.x, atol=1e-4)
    assert guided.cost < plain.cost / 2


@pytest.mark.parametrize("seed", range(10))
def test_quadratic_step_agrees_with_slsqp_also_on_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    root, slope, rows = rng.normal(size=(4, 4)), rng.normal(0, 5, 4), rng.normal(size=(6, 4))
    curvature, low, high = root @ root.T + 0.1 * np.eye(4), -rng.random(6), rng.random(6)
    low[0] = high[0] = 0.01
    expected = optimize.minimize(
        lambda s: s @ (slope + curvature @ s / 2),
        np.zeros(4),
        jac=lambda s: slope + curvature @ s,
        constraints=[optimize.LinearConstraint(rows[k], low[k], high[k]) for k in range(6)],
        tol=1e-12,
    )
    twice = (np.concatenate([a, a]) for a in (rows, low, high))
    np.testing.assert_allclose(
        jax.jit(quadratic_step)(slope, curvature, *twice)[0], expected.x, atol=1e-5
    )
