"""Integrators of ordinary differential equations with a fixed number of steps."""

import jax.numpy as jnp
from jax import lax


def euler(field, y, dt):
    return y + dt * field(y)


def midpoint(field, y, dt):
    return y + dt * field(y + dt / 2 * field(y))


def runge_kutta(field, y, dt):
    k1 = field(y)
    k2 = field(y + dt / 2 * k1)
    k3 = field(y + dt / 2 * k2)
    return y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + field(y + dt * k3))


def integrate(stepper, field, y0, inputs, interval, steps):
    """The state after each interval, over which `field(y, input)` holds one of the inputs."""

    def advance(y, held):
        def step(_, y):
            return stepper(lambda y: jnp.stack(field(y, held)), y, interval / steps)

        y = lax.fori_loop(0, steps, step, y)
        return y, y

    return lax.scan(advance, y0, inputs)[1]
