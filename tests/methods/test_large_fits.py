"""A fit whose Jacobian the host goes through in blocks."""

import numpy as np
import pytest
from scipy import optimize

import irjax
from irjax_kernels import columns

TIMES = np.linspace(0, 4, 50)
READINGS = 3 * np.exp(-0.7 * TIMES) + 0.5 + 0.05 * np.cos(40 * TIMES)


def decay(t, amount, rate, floor):
    return amount * np.e ** (-rate * t) + floor


def residuals(p):
    return decay(TIMES, *p) - READINGS


@pytest.mark.parametrize("options", [{"jit": False}, {}, {"jac": "autodiff"}])
def test_blocks_give_the_estimates_and_errors_of_curve_fit(options, monkeypatch):
    monkeypatch.setattr(columns, "BLOCK", 16)
    x, covariance = optimize.curve_fit(decay, TIMES, READINGS, [1, 1, 0])
    fit = irjax.least_squares(residuals, [1.0, 1.0, 0.0], **options)
    assert fit.success
    np.testing.assert_allclose(fit.x, x, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_blocks_change_no_step_of_a_run_with_failures_and_a_fixed_variable(loss, monkeypatch):
    def run():
        def fun(p):
            points.append(p)
            return residuals(p) * (np.nan if len(points) in (4, 12) else 1)

        points, bounds = [], [(None, None), (None, None), (0.5, 0.5)]
        irjax.least_squares(fun, [1.0, 1.0, 0.5], bounds=bounds, loss=loss, jit=False)
        return points[:20]

    whole = run()
    monkeypatch.setattr(columns, "BLOCK", 16)
    np.testing.assert_allclose(run(), whole, rtol=1e-6)


def test_long_rows_resume_from_lines_of_their_own(tmp_path, monkeypatch):
    monkeypatch.setattr("irjax._checkpoints.checkpoint._NUMBERS_A_LINE", 60)
    path, whole = tmp_path / "fit", irjax.least_squares(residuals, [1.0, 1.0, 0.0])
    irjax.least_squares(residuals, [1.0, 1.0, 0.0], checkpoint=path)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:3]))
    resumed = irjax.least_squares(residuals, [1.0, 1.0, 0.0], checkpoint=path)
    assert resumed.nfev == whole.nfev and resumed.x.tolist() == whole.x.tolist()
