"""A program for release 0.2.0, which uses the public names that it added and passes there too.

Never edit it to suit a later release.
"""

import numpy as np
import pytest

import irjax

LEVELS = 4, 16, 64
TIMES = np.arange(6.0)
DESIGN = np.vander(TIMES, 2)
READINGS = 2 * TIMES + 1 + np.array([0.1, -0.2, 0.0, 0.2, 0.1, -0.1])
LINE, (MISFIT,), *_ = np.linalg.lstsq(DESIGN, READINGS)


def residuals(x, level, readings):
    return DESIGN @ x - readings + (1 / level - 1 / LEVELS[-1])


@pytest.mark.parametrize("jac", [None, lambda x, level, readings: DESIGN])
def test_a_fit_and_all_of_its_result(jac):
    options = {"levels": LEVELS, "args": (READINGS,), "jit": False}
    result = irjax.least_squares(residuals, [1.0, 0.0], jac=jac, loss="linear", **options)
    covariance = np.linalg.inv(DESIGN.T @ DESIGN) * MISFIT / (len(TIMES) - 2)
    assert result.success and result.fun == pytest.approx(MISFIT)
    np.testing.assert_allclose(result.x, LINE, atol=1e-4)
    np.testing.assert_allclose(result.residuals, DESIGN @ LINE - READINGS, atol=1e-4)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(result.x_stderr**2, np.diag(covariance), rtol=1e-3)


def test_robust_fits_alone_and_in_a_study():
    spoilt = READINGS + 50 * (TIMES == 3)
    options = {"levels": LEVELS, "loss": "huber", "loss_scale": 0.3, "jit": False}
    alone = irjax.least_squares(residuals, [1.0, 0.0], args=(spoilt,), **options)
    lanes = irjax.study(residuals, [1.0, 0.0], args=(irjax.Each([READINGS, spoilt]),), **options)
    np.testing.assert_allclose(alone.x, LINE, atol=0.1)
    np.testing.assert_allclose(lanes.x, [LINE, alone.x], atol=1e-3)


def test_gradients_with_their_price_and_a_time_limit():
    def both(x, level):
        misses = residuals(x, level, READINGS)
        return misses @ misses, 2 * misses @ DESIGN

    options = {"levels": LEVELS, "gradient_cost": 2, "max_time": 600, "jit": False}
    result = irjax.minimize(both, [1.0, 0.0], jac=True, **options)
    assert result.success and result.njev[-1] > 0
    np.testing.assert_allclose(result.x, LINE, atol=1e-4)


def test_a_search_over_each_kind_of_variable():
    def score(x, steps):
        return np.log10(x["rate"] / 0.01) ** 2 + abs(x["depth"] - 3) + (x["rule"] == "sgd")

    space = {
        "rate": irjax.Real(1e-4, 1, log=True),
        "depth": irjax.Integer(1, 6),
        "rule": irjax.Choice(["sgd", "adam"]),
    }
    guess = {"rate": 0.1, "depth": 2, "rule": "sgd"}
    levels = irjax.Levels(LEVELS, incremental=True)
    result = irjax.tune(score, space, levels=levels, max_cost=20, x0=guess, key=0, jit=False)
    assert result.status == irjax.Status.COMPLETED and result.cost <= 20
    assert result.fun == score(result.x, LEVELS[-1]) < score(guess, LEVELS[-1])
    assert len(result.table()["fun"]) == result.nfev.sum()
