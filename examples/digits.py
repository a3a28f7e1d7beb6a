"""Tune four hyperparameters of AdamW for a small network on scikit-learn's handwritten digits.

Run with `python -m examples.digits`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import irjax

STEPS = (27, 81, 243, 729)

# Optax's defaults, and the range to search. The decay rates b1 and b2 enter as 1 - b.
START = {"rate": 1e-3, "weight_decay": 1e-4, "1 - b1": 0.1, "1 - b2": 1e-3}
LOWER = {"rate": 1e-5, "weight_decay": 1e-6, "1 - b1": 0.01, "1 - b2": 1e-4}
UPPER = {"rate": 1.0, "weight_decay": 1.0, "1 - b1": 0.9, "1 - b2": 0.5}


def loss(params, batch):
    images, labels = batch
    hidden = jax.nn.relu(images @ params["hidden"] + params["hidden_bias"])
    logits = hidden @ params["output"] + params["output_bias"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def optimizer(x):
    return optax.adamw(x["rate"], 1 - x["1 - b1"], 1 - x["1 - b2"], weight_decay=x["weight_decay"])


def training(seed: int, steps=STEPS) -> irjax.Training:
    """The seed sets the split of the data, the initial weights and the batches."""
    random = np.random.default_rng(seed)
    images, labels = load_digits(return_X_y=True)
    images = np.float32(images / 16)
    train, held_out = np.split(random.permutation(len(labels)), [1200])
    params = {
        "hidden": random.normal(0, 64**-0.5, (64, 32)),
        "hidden_bias": np.zeros(32),
        "output": random.normal(0, 32**-0.5, (32, 10)),
        "output_bias": np.zeros(10),
    }
    return irjax.Training(
        loss,
        (images[train], labels[train]),
        optimizer,
        steps,
        params=jax.tree.map(jnp.float32, params),
        validation=(images[held_out], labels[held_out]),
        batch_size=32,
        key=seed,
    )


def tune(objective: irjax.Training, full_runs: float):
    bounds = irjax.Bounds(LOWER, UPPER, log=True)
    return irjax.minimize(objective, START, bounds=bounds, max_cost=full_runs)


def main(steps=STEPS, full_runs=60):
    objective = training(0, steps)
    result = tune(objective, full_runs)
    untuned = objective(START, steps[-1])
    print(result, f"\n\nValidation loss: {untuned:.4f} at the defaults, {result.fun:.4f} tuned")
    return result, untuned


if __name__ == "__main__":
    main()
