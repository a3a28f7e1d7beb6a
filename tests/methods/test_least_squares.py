"""Fits, against closed forms and SciPy."""

import pickle
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import irjax
from benchmarks.cost.trust import draw
from benchmarks.harness.referee import is_minimum
from benchmarks.problems import traps
from irjax import Status
from tests.support.drivers import assert_same

LEVELS = (16, 64, 256, 1024)
RNG = np.random.default_rng(0)
TIMES = np.linspace(0, 4, 30)
DATA = 3 * np.exp(-0.7 * TIMES) + 0.5 + RNG.normal(0, 0.05, 30)
DESIGN = np.column_stack([np.ones(30), TIMES, TIMES**2])
X0 = np.array([1.0, 1.0, 0.2])


def decay(x, steps, data=DATA):
    """Euler's method for an exponential decay. It takes NumPy's arrays or JAX's."""
    return x[0] * (1 - x[1] * TIMES.astype(x.dtype) / steps) ** steps + x[2] - data


def decay_jacobian(x, steps):
    base = 1 - x[1] * TIMES / steps
    return np.column_stack([base**steps, -x[0] * TIMES * base ** (steps - 1), np.ones(30)])


def fit(fun=decay, x0=X0, **options):
    return irjax.least_squares(fun, x0, **{"levels": LEVELS, "jit": False} | options)


def by_curve_fit():
    tight = {"method": "trf", "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}

    def model(_, *x):
        return decay(np.array(x), LEVELS[-1], 0)

    return optimize.curve_fit(model, TIMES, DATA, [3, 0.7, 0.5], **tight)


EXPECTED, COVARIANCE = by_curve_fit()


def test_a_linear_model_has_the_closed_form():
    def residuals(x):
        errors = DESIGN @ np.append(x["level"], x["trend"]) - DATA
        return {"early": errors[:10], "late": errors[10:].reshape(4, 5)}

    result = irjax.least_squares(residuals, {"level": 0.0, "trend": [0.0, 0.0]}, jit=False)
    best, (total,), *_ = np.linalg.lstsq(DESIGN, DATA)
    covariance = total / 27 * np.linalg.inv(DESIGN.T @ DESIGN)
    assert result.success and result.fun == pytest.approx(total)
    np.testing.assert_allclose(np.append(*result.x.values()), best, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-5)
    np.testing.assert_allclose(result.x_stderr["trend"], np.sqrt(np.diag(covariance))[1:], 1e-5)
    np.testing.assert_equal(result.residuals, residuals(result.x))
    assert f"± {covariance[0, 0] ** 0.5:.3g}" in str(result) and "trend[1]" in str(result)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jit": True},
        {"jit": True, "jac": "autodiff"},
        {"jac": lambda x, n: sparse.csr_array(decay_jacobian(x, n))},
        {"fun": lambda x, n: jnp.asarray(decay(x, n))},
        {"fun": lambda x, n: (decay(x, n), decay_jacobian(x, n)), "jac": True},
        {"bounds": irjax.Bounds(0.01, 100, log=True)},
        {"fun": lambda x, n: list(decay(x, n)), "scale": [100, 1e-3, 1]},
        {"constraints": irjax.Constraints(ineq=lambda x: x[0] - 10)},
    ],
)
def test_the_answer_and_its_covariance_are_those_of_curve_fit(options):
    result = fit(**options)
    assert result.success
    np.testing.assert_allclose(result.x, EXPECTED, rtol=2e-5)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=3e-3)
    assert irjax.audit(result, options.get("fun", decay)) > 0
    prices = np.array(LEVELS) / LEVELS[-1]
    assert result.cost == pytest.approx(float(prices @ (result.nfev + 3 * result.njev)))


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    spoilt = DATA + 2 * (np.arange(30) % 7 == 3)
    result = fit(x0=[2.5, 0.6, 0.4], args=(spoilt,), loss=loss, loss_scale=0.1)
    options = {"loss": loss, "f_scale": 0.1}
    peer = optimize.least_squares(decay, EXPECTED, args=(LEVELS[-1], spoilt), **options)
    assert result.success and result.fun == pytest.approx(2 * peer.cost, rel=1e-6)
    assert irjax.audit(pickle.loads(pickle.dumps(result)), decay, args=(spoilt,))


