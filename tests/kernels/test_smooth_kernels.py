"""The kernels of the smooth methods, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from irjax.methods._rows import collect, next_rows
from irjax_kernels.box_step import box_step
from irjax_kernels.linalg import row_maxima, row_sums
from irjax_kernels.noise import line_noise
from irjax_kernels.secant import LimitedInverse


@pytest.mark.parametrize("seed", range(20))
def test_box_step_agrees_with_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(9, 6)), rng.normal(0, 3, 9)
    lower, upper = -rng.choice([0, 0.3, np.inf], 6), rng.choice([0.2, np.inf], 6)
    expected = optimize.lsq_linear(matrix, target, (lower, upper), method="bvls").x
    step = jax.jit(box_step)(-matrix.T @ target, matrix.T @ matrix, lower, upper)
    np.testing.assert_allclose(step, expected, atol=1e-9)


def test_reductions_of_rows_agree_with_numpy():
    batch = np.random.default_rng(0).uniform(size=(2, 4, 5))
    batch[0, 0], batch[0, 1, 0], batch[0, 2, 4], batch[0, 3, 2] = 0, np.nan, np.nan, np.inf
    np.testing.assert_array_equal(jax.jit(jax.vmap(row_maxima))(batch), batch.max(axis=2))
    np.testing.assert_allclose(jax.jit(jax.vmap(row_sums))(batch - 0.5), (batch - 0.5).sum(axis=2))


def test_line_noise_sees_noise_and_not_a_cubic():
    offsets = jnp.array([0, 0.14, 0.33, 0.46, 0.67, 0.81, 0.96])
    cubic = 5 * offsets**3 - offsets
    noisy = cubic + 1e-3 * np.random.default_rng(0).normal(size=(200, 7))
    assert line_noise(offsets, cubic) < 1e-14
    assert 0.7e-3 < np.median(jax.vmap(line_noise, (None, 0))(offsets, noisy)) < 1.5e-3


def test_updates_meet_the_secant_equation():
    rng = np.random.default_rng(0)
    true, inverse = rng.uniform(1, 3, 150), LimitedInverse.of(jnp.ones(150))
    for step in rng.normal(size=(3, 150)):
        inverse = inverse.update(step, true * step)
    np.testing.assert_allclose(inverse.apply(true * step), step, atol=1e-10)


@pytest.mark.parametrize("width", [1, 3, 7, 9])
def test_rows_are_each_served_once_at_any_width(width):
    pending, known, served = jnp.array([0, 1, 1, 0, 1, 1, 1], bool), jnp.zeros(7), []
    while pending.any():
        rows, wanted = next_rows(pending, width)
        served += list(rows[wanted])
        known = collect(pending, known, 10.0 * rows)
        pending &= known == 0
    assert served == [1, 2, 4, 5, 6]
    assert list(known) == [0, 10, 20, 0, 40, 50, 60]
