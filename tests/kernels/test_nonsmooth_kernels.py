import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from irjax_kernels import ellipsoid
from irjax_kernels.directions import fold_in, orthonormal_directions, points_in_ball
from irjax_kernels.least_norm import least_norm

COUNT, N, SEED = 12, 5, np.zeros(2, np.uint32)
batched_least_norm = jax.jit(jax.vmap(least_norm))


def nearest_by_nnls(points):
    """Lawson and Hanson's solver: the weights are its solution, scaled to sum to 1."""
    system = np.vstack([points.T, np.ones(len(points))])
    weights = scipy.optimize.nnls(system, np.eye(len(system))[-1])[0]
    return weights @ points / weights.sum()


HULLS = {
    "random": lambda rng: rng.normal(size=(COUNT, N)) + 2 * rng.normal(size=N),
    "repeated": lambda rng: np.tile(rng.normal(size=(3, N)), (COUNT // 3, 1)),
    "all equal": lambda rng: np.tile(rng.normal(size=N), (COUNT, 1)),
    "collinear": lambda rng: rng.normal(size=N) + np.outer(rng.normal(size=COUNT), rng.random(N)),
    "line through the origin": lambda rng: np.outer(np.arange(COUNT) - 3.3, rng.normal(size=N)),
    "around the origin": lambda rng: (p := rng.normal(size=(COUNT, N))) - p.mean(axis=0),
    "origin as a vertex": lambda rng: rng.random((COUNT, N)) * np.arange(COUNT)[:, None],
    "uneven lengths": lambda rng: (
        (1 + rng.normal(size=(COUNT, N))) * np.logspace(0, 2, COUNT)[:, None]
    ),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
@pytest.mark.parametrize("kind", HULLS)
def test_least_norm_agrees_with_an_independent_solver(kind, dtype, tolerance):
    hulls = np.array([HULLS[kind](np.random.default_rng(seed)) for seed in range(50)])
    points, weights = map(np.asarray, batched_least_norm(hulls.astype(dtype)))
    np.testing.assert_allclose(points, [nearest_by_nnls(hull) for hull in hulls], atol=tolerance)
    assert np.all(weights >= 0)
    np.testing.assert_allclose(weights.sum(axis=1), 1, atol=1e-6)


@pytest.mark.parametrize("kind", HULLS)
@pytest.mark.parametrize("offsets", [(0, 0), (0.3, 0), (0, 9), (np.inf, 1), (np.inf, np.inf)])
def test_two_rows_give_what_the_iteration_would(kind, offsets):
    rows = HULLS[kind](np.random.default_rng(0))[[0, -1, 1]]
    with np.errstate(all="ignore"):
        point, weights = least_norm(rows[:2], np.array(offsets, float))
        expected, padded = least_norm(rows, np.array([*offsets, np.inf]))
    np.testing.assert_allclose(point, expected, atol=1e-9)
    assert weights.sum() == pytest.approx(padded.sum())


def test_least_norm_leaves_out_rows_that_are_not_finite():
    hulls = np.random.default_rng(0).normal(size=(50, COUNT, N)) + 1
    hulls[:, 0, 1], hulls[:, 1, 2], hulls[0] = np.nan, np.inf, np.nan
    points, weights = map(np.asarray, batched_least_norm(hulls))
    np.testing.assert_allclose(points[1:], [nearest_by_nnls(h[2:]) for h in hulls[1:]], atol=1e-9)
    assert not np.any(weights[0]) and not np.any(points[0])


def test_least_norm_with_offsets_and_rays_solves_the_primal_step():
    rays, solve = 4, jax.jit(least_norm, static_argnums=2)
    for rng in map(np.random.default_rng, range(20)):
        vectors, offsets = rng.normal(size=(COUNT, N)) + 0.5, rng.random(COUNT)
        # Minimise t + |d|^2 / 2, with t above each plane of the hull and d behind each ray's.
        rows = np.column_stack([vectors, -1.0 * (np.arange(COUNT) < COUNT - rays)])
        primal = scipy.optimize.minimize(
            lambda z: z[-1] + z[:-1] @ z[:-1] / 2,
            np.zeros(N + 1),
            constraints=scipy.optimize.LinearConstraint(rows, ub=offsets),
            method="SLSQP",
            tol=1e-14,
        )
        np.testing.assert_allclose(solve(vectors, offsets, rays)[0], -primal.x[:-1], atol=1e-6)


def test_points_are_uniform_in_the_ball():
    points = np.asarray(points_in_ball(SEED, 100_000, 3, np.float64))
    assert scipy.stats.kstest(np.linalg.norm(points, axis=1) ** 3, "uniform").pvalue > 0.01
    np.testing.assert_allclose(points.T @ points / len(points), np.eye(3) / 5, atol=0.003)


def test_directions_are_orthonormal_and_cover_the_sphere():
    seeds = (fold_in(SEED, draw) for draw in np.arange(2000))
    bases = np.array([orthonormal_directions(seed, 3, np.float64) for seed in seeds])
    np.testing.assert_allclose(bases[0] @ bases[0].T, np.eye(3), atol=1e-12)
    # By Archimedes, the height of a uniform point on the sphere is uniform.
    heights = np.abs(bases[:, 0] @ np.array([2, -1, 2]) / 3)
    assert scipy.stats.kstest(heights, "uniform").pvalue > 0.01


def test_the_secant_update_meets_the_secant_equation():
    step, change = np.array([1.0, 2, -1]), np.array([3.0, 1, -2])
    axes = np.asarray(ellipsoid.secant_update(np.eye(3), step, change, True))
    np.testing.assert_allclose(axes.T @ axes @ change, step)


def test_matching_spreads_finds_the_inverse_hessian():
    hessian = np.array([[3.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
    steps = np.random.default_rng(0).normal(size=(200, 3))
    axes = np.asarray(ellipsoid.match_spreads(np.eye(3), steps, steps @ hessian))
    np.testing.assert_allclose(axes.T @ axes, np.linalg.inv(hessian), atol=1e-3)


def test_confining_keeps_a_thin_side_thin():
    axes, across = np.array([[10, 10], [1e-3, -1e-3]]), np.array([1, -1])
    confined = np.asarray(ellipsoid.confine(axes, np.array([1, np.inf])))
    assert ellipsoid.extents(confined)[0] == pytest.approx(1)
    assert np.linalg.norm(confined @ across) == pytest.approx(2e-3)
