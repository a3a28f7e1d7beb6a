"""The sampling error of `x`, against closed forms, and `x_error`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import irjax
from irjax import Bounds, Each, MonteCarlo, Status
from tests.support.drivers import Compass, assert_same

SIZES, N = (256, 1024, 4096, 16384), 16384
MIXING = np.array([[1.0, 0.0], [2.0, 0.5]])
CURVATURE = np.array([[2.0, 1.9], [1.9, 2.0]])


def distance(x, key):
    """Least at the mean of the draws, whatever the curvature."""
    gap = x - 3 - MIXING @ jax.random.normal(key, (2,))
    return gap @ CURVATURE @ gap


def square(x, key):
    return (x - 3 - jax.random.normal(key)) ** 2


def newsvendor(x, key):
    demand = 1000 + 2 * jax.random.normal(key)
    return jnp.maximum(x - demand, 0) + 3 * jnp.maximum(demand - x, 0)


def draws(x, key, *_):
    return x + jax.random.normal(key, (3,))


def assert_errors(result, variances, rtol=0.25):
    np.testing.assert_allclose(result.x_stderr, np.sqrt(np.divide(variances, N)), rtol=rtol)


@pytest.mark.parametrize(
    "options", [{}, {"jac": "autodiff"}, {"method": "quasisecant", "tol": 1e-3}]
)
def test_the_minimum_of_a_smooth_mean_has_the_covariance_of_that_mean(options):
    result = irjax.minimize(MonteCarlo(distance, SIZES, key=0), [0.0, 0.0], **options)
    np.testing.assert_allclose(N * result.covariance, MIXING @ MIXING.T, rtol=0.45)
    assert_errors(result, [1, 4.25])
    assert f"± {result.x_stderr[1]:.3g}" in str(result) and "x_stderr[1]" in result.table()


@pytest.mark.parametrize("x64", [False, True])
def test_a_mean_of_kinks_has_the_error_of_a_quantile(x64):
    expected = 2 * np.sqrt(0.75 * 0.25 / N) / norm.pdf(norm.ppf(0.75))
    with jax.enable_x64(x64):
        runs = [irjax.minimize(MonteCarlo(newsvendor, SIZES, key=k), 900.0) for k in range(6)]
    ratios = [run.x_stderr / expected for run in runs]
    assert min(ratios) > 0.65 and max(ratios) < 1.5 and abs(np.mean(ratios) - 1) < 0.15


def test_the_error_of_a_function_of_the_mean_on_a_log_scale():
    # The minimum is at x = 2 / mean, and the draws have a relative spread of 0.5.
    objective = MonteCarlo(
        lambda x, key: x * (1 + 0.5 * jax.random.normal(key)),
        SIZES,
        key=0,
        of_mean=lambda mean: jnp.log(mean / 2) ** 2,
    )
    assert_errors(irjax.minimize(objective, 0.1, bounds=Bounds(1e-3, 1e3, log=True)), 1)


def test_a_bound_or_a_constraint_holds_the_others_to_their_own_error():
    objective, spread = MonteCarlo(distance, SIZES, key=0), MIXING @ MIXING.T
    held = irjax.minimize(objective, [0.0, 0.0], bounds=Bounds(upper=[None, 2]))
    weights = CURVATURE[0] / CURVATURE[0, 0]
    assert_errors(held, [weights @ spread @ weights, np.nan])
    assert "on a bound" in str(held)
    # On the unit circle, the nearest point to (3, 4) moves a fifth as far as that does.
    circle = irjax.Constraints(eq=lambda x: x @ x - 1)
    around = MonteCarlo(lambda x, key: jnp.sum(draws(np.r_[3.0, 4, 0], key)[:2] * -x), SIZES, key=0)
    result = irjax.minimize(around, [1.0, 0.0], constraints=circle)
    assert_errors(result, np.array([0.8, 0.6]) ** 2 / 25)


def test_a_variable_without_effect_is_not_determined():
    result = irjax.minimize(MonteCarlo(lambda x, key: square(x[0], key), SIZES, key=0), [0.0, 1.0])
    assert_errors(result, [1, np.inf])


def test_error_bars_take_a_small_share_and_never_break_the_budget():
    def solve(**options):
        return irjax.minimize(MonteCarlo(distance, SIZES, key=0), [0.0, 0.0], **options)

    whole = solve()
    assert whole.cost < 1.1 * (whole.nfev @ np.divide(SIZES, N) + 1 / 16)
    for budget in np.linspace(0.8, 1, 5) * whole.cost:
        assert solve(max_cost=budget).cost <= budget
    assert np.all(np.isnan(solve(max_cost=3).x_stderr))


def test_a_checkpoint_does_not_give_back_what_x_error_has_paid(tmp_path):
    def solve(**options):
        objective = MonteCarlo(distance, SIZES, key=0)
        return irjax.minimize(objective, [0.0, 0.0], x_error=0.02, **options)

    for index, budget in enumerate(np.linspace(0.3, 1, 15) * solve().cost):
        assert solve(max_cost=budget, checkpoint=tmp_path / str(index)).cost <= budget


@pytest.mark.parametrize("data", [[3.0, 3.0, 3.0], [2.0, 3.0, 4.0]])
def test_a_fit_adds_the_sampling_error_to_that_of_the_data(data):
    def fit(key):
        objective = MonteCarlo(draws, SIZES, key=key, of_mean=lambda mean, data: mean - data)
        return irjax.least_squares(objective, 0.0, args=(np.array(data),)).covariance

    expected = 1 / (3 * N) + np.var(data, ddof=1) / 3
    assert np.median([fit(key) for key in range(5)]) == pytest.approx(expected, rel=0.4)


def test_a_fit_of_as_many_moments_as_variables_has_its_sampling_error():
    objective = MonteCarlo(draws, SIZES, key=0, of_mean=lambda mean: mean - 1)
    assert_errors(irjax.least_squares(objective, np.zeros(3)), [1, 1, 1])


def test_lanes_have_their_own_errors_and_their_own_levels():
    objective, quick = MonteCarlo(square, SIZES, key=0), {"method": Compass(), "tol": 1e-4}
    wanted = np.array([0.045, 0.011, 0.003])

    def solve(x_error):
        return irjax.minimize(objective, 0.0, x_error=x_error, **quick)

    studied = irjax.study(objective, 0.0, x_error=Each(wanted), history=100, block_size=16, **quick)
    for result in studied, jax.jit(jax.vmap(solve))(wanted):
        assert list(result.status) == [Status.CONVERGED, Status.CONVERGED, Status.INACCURATE]
        assert "at level 1024" in result.message[0] and not result.nfev[0, -1]
        np.testing.assert_allclose(result.x_stderr, np.array([1024, N, N]) ** -0.5, rtol=0.3)
        np.testing.assert_allclose(result.standard_error, np.sqrt(2 / np.array([1024, N, N])), 0.4)
        assert irjax.audit(result)


def test_the_default_method_compiles_with_its_error_bars_for_accelerators(float32):
    def solve(key):
        objective = MonteCarlo(distance, SIZES, key=key)
        return irjax.minimize(objective, jnp.zeros(2), bounds=Bounds(-9, 9), x_error=0.1).x_stderr

    with jax.numpy_dtype_promotion("strict"):
        export = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda", "tpu"])
        assert export(np.arange(2, dtype=np.int32)).out_avals[0].shape == (2, 2)


@pytest.mark.parametrize(("wanted", "size"), [(0.5, 256), (0.045, 1024), (0.022, 4096)])
def test_a_run_climbs_only_as_far_as_its_error_needs(wanted, size):
    objective = MonteCarlo(square, (*SIZES, 10**6), key=0)
    result = irjax.minimize(objective, 0.0, x_error=wanted)
    assert result.success and f"at level {size}." in result.message
    assert result.x_stderr <= wanted and abs(result.x - 3) < 3 * wanted
    assert result.fun == pytest.approx(objective(result.x, size))
    assert result.cost * 10**6 < 40 * size and irjax.audit(result, objective)


def test_a_ladder_that_is_too_short_says_how_many_samples_would_do():
    result = irjax.minimize(MonteCarlo(square, SIZES, key=0), 0.0, x_error=0.001)
    assert result.status == Status.INACCURATE and not result.success
    samples = int(result.message.split("about ")[1].split()[0].replace(",", ""))
    assert samples == pytest.approx(1e6, rel=0.45)


def test_only_the_variables_that_matter_are_held_to_the_error():
    objective = MonteCarlo(lambda x, key: distance(jnp.array([x["a"], x["b"]]), key), SIZES, key=0)
    result = irjax.minimize(objective, {"a": 0.0, "b": 0.0}, x_error={"a": 0.021, "b": None})
    assert "at level 4096" in result.message and result.x_stderr["b"] > 0.021


def growth(x, steps):
    """Euler's rule, whose best rate is above 1 by about 1 / (2 steps)."""
    return ((1 + x / steps) ** steps - np.e) ** 2, np.asarray(steps)


