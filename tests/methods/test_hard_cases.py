"""Ordinary problems that are hard to get right: plateaus, float32 and far starts."""

import numpy as np
import pytest
from scipy import optimize

import irjax
from benchmarks.cost import trust
from benchmarks.harness.case import Case
from benchmarks.problems import dynamics, kinks, plateaus, traps, valleys
from benchmarks.problems.traps import Trap

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Trial points overflow.


def fit(residuals, x0, dtype=np.float32):
    return irjax.least_squares(residuals, np.array(x0, dtype), jit=False)


def exact_fit(model, t, y, truth):
    """By SciPy in float64, from the parameters that made the data."""
    t, y, tight = t.astype(float), y.astype(float), {"xtol": 1e-14, "ftol": 1e-14}
    return optimize.least_squares(lambda x: model(x, t) - y, truth, "cs", **tight).x


@pytest.mark.parametrize("kind", trust.KINDS)
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (plateaus.smile, 6),
        (plateaus.smile, 19),
        (plateaus.basket, 2),
        (plateaus.basket, 35),
        (plateaus.mixture, 6),
        (plateaus.random_walk, 8),
        (plateaus.random_walk, 30),
    ],
)
def test_a_parameter_that_a_cheap_level_drives_away_comes_back(family, seed, kind):
    problem = trust.draw(family, seed)
    cheap = (optimize.least_squares(problem.residuals, problem.x0, args=(n,)) for n in (64, 256))
    assert any(problem.is_on_plateau(each.x) for each in cheap), "Choose a seed that runs off."
    result = trust.solve_as(kind, problem, problem.x0, levels=plateaus.LEVELS)
    np.testing.assert_allclose(result.x, problem.truth, atol=1e-2)
    assert result.success


def two_valleys(x):
    """Wood's function. The way from its usual start leads past a saddle with the value 7.88."""
    floors, u = x[1::2] - x[::2] ** 2, x - 1
    walls = 100 * floors[0] ** 2 + 90 * floors[1] ** 2
    return walls + u[::2] @ u[::2] + 10.1 * (u[1::2] @ u[1::2]) + 19.8 * u[1] * u[3]


def test_a_saddle_is_no_success_with_gradients_in_float32():
    starts = np.array([-3, -1, -3, -1]) + np.random.default_rng(1).normal(0, 0.15, (20, 4))
    problem = Trap(two_valleys, starts[0])
    results = [trust.solve_as("jac", problem, x0) for x0 in starts.astype(np.float32)]
    assert [result.fun for result in results if result.success and result.fun > 1e-3] == []
    assert sum(bool(result.success) for result in results) > len(results) / 2


@pytest.mark.parametrize("unit", [1e-30, 1e-23, 1e19, 1e30])
def test_residuals_whose_squares_are_beyond_float32(unit):
    dose = np.linspace(0.5, 8, 16, dtype=np.float32)
    result = fit(lambda x: unit * (x[0] * dose / (x[1] + dose) - 4 * dose / (2 + dose)), [1, 1])
    np.testing.assert_allclose(result.x, [4, 2], rtol=2e-3)
    assert result.success


@pytest.mark.parametrize(("first", "count"), [(1990, 30), (2005, 20), (300, 15)])
@pytest.mark.parametrize("seed", range(5))
def test_an_ill_conditioned_linear_fit_in_float32_is_right_or_no_success(first, count, seed):
    t = np.arange(count) - count / 2
    y = 5 - 0.3 * t + 0.04 * t**2 + np.random.default_rng(seed).normal(0, 0.5, count)
    y = y.astype("f")
    least = np.linalg.lstsq(np.vander(t, 3), y)[1][0]
    years = np.arange(first, first + count, dtype=np.float32)
    result = fit(lambda x: x[0] * years**2 + x[1] * years + x[2] - y, [1, 1, 1])
    misfit = np.sum((np.polyval(result.x.astype(float), years.astype(float)) - y) ** 2)
    assert misfit < 1.1 * least or not result.success


@pytest.mark.parametrize(
    ("first", "spacing", "is_resolved"),
    [(1.7e9, 600, False), (1.7e9, 3600, True), (2.46e6, 1, True)],
)
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_in_time_stamps_is_right_or_no_success(
    first, spacing, is_resolved, start, seed
):
    rng, centred = np.random.default_rng(seed), np.linspace(-1, 1, 30)
    y = np.polyval(rng.normal(size=3), centred) + rng.normal(0, 0.05, 30)
    least = np.linalg.lstsq(np.vander(centred, 3), y)[1][0]
    t = first + spacing * np.arange(30.0)
    result = fit(lambda x: x[0] + x[1] * t + x[2] * t * t - y, [start] * 3, float)
    assert result.fun < 1.1 * least or not (result.success or is_resolved)


@pytest.mark.parametrize("seed", [2, 6, 7, 56])
def test_a_fit_along_a_curved_valley_with_steep_walls_is_no_false_success(seed):
    outcome = trust.run("model", trust.draw(traps.crossing_decades, seed), np.float32, kind="fit")
    assert outcome.minimum or not outcome.success


