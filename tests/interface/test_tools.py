"""The SciPy method and the comparison of levels."""

import collections

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import irjax
from tests.support.problems import LEVELS, numpy_bowl

ARGS = (np.array([1.0, -2.0]), 3.0, 1.0)


def scipy_minimize(fun, x0=(-1.2, 1), **options):
    return optimize.minimize(fun, x0, method=irjax.scipy_method, **options)


def test_scipy_gets_its_own_kind_of_result():
    result = scipy_minimize(optimize.rosen, bounds=[[None, 0.5], [-2, 2]], tol=1e-7)
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


def test_scipy_options_carry_levels_and_the_budget():
    result = scipy_minimize(numpy_bowl, args=ARGS, options={"levels": LEVELS, "maxfev": 5})
    assert result.cost <= 5 < result.nfev
    with pytest.warns(optimize.OptimizeWarning, match="maxiter"):
        scipy_minimize(optimize.rosen, options={"maxiter": 3})


def test_a_scipy_callback_can_stop_the_run():
    def callback(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = scipy_minimize(optimize.rosen, callback=callback)
    assert result.status == irjax.Status.STOPPED
    assert result.fun < 1


def test_scipy_constraints_keep_their_signs():
    constraints = [
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": (-0.6,)},
        optimize.NonlinearConstraint(lambda x: jnp.sum(x**2), 1, 1),
    ]
    result = scipy_minimize(np.sum, (0.1, -1), constraints=constraints)
    np.testing.assert_allclose(result.x, [-0.6, -0.8], atol=1e-6)


@pytest.mark.parametrize("jit", [True, False])
def test_levels_are_compared_with_full_precision(jit):
    def fun(x, level):
        return {1: jnp.nan * x, 2: -x, 3: x + 5, 4: x}[level]

    report = irjax.compare_levels(fun, 1.0, levels=range(1, 5), bounds=irjax.Bounds(1), jit=jit)
    np.testing.assert_allclose(report.rank_correlation, [np.nan, -1, 1, 1])
    np.testing.assert_allclose(report.offset[2:], [5, 0])
    np.testing.assert_allclose(report.scatter[2:], 0, atol=1e-12)
    assert -2.5 < report.offset[1] < -2
    assert list(report.failed) == [1, 0, 0, 0]
    assert np.all(report.seconds > 0)
    assert len(str(report).splitlines()) == 5


def test_scipys_memory_of_the_last_point_does_not_mix_levels():
    def fun(x, level):
        return np.sum((x - 1) ** 2) + 1 / level, 2 * (x - 1)

    result = scipy_minimize(fun, jac=True, options={"levels": (1, 4, 16)})
    assert result.fun == pytest.approx(1 / 16)
    assert irjax.audit(result.irjax_result, fun)


def test_a_named_tuple_is_unpacked_if_the_objective_takes_that():
    args = collections.namedtuple("Args", "centre weight")(3.0, 2.0)
    for fun in lambda x, c, w=1: w * np.sum((x - c) ** 2), lambda x, a: np.sum((x - a.centre) ** 2):
        np.testing.assert_allclose(scipy_minimize(fun, args=args).x, 3, atol=1e-5)


def test_a_scipy_callback_runs_once_an_iteration():
    seen = []
    result = scipy_minimize(optimize.rosen, callback=seen.append)
    assert len(seen) == result.nit > 5


@pytest.mark.parametrize("kind", [optimize.LinearConstraint, optimize.NonlinearConstraint])
def test_keep_feasible_is_not_ignored_in_silence(kind):
    rows = [1, 1] if kind is optimize.LinearConstraint else jnp.sum
    with pytest.warns(UserWarning, match="`keep_feasible`.*Return NaN"):
        constraint = kind(rows, -np.inf, 1, keep_feasible=True)
        scipy_minimize(optimize.rosen, constraints=constraint, options={"max_time": 0})


def test_scipys_global_searches_can_refine_with_irjax():
    def wells(x):
        return np.sum(0.1 * (x - 3) ** 2 - np.cos(2 * (x - 3)))

    local, box = {"method": irjax.scipy_method}, [(-8, 8)] * 2
    hopped = optimize.basinhopping(wells, [0, 0], 20, stepsize=3, minimizer_kwargs=local, rng=0)
    annealed = optimize.dual_annealing(wells, box, maxiter=30, minimizer_kwargs=local, rng=0)
    np.testing.assert_allclose([hopped.x, annealed.x], 3, atol=1e-4)
