"""Derivatives of a solution, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import irjax
from tests.support.drivers import Compass

# A derivative does not depend on the method, and this one compiles quickly.
QUICK = {"method": Compass(), "tol": 1e-8}


def family(x, a, kind):
    """Several objectives in one, so that they share a compilation."""
    smooth = (a * x - 6) ** 2 + a**3
    return jnp.array([smooth, jnp.abs(x - a), jnp.round(x - a) ** 2])[kind], a * x**2


def solve(a, upper=np.inf, kind=0, max_cost=500, **options):
    bounds = irjax.Bounds(upper=upper)
    return irjax.minimize(
        family, 1.0, args=(a, kind), bounds=bounds, max_cost=max_cost, has_aux=True, **options
    )


def outputs(a, upper, **options):
    result = solve(a, upper, **options)
    return jnp.array([result.x, result.fun, result.aux])


@pytest.mark.parametrize(("jacobian", "options"), [(jax.jacfwd, QUICK), (jax.jacrev, {})])
def test_an_interior_minimum(jacobian, options):
    # x = 6 / a, f = a ** 3 and aux = 36 / a.
    by_a, by_upper = jacobian(outputs, (0, 1))(2.0, 10.0, **options)
    np.testing.assert_allclose(by_a, [-1.5, 12, -9], rtol=1e-6)
    np.testing.assert_allclose(by_upper, 0)


def test_a_minimum_on_a_bound():
    # x = u, f = (a u - 6) ** 2 + a ** 3 and aux = a u ** 2, at a = 2 and u = 2.
    by_a, by_upper = jax.jacrev(outputs, (0, 1))(2.0, 2.0)
    np.testing.assert_allclose(by_a, [0, 4, 4], rtol=1e-6)
    np.testing.assert_allclose(by_upper, [1, -8, 8], rtol=1e-6)


@pytest.mark.parametrize("options", [{"kind": 1}, {"kind": 2}, {"max_cost": 3}])
def test_kinks_flats_and_unfinished_runs_are_refused(options):
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda a: solve(a, **options).x)(2.0)


def test_closed_over_values_and_levels_under_jit_and_vmap():
    matrix = np.array([[2.0, 1.0], [1.0, 3.0]])

    def solution(b, flat):
        def fun(x, level):
            return jnp.where(flat, 0, x @ matrix @ x / 2 - b @ x * (1 + 1 / level))

        return irjax.minimize(fun, [0.0, 0.0], levels=(1, 10), **QUICK).x

    derivative = jax.jit(jax.vmap(jax.jacrev(solution)))(np.ones((2, 2)), np.array([False, True]))
    np.testing.assert_allclose(derivative[0], 1.1 * np.linalg.inv(matrix), rtol=1e-6)
    assert np.all(np.isnan(derivative[1]))


def test_constraints_and_plain_python_are_refused():
    def solution(a, **options):
        return irjax.minimize(lambda x, a: (x - a) ** 2, 1.0, args=(a,), **options).x

    with pytest.raises(NotImplementedError, match="`constraints`"):
        jax.grad(solution)(2.0, constraints=irjax.Constraints(ineq=lambda x: x - 1))
    with pytest.raises(TypeError, match="`jit=False`"):
        jax.grad(solution)(2.0, jit=False)


def draws(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def shortfall(x, demand, penalty):
    return jnp.maximum(x - demand, 0) + penalty * jnp.maximum(demand - x, 0)


def quantile_slopes(penalty, spread):
    """The best order is the quantile p / (1 + p). These are its slopes in p, mean and spread."""
    z = norm.ppf(penalty / (1 + penalty))
    return [spread / norm.pdf(z) / (1 + penalty) ** 2, 1, z]


def test_a_mean_of_kinks_in_float32(float32):
    def order(parameters, upper, z):
        penalty, mean, spread = parameters

        def cost(x):
            return jnp.mean(shortfall(x, mean + spread * z, penalty))

        bounds = irjax.Bounds(upper=upper)
        return irjax.minimize(cost, mean, bounds=bounds, method=Compass(), tol=1e-6).x

    cases = np.float32([[4, 10, 2], [4, 1000, 2], [3, -0.7, 1], [4, 10, 2], [4, 10, 2]])
    upper = np.float32([np.inf, np.inf, np.inf, 12, 11])
    jacobian = jax.jit(jax.vmap(jax.jacrev(order, (0, 1)), (0, 0, None)))
    slopes, by_upper = jacobian(cases, upper, np.float32(draws(16384)))
    expected = [quantile_slopes(penalty, spread) for penalty, _, spread in cases[:-1]]
    np.testing.assert_allclose(slopes, [*expected, [0, 0, 0]], rtol=0.1)
    np.testing.assert_allclose(by_upper, [0, 0, 0, 0, 1])


def test_a_monte_carlo_with_kinks_in_one_variable():
    def cost(x, key, p):
        return shortfall(x[0], p[1] + p[2] * jax.random.normal(key), p[0]) + (x[1] - p[0] ** 2) ** 2

    def solution(p):
        objective = irjax.MonteCarlo(cost, (16384,), key=0)
        return irjax.minimize(objective, [8.0, 10.0], args=(p,), max_cost=3000, **QUICK).x

    slopes = jax.jit(jax.jacfwd(solution))(np.array([4.0, 10, 2]))
    np.testing.assert_allclose(slopes[0], quantile_slopes(4, 2), rtol=0.1)
    np.testing.assert_allclose(slopes[1], [8, 0, 0], atol=1e-9)


def test_few_kinks_and_jumps_of_curvature_keep_the_exact_derivative():
    data = draws(60)

    def fun(x, a, kind):
        gaps, bowl = jnp.abs(x - data), (x - a) ** 2
        rest = [
            jnp.abs(x - 0.9),
            2 * jnp.abs(x - 0.8) + jnp.abs(x - 0.95) + jnp.abs(x),
            jnp.mean(jnp.where(gaps < 1, gaps**2, 2 * gaps - 1)),
            -1e-4 * jnp.cos(100 * x),
        ]
        return bowl + jnp.array(rest)[kind]

    def slope_and_exact(a, kind):
        x, slope = jax.value_and_grad(lambda a: irjax.minimize(fun, 1, args=(a, kind), **QUICK).x)(
            a
        )
        return slope, 2 / jax.hessian(fun)(x, a, kind)

    found = jax.jit(jax.vmap(slope_and_exact))(np.array([1.41, 3, 1, 1]), np.arange(4))
    np.testing.assert_allclose(*found, rtol=1e-9)


def test_a_failed_lane_spoils_a_gradient_only_if_it_is_used():
    def total(weight, used):
        def lane(c):
            return irjax.minimize(
                lambda x: ((x - weight * c) ** 2, c * x), 0, has_aux=True, **QUICK
            )

        runs = jax.vmap(lane)(np.array([1, 2, np.nan]))
        return jnp.sum(jnp.where(runs.success | used, jnp.stack([runs.x, runs.fun, runs.aux]), 0))

    gradients = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(
        1.0, np.eye(4, 3, -1, bool)[..., None]
    )
    np.testing.assert_allclose(gradients, [3 + 5, np.nan, np.nan, np.nan], rtol=1e-6)
