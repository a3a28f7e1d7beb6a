"""The scoring of designs with limits, on problems that can be solved by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from benchmarks.harness import limited
from benchmarks.harness.design_case import TAU, DesignCase
from benchmarks.harness.peers import Start
from benchmarks.problems.designs import structures
from benchmarks.problems.designs.base import Design


def _disc(x, level):
    radius = 1 + 1 / level - 1 / 16
    return irjax.Constrained(x[0], {"inside": 1e6 * (x @ x - radius**2)}, {"axis": x[2]})


def disc(rng):
    """The leftmost point of the unit disc. Cheap levels take the disc for larger than it is."""
    x0, scale = np.array([1.0, 0.5, 0.3]), {"inside": 1e6, "axis": 1.0}
    return Design(_disc, x0, irjax.Levels([1, 4, 16]), (), scale=scale)


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.setenv("IRJAX_BENCH_CACHE", str(tmp_path))
    return DesignCase(disc, 1)


def test_breaking_a_limit_costs_as_much_as_it_seems_to_gain(case):
    np.testing.assert_allclose(case.reference, [-1, 0, 0], atol=1e-7)
    inside, outside = (case.errors(case.scaled([x, 0, 0])) for x in (-0.9999, -1.0001))
    assert inside == pytest.approx((5e-5, 0), rel=1e-3)
    assert outside == pytest.approx((5e-5, 2e-4), rel=1e-3)


def test_a_violation_cannot_hide_a_point_that_is_off_to_one_side(case):
    scaled = case.scaled([-1, 1e-2, 0])
    assert scaled[0] == pytest.approx(case.truth(case.reference), abs=1e-12)
    assert case.errors(scaled)[0] > TAU


def test_every_solver_is_scored_at_full_precision(case):
    own = case.outcome()
    assert (own.run.status, own.fault) == ("converged", "")
    assert 1 <= own.run.cost_to(TAU) <= own.run.total
    # The cheap levels' answers are infeasible, so only a call at full precision can arrive.
    assert 1 + 5 / 16 < case.peer_cost("SLSQP", on_ladder=True) < case.budget


@pytest.mark.parametrize("name", limited.PEERS)
def test_a_peer_pays_once_for_a_point_and_finds_the_minimum(name):
    points = []

    def outputs(x):
        points.append(tuple(x))
        return np.array([x @ x, 1 - x[0], x[1] - 2])

    x, _ = limited.solve(name, 1, outputs, Start(np.array([3.0, 0.0]), size=2.0, step=1), 1e-7)
    np.testing.assert_allclose(x, [1, 2], atol=1e-6)
    assert len(set(points)) == len(points)


@pytest.mark.parametrize(
    ("x", "fault"),
    [([0, 1], ""), ([0, 0.999], "infeasible"), ([0, 1.001], "no minimum"), ([2, 0], "no minimum")],
)
def test_the_referee_sees_through_a_point_that_is_only_stationary(x, fault):
    """The nearest point outside an ellipse. The end of its long axis has multipliers too."""
    referee = limited.Referee(
        lambda x: np.array([x @ x, 1 - x @ (x / [4, 1])]),
        lambda x: np.array([2 * x, -2 * x / [4, 1]]),
        1,
        -np.inf,
        np.inf,
        np.ones(2),
    )
    assert referee.fault(np.array(x, float), 1e-5, 1e-5) == fault


def test_a_uniform_bracket_bends_as_a_timoshenko_beam_does():
    depth, rng = 0.1, np.random.default_rng(0)
    design = structures.bracket(rng)
    limits = design.fun(jnp.full(5, depth), design.levels.values[-1]).ineq
    bending = 12e3 * 0.6**3 / (3 * 70e9 * 0.01 * depth**3 / 12)
    shear = 1.2 * 12e3 * 0.6 / (70e9 / 2.66 * 0.01 * depth)
    assert limits["sag"] + design.scale["sag"] == pytest.approx(bending + shear, rel=0.01)
    stress = 6 * 12e3 * 0.6 * (1 - 3.5 / 8) / (0.01 * depth**2)
    assert limits["stress"][3] + design.scale["stress"] == pytest.approx(stress, rel=0.02)
