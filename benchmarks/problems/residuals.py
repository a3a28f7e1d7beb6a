"""The residuals of the problems that are sums of squares. Each takes its problem's arguments."""

import jax.numpy as jnp

from benchmarks.problems import dynamics, fields, samples, simulation, valleys


def _mean(errors):
    return errors.ravel() / errors.size**0.5


def _misfit(model, scale=_mean):
    """For a model that takes the level and all arguments but the last, which is the data."""
    return lambda x, level, *args: scale(model(x, level, *args[:-1]) - args[-1])


def _regression(curve):
    return lambda x, rows, inputs, outputs: _mean(curve(x, inputs[:rows]) - outputs[:rows])


def _throw(x, steps, target):
    return jnp.append(dynamics.landing(x, steps) - target, 0.1 * x[0])


def _aquifer(x, cells, observed):
    return jnp.concatenate([_mean(fields._heads(x, cells) - observed), 1e-2 * x])


def _rosenbrock(x, level):
    y = x + 1 / level
    return jnp.concatenate([10 * (y[1:] - y[:-1] ** 2), 1 - y[:-1]])


def _banana(x, draws, normals):
    jitter = 0.05 * normals[:draws]
    walls = 30**0.5 * (x[1:] - (1 + jitter[:, :-1]) * x[:-1] ** 2)
    return jnp.concatenate([walls, 1 + 6 * jitter[:, 1:] - x[:-1]]).ravel() / draws**0.5


TUNING = {
    samples.dose_response: _regression(samples._hill_curve),
    simulation.stochastic_volatility: _misfit(simulation._scott_prices, jnp.ravel),
    dynamics.predator_prey: _misfit(dynamics._log_populations),
    dynamics.neuron: _misfit(dynamics._voltages),
    dynamics.throw: _throw,
    fields.equilibrium: _misfit(lambda *inputs: jnp.log(fields._settle(*inputs)[0])),
    valleys.rosenbrock: _rosenbrock,
    valleys.banana: _banana,
    valleys.decays: _regression(valleys._two_decays),
    valleys.kinetics: _misfit(valleys._yields),
}
# Not to be looked at while the method's defaults are chosen.
HELD_OUT = {
    simulation.local_volatility: _misfit(simulation._local_volatility_prices, jnp.ravel),
    fields.transport: _misfit(fields._concentrations),
    fields.aquifer: _aquifer,
    valleys.epidemic: _misfit(valleys._cases),
    valleys.enzyme: _regression(valleys._reaction_rate),
}
