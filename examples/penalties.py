"""Differentiate through a solve: learn one penalty for each feature of a robust regression.

The inner solve fits the training rows. `jax.grad` takes the error on other rows back through its
minimum to the penalties, and all of it runs under `jax.jit`. The data are scikit-learn's on
diabetes. Run with `python -m examples.penalties`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import irjax

ROWS = 15, 30, 60  # The levels.
NAMES = load_diabetes().feature_names
START = np.full(len(NAMES), np.log(1e-3))


def patients():
    """Standardised features and targets: to train on, to learn the penalties on, and to test."""
    table = np.column_stack(load_diabetes(return_X_y=True))
    table = np.random.default_rng(0).permutation((table - table.mean(0)) / table.std(0))
    return [(rows[:, :-1], rows[:, -1]) for rows in np.split(table, [ROWS[-1], 300])]


TRAINING, VALIDATION, TEST = patients()


def error(weights, features, targets):
    return jnp.mean(optax.log_cosh(features @ weights - targets))


def penalised_error(weights, rows, log_penalties):
    features, targets = TRAINING
    return error(weights, features[:rows], targets[:rows]) + jnp.exp(log_penalties) @ weights**2


def validation_error(log_penalties):
    fit = irjax.minimize(penalised_error, jnp.zeros(len(NAMES)), levels=ROWS, args=(log_penalties,))
    return error(fit.x, *VALIDATION), fit.x


with_slopes = jax.jit(jax.value_and_grad(validation_error, has_aux=True))


def main(steps=40):
    """The log-penalties, and after each step the errors on the validation and the test rows."""
    optimizer, log_penalties, errors = optax.adam(0.2), jnp.asarray(START), []
    state = optimizer.init(log_penalties)
    for _ in range(steps):
        (value, weights), slopes = with_slopes(log_penalties)
        errors.append([value, error(weights, *TEST)])
        change, state = optimizer.update(slopes, state)
        log_penalties += change
    print("        validation    test")
    for name, (validation, test) in ("start", errors[0]), ("end", errors[-1]):
        print(f"{name:8}{validation:10.4f}{test:8.4f}")
    return log_penalties, np.array(errors)


if __name__ == "__main__":
    main()
