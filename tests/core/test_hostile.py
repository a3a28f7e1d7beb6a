"""Objectives that have tripped up other solvers, for every method and both drivers."""

import zlib
from dataclasses import dataclass
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax import Status
from tests.support.problems import METHODS, SMOOTH_METHODS, Logged

INF = np.inf


def hashed_noise(x):
    """Standard normal, and new at every point, which is as fresh as a pure function gets."""
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32).ravel()
    return jax.random.normal(jax.random.key(jnp.sum(bits * jnp.arange(1, 5, dtype=jnp.uint32))))


@dataclass
class Case:
    """A problem in two variables. Those in one variable fix the second at 0."""

    fun: object
    x0: tuple
    answer: tuple | None = None
    lower: tuple = (-INF, -INF)
    upper: tuple = (INF, INF)
    within: float = 1e-3
    statuses: tuple = (Status.CONVERGED,)
    tol: float = 1e-5
    most: int = 1500


def line(fun, x0, answer, low=-INF, high=INF, **rest):
    return Case(lambda x: fun(x[0]), (x0, 0), (answer, 0), (low, 0), (high, 0), **rest)


def square(x):
    return jnp.sum(x**2)


EITHER = (Status.CONVERGED, Status.STALLED)
CASES = {
    "concave": line(lambda x: 1 - x**2, 0.5, 1, 0, 1, within=0),
    "corner": Case(square, (0.6, 20), (0, 0), (0, 0), (0.6, 20)),
    "from the upper bound": line(lambda x: x**2 - 3, 4, 0, 0, 4),
    "linear": Case(jnp.sum, (0.5, 0.7), (1e-4, 1e-4), (1e-4, 1e-4), (1, 1), within=0),
    "from the solution": Case(jnp.sum, (1e-4, 1e-4), (1e-4, 1e-4), (1e-4, 1e-4), (1, 1), within=0),
    "one fixed": Case(square, (2, 1), (2, 0), (2, -INF), (2, INF)),
    "all fixed": Case(square, (0, 0), (2, 3), (2, 3), (2, 3), within=0, most=1),
    "unused": Case(lambda x: -x[0], (1, 0), (1, 0), (-1, -1), (1, 1), within=(0, 1)),
    "outside the bounds": Case(square, (9, -9), (1, -1), (1, -2), (2, -1), within=0),
    "infinite outside": Case(
        lambda x: jnp.where(jnp.all(jnp.abs(x) <= 1), jnp.sqrt(square(x)), INF),
        (0.1, 0.1),
        (0, 0),
        statuses=EITHER,
    ),
    "NaN to the left": line(lambda x: x - jnp.log(x), 0.1, 1),
    "NaN at the start": Case(
        lambda x: jnp.where(square(x) == 0, jnp.nan, square(x - 2)), (0, 0), (2, 2)
    ),
    "NaN everywhere": Case(
        lambda x: jnp.nan * x[0], (1, 1), statuses=(Status.ALL_FAILED,), most=12
    ),
    "minus infinity": Case(
        lambda x: jnp.where(x[0] < 0, -INF, x[0]),
        (1, 1),
        statuses=(Status.MINUS_INFINITY,),
        most=100,
    ),
    "unbounded": Case(jnp.sum, (1, 1), statuses=(Status.UNBOUNDED,), most=500),
    "huge": Case(lambda x: 1e8 * square(x - 2), (0, 0), (2, 2)),
    "tiny": Case(lambda x: 1e-8 * square(x - 2), (0, 0), (2, 2)),
    "sizes apart": Case(
        lambda x: square(x / jnp.array([1e4, 1e-4]) - 2),
        (1e4, 1e-4),
        (2e4, 2e-4),
        within=(10, 1e-7),
    ),
    "tol = 0": Case(
        lambda x: (2 - jnp.cos(x[0]) + x[1] ** 2) ** 2,
        (0, 0),
        (0, 0),
        tol=0.0,
        statuses=EITHER,
        most=1000,
    ),
    "float32 inside": Case(
        lambda x: (1 + square(x.astype(jnp.float32) - 2)).astype(float), (0, 0), (2, 2), within=3e-3
    ),
    "noise": Case(
        lambda x: square(x) + 0.01 * hashed_noise(x),
        (0.8, -0.7),
        (0, 0),
        (-1, -1),
        (1, 1),
        within=0.25,
        statuses=(Status.STALLED, Status.MAX_COST),
    ),
}


@jax.jit
def any_case(x, index):
    """All cases in one function, so that each method compiles once."""
    return jax.lax.switch(index, [case.fun for case in CASES.values()], x)


def solve(fun, x0, index, lower, upper, tol, **options):
    bounds = irjax.Bounds(lower, upper)
    return irjax.minimize(fun, x0, args=(index,), bounds=bounds, tol=tol, **options)


@cache
def compiled_solve(method):
    """A plain call would run the solver on the host. All that differs between cases is traced."""
    vector = np.zeros(2)
    jitted = jax.jit(partial(solve, any_case, method=method))
    return jitted.lower(vector, 0, vector, vector, 1e-5).compile()


