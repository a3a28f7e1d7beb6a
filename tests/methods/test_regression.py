"""`method="regression"`, against means and minimisers that are known in closed form."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import irjax
from benchmarks.problems import noisy
from irjax import Status, solver

TARGET = np.array([1.0, -0.5, 2.0])
SHOTS = noisy.SHOTS


def bowl(x):
    return np.sum(np.array([1, 3, 0.5]) * (np.cosh(x - TARGET) - 1))


def with_noise(mean, deviation=0.05, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: mean(x) + deviation * rng.normal()


def regress(fun, x0=(0.3, 0.3, 1.0), **options):
    return irjax.minimize(fun, np.array(x0), method="regression", jit=False, **options)


def is_covered(result, truth=TARGET):
    return np.all(np.isfinite(result.x_stderr) & (np.abs(result.x - truth) < 4 * result.x_stderr))


def rough(x, level=1.0):
    """The same at equal points, and like noise between any others."""
    words = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32)
    key = jax.random.fold_in(
        jax.random.key(0), jnp.sum(words * jnp.uint32(2654435761) ^ words >> 7)
    )
    smooth = jnp.sum(jnp.cosh(x - TARGET.astype(x.dtype)) - 1)
    return smooth + 0.05 * level**-0.5 * jax.random.normal(key, dtype=x.dtype)


def test_the_value_is_unbiased_and_the_errors_hold():
    results = [regress(with_noise(bowl, seed=seed), max_cost=250, key=seed) for seed in range(30)]
    values = np.array([(each.fun - bowl(each.x)) / each.standard_error for each in results])
    points = np.array([(each.x - TARGET) / each.x_stderr for each in results])
    assert abs(values.mean()) < 3 / 30**0.5
    assert 0.6 < values.std() < 1.5
    assert 0.6 < np.sqrt(np.mean(points**2)) < 1.5
    # One value's noise is 0.05, so no comparison of single values could get this near.
    assert np.mean([bowl(each.x) for each in results]) < 0.05 / 10
    assert all(each.cost <= 250 and each.status == Status.MAX_COST for each in results)
    assert "noise" in results[0].message


def scores(mean, deviation, truth, budget, seeds):
    """Each run's miss over its error, from a start at 0. An infinite error scores 0."""
    funs = (with_noise(mean, deviation, seed) for seed in range(seeds))
    runs = [regress(fun, 0 * truth, max_cost=budget, key=key) for key, fun in enumerate(funs)]
    return np.array([np.abs(each.x - truth) / each.x_stderr for each in runs])


def test_the_errors_allow_for_a_skew_along_the_softest_direction():
    def chain(x):
        stretch = np.diff(x, prepend=0, append=0)
        return np.sum(stretch**2 + stretch**4) - 0.5 * np.sum(x)

    middle = scores(chain, 0.03, optimize.minimize(chain, np.zeros(8)).x, 900, seeds=16)[:, 3:5]
    # The median of a normal score is 0.67. A prior that spreads the skew evenly gives about 1.7.
    assert 0.3 < np.median(middle) < 1.3


def test_a_point_that_creeps_along_a_curved_valley_is_not_sure_of_itself():
    # The model alone puts the minimum ten errors from where it is.
    assert np.median(scores(optimize.rosen, 0.05, np.ones(4), 500, seeds=8)) < 3


@pytest.mark.parametrize("build", [noisy.rosenbrock, noisy.walls, noisy.heavy_tails, noisy.decay])
def test_valleys_walls_and_odd_noise(build):
    problem = build()
    result = regress(problem.unseeded(0), problem.x0, max_cost=problem.budget)
    assert problem.excess(result.x) < problem.excess(problem.x0) / 100
    assert irjax.audit(result) > 0


def test_a_cheap_level_that_is_only_noisier_does_most_of_the_work():
    problem = noisy.banana()
    laddered = regress(problem.unseeded(0), problem.x0, levels=SHOTS, max_cost=60)
    fun = problem.unseeded(0)
    alone = regress(lambda x: fun(x, SHOTS[-1]), problem.x0, max_cost=60)
    assert problem.excess(laddered.x) < problem.excess(alone.x) / 3
    assert irjax.audit(laddered) >= len(SHOTS) - 1


@pytest.mark.parametrize("offset", [-100, 0, 100])
def test_a_biased_cheap_level_does_not_pull_the_answer(offset):
    rng = np.random.default_rng(0)

    def fun(x, level):
        cheap = level < SHOTS[-1]
        return bowl(x - 0.5 * cheap) + offset * cheap + 0.02 * rng.normal()

    result = regress(fun, levels=SHOTS, max_cost=300)
    assert is_covered(result) and np.all(result.x_stderr < 0.05)
    irjax.audit(result)


