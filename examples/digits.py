"""Tune a small network on scikit-learn's handwritten digits: its shape, dropout and optimiser.

Run with `python -m examples.digits`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import irjax

STEPS = (27, 81, 243, 729)
SPACE = {
    "rate": irjax.Real(1e-5, 1, log=True),
    "weight_decay": irjax.Real(1e-6, 1, log=True),
    "1 - b1": irjax.Real(0.01, 0.9, log=True),
    "1 - b2": irjax.Real(1e-4, 0.5, log=True),
    "dropout": irjax.Real(0, 0.7),
    "warm_up": irjax.Integer(1, 200, log=True),
    "width": irjax.Choice([16, 48]),
    "activation": irjax.Choice(["relu", "tanh"]),
}
# Optax's defaults for AdamW, to compare with.
DEFAULTS = {"rate": 1e-3, "weight_decay": 1e-4, "1 - b1": 0.1, "1 - b2": 1e-3}
DEFAULTS |= {"dropout": 0.0, "warm_up": 1, "width": 48, "activation": "relu"}


def cross_entropy(params, batch, x, mask=1.0):
    images, labels = batch
    hidden = getattr(jax.nn, x["activation"])(images @ params["hidden"] + params["hidden_bias"])
    logits = (mask * hidden) @ params["output"] + params["output_bias"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def loss(params, batch, key, x):
    kept = jax.random.uniform(key, (len(batch[1]), x["width"])) >= x["dropout"]
    return cross_entropy(params, batch, x, kept / (1 - x["dropout"]))


def optimizer(x):
    def rate(step):
        return x["rate"] * jnp.minimum((step + 1) / x["warm_up"], 1)

    return optax.adamw(rate, 1 - x["1 - b1"], 1 - x["1 - b2"], weight_decay=x["weight_decay"])


def training(seed: int, steps=STEPS) -> irjax.Training:
    """The seed sets the split of the data, the initial weights and the batches."""
    images, labels = load_digits(return_X_y=True)
    images = np.float32(images / 16)
    train, held_out = np.split(np.random.default_rng(seed).permutation(len(labels)), [1200])

    def params(x):
        random, width = np.random.default_rng(seed), x["width"]
        weights = {
            "hidden": random.normal(0, 64**-0.5, (64, width)),
            "hidden_bias": np.zeros(width),
            "output": random.normal(0, width**-0.5, (width, 10)),
            "output_bias": np.zeros(10),
        }
        return jax.tree.map(np.float32, weights)

    return irjax.Training(
        loss,
        (images[train], labels[train]),
        optimizer,
        steps,
        params=params,
        validation=(images[held_out], labels[held_out]),
        metric=cross_entropy,
        batch_size=32,
        key=seed,
        loss_takes_key=True,
        loss_takes_x=True,
    )


def main(steps=STEPS, full_runs=30):
    objective = training(0, steps)
    result = irjax.tune(objective, SPACE, max_cost=full_runs)
    untuned = objective(DEFAULTS, steps[-1])
    print(result, f"\n\nValidation loss: {untuned:.4f} at the defaults, {result.fun:.4f} tuned")
    return result, untuned


if __name__ == "__main__":
    main()
