"""Fits whose sum of squares is beyond float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax

pytestmark = [
    pytest.mark.usefixtures("float32"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # Trial points overflow.
]

LEVELS = (8, 64)
TIMES = np.linspace(0, 5, 40, dtype=np.float32)
DATA = 3 * np.exp(-0.7 * TIMES) + 0.02 * np.random.default_rng(0).normal(size=40).astype("f")
START = np.ones(2, np.float32)


def decay(p, steps, size, arrays=np):
    return size * (p[0] * arrays.exp(-p[1] * (TIMES + 0.1 / steps)) - DATA)


def decay_in_jax(p, steps, size):
    return decay(p, steps, size, jnp)


def jacobian(p, steps, size):
    times = TIMES + 0.1 / steps
    return size * np.exp(-p[1] * times)[:, None] * np.stack([1 + 0 * times, -p[0] * times], 1)


def fit(size, fun=decay, **options):
    return irjax.least_squares(fun, START, args=(size,), levels=LEVELS, jit=False, **options)


def assert_same_fit(result, ordinary, size):
    assert result.success
    np.testing.assert_allclose(result.x, ordinary.x, rtol=1e-3)
    np.testing.assert_allclose(result.x_stderr, ordinary.x_stderr, rtol=0.1)
    np.testing.assert_allclose(result.residuals / size, ordinary.residuals, atol=3e-3)
    expected = np.float32(float(ordinary.fun) * size**2)
    np.testing.assert_allclose(result.fun, expected, rtol=1e-2, atol=1e-37)
    assert irjax.audit(result, decay, args=(size,))


@pytest.mark.parametrize("jac", [None, jacobian])
@pytest.mark.parametrize("size", [1e-30, 1e-22, 1e-15, 1e15, 1e20, 1e30])
def test_the_size_of_the_residuals_does_not_matter(size, jac):
    assert_same_fit(fit(size, jac=jac), fit(1.0), size)


@pytest.mark.parametrize("jac", [None, "autodiff"])
def test_each_lane_of_a_compiled_fit_has_its_own_unit(jac):
    def solve(size):
        return irjax.least_squares(decay_in_jax, START, args=(size,), levels=LEVELS, jac=jac)

    sizes = 1e-22, 1.0, 1e20
    results = jax.device_get(jax.jit(jax.vmap(solve))(jnp.array(sizes)))
    for lane, size in enumerate(sizes):
        assert_same_fit(jax.tree.map(lambda leaf, i=lane: leaf[i], results), fit(1.0), size)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_an_ordinary_history_is_in_the_users_units(size):
    assert fit(size).history.unit == 1


@pytest.mark.parametrize("loss", ["soft_l1", "cauchy"])
@pytest.mark.parametrize("size", [1e-22, 1e20])
def test_the_scale_of_a_robust_loss_is_in_the_users_units(size, loss):
    result = fit(size, loss=loss, loss_scale=0.02 * size)
    assert_same_fit(result, fit(1.0, loss=loss, loss_scale=0.02), size)


def test_far_below_its_scale_a_robust_loss_is_the_square():
    assert_same_fit(fit(1e-22, loss="huber"), fit(1.0), 1e-22)


def test_a_start_so_far_off_that_no_unit_serves_the_whole_way_is_no_false_success():
    result = irjax.least_squares(lambda x: np.exp(x) - 2, np.float32([85]), jit=False)
    assert not result.success or np.allclose(result.x, np.log(2), rtol=1e-3)


@pytest.mark.parametrize("size", [1e-30, 1e20])
def test_a_checkpoint_does_not_rank_points_by_values_that_have_lost_their_digits(size, tmp_path):
    fit(size, checkpoint=tmp_path / "fit", max_cost=8)
    assert_same_fit(fit(size, checkpoint=tmp_path / "fit"), fit(1.0), size)