@pytest.mark.parametrize("jit", [False, True])
def test_without_samples_the_move_of_the_minimum_is_the_error(jit, tmp_path):
    options = {"levels": (4, 16, 64, 256, 1024, 4096), "jit": jit, "has_aux": True}
    result = irjax.minimize(growth, 0.5, x_error=0.01, **options)
    assert result.success and abs(result.x - 1) < 0.01 and result.aux == 256
    assert not result.nfev[-1] and irjax.audit(result, growth, has_aux=True)
    options |= {"x_error": 0.01, "checkpoint": tmp_path / "run"}
    irjax.minimize(growth, 0.5, callback=lambda result: result.nfev[2] > 1, **options)
    for _ in range(2):
        assert_same(irjax.minimize(growth, 0.5, **options), result)
    short = irjax.minimize(growth, 0.5, **options | {"x_error": 1e-5})
    assert short.status == Status.INACCURATE and "Add a finer level" in short.message


def test_a_loose_error_makes_no_saddle_and_no_valley_a_success():
    def valley(x, level):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0] + 1 / level) ** 2

    def saddle(x, level):
        return (x[0] - 1 / level) ** 2 + (x[1] ** 2 - 1) ** 2

    options = {"levels": (16, 64, 256, 1024), "x_error": 0.05, "jit": False}
    for start in np.random.default_rng(0).uniform(-2, 2, (10, 2)):
        np.testing.assert_allclose(irjax.minimize(valley, start, **options).x, 1, atol=0.1)
        assert irjax.minimize(saddle, start * [1, 0], **options).fun < 0.01


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"x_error": 0}, "`x_error` must be positive"),
        ({"x_error": [1, 2]}, "`x_error` gives"),
        ({"x_error": 0.1, "levels": (4,)}, "`x_error`.*at least two `levels`"),
    ],
)
def test_a_bad_x_error_is_named(options, cure):
    with pytest.raises(ValueError, match=cure):
        irjax.minimize(lambda x, level: x**2, 1.0, **{"levels": (1, 2)} | options)


