"""Service levels, risk and chance. The level is a number of scenarios.

Maxima and indicators are smoothed, so that a sample's optimum is defined to many digits.
"""

import jax
import jax.numpy as jnp
import numpy as np

import irjax
from benchmarks.problems.base import fourfold
from benchmarks.problems.designs.base import Design, near


def _excess(amount, width):
    """A smooth max(amount, 0)."""
    return width * jax.nn.softplus(amount / width)


_WEEKLY = np.array([40.0, 90.0, 200.0])


def _depots(stocks, scenarios, demands):
    early, late, last = demands[:, :scenarios]
    central, local = stocks[0], stocks[1:]
    ordered = jnp.sum(early, 1, keepdims=True)
    owed = _excess(ordered - central, 10.0)
    # What the warehouse still owes is shared out in proportion to the depots' orders.
    opening = local - owed * early / ordered - late
    short, short_before = (_excess(-net, 0.05 * _WEEKLY) for net in (opening - last, opening))
    held = 0.6 * (central - ordered + owed)[:, 0] + jnp.sum(opening - last + short, 1)
    fill_rate = 1 - jnp.sum(short - short_before, 0) / jnp.sum(last, 0)
    return irjax.Constrained(jnp.mean(held), {"fill rate": np.array([0.98, 0.95, 0.9]) - fill_rate})


def depots(rng):
    """Base stocks of a warehouse and its three depots, each of which has promised a fill rate."""
    levels, weeks = fourfold(64, 5), np.array([3, 1, 1])[:, None, None]
    demands = rng.gamma(4 * weeks, _WEEKLY / 4, (3, levels.values[-1], 3))
    usual = np.r_[3 * _WEEKLY.sum(), 2.5 * _WEEKLY]
    x0, scale = near(rng, usual), {"fill rate": 0.05}
    return Design(_depots, x0, levels, (demands,), usual, 0.0, 4 * usual, scale=scale)


def _pension(x, scenarios, returns):
    holdings, threshold = x[:-1], x[-1]
    gains = returns[:scenarios] @ holdings
    # The expected shortfall is the least of this over the threshold (Rockafellar and Uryasev).
    shortfall = threshold + jnp.mean(_excess(-gains - threshold, 0.5)) / 0.05
    return irjax.Constrained(
        -jnp.mean(gains), {"shortfall": shortfall - 8}, {"invested": jnp.sum(holdings) - 100}
    )


def pension(rng):
    """100 million in twelve assets, for the best return within an expected shortfall."""
    levels, n = fourfold(128, 5), 12
    rows, risk = levels.values[-1], np.linspace(0.04, 0.25, n)
    market = rng.standard_t(5, (rows, 2)) @ rng.normal([[0.5], [0]], 0.2, (2, n))
    shocks = market + 0.7 * rng.standard_t(5, (rows, n))
    returns = 0.01 + risk * (rng.uniform(0.2, 0.35, n) + shocks / shocks.std(0))
    x0, scale = np.r_[np.full(n, 100 / n), 5], {"shortfall": 8.0, "invested": 100.0}
    return Design(_pension, x0, levels, (returns,), 10.0, 0.0, 40.0, scale=scale)


def _two_bays():
    """The lengths of ten bars, and their stretch for each move of the four free joints."""
    joints = 3.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    ends = np.array([[4, 2, 5, 3, 2, 0, 4, 5, 2, 3], [2, 0, 3, 1, 3, 1, 3, 2, 1, 0]])
    incidence = np.eye(6)[ends[1]] - np.eye(6)[ends[0]]
    spans = incidence @ joints
    lengths = np.linalg.norm(spans, axis=1)
    return lengths, (incidence[:, :4, None] * (spans / lengths[:, None])[:, None]).reshape(10, 8)


def _truss(areas, scenarios, loads, strengths):
    (lengths, stretch), modulus = _two_bays(), 200e9
    stiffness = stretch.T @ ((modulus * areas / lengths)[:, None] * stretch)
    moves = loads[:scenarios] @ jnp.linalg.inv(stiffness)
    used = modulus * (moves @ stretch.T) / lengths / strengths[:scenarios]
    holds = jnp.prod(jax.nn.sigmoid((1 - used**2) / 0.1), 1)
    limits = {
        "yielding": 1 - jnp.mean(holds) - 0.01,
        "sagging": jnp.mean(jax.nn.sigmoid((-moves[:, 3] - 0.024) / 1e-3)) - 0.05,
    }
    return irjax.Constrained(7850 * lengths @ areas, limits)


def truss(rng):
    """Ten bars under random loads, with limits on the chances that one yields and that it sags."""
    levels = fourfold(64, 5)
    rows = levels.values[-1]
    loads = rng.normal(0, 15e3, (rows, 8))
    loads[:, [3, 7]] -= 150e3 * rng.lognormal(0, 0.2, (rows, 2))
    strengths = 300e6 * rng.lognormal(0, 0.07, (rows, 10))
    x0, scale = near(rng, np.full(10, 2.5e-3)), {"yielding": 0.01, "sagging": 0.05}
    return Design(_truss, x0, levels, (loads, strengths), 2e-3, 2e-4, 1e-2, scale=scale)


def _reservoirs(capacities, scenarios, floods):
    inflow = floods[:scenarios].T

    def spill(index, upstream=0.0):
        return _excess(inflow[index] + upstream - capacities[index], 1.0)

    village = spill(2, spill(0) + spill(1))
    town = spill(4, village + spill(3))
    limits = {
        "village": jnp.mean(jax.nn.sigmoid((village - 10) / 1.5)) - 0.1,
        "town": jnp.mean(jax.nn.sigmoid((town - 15) / 1.5)) - 0.02,
    }
    prices = np.array([0.8, 0.9, 1.3, 1.0, 1.6])
    return irjax.Constrained(prices @ (capacities + capacities**2 / 100), limits)


def reservoirs(rng):
    """Five flood basins on a branching river, with limits on the chances of two floods."""
    levels, usual = fourfold(64, 5), np.array([20.0, 15.0, 10.0, 18.0, 8.0])
    rows = levels.values[-1]
    floods = usual * np.exp(0.3 * rng.normal(size=(rows, 1)) + 0.3 * rng.normal(size=(rows, 5)))
    x0, scale = near(rng, 1.2 * usual), {"village": 0.1, "town": 0.02}
    return Design(_reservoirs, x0, levels, (floods,), 25.0, 0.0, 100.0, scale=scale)
