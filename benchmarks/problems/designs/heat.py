"""Conduction with radiation, in SI units. The level is a number of cells."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.lax.linalg import tridiagonal_solve

import irjax
from benchmarks.problems.base import fourfold
from benchmarks.problems.designs.base import Design, centres, near, profile

_RADIATION = 0.85 * 5.67e-8


def _conduct(links, own, heat):
    """The temperatures of a chain of nodes, each of which also loses `own` times its own."""
    before, after = jnp.pad(links, (1, 0)), jnp.pad(links, (0, 1))
    return tridiagonal_solve(-before, before + after + own, -after, heat[:, None])[:, 0]


def _shares(cells):
    """The length that belongs to each node, in cells."""
    return jnp.ones(cells + 1).at[jnp.array([0, cells])].set(0.5)


def _fin(x, cells):
    length, thicknesses = x[0], x[1:]
    links = 200 * profile(thicknesses, centres(cells)) * cells / length
    glow = 2 * _RADIATION * length / cells * _shares(cells)
    source = jnp.zeros(cells + 1).at[0].set(250.0)

    def newton(_, kelvin):
        return _conduct(links, 4 * glow * kelvin**3, source + glow * (3 * kelvin**4 + 200.0**4))

    kelvin = lax.fori_loop(0, 12, newton, jnp.full(cells + 1, 350.0))
    mass = 2700 * length * jnp.trapezoid(thicknesses, dx=1 / (len(thicknesses) - 1))
    return irjax.Constrained(mass, {"root": kelvin[0] - 350})


def fin(rng):
    """The length and taper of the lightest fin that radiates 250 W a metre and stays at 350 K."""
    x0 = near(rng, np.r_[0.3, np.full(5, 4e-3)])
    size, lower, upper = (np.r_[a, np.full(5, b)] for a, b in ((0.3, 3e-3), (0.1, 3e-4), (1, 0.02)))
    return Design(_fin, x0, fourfold(4, 4), (), size, lower, upper, scale={"root": 150.0})


def _furnace(zones, cells):
    depth, steps = 0.1, cells // 2
    dt = 500.0 / steps
    storage = 7850 * 650 * depth / cells * _shares(cells) / dt

    def heat(kelvin, wall):
        def step(_, kelvin):
            links = (50 - 0.018 * (kelvin[1:] + kelvin[:-1]) / 2) * cells / depth
            film = _RADIATION * (wall**2 + kelvin[0] ** 2) * (wall + kelvin[0])
            return _conduct(
                links, storage.at[0].add(film), (storage * kelvin).at[0].add(film * wall)
            )

        kelvin = lax.fori_loop(0, steps, step, kelvin)
        return kelvin, (kelvin[0], kelvin[-1])

    skin, core = lax.scan(heat, jnp.full(cells + 1, 300.0), jnp.repeat(zones, 2))[1]
    losses = jnp.sum((zones / 1000) ** 4)
    scaling = jnp.sum(jnp.exp(12e3 * (1 / 1400 - 1 / skin)))
    limits = {"strain": (skin - core)[:-1] - 220, "evenness": skin[-1] - core[-1] - 40}
    return irjax.Constrained(losses + scaling, limits, {"core": core[-1] - 1400})


def furnace(rng):
    """Seven zones that bring a slab's core to 1400 K evenly, with least lost heat and scale."""
    cells = 2, 4, 8, 16, 32, 64
    levels = irjax.Levels(cells, cost=[m**2 for m in cells])
    x0, scale = near(rng, np.full(7, 1350)), {"strain": 220.0, "evenness": 40.0, "core": 1100.0}
    return Design(_furnace, x0, levels, (), 400.0, 800.0, 1700.0, scale=scale)
