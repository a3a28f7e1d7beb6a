import jax
import jax.numpy as jnp
import numpy as np
import pytest

from examples import dam_break
from examples.shallow_water import LENGTH, share_left_of, simulate


@jax.jit
def run(depth, friction, bed):
    def volume(flow):
        return LENGTH * flow.depth.mean() + flow.outflow

    last, _, volumes = simulate(depth, 4.0, friction, bed, volume)
    return last, volumes


def test_a_dam_break_converges_to_ritters_solution():
    errors = []
    for cells in (128, 512):
        flow, _ = run(2 * share_left_of(6.0, cells), 0.0, jnp.zeros(cells))
        centres = (np.arange(cells) + 0.5) * LENGTH / cells
        ritter = 2 * np.clip((2 - (centres - 6) / 4) / 3, 0, 1) ** 2
        errors.append(np.abs(flow.depth - ritter).sum() / ritter.sum())
    # The kinks at both ends of the wave hold any scheme to first order.
    assert errors[1] < 0.003
    assert errors[0] / errors[1] > 3.5


def test_mass_is_conserved_over_a_barrier_and_through_the_outlet():
    bed = dam_break.embankment({"height": 0.4, "width": 1.25, "position": 13.0}, 128)
    flow, volumes = run(2 * share_left_of(12.0, 128), 1e-3, bed)
    assert flow.outflow > 0.1
    np.testing.assert_allclose(volumes, 24, rtol=2e-6)


def test_a_lake_with_an_island_stays_at_rest():
    bed = dam_break.embankment({"height": 1.0, "width": 4.0, "position": 8.0}, 128)
    assert LENGTH * bed.mean() == pytest.approx(2, rel=1e-5)
    depth = jnp.maximum(0.5 - bed, 0)
    flow, _ = run(depth, 0.0, bed)
    np.testing.assert_allclose(flow.depth, depth, atol=1e-5)
    np.testing.assert_allclose(flow.discharge, 0, atol=1e-5)


def test_friction_balances_gravity_on_a_slope():
    # Far from the ends, u' = g slope - friction u² / h, which a tanh solves.
    slope, friction, depth = 0.05, 0.5, 0.1
    bed = -slope * (jnp.arange(512) + 0.5) * LENGTH / 512
    flow, _ = run(jnp.full(512, depth, bed.dtype), friction, bed)
    terminal = np.sqrt(slope * depth / (2 * friction))
    expected = terminal * np.tanh(4 * slope / (2 * terminal))
    assert flow.discharge[256] / depth == pytest.approx(expected, rel=0.005)
