"""Structures of least mass, in SI units. The level is a number of elements."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve

import irjax
from benchmarks.problems.base import fourfold
from benchmarks.problems.designs.base import Design, centres, either_way, near, profile

_GRAVITY = 9.81


def _girder(depths, elements):
    span, width, modulus, density = 12.0, 0.2, 11e9, 480.0
    along, length = span * centres(elements), span / elements
    depth = profile(depths, centres(elements))
    loads = (12e3 + density * _GRAVITY * width * depth) * length
    flexibility = length / (modulus * width * depth**3 / 12)

    def unpropped(at):
        return -jnp.maximum(along - at[:, None], 0) @ loads - 40e3 * jnp.maximum(7.0 - at, 0)

    # The force method: the prop pushes just so hard that the end does not move.
    lever = span - along
    prop = -(flexibility * lever) @ unpropped(along) / (flexibility @ lever**2)
    stations = jnp.linspace(0, span, 25)[:-1]
    curvature = flexibility * (unpropped(along) + prop * lever)
    sag = -jnp.maximum(stations[2::2, None] - along, 0) @ curvature
    moment = unpropped(stations) + prop * (span - stations)
    stress = 6 * moment / (width * profile(depths, stations / span) ** 2)
    limits = {"stress": either_way(stress, 13e6), "sag": sag - 0.04}
    return irjax.Constrained(density * width * length * jnp.sum(depth), limits)


def girder(rng):
    """Seven depths of a timber girder, clamped at one end and propped at the other."""
    x0, scale = near(rng, np.full(7, 0.95)), {"stress": 13e6, "sag": 0.04}
    return Design(_girder, x0, fourfold(6, 4), (), 0.7, 0.35, 1.5, scale=scale)


# The corners of a bilinear element, and the elasticity of aluminium in plane stress.
_CORNERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
_ELASTICITY = 70e9 / (1 - 0.33**2) * np.array([[1, 0.33, 0], [0.33, 1, 0], [0, 0, 0.335]])


def _strains(corners, point):
    """Each element's map from displacements to strains at a local `point`, and its Jacobian."""
    local = (_CORNERS * (1 + _CORNERS * point)[:, ::-1] / 4).T
    (a, b), (c, d) = jnp.einsum("ik,...kj->ij...", local, corners)[..., None]
    area = a * d - b * c
    dx, dy = (d * local[0] - b * local[1]) / area, (a * local[1] - c * local[0]) / area
    pairs = (dx, 0 * dx), (0 * dx, dy), (dy, dx)
    rows = [jnp.stack(pair, -1).reshape(*dx.shape[:-1], 8) for pair in pairs]
    return jnp.stack(rows, -2), area[..., 0]


def _tip_loaded(stiffness, load):
    """The displacements of each column of nodes, from the elements' stiffness matrices."""
    columns, rows = stiffness.shape[:2]
    size = 2 * (rows + 1)
    index = 2 * np.arange(rows)[:, None] + np.r_[0:4, size : size + 4]
    strips = jnp.zeros((columns, 2 * size, 2 * size))
    strips = strips.at[:, index[:, :, None], index[:, None, :]].add(stiffness)

    def condense(outer, strip):
        held, force = outer
        coupling = strip[size:, :size]
        both = cho_solve(cho_factor(strip[size:, size:] + held), jnp.c_[coupling, force])
        passed = coupling.T @ both
        return (strip[:size, :size] - passed[:, :-1], -passed[:, -1]), both

    def expand(inner, both):
        return (both[:, -1] - both[:, :-1] @ inner,) * 2

    solved = lax.scan(condense, (jnp.zeros((size, size)), load), strips, reverse=True)[1]
    moves = lax.scan(expand, jnp.zeros(size), solved)[1]
    return jnp.pad(moves, ((1, 0), (0, 0))).reshape(columns + 1, rows + 1, 2)


