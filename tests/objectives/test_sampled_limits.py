"""A `MonteCarlo` that returns a `Constrained`: its errors against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax import Bounds, Constrained, Constraints, MonteCarlo

SIZES, N = (256, 2048, 16384), 16384


def ball(x, key):
    """Least at (-1, -1). Only the limit is random, and only the limit curves."""
    return Constrained(x[0] + x[1], jnp.sum((x - jax.random.normal(key, (2,))) ** 2) - 4)


# The limit has a variance of 12 and a slope of √8, and the centre a variance of 1 along it.
BALL = np.array([[1.25, 0.25], [0.25, 1.25]])


def assert_errors(found, variances, rtol=0.25):
    np.testing.assert_allclose(found, np.sqrt(np.divide(variances, N)), rtol=rtol, atol=1e-6)


def test_the_bars_cover_the_true_minimum_over_many_keys():
    def solve(key):
        return irjax.minimize(MonteCarlo(ball, SIZES[:2], key=key), [1.0, 0.5], history=0)

    result = jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), 100))
    assert result.success.all()
    assert 0.88 <= np.mean(np.abs(result.x + 1) < 1.96 * result.x_stderr) <= 0.99
    np.testing.assert_allclose(2048 * np.mean(result.covariance, 0), BALL, atol=0.15)
    assert np.mean(result.constraints_stderr.ineq) == pytest.approx((12 / 2048) ** 0.5, rel=0.05)


def test_a_limit_moves_x_through_the_hessian_and_shares_samples_with_the_value():
    hessian, normal = np.array([[2.0, 1.0], [1.0, 6.0]]), np.ones(2)

    def sample(x, key):
        draws = jax.random.normal(key, (3,))
        gap, limit = x - 2 - draws[:2], normal @ x - 1 - draws[0] - 2 * draws[2]
        ineq = {"active": 1e4 * limit, "again": limit, "slack": x[0] - 9 + draws[1]}
        return Constrained(gap @ hessian @ gap / 2, ineq)

    result = irjax.minimize(MonteCarlo(sample, SIZES, key=0), [0.0, 0.0])
    system = np.block([[hessian, normal[:, None]], [normal, 0]])
    moves = np.linalg.solve(system, np.block([[hessian, np.zeros((2, 1))], [1, 0, 2]]))[:2]
    assert_errors(result.x_stderr, np.sum(moves**2, axis=1))
    assert_errors(list(result.constraints_stderr.ineq.values()), [5e8, 5, 1], rtol=0.15)
    assert f"± {result.constraints_stderr.ineq['slack']:.2g}" in str(result)


def test_an_equality_of_the_mean_beside_a_bound_and_a_cheap_constraint():
    def of_mean(mean):
        return Constrained(mean[0], eq=mean[1] - 3)

    def sample(x, key):
        draws = jax.random.normal(key, (5,))
        return jnp.sum((x - 2 - draws[:4]) ** 2), jnp.sum(x[:3]) - 2 * draws[4]

    result = irjax.minimize(
        MonteCarlo(sample, SIZES, key=0, of_mean=of_mean),
        np.zeros(4),
        bounds=Bounds(-9, [9, 9, 9, 1]),
        constraints=Constraints(ineq=lambda x: x[2] ** 2 - 0.25),
    )
    np.testing.assert_allclose(result.x, [1.25, 1.25, 0.5, 1], atol=0.04)
    assert_errors(result.x_stderr, [1.5, 1.5, 0, np.nan])


def test_a_limit_that_other_samples_could_reach_or_release_counts():
    def sample(x, key, side):
        return Constrained((x - 1) ** 2, x - 1 + side - jax.random.normal(key))

    objective = MonteCarlo(sample, SIZES, key=0)
    edge = -objective(1.0, N, 0.0).ineq
    # Half a standard error from the edge on either side, and then far inside.
    for side, variance in (edge + 0.004, 1), (edge - 0.004, 1), (-1, 0):
        result = irjax.minimize(objective, 0.0, args=(float(side),))
        assert (result.multipliers.ineq > 0) == (side > edge)
        assert_errors(result.x_stderr, variance)


def test_a_limit_that_jumps_gives_no_error_bar():
    def sample(x, key):
        return Constrained((x - 1) ** 2, (x + jax.random.normal(key) > 1) - 0.53)

    # At the minimum the limit holds by less than its error, and the solver sees no slope in it.
    result = irjax.minimize(MonteCarlo(sample, (512,), key=1), 1.0)
    assert result.success and -2 * result.constraints_stderr.ineq < result.constraints.ineq < 0
    assert np.isnan(result.x_stderr)


def test_x_error_stops_at_the_level_that_a_limit_needs():
    result = irjax.minimize(MonteCarlo(ball, SIZES, key=0), [1.0, 0.5], x_error=0.04)
    assert result.success and "at level 2048" in result.message and not result.nfev[-1]
    assert_errors(result.x_stderr, np.diag(BALL) * 8, rtol=0.3)


def test_a_fit_on_pairs_of_paths_and_steps():
    def sample(x, key, steps):
        draws = jax.random.normal(key, (2,))
        return Constrained(x[:1] - 2 - draws[0], eq=x[0] + x[1] - draws[1] - 1 / steps)

    result = irjax.least_squares(MonteCarlo(sample, [(1024, 1), (N, 2)], key=0), [0.0, 0.0])
    np.testing.assert_allclose(result.x, [2, -1.5], atol=0.04)
    assert_errors(result.x_stderr, [1, 2])
    assert_errors(result.constraints_stderr.eq, 1, rtol=0.15)


def test_a_constrained_without_limits_has_the_errors_of_its_value():
    def sample(x, key):
        return Constrained((x - jax.random.normal(key)) ** 2)

    assert_errors(irjax.minimize(MonteCarlo(sample, SIZES, key=0), 1.0).x_stderr, 1)


def test_stop_at_sampling_error_is_set_aside_with_a_warning():
    with pytest.warns(UserWarning, match="`stop_at_sampling_error` has no effect"):
        objective = MonteCarlo(ball, SIZES, key=0, stop_at_sampling_error=True)
        assert irjax.minimize(objective, [1.0, 0.5]).success


@pytest.mark.parametrize(
    ("sample", "words"),
    [
        (lambda x, key: Constrained(x, x < 1), "truth value as the limit `ineq`"),
        (lambda x, key: Constrained(jnp.stack([x, x]), x), "not a scalar"),
    ],
)
def test_a_faulty_sample_is_refused(sample, words):
    with pytest.raises((TypeError, ValueError), match=words):
        irjax.minimize(MonteCarlo(sample, SIZES, key=0), 0.0)