def test_a_parameter_on_a_bound_is_marked_and_the_others_hold_it_fixed():
    result = fit(bounds=irjax.Bounds(upper=[None, None, 0.4]))
    held = fit(lambda x, steps: decay(np.append(x, 0.4), steps), X0[:2])
    assert result.success and result.x[2] == 0.4 and "(on a bound)" in str(result)
    np.testing.assert_allclose(result.x_stderr, [*held.x_stderr, np.nan], rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_parameters_that_the_data_do_not_determine_are_marked(dtype):
    def redundant(x):
        return x[0] * x[3] * np.exp(-x[1] * TIMES.astype(dtype)) + x[2] - DATA.astype(dtype)

    starts = (np.array([first, 1, 0.2, 2, 5], dtype) for first in np.linspace(0.8, 1.3, 6))
    results = [fit(redundant, x0, levels=None) for x0 in starts]
    # Rounding keeps one run in five to ten from confirming the valley's floor.
    assert sum(result.success for result in results) >= 3
    errors = [np.inf, *np.sqrt(np.diag(COVARIANCE))[1:], np.inf, np.inf]
    for result in results:
        assert "not determined" in str(result)
        np.testing.assert_allclose(result.x_stderr, errors, rtol=0.03)


def test_as_many_parameters_as_residuals_leave_no_error_estimate():
    result = irjax.least_squares(
        lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], jit=False
    )
    assert result.success and result.fun < 1e-20 and np.all(np.isinf(result.x_stderr))


def test_the_jacobian_comes_from_cheap_levels():
    result = fit()
    plain = irjax.minimize(lambda x, n: np.sum(decay(x, n) ** 2), X0, levels=LEVELS, jit=False)
    # One Jacobian and four points confirm the verdict. The rest is a few single steps.
    assert result.nfev[-1] <= 3 + 4 + 4 and result.cost < plain.cost
    assert fit(max_cost=5).fun < result.fun * (1 + 1e-4)


@pytest.mark.parametrize("jit", [False, True])
def test_the_number_of_residuals_may_change_with_the_level(jit):
    times = np.random.default_rng(1).uniform(0, 4, LEVELS[-1])
    data = 2 + 0.5 * times + np.random.default_rng(2).normal(0, 0.1, LEVELS[-1])
    result = fit(lambda x, rows: (x[0] + x[1] * times - data)[:rows] / rows**0.5, [0, 0], jit=jit)
    best, covariance = np.polyfit(times, data, 1, cov=True)
    assert result.success and result.residuals.shape == (LEVELS[-1],)
    np.testing.assert_allclose(result.x, best[::-1], rtol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance[::-1, ::-1], rtol=1e-4)


def test_large_residuals_converge_quickly():
    def brown_and_dennis(x, t=np.arange(1, 21) / 5):  # noqa: B008
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = irjax.least_squares(brown_and_dennis, [25, 5, -5, -1], jit=False)
    # The value is that of Moré, Garbow and Hillstrom (1981).
    assert result.success and result.fun == pytest.approx(85822.2, rel=1e-6) and result.cost < 250


@pytest.mark.parametrize(
    "family", [family for family in traps.FAMILIES if draw(family, 0).residuals]
)
def test_success_means_a_minimum(family):
    trap = draw(family, 0)
    bounds = irjax.Bounds(trap.lower, trap.upper)
    with np.errstate(all="ignore"):
        result = irjax.least_squares(trap.residuals, trap.x0, bounds=bounds, jit=False)
    assert result.success and is_minimum(trap, result.x)


def test_a_maximum_with_a_jacobian_of_full_rank_is_left():
    result = irjax.least_squares(lambda x: (x, x**2 - 1), 0.0, jit=False)
    assert abs(result.x) == pytest.approx(0.5**0.5, rel=1e-5)


def test_a_plateau_is_no_success():
    def growth(x, t=np.arange(1, 16)):  # noqa: B008
        return x[0] / (1 + np.exp(x[1] - x[2] * t)) ** (1 / x[3])

    data = growth([700, 5.3, 0.76, 1.3])
    with np.errstate(all="ignore"):
        result = irjax.least_squares(lambda x: growth(x) - data, [100, 10, 1, 1], jit=False)
    assert result.success == (result.fun < 1e-10)


@pytest.mark.parametrize("noise", [1e-7, 0.05])
def test_noise_is_no_obstacle_if_slight_and_no_success_if_not(noise):
    rng = np.random.default_rng(0)
    result = fit(lambda x, steps: decay(x, steps) + rng.normal(0, noise, 30))
    assert result.success == (noise < 1e-3)
    np.testing.assert_allclose(result.x, EXPECTED, atol=max(10 * noise, 1e-3))


def test_failed_evaluations_and_an_executor():
    def brittle(x, steps):
        if zlib.crc32(x.tobytes()) % 8 == 0 or x[1] > 1:
            raise ArithmeticError
        return decay(x, steps)

    with ThreadPoolExecutor(3) as pool:
        result = fit(brittle, on_error="fail", executor=pool)
    assert_same(result, fit(brittle, on_error="fail"))
    np.testing.assert_allclose(result.x, EXPECTED, rtol=1e-4)


