"""The standard errors of fits, against closed forms and the spread over repeated data sets."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial

import irjax

STEPS = np.arange(40.0)
NOISE = np.random.default_rng(0).normal(0, 0.1, 40)


def fit(fun, x0, **options):
    return irjax.least_squares(fun, x0, jit=False, **options)


def polynomial_fit(t, y, degree):
    """The estimates and their errors, from a fit against centred times."""
    t, y = t.astype(float), y.astype(float)
    centred = Polynomial([-t.mean(), 1]) / t.std()
    change = np.array([np.pad((centred**k).coef, (0, degree - k)) for k in range(degree, -1, -1)]).T
    best, covariance = np.polyfit(centred(t), y, degree, cov=True)
    return change @ best, np.sqrt(np.diag(change @ covariance @ change.T))


@pytest.mark.parametrize(
    ("t", "degree", "jac"),
    [
        (1.7e9 + 60 * STEPS, 1, False),
        (1.7e9 + STEPS, 1, True),
        (1.7e12 + 6e4 * STEPS, 1, False),
        (2460000 + STEPS / 100, 1, False),
        (np.float32(2000 + STEPS), 1, False),
        (1.7e9 + 86400 * STEPS, 2, False),
        (2460000 + STEPS, 2, True),
    ],
)
def test_a_polynomial_in_dates(t, degree, jac):
    y = (20 + STEPS / 20 + (degree - 1) * (STEPS / 40) ** 2 + NOISE).astype(t.dtype)
    design = np.vander(t, degree + 1, increasing=True).astype(t.dtype)
    options = {"jac": lambda _: design} if jac else {}
    result = fit(lambda p: design @ p - y, np.ones(degree + 1, t.dtype), **options)
    best, errors = polynomial_fit(t, y, degree)
    assert result.success and np.all(np.abs(result.x - best) < errors / 100)
    np.testing.assert_allclose(result.x_stderr, errors, rtol=0.01)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "model",
    [
        lambda p, t: p[2] * np.exp(-p[0] * p[1] * t),
        lambda p, t: p[0] * np.exp(p[1] - p[2] * t),
        lambda p, t: p[0] + p[1] + p[2] * t,
    ],
)
def test_a_lack_of_rank_leaves_infinite_errors(model, dtype):
    t, y = (STEPS / 10).astype(dtype), (3 * np.exp(-0.07 * STEPS) + NOISE).astype(dtype)
    for x0 in np.random.default_rng(1).uniform(0.3, 2, (3, 3)).astype(dtype):
        errors = fit(lambda p: model(p, t) - y, x0).x_stderr
        assert np.all(np.isinf(errors[:2])) and np.isfinite(errors[2])


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_errors_are_the_spread_over_data_sets(loss):
    data = 1 + 2 * STEPS + np.random.default_rng(2).normal(0, 0.1, (100, 40))
    data[:, [3, 20]] += [1000, -30]
    options = {"loss": loss, "loss_scale": 0.15, "tol": 1e-4}
    fits = [fit(lambda p, y: p[0] + p[1] * STEPS - y, [1, 2], args=(y,), **options) for y in data]
    errors = np.mean([each.x_stderr for each in fits], axis=0)
    # The spread of 100 estimates is itself known to 7%.
    np.testing.assert_allclose(errors, np.std([each.x for each in fits], axis=0), rtol=0.25)


def test_masked_residuals_do_not_count_in_robust_errors():
    y, kept = 1 + NOISE + 50 * (STEPS == 7), STEPS < 25
    options = {"loss": "huber", "loss_scale": 0.1}
    masked = fit(lambda x: x - np.ma.array(y, mask=~kept), 0.0, **options)
    assert masked.x_stderr == pytest.approx(fit(lambda x: x - y[kept], 0.0, **options).x_stderr)