def _bracket(depths, rows):
    reach, thickness, columns = 0.6, 0.01, 4 * rows
    along = jnp.linspace(0, 1, columns + 1)
    heights = jnp.outer(profile(depths, along), jnp.linspace(-1, 0, rows + 1))
    nodes = jnp.stack(jnp.broadcast_arrays(reach * along[:, None], heights), -1)

    def by_element(field):
        return jnp.stack([field[:-1, :-1], field[:-1, 1:], field[1:, :-1], field[1:, 1:]], -2)

    corners, stiffness = by_element(nodes), 0
    for point in _CORNERS / np.sqrt(3):
        strain, area = _strains(corners, point)
        stiffness += thickness * area[..., None, None] * (strain.mT @ _ELASTICITY @ strain)
    shares = np.r_[0.5, np.ones(rows - 1), 0.5] / rows
    moves = _tip_loaded(stiffness, jnp.asarray(np.outer(shares, [0, -12e3]).ravel()))
    upper = by_element(moves)[:, -1].reshape(columns, 8, 1)
    fibre = (_ELASTICITY @ _strains(corners[:, -1], np.array([0, 1]))[0] @ upper)[:, 0, 0]
    limits = {
        "stress": jnp.interp(centres(8), centres(columns), fibre) - 95e6,
        "sag": -shares @ moves[-1, :, 1] - 3.2e-3,
    }
    return irjax.Constrained(2700 * thickness * reach * jnp.trapezoid(depths, dx=0.25), limits)


def bracket(rng):
    """The outline of a plate in plane stress. Coarse meshes lock, and pass what is too weak."""
    rows = 1, 2, 4, 8, 16
    levels = irjax.Levels(rows, cost=[m**2 for m in rows])
    x0, scale = near(rng, np.full(5, 0.12)), {"stress": 95e6, "sag": 3.2e-3}
    return Design(_bracket, x0, levels, (), 0.15, 0.04, 0.4, scale=scale)


def _mast(x, elements):
    height, modulus, density, head, thrust = 80.0, 210e9, 7850.0, 110e3, 600e3
    length, up = height / elements, height * centres(elements)
    diameter, wall = profile(x[:4], centres(elements)), profile(x[4:], centres(elements))
    masses = density * jnp.pi * diameter * wall * length
    flexibility = length / (modulus * jnp.pi * diameter**3 * wall / 8)

    def twice_summed(terms):
        return length * jnp.cumsum(jnp.cumsum(terms) - terms)

    def vibrate(_, mode):
        # Inverse iteration: the shape that the last shape's inertia bends the mast into.
        shape, _ = mode
        bend = flexibility * (twice_summed((masses * shape)[::-1])[::-1] + head * (height - up))
        top = bend @ (height - up)
        return twice_summed(bend) / top, top

    _, top = lax.fori_loop(0, 12, vibrate, ((up / height) ** 2, jnp.zeros(())))
    stations = jnp.arange(9) / 9
    across, thick = profile(x[:4], stations), profile(x[4:], stations)
    above = jnp.clip((up - height * stations[:, None]) / length + 0.5, 0, 1)
    wind = 900 * (up / height) ** 0.28 * diameter * length
    moment = (
        thrust * height * (1 - stations) + jnp.maximum(up - height * stations[:, None], 0) @ wind
    )
    weight = _GRAVITY * (head + above @ masses)
    stress = (weight + 4 * moment / across) / (jnp.pi * across * thick)
    limits = {
        "frequency": 0.38 - 1 / (2 * jnp.pi * jnp.sqrt(top)),
        "yield": stress - 170e6,
        "buckling": stress - 0.15 * modulus * thick / across,
    }
    return irjax.Constrained(jnp.sum(masses), limits)


def mast(rng):
    """Diameters and walls of a wind turbine's tower, which must not sway too slowly."""
    x0 = near(rng, [4.5, 4.0, 3.5, 3.0, 0.04, 0.035, 0.03, 0.025])
    size, lower, upper = (np.repeat(pair, 4) for pair in ([4, 0.025], [2, 0.008], [6, 0.08]))
    scale = {"frequency": 0.38, "yield": 170e6, "buckling": 170e6}
    return Design(_mast, x0, fourfold(5, 4), (), size, lower, upper, scale=scale)