@pytest.mark.parametrize("budget", [0.5, 1, 2.5, 6])
def test_the_budget_holds(budget):
    result = fit(max_cost=budget, jac=decay_jacobian)
    assert result.cost <= budget and result.status == Status.MAX_COST
    assert np.all(np.isnan(result.x_stderr))


@pytest.mark.parametrize("options", [{}, {"jit": True}, {"jac": decay_jacobian}])
def test_a_checkpoint_resumes_a_fit(options, tmp_path):
    whole, path = fit(**options), tmp_path / "fit.jsonl"
    fit(checkpoint=path, callback=lambda result: result.nfev[-1] > 1, **options)
    for _ in range(2):
        assert_same(fit(checkpoint=path, **options), whole)
    with pytest.raises(ValueError, match="differs in `loss`"):
        fit(checkpoint=path, loss="huber", **options)


def test_a_wrong_jacobian_is_dropped():
    with pytest.warns(UserWarning, match="went on without it"):
        result = fit(jac=lambda x, steps: decay_jacobian(x, steps) * [1, -1, 1])
    np.testing.assert_allclose(result.x, EXPECTED, rtol=2e-5)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=1e-3)


def test_simulated_moments():
    def sample(x, key):
        draw = x[0] + x[1] * jax.random.normal(key)
        return jnp.array([draw, draw**2])

    target = jnp.array([1.0, 5.0])
    moments = irjax.MonteCarlo(sample, (100, 1600), key=0, of_mean=lambda mean: mean - target)
    result = irjax.least_squares(moments, [0.0, 1.0])
    first, second = moments(jnp.array([0.0, 1.0]), 1600) + target
    spread = 2 / np.sqrt(second - first**2)
    np.testing.assert_allclose(result.x, [1 - spread * first, spread], rtol=1e-6)
    assert result.success and result.standard_error > 0 and irjax.audit(result, moments)
    with pytest.raises(ValueError, match="irjax.least_squares"):
        irjax.minimize(moments, [0.0, 1.0])


def test_aux_and_another_method():
    result = fit(lambda x, n: (decay(x, n), {"level": n}), has_aux=True, method="quasisecant")
    assert result.aux == {"level": LEVELS[-1]} and result.residuals.shape == (30,)
    np.testing.assert_allclose(result.x, EXPECTED, rtol=1e-3)


@pytest.mark.parametrize("jit", [False, True])
def test_a_study_of_fits(jit):
    datasets = np.stack([DATA, 2 * DATA])
    options = {"levels": LEVELS[2:], "args": (irjax.Each(datasets),), "block_size": 1}
    result = irjax.study(decay, X0, loss="linear", jit=jit, **options)
    np.testing.assert_allclose(result.x, [EXPECTED, EXPECTED * [2, 1, 2]], rtol=2e-5)
    np.testing.assert_allclose(result.best.covariance, COVARIANCE, rtol=1e-3)
    assert result.residuals.shape == (2, 30) and "x_stderr[1]" in result.table()


def test_under_vmap_and_grad_in_float32(float32):
    def rate(factor):
        data = factor * DATA.astype(np.float32)
        result = irjax.least_squares(decay, X0, levels=(4, 16), args=(data,), jac="autodiff")
        return result.x[0], result

    slopes, results = jax.vmap(jax.grad(rate, has_aux=True))(jnp.array([1.0, 3.0]))
    assert results.success.all() and results.covariance.dtype == np.float32
    np.testing.assert_allclose(slopes, results.x[0, 0], rtol=1e-3)


def test_a_fit_exports_for_accelerators_under_strict_promotion(float32):
    def solve(x0):
        return irjax.least_squares(
            decay, x0, levels=LEVELS[:2], args=(DATA.astype(np.float32),), loss="huber"
        ).x_stderr

    with jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(solve), platforms=("cuda", "tpu"))(jnp.ones(3))
    assert exported.platforms == ("cuda", "tpu")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "l1"}, "`loss='l1'` is not known.*soft_l1"),
        ({"loss_scale": 0}, "`loss_scale` must be a positive"),
        ({"fun": lambda x, n: (decay(x, n), "text")}, "has_aux=True"),
        ({"fun": lambda x, n: []}, "at least one residual"),
        ({"jac": lambda x, n: decay_jacobian(x, n).T}, r"Jacobian of shape \(30, 3\)"),
        ({"args": (irjax.Each([DATA] * 2),)}, "irjax.study.*loss='linear'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)
