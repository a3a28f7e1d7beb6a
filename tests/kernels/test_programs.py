"""The kernels of a step under limits, against optimality conditions and closed forms."""

import jax
import numpy as np
import pytest

from irjax_kernels.programs import active_set
from irjax_kernels.programs.quadratic_program import Program, solve
from irjax_kernels.programs.quadratics import Quadratics

pytestmark = pytest.mark.usefixtures("quiet")
BLUR = np.float64(1e-9)


@pytest.fixture
def quiet():
    with np.errstate(all="ignore"):
        yield


def no_guess(n):
    return np.full(n, active_set.EMPTY, np.int32)


@pytest.mark.parametrize("guessed", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_the_active_set_method_meets_the_optimality_conditions(seed, guessed):
    rng, n = np.random.default_rng(seed), 6
    root, rows, gradient = rng.normal(size=(n, n)), rng.uniform(-1, 1, (40, n)), rng.normal(size=n)
    room = rows @ rng.normal(size=n) + rng.uniform(0, 1, 40)
    rows, room, curvature = np.r_[rows, rows], np.r_[room, room], root @ root.T / 20
    guess = rng.integers(-1, 80, n).astype(np.int32) if guessed else no_guess(n)
    found = active_set.minimise(gradient, curvature, rows, room, guess, BLUR, np.zeros(n))
    multipliers = active_set.scattered(found.multipliers, found.active, 80)
    slack = room - rows @ found.step
    assert slack.min() > -1e-7 and multipliers.min() >= 0 and abs(multipliers @ slack) < 1e-9
    np.testing.assert_allclose(gradient + curvature @ found.step, -multipliers @ rows, atol=1e-9)


def in_a_ball(centre, radius):
    """The least first variable within a ball of radius 1."""
    slopes, hessians = np.array([[1, 0.0], -centre]), np.array([np.zeros((2, 2)), np.eye(2)])
    model = Quadratics(np.array([0, (centre @ centre - 1) / 2]), slopes, hessians)
    return Program(model, np.full(2, -radius), np.full(2, radius), BLUR)


@pytest.mark.parametrize("run", [solve, jax.jit(solve)], ids=["host", "compiled"])
def test_a_program_is_solved_or_else_brought_nearest_to_feasible(run):
    found = run(in_a_ball(np.array([0.5, 2]), 9.0), no_guess(2), np.zeros(1))
    assert found.consistent
    np.testing.assert_allclose([*found.step, *found.multipliers], [-0.5, 2, 1], atol=2e-3)
    found = run(in_a_ball(np.array([0.5, 4]), 1.0), no_guess(2), np.zeros(1))
    assert not found.consistent
    np.testing.assert_allclose(found.step, [0.5, 1], atol=2e-2)


def test_each_update_reproduces_what_it_was_told():
    rng = np.random.default_rng(0)
    model = Quadratics(np.zeros(3), rng.normal(size=(3, 4)), np.zeros((3, 4, 4)))
    step, size, misses = rng.normal(size=4), rng.uniform(0.1, 10, 4), rng.normal(size=(3, 4))
    misses[0] -= step * (misses[0] @ step) / (step @ step)  # The rank-one update alone would fail.
    np.testing.assert_allclose(model.secant(misses, step, size).bends(step), misses)
    for update in model.bent_by, model.tilted_by:
        gained = update(misses[:, 0], step, size).rises(step[None]) - model.rises(step[None])
        np.testing.assert_allclose(gained[0], misses[:, 0])
