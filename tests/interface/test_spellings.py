"""What SciPy takes works, and neither a second reading nor an unused argument goes unsaid."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import irjax

TARGET = np.array([3.0, 4.0, 5.0])


def residuals(x):
    return x - TARGET[: len(x)]


def squares(x):
    return (residuals(x) ** 2).sum()


def fit(n=2, **options):
    return irjax.least_squares(residuals, np.full(n, 0.5), jit=False, **options)


def solve(n=2, **options):
    return irjax.minimize(squares, np.full(n, 0.5), jit=False, **options)


@pytest.fixture
def silent():
    with warnings.catch_warnings(action="error"):
        yield


@pytest.mark.parametrize(
    ("n", "bounds"),
    [
        (1, ([0], [1])),
        (2, (0, 3.5)),
        (2, ([0, 0], [3.5, 3.5])),
        (2, ([0, -np.inf], np.array([1, np.inf]))),
        (3, (-np.inf, [1, 2, 9])),
        (3, np.array([[0, 0, 0], [1, 2, 9]])),
    ],
)
def test_a_fit_takes_bounds_as_scipys_does(n, bounds, silent):
    expected = optimize.least_squares(residuals, np.full(n, 0.5), bounds=bounds).x
    np.testing.assert_allclose(fit(n, bounds=bounds).x, expected, rtol=1e-6)


@pytest.mark.parametrize("bounds", [[(0, 1)], ((0, 2), (0, 2)), [(0, 1), (2, 9)], [[0, 9], [0, 1]]])
def test_minimize_takes_bounds_as_scipys_does(bounds, silent):
    expected = optimize.minimize(squares, [0.5, 0.5], bounds=bounds).x
    np.testing.assert_allclose(solve(bounds=bounds).x, expected, rtol=1e-6)
    through = optimize.minimize(squares, [0.5, 0.5], bounds=bounds, method=irjax.scipy_method)
    np.testing.assert_allclose(through.x, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "bounds", "reading", "x"),
    [
        (fit, [(0, 0), (10, 10)], r"\(lower, upper\)", [3, 4]),
        (fit, [(0, 1), (2, 3)], r"one \(min, max\) pair", [1, 3]),
        (fit, ((0, 1), (2, 3)), r"\(lower, upper\)", [2, 3]),
        (solve, ((0, 1), (2, 3)), r"one \(min, max\) pair", [1, 3]),
        (solve, ([0, 0], [1, 1]), r"\(lower, upper\)", [1, 1]),
    ],
)
def test_bounds_that_can_be_read_two_ways_get_a_warning(call, bounds, reading, x):
    with pytest.warns(UserWarning, match=f"`bounds.*ambiguous.*read as {reading}"):
        np.testing.assert_allclose(call(bounds=bounds).x, x, rtol=1e-6)


def test_derivatives_may_be_tuples(silent):
    assert solve(jac=lambda x: (2 * (x[0] - 3), 2 * (x[1] - 4))).njev.sum() > 0
    rows = irjax.least_squares(
        lambda x: (x[0] - 3, x[1] - 4, x[0] + 2 * x[1] - 11),
        [0.0, 0.0],
        jac=lambda x: ((1, 0), (0, 1), (1, 2)),
        jit=False,
    )
    np.testing.assert_allclose(rows.x, [3, 4])


@pytest.mark.parametrize("options", [{"method": "trf"}, {"method": "lm", "jac": "cs"}])
def test_scipys_names_for_a_fit_mean_the_default(options, silent):
    assert fit(**options).nfev == fit().nfev


def test_a_constraints_type_may_be_in_capitals():
    limit = {"type": "INEQ", "fun": lambda x: 1 - x[0]}
    result = optimize.minimize(squares, [0, 0], constraints=limit, method=irjax.scipy_method)
    np.testing.assert_allclose(result.x, [1, 4], rtol=1e-6)


def test_autodiff_reaches_irjax_through_scipy(silent):
    options = {"autodiff": True, "maxfev": 99}
    through = optimize.minimize(squares, [0, 0], method=irjax.scipy_method, options=options)
    for result in through, irjax.scipy_method(squares, np.zeros(2), jac="autodiff"):
        assert result.success and result.njev > 0


@pytest.mark.parametrize(
    ("theirs", "ours"), [("f_scale", "loss_scale"), ("x_scale", "scale"), ("max_nfev", "max_cost")]
)
def test_scipys_name_for_an_argument_leads_to_ours(theirs, ours):
    with pytest.raises(TypeError, match=f"Did you mean `{ours}`"):
        fit(**{theirs: 1})


SAMPLED = irjax.MonteCarlo(lambda x, key: x**2, (1,), key=0)


def through_scipy(fun=squares, **options):
    return optimize.minimize(fun, [0, 0], method=irjax.scipy_method, **options)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("method", lambda: fit(method="simplex-gradient")),
        ("method", lambda: solve(method="simplex-gradient", jac=lambda x: 2 * residuals(x))),
        ("loss_scale", lambda: fit(loss_scale=0.1)),
        ("gradient_cost", lambda: solve(gradient_cost=2)),
        ("batch_size", lambda: solve(batch_size=2)),
        (
            "batch_size",
            lambda: irjax.tune(abs, irjax.Real(0, 1), max_cost=1, jit=False, batch_size=2),
        ),
        ("loss_scale", lambda: irjax.study(squares, [0.0], loss_scale=2, jit=False)),
        ("key", lambda: irjax.minimize(SAMPLED, 0.0, key=1, max_cost=1)),
        ("hess", lambda: through_scipy(hess=lambda x: np.eye(2))),
        (
            "jac",
            lambda: through_scipy(
                lambda x, n: squares(x), jac=residuals, options={"levels": (1, 2)}
            ),
        ),
    ],
)
def test_an_argument_that_has_no_effect_gets_a_warning(name, call):
    with pytest.warns(Warning, match=f"`{name}") as said:
        call()
    assert said[0].filename == __file__


def test_the_labels_of_a_series_name_its_rows_and_columns():
    start = pd.Series({"rate": 1.0, "amount": 1.0})
    result = irjax.least_squares(lambda x: np.r_[residuals(x), 0.1], start, jit=False)
    for each in result, pickle.loads(pickle.dumps(result)):
        table = each.table()
        assert table["x.rate"] == table["x[0]"] == pytest.approx(3)
        assert table["x_stderr.amount"] == pytest.approx(0.1)
    assert str(result).index("rate   = 3 ") < str(result).index("amount = 4 ")
    lanes = irjax.study(squares, irjax.Each([start, 2 * start[::-1]]), jit=False, max_cost=1)
    assert lanes.table()["x.amount"].tolist() == [1, 2] and "'amount': 2" in str(lanes.best)
    traced = jax.eval_shape(lambda: irjax.minimize(lambda x: jnp.sum(x**2), start, max_cost=1))
    assert traced.x.shape == (2,)
