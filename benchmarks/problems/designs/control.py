"""Control with limits on the path and at its end. The level is a number of time steps."""

import jax.numpy as jnp
import numpy as np

import irjax
from benchmarks.problems.base import fourfold
from benchmarks.problems.designs.base import Design, either_way, near
from benchmarks.problems.integration import euler, integrate, midpoint


def _orbit(x, steps):
    days, angles = x[0], x[1:]

    def field(y, angle):
        # In the units of the Earth's orbit, whose unit of time is 58.13 days.
        radius, outward, around, mass = y
        push = 0.1405 / mass
        return (
            outward,
            around**2 / radius - 1 / radius**2 + push * jnp.sin(angle),
            -outward * around / radius + push * jnp.cos(angle),
            -0.0749,
        )

    start, interval = jnp.array([1.0, 0.0, 1.0, 1.0]), days / 58.13 / len(angles)
    radius, outward, around, _ = integrate(midpoint, field, start, angles, interval, steps)[-1]
    misses = {
        "distance": 1.496e8 * (radius - 1.524),
        "speed": 29.78 * jnp.stack([outward, around - 1.524**-0.5]),
    }
    return irjax.Constrained(days, eq=misses)


def orbit(rng):
    """The quickest way to the orbit of Mars on low thrust. It misses in km and in km/s."""
    x0 = near(rng, np.r_[230, np.linspace(0.5, 5, 8)])
    size, lower, upper = (np.r_[a, np.full(8, b)] for a, b in ((200, 2), (100, -2), (400, 8)))
    scale = {"distance": 0.524 * 1.496e8, "speed": 29.78 - 24.12}
    return Design(_orbit, x0, fourfold(1, 4), (), size, lower, upper, scale=scale)


def _gantry(forces, steps):
    trolley, load, rope = 1200.0, 2000.0, 6.0

    def field(y, force):
        _, speed, angle, spin = y
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        pull = force - 150 * speed + load * sin * (rope * spin**2 + 9.81 * cos)
        gain = pull / (trolley + load * sin**2)
        return speed, gain, spin, -(gain * cos + 9.81 * sin) / rope

    path = integrate(midpoint, field, jnp.zeros(4), jnp.repeat(forces, 2), 0.4, steps)
    place, speed, angle, spin = path.T
    return irjax.Constrained(
        0.8 * forces @ forces,
        {"swing": either_way(angle[:-1], 0.11), "speed": speed[:-1] - 2.1},
        {"place": place[-1] - 12, "rest": speed[-1], "hang": jnp.stack([angle[-1], spin[-1]])},
    )


def gantry(rng):
    """Twelve forces that carry a hanging load 12 m and leave it at rest, with least effort."""
    scale = {"swing": 0.11, "speed": 2.1, "place": 12.0, "rest": 2.1, "hang": 0.11}
    x0 = near(rng, np.linspace(1500, -1000, 12))
    return Design(_gantry, x0, fourfold(1, 4), (), 2500.0, -6000.0, 6000.0, scale=scale)


def _reactor(temperatures, steps):
    def rates(feed, product, kelvin):
        return 4e3 * jnp.exp(-2500 / kelvin) * feed**2, 6.2e5 * jnp.exp(-5000 / kelvin) * product

    def field(y, kelvin):
        made, spoilt = rates(*y, kelvin)
        return -made, made - spoilt

    start = jnp.array([1.0, 0.0])
    path = integrate(euler, field, start, temperatures, 1 / len(temperatures), steps)
    made, spoilt = rates(*jnp.vstack([start, path[:-1]]).T, temperatures)
    limits = {"heat": 40e3 * made + 25e3 * spoilt - 110e3, "waste": 1 - jnp.sum(path[-1]) - 0.06}
    return irjax.Constrained(-path[-1, 1], limits)


def reactor(rng):
    """Six temperatures for the most B from A → B → C, within the cooling and a limit on C."""
    x0, scale = 300 + near(rng, np.full(6, 50)), {"heat": 110e3, "waste": 0.06}
    return Design(_reactor, x0, fourfold(2, 5), (), 50.0, 298.0, 398.0, scale=scale)


def _suspension(x, steps):
    (spring, damper), body, wheel, tyre = x, 320.0, 40.0, 190e3

    def road(time):
        return 0.06 * jnp.exp(-(((time - 0.2) / 0.06) ** 2))

    def field(y, _):
        time, high, rise, hub, hop, _ = y
        force = spring * (hub - high) + damper * (hop - rise)
        grip = tyre * (road(time) - hub)
        return 1.0, rise, force / body, hop, (grip - force) / wheel, (force / body) ** 2

    path = integrate(midpoint, field, jnp.zeros(6), jnp.zeros(100), 0.012, steps)
    time, high, _, hub, _, shaking = path.T
    limits = {
        "travel": either_way(hub - high, 0.048),
        "lift": tyre * (hub - road(time)) - 0.6 * 9.81 * (body + wheel),
        "settling": 9.81 * body / spring - 0.25,
    }
    return irjax.Constrained(jnp.sqrt(shaking[-1] / 1.2), limits)


def suspension(rng):
    """The spring and damper that ride a bump most gently, and keep the wheel on the road."""
    x0, size = near(rng, [30e3, 1200]), np.array([20e3, 1500])
    scale = {"travel": 0.048, "lift": 2119.0, "settling": 0.25}
    return Design(_suspension, x0, fourfold(1, 4), (), size, size / 5, size * 4, scale=scale)
