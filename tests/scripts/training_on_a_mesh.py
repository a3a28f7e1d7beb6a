"""Run by test_training.py in a process of its own, since devices are set at start-up."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import P

import irjax

INPUTS = np.random.default_rng(0).normal(size=(8, 4))
TARGETS = INPUTS @ np.arange(8.0).reshape(4, 2)
RATES = np.array([0.01, 0.1])


def loss(weights, batch):
    inputs, targets = batch
    return jnp.mean((inputs @ weights - targets) ** 2)


def private(rate):
    return optax.contrib.dpsgd(rate, 1.0, 0.1, key=1)


def training(put, rows, columns, optimizer, batch_size):
    data = put(INPUTS, P(rows)), put(TARGETS, P(rows, columns))
    params = put(np.zeros((4, 2)), P(None, columns))
    return irjax.Training(loss, data, optimizer, 3, params=params, key=0, batch_size=batch_size)


def check(*case):
    plain = training(lambda array, _: array, *case)
    scores, weights = jax.vmap(plain, (0, None))(RATES, 3), plain.train(RATES[1])
    with jax.set_mesh(jax.make_mesh((2, 2), ("data", "model"))):
        sharded = training(jax.device_put, *case)
        np.testing.assert_allclose(sharded(RATES[1], 3), scores[1])
        np.testing.assert_allclose(jax.jit(lambda f, x: f(x, 3))(sharded, RATES[1]), scores[1])
        np.testing.assert_allclose(jax.vmap(sharded, (0, None))(RATES, 3), scores)
        trained = sharded.train(RATES[1])
        assert jax.typeof(trained).sharding.spec == P(None, case[1])
    np.testing.assert_allclose(trained, weights)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    check("data", None, private, None)
    check("data", "model", optax.adam, 4)
    check("data", None, optax.sgd, 3)
