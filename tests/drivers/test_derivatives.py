"""Derivatives of a solution, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