def test_audit_allows_for_the_noise_and_no_more():
    result = regress(with_noise(bowl), max_cost=200)
    history = result.history
    assert history.noise[history.length - 1] < 10 * 0.05 and irjax.audit(result)
    history.next_f[:] = history.restored_f + 1.1 * history.noise
    with pytest.raises(AssertionError, match="descent"):
        irjax.audit(result)


@pytest.mark.parametrize("levels", [None, (1, 4, 16)])
def test_x_error_ends_the_run(levels):
    rng = np.random.default_rng(1)

    def fun(x, level=16):
        return bowl(x) + 0.2 / level**0.5 * rng.normal()

    coarse, fine = (regress(fun, levels=levels, x_error=error) for error in (0.08, 0.02))
    for result, error in (coarse, 0.08), (fine, 0.02):
        assert result.success and "x_error" in result.message
        assert is_covered(result) and np.all(result.x_stderr <= error)
    assert coarse.cost < fine.cost / 2


def test_the_error_keeps_falling_long_after_the_sample_is_full():
    def error(budget):
        runs = (with_noise(lambda x: np.sum(1 - np.cos(x)), seed=seed) for seed in range(3))
        return np.mean([regress(fun, [0.7, -0.6], max_cost=budget).x_stderr for fun in runs])

    # The cube root of 20 is the rate for a model of degree two.
    assert error(6000) < error(300) / 20 ** (1 / 3)


def test_an_error_out_of_reach_says_what_it_would_cost():
    result = regress(with_noise(bowl), x_error=1e-3, max_cost=200)
    assert result.status == Status.MAX_COST
    assert "times `x_error`: raise `max_cost` to" in result.message


@pytest.mark.parametrize(
    "mean",
    [lambda x: x[0] ** 2, lambda x: x[0] ** 2 + np.exp(-x[1]), lambda x: 0.0],
    ids=["unused", "plateau", "constant"],
)
def test_no_success_where_a_variable_is_not_determined(mean):
    result = regress(with_noise(mean), [1.0, 1.0], x_error=0.1, max_cost=400)
    assert not result.success
    assert not result.x_stderr[1] < 0.1


def test_it_leaves_a_saddle():
    def mean(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    result = regress(with_noise(mean), [0.0, 0.0], x_error=0.03)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), [0, 1], atol=0.12)


def test_without_noise_it_converges_to_tol():
    result = regress(optimize.rosen, [-1.2, 1.0])
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_bounds_hold_and_are_reached():
    lower, upper = np.array([-3, 0, 1.5]), np.array([3, 3, 1.5])

    def fun(x, inner=with_noise(bowl)):  # noqa: B008
        assert np.all((lower <= x) & (x <= upper))
        return inner(x)

    result = regress(fun, bounds=irjax.Bounds(lower, upper), x_error=0.02)
    assert result.success
    np.testing.assert_array_equal(result.x[1:], [0, 1.5])
    assert abs(result.x[0] - 1) < 4 * result.x_stderr[0] and np.isnan(result.x_stderr[1:]).all()


def test_errors_on_a_log_scale_are_in_the_users_units():
    fun = with_noise(lambda x: np.log(x[0] / 1e-3) ** 2)
    result = regress(fun, [0.1], bounds=irjax.Bounds(1e-6, 1, log=True), x_error=2e-5)
    assert result.success and is_covered(result, 1e-3)
    assert 1e-7 < result.x_stderr[0] <= 2e-5


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("scale", "shift"), [(1e-15, 0), (1e15, 0), (1, 1000)])
def test_the_units_of_the_value_do_not_matter(scale, shift, dtype):
    fun = with_noise(bowl)
    result = regress(lambda x: scale * fun(x) + shift, np.array([0.3, 0.3, 1], dtype), max_cost=300)
    assert bowl(result.x) < 0.01 and result.x.dtype == dtype
    assert 0.003 < result.standard_error / scale < 0.05


@pytest.mark.parametrize(
    ("x0", "units"), [([1e-5, 1e-3, 1], 1), ([3e-7, 0.3, 1e5], np.array([1e-6, 1, 1e5]))]
)
def test_starts_near_zero_and_sizes_apart(x0, units):
    result = regress(with_noise(lambda x: bowl(x / units)), x0, max_cost=400)
    assert bowl(result.x / units) < 0.01


def test_failures_at_random_cost_only_their_share():
    rng, fun = np.random.default_rng(0), with_noise(bowl)
    result = regress(lambda x: fun(x) if rng.random() > 0.25 else np.nan, max_cost=500)
    assert is_covered(result) and bowl(result.x) < 0.01
    assert abs(result.fun - bowl(result.x)) < 4 * result.standard_error


