"""Small models written as most JAX users would: a `lax.scan` over `steps`, and a few choices.

Each number of steps and each combination of choices is then a program of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

import irjax
from benchmarks.searches.trainings import STEPS, Task, forward, split
from irjax import Choice, Real


def trainer(train, held_out, loss, sizes):
    """`sizes(x)` are the widths of the layers, and `loss(outputs, targets)` is what is scored."""

    def score(x, steps):
        def error(params, inputs, targets):
            return loss(forward(params, inputs, getattr(jax.nn, x["activation"])), targets).mean()

        def step(carry, key):
            params, state = carry
            rows = jax.random.randint(key, (32,), 0, len(train[0]))
            slope = jax.grad(error)(params, *(jnp.asarray(column)[rows] for column in train))
            updates, state = optimizer.update(slope, state, params)
            return (optax.apply_updates(params, updates), state), None

        widths = sizes(x)
        *keys, batches = jax.random.split(jax.random.key(0), len(widths))
        params = [
            (x["gain"] * jax.random.normal(key, (rows, columns)) / rows**0.5, jnp.zeros(columns))
            for key, rows, columns in zip(keys, widths, widths[1:], strict=False)
        ]
        schedule = optax.cosine_decay_schedule(1.0, steps)
        rule = getattr(optax, x.get("rule", "adam"))(lambda count: x["rate"] * schedule(count))
        optimizer = optax.chain(optax.add_decayed_weights(x["decay"]), rule)
        start = params, optimizer.init(params)
        (params, _), _ = jax.lax.scan(step, start, jax.random.split(batches, steps))
        return error(params, *held_out)

    return score


_REALS = {
    "rate": Real(1e-4, 1, log=True),
    "decay": Real(1e-7, 0.1, log=True),
    "gain": Real(0.1, 10, log=True),
}


def digits(instance: int) -> Task:
    images, labels = datasets.load_digits(return_X_y=True)
    data = split(np.random.default_rng(instance), (images / 16, np.eye(10)[labels]), 1200)
    choices = {
        "width": Choice([16, 32, 64]),
        "activation": Choice(["relu", "tanh"]),
        "rule": Choice(["adam", "sgd"]),
    }
    score = trainer(*data, optax.softmax_cross_entropy, lambda x: [64, x["width"], 10])
    return Task(score, _REALS | choices, irjax.Levels(STEPS))


def surface(instance: int) -> Task:
    """A product of waves in two variables."""
    inputs = np.random.default_rng(instance).uniform(-1, 1, (1024, 2))
    targets = np.sin(4 * inputs[:, :1]) * np.cos(3 * inputs[:, 1:])
    data = split(np.random.default_rng(instance), (inputs, targets), 512)
    choices = {
        "width": Choice([16, 32]),
        "depth": Choice([1, 2, 3]),
        "activation": Choice(["relu", "tanh", "gelu"]),
    }
    score = trainer(*data, optax.squared_error, lambda x: [2, *[x["width"]] * x["depth"], 1])
    return Task(score, _REALS | choices, irjax.Levels(STEPS))


TASKS = {task.__name__: task for task in (digits, surface)}
