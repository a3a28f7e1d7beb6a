"""Curvature as conjugate directions, against the matrices that it stands for."""

import numpy as np
import pytest

from irjax_kernels import frame

N = 5


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def hessian_of(rows):
    return np.linalg.inv(rows.T @ rows)


def positive(rng):
    root = rng.normal(size=(2 * N, N))
    return root.T @ root


def test_bfgs_is_the_textbook_update(rng):
    rows, step, gradient = rng.normal(size=(N, N)), rng.normal(size=N), rng.normal(size=N)
    old, move = hessian_of(rows), rows.T @ step
    change = (old + positive(rng)) @ move
    new_rows, slopes = frame.bfgs(rows, rows @ gradient, step, rows @ change)
    pushed = old @ move
    expected = old + np.outer(change, change) / (change @ move)
    expected -= np.outer(pushed, pushed) / (pushed @ move)
    np.testing.assert_allclose(hessian_of(new_rows), expected, rtol=1e-7)
    np.testing.assert_allclose(slopes, new_rows @ gradient)


def test_negative_curvature_along_a_step_lowers_the_curvature_and_keeps_it_positive(rng):
    rows, step = rng.normal(size=(N, N)), rng.normal(size=N)
    move, new_rows = rows.T @ step, frame.bfgs(rows, step, step, -step)[0]
    assert 0 < move @ hessian_of(new_rows) @ move < step @ step


def test_whitening_keeps_the_sign_of_each_curvature(rng):
    axes = np.linalg.qr(rng.normal(size=(N, N)))[0]
    matrix = axes * [-2, 0.01, 1, 3, 500] @ axes.T
    change, values, _ = frame.whitening(matrix, np.zeros(N))
    np.testing.assert_allclose(values, [-2, 0.01, 1, 3, 500])
    np.testing.assert_allclose(change @ matrix @ change.T, np.diag([-1, 1, 1, 1, 1]), atol=1e-9)


def test_whitening_trusts_no_curvature_below_its_error():
    change, _, floors = frame.whitening(np.diag([0.0, 4]), np.array([0.25, 0.25]))
    np.testing.assert_allclose([floors, np.diag(abs(change))], [[0.25, 0.25], [2, 0.5]])


def test_principal_rows_are_orthogonal_and_mean_the_same(rng):
    rows, gradient, size = rng.normal(size=(N, N)), rng.normal(size=N), rng.uniform(0.1, 9, N)
    turned, slopes = frame.principal(rows, rows @ gradient, size)
    overlaps = turned / size @ (turned / size).T
    np.testing.assert_allclose(overlaps, np.diag(np.diag(overlaps)), atol=1e-9)
    np.testing.assert_allclose(hessian_of(turned), hessian_of(rows), rtol=1e-7)
    np.testing.assert_allclose(slopes, turned @ gradient)


def test_decoupled_rows_move_a_variable_alone_or_not_at_all(rng):
    rows, alone = rng.normal(size=(N, N)), np.array([0, 1, 0, 0, 1], bool)
    basis = frame.decoupled(rows, alone)
    assert np.array_equal(basis[:, alone] != 0, np.eye(N)[:, alone])
    assert not basis[np.ix_(alone, ~alone)].any()
    curvature = basis @ hessian_of(rows) @ basis.T
    np.testing.assert_allclose(curvature[np.ix_(~alone, ~alone)], np.eye(3), atol=1e-8)
    np.testing.assert_allclose(np.diag(curvature), 1)


def test_the_projector_gives_newtons_step_in_the_free_variables(rng):
    rows, gradient, free = rng.normal(size=(N, N)), rng.normal(size=N), np.arange(N) > 1
    step = -rows.T @ frame.projector(rows, ~free) @ rows @ gradient
    reduced = -np.linalg.solve(hessian_of(rows)[np.ix_(free, free)], gradient[free])
    np.testing.assert_allclose(step, [0, 0, *reduced], atol=1e-8)
