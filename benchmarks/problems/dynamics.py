"""Fitting and control of ordinary differential equations. The level is a number of steps."""

import jax.numpy as jnp
import numpy as np
from jax import lax

import irjax
from benchmarks.problems.base import Problem, fourfold, guess
from benchmarks.problems.integration import euler, integrate, midpoint, runge_kutta


def _log_populations(x, steps):
    def field(y, _):
        return x[0] - x[1] * jnp.exp(y[1]), x[3] * jnp.exp(y[0]) - x[2]

    return integrate(euler, field, jnp.log(x[4:]), jnp.zeros(12), 1.0, steps)


def _predator_prey_loss(x, steps, observed):
    return jnp.mean((_log_populations(x, steps) - observed) ** 2)


def predator_prey(rng, rungs=6):
    """Lotka-Volterra rates and starting counts from 12 yearly counts, by Euler's method."""
    levels = fourfold(2, rungs)
    truth = np.array([0.55, 0.028, 0.8, 0.024, 33.0, 6.0])
    observed = np.asarray(_log_populations(truth, 2048)) + rng.normal(0, 0.15, (12, 2))
    x0 = guess(rng, truth, 0.25)
    return Problem(_predator_prey_loss, x0, levels, (observed,), x0, truth / 20, truth * 20)


def _voltages(x, steps):
    def field(y, _):
        return x[2] * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - x[0] + x[1] * y[1]) / x[2]

    return integrate(runge_kutta, field, jnp.array([-1.0, 1.0]), jnp.zeros(60), 0.25, steps)


def _neuron_loss(x, steps, observed):
    return jnp.mean((_voltages(x, steps) - observed) ** 2)


def neuron(rng):
    """The FitzHugh-Nagumo model fitted by the classical Runge-Kutta method."""
    truth = np.array([0.2, 0.2, 3.0])
    observed = np.asarray(_voltages(truth, 64)) + rng.normal(0, 0.2, (60, 2))
    x0 = guess(rng, truth, np.array([0.8, 0.8, 0.25]))
    lower, upper = np.array([-1.0, -1.0, 0.5]), np.array([1.0, 1.0, 6.0])
    return Problem(_neuron_loss, x0, fourfold(1, 4), (observed,), x0, lower, upper)


def _van_der_pol_cost(controls, steps, start):
    def field(y, u):
        return (1 - y[1] ** 2) * y[0] - y[1] + u, y[0], y[0] ** 2 + y[1] ** 2 + u**2

    return integrate(euler, field, start, controls, 5 / len(controls), steps)[-1, 2]


def van_der_pol(rng):
    """Twelve bounded controls that bring an oscillator to rest, by Euler's method."""
    start = np.array([rng.normal(0, 0.1), rng.uniform(0.8, 1.2), 0.0])
    x0 = rng.uniform(0, 0.3, 12)
    return Problem(_van_der_pol_cost, x0, fourfold(2, 6), (start,), 1.0, -0.3, 0.8)


def _crane_cost(pushes, steps, distance):
    def field(y, push):
        _, speed, angle, spin, _ = y
        swing = -4 * jnp.sin(angle) - push * jnp.cos(angle)
        return speed, push, spin, swing, angle**2 + 0.3 * push**2

    end = integrate(midpoint, field, jnp.zeros(5), pushes, 6 / len(pushes), steps)[-1]
    return end[4] + (end[0] - distance) ** 2 + jnp.sum(end[1:4] ** 2)


def crane(rng):
    """Sixteen accelerations that move a hanging load without swing, by the midpoint rule."""
    distance = np.asarray(rng.uniform(3, 5))
    return Problem(_crane_cost, rng.normal(0, 0.1, 16), fourfold(1, 5), (distance,))


def _vibration_cost(x, steps, price):
    mass, frequency, damping = x
    spring, dashpot, dt = frequency**2, 2 * damping * frequency, 120 / steps
    # The state is the building's position, the absorber's offset from it, and their speeds.
    field = jnp.array(
        [
            [0, 0, 1, 0],
            [0, 0, 0, 1],
            [-1, mass * spring, -0.01, mass * dashpot],
            [1, -(1 + mass) * spring, 0.01, -(1 + mass) * dashpot],
        ]
    )
    change = jnp.linalg.solve(jnp.eye(4) - dt * field, dt * field)

    def step(_, state):
        y, energy = state
        y += jnp.sum(change * y, axis=1)
        return y, energy + dt * y[0] ** 2

    return lax.fori_loop(0, steps, step, (jnp.array([0.0, 0, 1, 0]), 0.0))[1] + price * mass


def absorber(rng):
    """Misleading: coarse implicit steps damp a building so well that it needs no absorber."""
    x0 = guess(rng, np.array([0.08, 0.9, 0.15]), np.array([0.7, 0.25, 0.7]))
    lower, upper = np.array([0.001, 0.3, 0.01]), np.array([0.5, 2.0, 1.0])
    price = np.asarray(rng.uniform(20, 40))
    return Problem(_vibration_cost, x0, fourfold(32, 6), (price,), x0, lower, upper)


def landing(x, steps):
    def field(y, _):
        drag = 0.01 * jnp.sqrt(y[2] ** 2 + y[3] ** 2)
        return y[2], y[3], -drag * y[2], -drag * y[3] - 9.81

    start = x[0] * jnp.array([0, 0, jnp.cos(x[1]), jnp.sin(x[1])])
    return integrate(euler, field, start, jnp.zeros(1), 4.0, steps)[-1, :2]


def _throw_cost(x, steps, target):
    return jnp.sum((landing(x, steps) - target) ** 2) + 0.01 * x[0] ** 2


def throw(rng):
    """Only two levels: the speed and angle that take a ball through drag to a target."""
    x0 = guess(rng, np.array([40.0, 0.7]), 0.5)
    target = rng.uniform([60, 0], [80, 10])
    return Problem(_throw_cost, x0, irjax.Levels((200, 10_000)), (target,), x0)