# How a JAX objective is called from the host does not depend on the method.
DRIVERS = [(method, driver) for method in METHODS for driver in ("compiled", "plain")]
DRIVERS.append(("model", "JAX on the host"))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("method", "driver"), DRIVERS)
def test_hostile_objective(method, driver, name):
    case, logged = CASES[name], Logged(any_case)
    x0, lower, upper = np.array([case.x0, case.lower, case.upper], float)
    inputs = x0, list(CASES).index(name), lower, upper, case.tol
    if driver == "compiled":
        result = compiled_solve(method)(*inputs)
    else:
        jit = driver != "plain"
        result = solve(any_case if jit else logged, *inputs, method=method, jit=jit)
    assert result.status in case.statuses, result
    assert result.nfev[0] <= case.most
    if case.answer is not None:
        assert np.all(np.abs(result.x - np.array(case.answer)) <= np.array(case.within)), result
    assert all(np.all((lower <= x) & (x <= upper)) for x in (result.x, *logged.points))


@pytest.mark.parametrize("seed", [9, 11, 18, 19, 41])
def test_a_lucky_value_in_noise_is_not_one_that_has_vanished(seed):
    def fun(x):
        return x @ x + 0.01 * np.random.default_rng([seed, zlib.crc32(x.tobytes())]).normal()

    options = {"bounds": irjax.Bounds(-1, 1), "method": "dense-directions", "jit": False}
    assert not irjax.minimize(fun, np.array([0.8, -0.7]), **options).success


@pytest.mark.parametrize("method", METHODS)
def test_an_integer_scalar_start(method):
    result = irjax.minimize(lambda x: (x - 3) ** 2, 10, method=method, jit=False)
    assert result.x.shape == ()
    assert result.x == pytest.approx(3, abs=1e-3)


def test_an_integer_vector_start():
    result = irjax.minimize(lambda x: (x - 3) ** 2, [10], jit=False)
    assert result.x.shape == (1,)
    assert result.x == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_cost", [1, 3, 7, 12])
def test_a_tiny_budget_gives_the_best_of_its_evaluations(method, max_cost):
    fun = Logged(lambda x: np.sum((x - 2) ** 2))
    result = irjax.minimize(fun, np.ones(2), max_cost=max_cost, method=method, jit=False)
    assert 1 <= len(fun.values) <= max_cost
    assert result.fun == min(fun.values)
    assert result.status == Status.MAX_COST
    assert not result.success


@pytest.mark.parametrize("method", SMOOTH_METHODS)
@pytest.mark.parametrize(
    ("sizes", "x0"),
    [((1e8, 1), (0, 0)), ((1e-8, 1), (0, 0)), ((1, 1), (1e-10, 1)), ((1, 1), (1e8, 1))],
)
def test_the_start_need_not_show_the_size_of_a_variable(method, sizes, x0):
    def fun(x):
        u = x / sizes - 2
        return u[0] ** 2 + u[0] * u[1] + u[1] ** 2

    result = irjax.minimize(fun, np.array(x0, float), method=method, jit=False)
    assert result.success
    np.testing.assert_allclose(result.x / sizes, 2, atol=1e-4)


@pytest.mark.parametrize("method", SMOOTH_METHODS)
def test_a_start_on_a_maximum_is_left(method):
    result = irjax.minimize(
        lambda x: np.sum((x**2 - 1) ** 2), np.zeros(2), method=method, jit=False
    )
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-4)


@pytest.mark.parametrize("method", SMOOTH_METHODS)
@pytest.mark.parametrize("seed", range(5))
def test_a_smooth_method_never_calls_a_ridge_a_minimum(method, seed):
    def ridge(x):
        return 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2

    x0 = np.random.default_rng(seed).normal(size=2)
    result = irjax.minimize(ridge, x0, method=method, jit=False)
    assert not result.success or result.fun < 1e-4


def test_a_float32_start_stays_float32_and_within_bounds_that_it_cannot_represent():
    fun = Logged(lambda x: (x[0] - 2) ** 2 - x[1])
    bounds = irjax.Bounds(None, [None, 0.1])
    result = irjax.minimize(fun, np.zeros(2, np.float32), bounds=bounds, jit=False)
    assert result.success
    assert result.x.dtype == fun.points[0].dtype == np.float32
    assert max(float(x[1]) for x in fun.points) <= 0.1
    np.testing.assert_allclose(result.x, [2, 0.1], rtol=1e-3)


@pytest.mark.parametrize("method", SMOOTH_METHODS)
def test_a_wall_of_failures_is_not_a_minimum(method):
    def fun(x):
        return np.nan if x[0] < 1 else (x[0] + x[1]) ** 2 + 0.1 * (x[1] + 6) ** 2

    result = irjax.minimize(fun, [2.0, 3.0], method=method, jit=False)
    assert not result.success or result.fun < 25 / 11 + 1e-3


def test_thousands_of_variables():
    def fun(x):
        d = x - jnp.linspace(-2, 2, len(x))
        return jnp.sum(d**2) + jnp.sum(jnp.diff(d) ** 2)

    x0, bounds = np.ones(2100), irjax.Bounds(upper=3)
    result = irjax.minimize(fun, x0, bounds=bounds, method="simplex-gradient", history=0)
    assert result.success
    np.testing.assert_allclose(result.x, np.linspace(-2, 2, 2100), atol=1e-4)
