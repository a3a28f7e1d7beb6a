"""Input as people type it, and the errors that say how to mend the rest."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import irjax
from irjax import Bounds, Levels
from tests.support.problems import LEVELS, Logged, numpy_bowl


def square(x):
    return np.sum((x - 2) ** 2)


def solve(fun=square, x0=(0.5, 0.5), **options):
    return irjax.minimize(fun, x0, **{"jit": False} | options)


@pytest.mark.parametrize(
    "x0", [[0, 1], (0.0, 1), range(2), np.arange(2), jnp.arange(2.0), pd.Series([0, 1], ["a", "b"])]
)
def test_a_sequence_of_numbers_is_a_vector(x0):
    np.testing.assert_allclose(solve(x0=x0).x, [2, 2], atol=1e-6)


@pytest.mark.parametrize(
    "levels", [list(LEVELS), np.array(LEVELS), jnp.array(LEVELS), pd.Series(LEVELS), Levels(LEVELS)]
)
def test_levels_reach_the_objective_as_python_numbers(levels):
    fun = Logged(numpy_bowl)
    assert solve(fun, levels=levels, args=(np.ones(2), 1.0, 1.0)).success
    assert {(type(rest[0]), rest[0]) for rest in fun.rest} == {(int, level) for level in LEVELS}


def test_a_range_of_levels():
    assert Levels(range(10, 40, 10)) == Levels([10, 20, 30])


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds([None, 3], [1, None]),
        Bounds(np.array([-np.inf, 3]), pd.Series([1, np.inf])),
        optimize.Bounds([-np.inf, 3], [1, np.inf]),
        [(None, 1), (3, None)],
    ],
)
def test_ways_to_write_bounds(bounds):
    assert list(solve(bounds=bounds).x) == [1, 3]


@pytest.mark.parametrize("method", ["Model", "MODEL", irjax.methods.Model()])
def test_ways_to_name_a_method(method):
    assert list(solve(method=method).nfev) == list(solve().nfev)


@pytest.mark.parametrize("wrap", [lambda v: np.array([v]), lambda v: [v], float, jnp.asarray])
def test_ways_to_return_one_number(wrap):
    np.testing.assert_allclose(solve(lambda x: wrap(square(x))).x, 2, atol=1e-6)


def test_bounds_and_log_scales_follow_the_structure_of_the_start():
    def fun(p):
        return (math.log10(p["rate"]) + 5) ** 2 + np.sum((p["w"] - 2) ** 2)

    bounds = Bounds(
        {"rate": 1e-4, "w": None}, {"rate": 1, "w": [1, None]}, {"rate": True, "w": False}
    )
    result = solve(fun, {"rate": 0.1, "w": [0, 0]}, bounds=bounds)
    assert result.x["rate"] == 1e-4
    np.testing.assert_allclose(result.x["w"], [1, 2], atol=1e-6)


def test_a_module_with_a_function_among_its_leaves_and_pandas_data():
    class Curve(eqx.Module):
        weight: jax.Array
        link: object

    def loss(curve, table, column):
        assert column == "y"
        return jnp.sum((curve.link(curve.weight) - table) ** 2, keepdims=True)

    result = irjax.minimize(loss, Curve(jnp.zeros(1), jnp.exp), args=(pd.Series([1.0, 3.0]), "y"))
    assert result.x.link is jnp.exp
    np.testing.assert_allclose(result.x.weight, np.log(2), atol=1e-5)


def test_plain_python_works_in_float64_and_leaves_the_setting_alone():
    def fun(x):
        assert not jax.config.jax_enable_x64
        assert x.dtype == np.float64
        return square(x - 1e-7) + 1

    with jax.enable_x64(False):
        result = solve(fun)
    np.testing.assert_allclose(result.x, 2 + 1e-7, rtol=0, atol=3e-8)


def test_the_result_prints_as_a_table():
    text = str(solve(numpy_bowl, levels=LEVELS, args=(np.ones(2), 1.0, 1.0)))
    assert [line.split()[0] for line in text.splitlines()] == ["status", "fun", "x", "cost", "nfev"]
    assert "at 256" in text


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"bounds": ([0, 0, 0], [1, 1, 1])}, r"`bounds.*irjax.Bounds\(lower, upper\)"),
        ({"bounds": [(0, 1)] * 3}, r"`bounds.*does not fit 2 variables"),
        ({"bounds": Bounds(1, 0)}, "`bounds` needs lower <= upper"),
        ({"bounds": Bounds(np.nan, 0)}, "`bounds` needs lower <= upper"),
        ({"bounds": Bounds([0, 0, 0], 1)}, r"`bounds.lower`.*shape \(2,\)"),
        ({"bounds": Bounds(-1, 1, log=True)}, "`bounds.log`.*positive lower bound"),
        ({"bounds": Bounds(log=True), "x0": [0, 1]}, "`x0` must be positive"),
        ({"x0": {"a": 1, "b": 2}, "bounds": Bounds({"a": 0})}, "`bounds.lower`.*pytree like `x0`"),
        ({"levels": (8, 4)}, "`levels`.*cheapest first"),
        ({"levels": (4, 4)}, "`levels`.*cost="),
        ({"levels": ()}, "`levels` is empty"),
        ({"levels": 5}, "`levels` must be a sequence"),
        ({"levels": LEVELS}, "`fun`.*second argument is the level"),
        ({"fun": lambda x, level: 0.0}, "`fun`.*pass `levels`"),
        ({"fun": lambda x: x}, r"`fun` must return one number, got shape \(2,\)"),
        ({"fun": lambda x: x, "jit": True}, r"`fun` must return one number, got shape \(2,\)"),
        ({"fun": lambda x: None}, "`fun` must return one number"),
        ({"fun": lambda x: (1.0, {})}, "`has_aux=True`"),
        ({"fun": lambda x: np.linalg.norm(x), "jit": True}, "`fun`.*`jit=False`"),
        ({"fun": [1.0]}, "`fun` must be callable"),
        ({"x0": [0.0, np.nan]}, "`x0` must be finite"),
        ({"x0": []}, "`x0` holds no numbers"),
        ({"x0": 1j}, "`x0` must be real"),
        ({"x0": np.ones(1001)}, "at most 1000 variables.*'simplex-gradient'"),
        ({"method": "bfgs"}, "`method='bfgs'`.*'model'"),
        ({"max_cost": 0}, "`max_cost` must be positive"),
        ({"tol": -1}, "`tol` must be 0 or more"),
        ({"scale": 0}, "`scale` must be positive"),
        ({"key": "seed"}, "`key`"),
        ({"history": -1}, "`history`"),
        ({"constraints": [{"type": "eq"}]}, "`constraints`.*irjax.Constraints"),
        ({"constraints": irjax.Constraints(sum), "method": "quasisecant"}, "method='model'"),
        ({"constraints": irjax.Constraints(np.linalg.norm)}, "`constraints`.*`jax.numpy`"),
    ],
)
def test_bad_input_is_refused_with_its_cure(options, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        solve(**options)


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"cost": [2, 1]}, "`cost` must be positive and increasing"),
        ({"cost": [1]}, "`cost` has 1 entries for 2 levels"),
        ({"cost": [1, 2], "error": [1, 0.5]}, "`error`.*end at 0"),
        ({"cost": [1, 2], "traced": True}, "`traced=True` needs levels that are numbers"),
    ],
)
def test_bad_levels_are_refused_with_their_cure(options, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        Levels(["coarse", "fine"], **options)


@pytest.mark.parametrize(
    ("method", "most"),
    [
        ("model", 1000),
        ("simplex-gradient", 1_000_000),
        ("dense-directions", 5000),
        ("quasisecant", 5000),
        ("gradient-sampling", 255),
    ],
)
def test_every_method_has_a_largest_size(method, most):
    with pytest.raises(ValueError, match=f"at most {most} variables"):
        irjax.minimize(np.sum, np.zeros(most + 1), method=method)