def test_a_minimum_beyond_the_domain_is_no_success():
    fun = with_noise(bowl)
    result = regress(lambda x: fun(x) if x[0] < 0.7 else np.nan, x_error=0.05, max_cost=600)
    assert not result.success
    assert 0.65 < result.x[0] < 0.7 and abs(result.fun - bowl(result.x)) < 4 * result.standard_error


@pytest.mark.parametrize("levels", [None, SHOTS])
@pytest.mark.parametrize("budget", [0.5, 1, 2.5, 6, 11])
def test_a_tiny_budget_is_kept(budget, levels):
    fun, paid = with_noise(bowl), []

    def counted(x, level=SHOTS[-1]):
        paid.append(level / SHOTS[-1])
        return fun(x)

    result = regress(counted, levels=levels, max_cost=budget)
    assert sum(paid) == result.cost <= budget and result.status == Status.MAX_COST
    assert budget < 1 or abs(result.fun - bowl(result.x)) < 5 * 0.05


def test_an_objective_that_falls_for_ever():
    result = regress(with_noise(lambda x: x[0]), [1.0], max_cost=300, x_error=1.0)
    assert not result.success and result.x[0] < -1000


def test_a_fit_of_noisy_residuals():
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 15)

    def residuals(p):
        return p[0] * np.exp(-p[1] * t) - 2 * np.exp(-t) + 0.05 * rng.normal(size=len(t))

    result = irjax.least_squares(residuals, np.array([1.0, 0.5]), jit=False, max_cost=400)
    assert is_covered(result, [2, 1]) and np.all(result.x_stderr < 0.05)
    assert abs(result.fun - 15 * 0.05**2) < 4 * result.standard_error
    assert result.residuals.shape == t.shape


def test_under_jit_and_vmap_in_float32():
    def solve(x0):
        options = {"levels": (0.1, 1.0), "max_cost": 200, "x_error": 0.05}
        return irjax.minimize(rough, x0, method="regression", **options)

    results = jax.jit(jax.vmap(solve))(jnp.array([[0.3, 0.3, 1], [2, -1, 3]], jnp.float32))
    assert results.x.dtype == jnp.float32 and np.all(results.success)
    assert is_covered(results)
    smooth = np.sum(np.cosh(results.x - TARGET) - 1, axis=1)
    assert np.all(np.abs(results.fun - smooth) < 4 * results.standard_error)
    assert irjax.audit(results) > 0


def test_a_monte_carlo_cannot_be_averaged_further():
    fun = irjax.MonteCarlo(lambda x, key: (x - jax.random.normal(key)) ** 2, (4, 16), key=0)
    with pytest.raises(ValueError, match="leave `method` out"):
        irjax.minimize(fun, 1.0, method="regression", x_error=0.1)


def test_a_basin_that_is_narrow_beside_the_start_is_not_left():
    well = with_noise(lambda x: -np.exp(-np.sum((x - 50) ** 2)), 0.005)
    assert is_covered(regress(well, [50.4, 49.8], max_cost=300), 50)


@pytest.mark.parametrize("seed", range(3))
def test_rare_huge_values_do_not_drive_it_away(seed):
    rng = np.random.default_rng(seed)
    result = regress(lambda x: bowl(x) + 0.02 * rng.standard_cauchy(), max_cost=400)
    assert bowl(result.x) < 0.01


def test_it_exports_for_accelerators():
    # Float64 stays enabled, so that any array of the default type would show.
    options = {"levels": (0.1, 1.0), "bounds": irjax.Bounds(-5, 5), "x_error": 0.1}
    run = jax.jit(lambda x0: irjax.minimize(rough, x0, method="regression", **options).x_stderr)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(run, platforms=["cuda", "tpu"])(jnp.ones(3, jnp.float32))
    program = exported.mlir_module()
    assert [line for line in program.splitlines() if re.search("xf64>|callback", line)] == []
    assert all("HIGHEST" in each for each in re.findall(r"stablehlo\.dot_general.*", program))


def test_a_compiled_study_resumes_from_its_checkpoint(tmp_path):
    starts = irjax.Each(np.array([[0.3, 0.3, 1], [2, -1, 3]]))
    options = {"method": "regression", "max_cost": 150, "checkpoint": tmp_path / "run"}
    first, again = (irjax.study(rough, starts, block_size=16, **options) for _ in range(2))
    assert is_covered(first) and np.all(first.cost <= 150)
    np.testing.assert_array_equal(again.x_stderr, first.x_stderr)


def test_a_loop_of_your_own():
    fun, state = with_noise(bowl), solver.init(np.ones(3), method="regression", max_cost=150)
    while state.running:
        state = solver.tell(state, np.array([fun(x) for x in np.asarray(solver.ask(state).points)]))
    assert is_covered(solver.result(state))
