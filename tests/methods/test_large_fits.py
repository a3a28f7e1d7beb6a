"""A fit whose Jacobian the host goes through in blocks."""

import tracemalloc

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


def with_jacobian(p):
    fall = np.exp(-p[1] * TIMES)
    return residuals(p), np.stack([fall, -p[0] * TIMES * fall, TIMES**0], axis=1)


@pytest.mark.parametrize("options", [{"jit": False}, {}, {"jac": "autodiff"}])
def test_blocks_give_the_estimates_and_errors_of_curve_fit(options, monkeypatch):
    monkeypatch.setattr(columns, "BLOCK", 16)
    x, covariance = optimize.curve_fit(decay, TIMES, READINGS, [1, 1, 0])
    fit = irjax.least_squares(residuals, [1.0, 1.0, 0.0], **options)
    assert fit.success
    np.testing.assert_allclose(fit.x, x, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


@pytest.mark.parametrize(
    "options", [{"scale": [8.0, 0.1, 1.0]}, {"bounds": irjax.Bounds(1e-3, 1e3, log=True)}]
)
def test_a_given_jacobian_is_converted_to_the_solvers_variables(options, monkeypatch):
    monkeypatch.setattr(columns, "BLOCK", 16)
    x, covariance = optimize.curve_fit(decay, TIMES, READINGS, [1, 1, 0])
    fit = irjax.least_squares(with_jacobian, [1.0, 1.0, 1.0], jac=True, jit=False, **options)
    assert fit.success and not fit._jac_dropped
    np.testing.assert_allclose(fit.x, x, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


def test_the_solver_holds_few_copies_of_a_given_jacobian(monkeypatch):
    monkeypatch.setattr(columns, "BLOCK", 1024)
    t, n = np.linspace(-1, 1, 40_000), 15

    def misfit(p, basis, y):
        return basis @ p + 0.1 * p[0] ** 2 - y

    args = np.cos(np.arange(n) * np.arccos(t)[:, None]), np.cos(3 * t) + 0.01 * np.sin(1e4 * t)
    options = {"x0": np.full(n, 0.1), "args": args, "jac": "autodiff"}
    irjax.least_squares(misfit, **options)
    tracemalloc.start()
    try:
        assert irjax.least_squares(misfit, **options).success
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * args[0].nbytes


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