def euler_path(x, key, steps, spread):
    shocks = jax.random.normal(key, (steps,))
    return jnp.prod(1 + x / steps + spread * shocks / steps**0.5)


def test_levels_may_be_pairs_of_paths_and_steps():
    pairs = [(64, 2), (256, 4), (1024, 4)]
    objective = MonteCarlo(euler_path, pairs, key=0, of_mean=lambda mean, _: mean - 2)
    assert objective.levels.cost == (128, 1024, 4096)
    fit = irjax.least_squares(objective, 0.0, args=(0.2,))
    rate = 4 * (2**0.25 - 1)
    spread = np.sqrt((np.sqrt(2) + 0.2**2 / 4) ** 4 - 4) / 2**0.75
    assert fit.x_stderr == pytest.approx(spread / 32, rel=0.25)
    assert fit.success and abs(fit.x - rate) < 3 * fit.x_stderr
    assert fit.residuals == pytest.approx(float(objective(fit.x, pairs[-1], 0.2)), abs=1e-12)
    assert irjax.audit(fit, objective, args=(0.2,))


@pytest.mark.parametrize(
    ("sizes", "level", "cure"),
    [
        ([(64, 2), 256], None, "`sizes` must hold pairs"),
        ([(64, 2), (32, 2)], None, "products increase"),
        ([(64, 0.5)], None, "whole numbers"),
        ([(64, 2)], 64, r"`level` must be a pair"),
        ([64], (64, 2), "`level` must be a number"),
    ],
)
def test_bad_pairs_are_named(sizes, level, cure):
    with pytest.raises(ValueError, match=cure):
        MonteCarlo(euler_path, sizes, key=0)(0.0, level, 0.2)


def test_a_solution_to_an_accuracy_has_the_derivative_of_the_level_that_gave_it():
    def solution(shift):
        def misfit(x, cells):
            return jnp.cosh(x - shift * (1 + 1 / cells**2))

        return irjax.minimize(misfit, 0.0, levels=(2, 4, 8, 16, 32, 64), x_error=0.06).x

    x, slope = jax.jvp(solution, (1.0,), (1.0,))
    assert slope == pytest.approx(1 + 1 / 8**2, rel=1e-4) and abs(x - 1) < 0.06
