"""What the smooth engine does alike for values, gradients and residuals."""

import chex
import numpy as np
import pytest

from benchmarks.cost import trust
from benchmarks.problems import traps
from benchmarks.problems.traps import Trap
from irjax.methods._engine import stencil
from irjax.methods._engine.engine import Engine

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Trial points overflow.

TIMES = np.linspace(0, 4, 20)
DATA = 3 * np.exp(-0.7 * TIMES) + np.random.default_rng(0).normal(0, 0.05, len(TIMES))


def decay(x0):
    def residuals(x, level=np.inf):
        return x[0] * np.exp(-x[1] * TIMES.astype(x0.dtype)) - (DATA + 1 / level).astype(x0.dtype)

    return Trap(lambda *args: np.sum(residuals(*args) ** 2), x0, residuals=residuals)


@pytest.mark.parametrize("n", [1, 2, 5, 6])
def test_a_survey_gives_a_quadratics_gradient_and_hessian_from_uneven_steps(n):
    rng = np.random.default_rng(n)
    root, gradient, rows = rng.normal(size=(n, n)), rng.normal(size=n), rng.normal(size=(n, n))
    hessian = root + root.T
    made = stencil.Stencil(rows, rng.uniform(0.5, 1, n), rng.choice([-0.3, 0.2], n))
    steps = np.array([made.offsets(np.int32(turn)) for turn in range(stencil.hessian_turns(n))])
    rises = steps @ gradient + np.sum(steps @ hessian * steps, axis=-1) / 2
    slopes, bends = stencil.slopes_and_bends(made, rises, np.True_, np.float64(0))
    np.testing.assert_allclose(slopes, rows @ gradient)
    matrix = stencil.second_differences(made, rises, bends)
    np.testing.assert_allclose(matrix, rows @ hessian @ rows.T)


@pytest.mark.parametrize("kind", trust.KINDS)
def test_a_plain_call_computes_in_float32_as_a_compiled_one_would(kind, monkeypatch):
    states, plan = [], Engine._plan
    monkeypatch.setattr(Engine, "_plan", lambda *args: states.append(args[1]) or plan(*args))
    problem = decay(np.array([1, 1e-9], np.float32))
    assert trust.solve_as(kind, problem, problem.x0, levels=(4, 32, 256)).success
    chex.assert_trees_all_equal_shapes_and_dtypes(*states)


@pytest.mark.parametrize("kind", trust.KINDS)
def test_a_variable_without_effect_spoils_nothing(kind):
    used, problem = decay(np.ones(2)), decay(np.array([1, 1, 5.0]))
    result = trust.solve_as(kind, problem, problem.x0)
    assert result.success
    np.testing.assert_allclose(result.x[:2], trust.solve_as("fit", used, used.x0).x, rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "family", "seed"),
    [
        ("values", traps.two_decays, 16),  # Its terms cancel, and round far worse than their sum.
        ("values", traps.crossing_decades, 30),  # Its valley bends within a long bracket.
        ("values", traps.crossing_decades, 13),  # Its bend is a parabola on the bracket's scale.
        ("values", traps.crossing_decades, 3),  # Its noise is a thousandth of f,
        ("fit", traps.crossing_decades, 40),  # and a bracket climbs out of the valley.
        ("jac", traps.crossing_decades, 5),  # An amplitude falls far below its size.
        ("fit", traps.crossing_decades, 9),  # The Jacobian misses the slope of the floor.
        ("values", traps.power_law, 37),  # A probe climbs the wall, and finds noise as large as f,
        ("values", traps.power_law, 342),  # which on the floor is a hundred times its rounding.
    ],
)
def test_the_floor_of_a_valley_is_no_success_in_float32(kind, family, seed):
    outcome = trust.run("model", trust.draw(family, seed), np.float32, kind=kind)
    assert outcome.minimum or not outcome.success
