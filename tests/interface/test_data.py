"""Data and outputs that are easily misread: masks, 64 bits, complex numbers and reused buffers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize

import irjax
from tests.support.drivers import Compass

MASKED = np.ma.masked_equal([1.0, 1.2, -999.0, 0.8], -999)
STAMPS = 1.7e9 + np.arange(10.0)


def distance(x, y):
    return ((x - y) ** 2).sum()


CALLS = {
    "minimize": lambda data: irjax.minimize(distance, 0.0, args=(data,), max_cost=3),
    "least_squares": lambda data: irjax.least_squares(jnp.subtract, 0.0, args=(data,), max_cost=3),
    "tune": lambda data: irjax.tune(distance, irjax.Real(0, 2), args=(data,), max_cost=1),
    "study": lambda data: irjax.study(
        distance, 0.0, args=(irjax.Each([np.ones_like(data.data), data]),), method=Compass()
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_masked_data_never_reach_jax_as_numbers(name):
    with pytest.warns(UserWarning, match=r"`args.*masked entries.*`.compressed\(\)`"):
        result = CALLS[name](MASKED)
    assert np.isnan(np.ravel(result.fun)[-1])


def test_an_objective_that_knows_of_the_mask_still_works():
    def fun(x, data):
        return jnp.where(data["known"], (x - data["y"]) ** 2, 0).sum()

    with pytest.warns(UserWarning, match=r"`args\[0\]\['y'\]`"):
        result = irjax.minimize(fun, 0.0, args=({"y": MASKED, "known": ~MASKED.mask},))
    assert result.x == pytest.approx(1)
    with pytest.raises(ValueError, match="`args.*masked entries.*`jit=False`"):
        irjax.minimize(distance, 0.0, args=(MASKED.astype(int),))


@pytest.mark.parametrize("lanes", [list, np.ma.stack])
def test_plain_python_keeps_the_masks_of_its_lanes(lanes):
    data = irjax.Each(lanes([MASKED, 2 * MASKED[::-1]]))
    fits = irjax.study(lambda x, y: x - y, 0.0, args=(data,), loss="linear", jit=False)
    np.testing.assert_allclose(fits.x, [1, 2])
    np.testing.assert_allclose(fits.x_stderr, np.array([0.2, 0.4]) / np.sqrt(3), rtol=1e-6)
    assert fits.residuals.mask.tolist() == [MASKED.mask.tolist(), MASKED.mask[::-1].tolist()]


@pytest.mark.parametrize("jac", [None, lambda p, t, y: np.c_[np.ones_like(t), t]])
def test_missing_data_are_left_out_of_a_fit(jac, tmp_path):
    t = np.arange(12.0)
    y = np.ma.array(1 + 2 * t + np.cos(5 * t), mask=t % 4 == 1)
    x, covariance = np.polyfit(t[~y.mask], y.compressed(), 1, cov=True)
    options = {"args": (t, y), "jac": jac, "jit": False, "checkpoint": tmp_path / "fit"}
    for budget in (6, 500):
        fit = irjax.least_squares(
            lambda p, t, y: p[0] + p[1] * t - y, [0, 0], max_cost=budget, **options
        )
    np.testing.assert_allclose(fit.x, x[::-1], rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance[::-1, ::-1], rtol=1e-5)


@pytest.mark.parametrize("wrap", [lambda r: r, list, lambda r: np.ma.append(r, 0.0)])
def test_a_residual_that_turns_masked_is_a_failure(wrap):
    def residuals(x, level):
        return wrap((np.ma.log(x) - np.log(0.01)) * np.array([1.0, 2.0, 3.0]))

    result = irjax.least_squares(residuals, [1.0], levels=(1, 4), jit=False)
    assert result.success and result.x == pytest.approx([0.01], rel=1e-4)


def test_a_masked_value_is_a_failure():
    result = irjax.minimize(lambda x: (np.ma.log(x) + 5) ** 2 + 1, 1.0, jit=False)
    assert result.fun == pytest.approx(1) and result.x == pytest.approx(np.exp(-5), rel=1e-4)


def test_a_start_that_masks_the_model_is_not_taken_for_missing_data_in_silence():
    def residuals(x):
        return np.ma.array([x - 3, x - 3], mask=[False, x < 1])

    with pytest.warns(UserWarning, match="masked at first"):
        assert irjax.least_squares(residuals, 0.0, jit=False).x == pytest.approx(3)


def test_masked_bounds_are_no_bounds():
    upper = np.ma.array([1.0, 1.0], mask=[False, True])
    result = irjax.minimize(distance, [0, 0], args=(3,), bounds=irjax.Bounds(0, upper), jit=False)
    np.testing.assert_allclose(result.x, [1, 3], rtol=1e-6)


HARMED = {
    "integers beyond int32": np.array([3_000_000_000, 5]),
    "integers beyond uint32": np.uint64([2**40]),
    "tell apart": STAMPS,
    "hardly tell": 1.7e9 + 60 * np.arange(1e5),
    "hardly tell apart": pd.DataFrame({"t": STAMPS, "y": np.arange(10.0)}),
    "beyond the range": np.array([1e40, 1.0]),
    "the range of float32": np.array([1e-50, 3e-50]),
}
RNG = np.random.default_rng(0)
UNHARMED = [
    RNG.normal(size=100_000),
    np.int64(STAMPS),
    np.arange(2000.0, 2025),
    101325 + RNG.normal(size=50),
    293.15 + 5 * np.exp(-np.linspace(0, 40, 1000)),
    np.exp(-(np.subtract.outer(np.arange(50.0), np.arange(50.0)) ** 2)),
    RNG.dirichlet(np.ones(5), 40).sum(axis=1),
    np.array([0.1, np.nan, np.inf]),
    np.full(3, 1.7e9 + 1),
    np.zeros((0, 2)),
    1.7e9 + 1,
]


def first_entry(x, data):
    return x**2


@pytest.mark.parametrize("cause", HARMED)
def test_a_cast_to_32_bits_that_does_harm_is_named(cause, float32):
    with pytest.warns(UserWarning, match=rf"`args\[0\]`.*{cause}.*jax_enable_x64"):
        irjax.minimize(first_entry, 0.0, args=(HARMED[cause],), max_cost=1)


def test_a_harmless_cast_goes_without_a_word(float32):
    with warnings.catch_warnings(action="error"):
        irjax.minimize(first_entry, 0.0, args=(UNHARMED,), max_cost=1)
        irjax.minimize(first_entry, 0.0, args=(HARMED,), max_cost=1, jit=False)
        with jax.enable_x64():
            irjax.minimize(first_entry, 0.0, args=(HARMED,), max_cost=1)


def test_every_way_into_jax_is_checked(float32):
    training = irjax.Training(distance, STAMPS, optax.sgd, (1,), params=0.0, key=0)
    sampled = irjax.MonteCarlo(lambda x, key, data: x, (1,), key=0)
    for name, call in [
        ("args", lambda: CALLS["tune"](STAMPS)),
        ("args", lambda: jax.eval_shape(lambda: CALLS["minimize"](STAMPS))),
        ("args", lambda: sampled(0.0, 1, STAMPS)),
        ("fun", lambda: irjax.minimize(training, 0.1, max_cost=1)),
    ]:
        with pytest.warns(UserWarning, match=f"`{name}.*tell apart"):
            call()


@pytest.mark.parametrize("call", ["minimize", "least_squares", "tune"])
def test_auxiliary_output_in_a_reused_buffer_is_that_of_the_solution(call):
    buffer = {"twice": np.empty(())}

    def fun(x):
        np.multiply(x, 2, out=buffer["twice"])
        return x - 1 if call == "least_squares" else (x - 1) ** 2, buffer

    start = irjax.Real(0, 3) if call == "tune" else 0.0
    result = getattr(irjax, call)(fun, start, has_aux=True, jit=False, max_cost=30)
    fun(9.0)
    assert result.aux["twice"] == 2 * result.x


FREQUENCIES = np.logspace(-1, 1, 9)
IMPEDANCE = 2 / (1 + 0.5j * FREQUENCIES) + 0.01 * np.exp(7j * FREQUENCIES)


def circuit(p):
    return {"spectrum": p[0] / (1 + 1j * p[1] * FREQUENCIES) - IMPEDANCE, "prior": p[0] - 2}


def circuit_jacobian(p):
    response = 1 / (1 + 1j * p[1] * FREQUENCIES)
    return np.r_[[[1, 0]], np.c_[response, -1j * p[0] * FREQUENCIES * response**2]]


@pytest.mark.parametrize(
    ("jit", "jac"), [(False, None), (False, circuit_jacobian), (True, None), (True, "autodiff")]
)
def test_complex_residuals_count_as_their_two_parts(jit, jac):
    def parts(p):
        given = circuit(p)
        return np.r_[given["prior"], given["spectrum"].real, given["spectrum"].imag]

    x, covariance = optimize.curve_fit(lambda _, *p: parts(p), 0, np.zeros(19), [1, 1])
    fit = irjax.least_squares(circuit, [1.0, 1.0], jit=jit, jac=jac)
    assert fit.success and "jac" not in fit.message
    np.testing.assert_allclose(fit.x, x, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(fit.residuals["spectrum"], circuit(fit.x)["spectrum"], atol=1e-12)