@pytest.mark.parametrize(("centre", "width"), [(120, 0.25), (656.3, 0.8), (50, 0.1)])
def test_a_narrow_peak_far_from_zero_in_float32(centre, width):
    def peak(x, t):
        return x[0] * np.exp(-(((t - x[1]) / x[2]) ** 2) / 2) + x[3]

    t, truth = np.linspace(-7, 7, 150, dtype="f") * width + centre, [800, centre, width, 60]
    y = (peak(truth, t) + np.random.default_rng(3).normal(0, 8, len(t))).astype("f")
    result = fit(lambda x: peak(x, t) - y, [600, centre - width / 8, 1.5 * width, 50])
    errors = (result.x - exact_fit(peak, t, y, truth)) / [800, width, width, 60]
    assert np.abs(errors).max() < 5e-3 and result.success


@pytest.mark.parametrize("offset", [3e4, 1e5])
def test_a_line_on_a_large_offset_is_a_success_in_float32(offset):
    t = np.linspace(0, 12, 60, dtype=np.float32)
    for noise in np.random.default_rng(4).normal(size=(10, len(t))):
        y = (1.02 * offset - 3 * t + noise).astype(np.float32)
        result = fit(lambda x, y=y: x[0] * t + x[1] - y, [1, offset])
        exact, covariance = np.polyfit(t.astype(float), y.astype(float), 1, cov=True)
        assert np.all(np.abs(result.x - exact) < np.sqrt(np.diag(covariance)) / 4)
        assert result.success, result


@pytest.mark.parametrize("x0", [1e3, 1e6, 1e9, 1e-6])
def test_a_far_start_with_a_gradient(x0):
    def order_cost(size):
        """Of holding stock and of ordering it. Wilson's formula gives the best size, 6."""
        return (size / 3 + 12 / size if size > 0 else np.inf), 1 / 3 - 12 / size**2

    result = irjax.minimize(order_cost, x0, jac=True, jit=False)
    assert result.x == pytest.approx(6, rel=1e-3) and result.success


@pytest.mark.parametrize("x0", [(100, 10, 1, 1), (50, 10, 1, 1), (100, 12, 1, 1)])
def test_a_richards_growth_curve_from_a_far_start(x0):
    def growth(x, t):
        return x[0] * (1 + np.exp(x[1] - x[2] * t)) ** (-1 / x[3])

    t, truth = np.arange(1.0, 16), [650, 5, 0.7, 1.2]
    y = growth(truth, t) + np.random.default_rng(5).normal(0, 20, len(t))
    result = fit(lambda x: growth(x, t) - y, x0, float)
    np.testing.assert_allclose(result.x, exact_fit(growth, t, y, truth), rtol=1e-3)
    assert result.success


def in_float32(build, seed, directory, monkeypatch):
    monkeypatch.setenv("IRJAX_BENCH_CACHE", str(directory))
    return Case(build, seed).run_irjax(np.float32)[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_cheap_level_is_not_left_beside_a_saddle(seed, tmp_path, monkeypatch):
    run = in_float32(valleys.rosenbrock, seed, tmp_path, monkeypatch)
    assert run.status == "converged" and run.total < 40


@pytest.mark.parametrize("seed", range(3))
def test_rounding_that_builds_up_is_measured_before_it_spoils_the_model(
    seed, tmp_path, monkeypatch
):
    run = in_float32(dynamics.predator_prey, seed, tmp_path, monkeypatch)
    assert run.status == "converged" and run.total < 80


def test_steps_that_rounding_nearly_hides_do_not_crawl_through_the_budget():
    def solve(seed):
        shift = np.random.default_rng(seed).uniform(-0.5, 0.5, 8).astype(np.float32)
        x0 = np.full(8, -1, np.float32)
        return irjax.minimize(lambda x: 10 + optimize.rosen(x - shift), x0, jit=False)

    results = [solve(seed) for seed in range(16)]
    assert max(result.fun for result in results) < 10 + 1e-3
    assert max(result.cost for result in results) < 250 * (8 + 1)  # Half the budget.


@pytest.mark.parametrize("problem", kinks.CLASSICAL, ids=lambda problem: problem.name)
def test_the_default_method_follows_a_kink_and_stops_by_itself(problem):
    result = irjax.minimize(problem.fun, problem.x0, jit=False)
    assert result.status != irjax.Status.MAX_COST
    result = irjax.minimize(problem.fun, problem.x0, max_cost=1200, jit=False)
    assert result.fun - problem.least < 1e-4 * (problem.fun(problem.x0) - problem.least)


def test_a_gradient_keeps_the_sizes_on_a_cone_with_a_round_tip():
    drawn = (trust.draw(traps.sizes_apart, seed) for seed in range(16))
    outcomes = [trust.run("model", trap, kind="jac") for trap in drawn]
    assert all(outcome.minimum and outcome.success for outcome in outcomes)


@pytest.mark.parametrize("seed", range(4))
def test_two_decays_from_a_start_where_one_has_hardly_any_effect(seed):
    """The model and the start are those of NIST's MGH17."""

    def model(x, t):
        return x[0] + x[1] * np.exp(-x[3] * t) + x[2] * np.exp(-x[4] * t)

    rng, t, truth = np.random.default_rng(seed), 10.0 * np.arange(33), [0.4, 2, -1.5, 0.013, 0.022]
    y = model(truth, t) + rng.normal(0, 1e-3, 33)
    least = np.sum((model(exact_fit(model, t, y, truth), t) - y) ** 2)
    result = fit(lambda x: model(x, t) - y, [50, 150, -100, 1, 2], float)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-4)
