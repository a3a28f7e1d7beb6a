"""Inverse problems whose level is a grid, or the tolerance of an iterative solver."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.ndimage import map_coordinates

import irjax
from benchmarks.problems.base import Problem, guess


def _concentrations(x, cells):
    """Readings of 8 gauges at 8 times, from upwind finite volumes on a ring."""
    centres = (jnp.arange(cells) + 0.5) / cells
    phase = 2 * jnp.pi * (centres + 0.5 / cells)
    speed = x[0] * (1 + x[1] * jnp.sin(phase) + x[2] * jnp.cos(phase))
    steps = cells // 4
    dt = 1 / (8 * steps)

    def step(_, c):
        flux = speed * c
        return c - dt * (cells * (flux - jnp.roll(flux, 1)) + x[3] * c)

    def read(c, _):
        c = lax.fori_loop(0, steps, step, c)
        return c, jnp.interp((jnp.arange(8) + 0.5) / 8, centres, c)

    spill = x[4] * jnp.exp((jnp.cos(2 * jnp.pi * (centres - 0.25)) - 1) / (2 * jnp.pi * x[5]) ** 2)
    return lax.scan(read, spill, length=8)[1]


def _transport_loss(x, cells, observed):
    return jnp.mean((_concentrations(x, cells) - observed) ** 2)


def transport(rng):
    """The current, decay rate, height and width of a spill, from gauges downstream."""
    cells = 16, 32, 64, 128, 256, 512
    truth = np.array([0.7, 0.2, -0.15, 0.5, 2.0, 0.12])
    observed = np.asarray(_concentrations(truth, 1024)) + rng.normal(0, 0.03, (8, 8))
    x0 = guess(rng, truth, np.array([0.25, 0.6, 0.6, 0.7, 0.5, 0.4]))
    lower = np.array([0.1, -0.45, -0.45, 0.0, 0.1, 0.02])
    upper = np.array([1.2, 0.45, 0.45, 3.0, 10.0, 0.5])
    levels = irjax.Levels(cells, cost=[m**2 for m in cells])
    return Problem(_transport_loss, x0, levels, (observed,), np.abs(x0), lower, upper)


def _heads(x, cells):
    """Water levels at 25 wells in a square aquifer under uniform recharge."""
    nodes = jnp.arange(cells + 1) / cells
    middles = (nodes[1:] + nodes[:-1]) / 2

    def conductivity(rows, columns):
        left, right = (jnp.cos(jnp.pi * jnp.outer(at, jnp.arange(3))) for at in (rows, columns))
        return jnp.exp(left @ x.reshape(3, 3) @ right.T)

    down, across = conductivity(middles, nodes[1:-1]), conductivity(nodes[1:-1], middles)

    def outflow(head):
        head = jnp.pad(head, 1)
        vertical = jnp.diff(down * jnp.diff(head[:, 1:-1], axis=0), axis=0)
        return -vertical - jnp.diff(across * jnp.diff(head[1:-1], axis=1), axis=1)

    diagonal = down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]
    recharge = jnp.full((cells - 1, cells - 1), 10 / cells**2)
    head, _ = jax.scipy.sparse.linalg.cg(
        outflow, recharge, tol=100 * jnp.finfo(x.dtype).eps, M=lambda r: r / diagonal
    )
    wells = cells * jnp.linspace(0.15, 0.85, 5)
    return map_coordinates(jnp.pad(head, 1), jnp.meshgrid(wells, wells), order=1)


def _aquifer_loss(x, cells, observed):
    return jnp.mean((_heads(x, cells) - observed) ** 2) + 1e-4 * x @ x


def aquifer(rng):
    """Nine modes of the log conductivity in Darcy's equation, in two dimensions."""
    cells = 4, 6, 10, 16, 25, 40
    observed = np.asarray(_heads(rng.normal(0, 0.35, 9), 64)) + rng.normal(0, 0.005, (5, 5))
    # Conjugate gradients need a number of iterations proportional to the cells of one side.
    levels = irjax.Levels(cells, cost=[m**3 for m in cells])
    return Problem(_aquifer_loss, np.zeros(9), levels, (observed,))


def _settle(x, tolerance, network, traits):
    """Each member's activity at equilibrium, and the iterations it took to get there."""
    own = jax.nn.softplus(traits @ x[:-1])

    def update(state):
        activity, _, count = state
        new = own + x[-1] * (network @ activity)
        return new, jnp.max(jnp.abs(new - activity)) / jnp.max(new), count + 1

    tolerance = max(tolerance, 4 * float(jnp.finfo(x.dtype).eps))
    start = own, jnp.array(jnp.inf, x.dtype), 0
    activity, _, count = lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < 2000), update, start)
    return activity, count


def _equilibrium_loss(x, tolerance, network, traits, observed):
    return jnp.mean((jnp.log(_settle(x, tolerance, network, traits)[0]) - observed) ** 2)


def equilibrium(rng):
    """Peer effects in a network, whose equilibrium is iterated to a tolerance."""
    members, tolerances = 120, (1e-1, 1e-2, 1e-4, 1e-12)
    apart = np.abs(np.subtract.outer(np.arange(members), np.arange(members)))
    network = rng.uniform(size=apart.shape) * ((apart > 0) & (apart < 4))
    network /= network.sum(1, keepdims=True)
    traits = np.column_stack([np.ones(members), rng.normal(size=(members, 6))])
    truth = np.append(rng.normal(0, 0.6, 7), 0.85)
    counts = [int(_settle(truth, tolerance, network, traits)[1]) for tolerance in tolerances]
    observed = np.log(_settle(truth, 1e-12, network, traits)[0]) + rng.normal(0, 0.03, members)
    x0 = np.append(rng.normal(0, 0.3, 7), rng.uniform(0.6, 0.75))
    lower, upper = np.append(np.full(7, -np.inf), 0.0), np.append(np.full(7, np.inf), 0.97)
    levels, size = irjax.Levels(tolerances, cost=counts), np.append(np.ones(7), 0.3)
    return Problem(_equilibrium_loss, x0, levels, (network, traits, observed), size, lower, upper)
