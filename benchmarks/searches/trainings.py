"""Training tasks with mixed hyperparameters, on data that scikit-learn and statsmodels ship.

`instance` sets the split of the data, the initial weights and the batches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets
from sklearn.ensemble import GradientBoostingRegressor
from statsmodels import datasets as statistics

import irjax
from examples import digits
from irjax import Choice, Integer, Real

STEPS = (27, 81, 243, 729)


class Task(NamedTuple):
    objective: Callable[..., Any]
    space: dict[str, Any]
    levels: irjax.Levels

    @property
    def is_jax(self) -> bool:
        return isinstance(self.objective, irjax.Training)


def split(random, columns, size):
    rows = np.split(random.permutation(len(columns[0])), [size])
    return [tuple(np.float32(column[part]) for column in columns) for part in rows]


def standardised(table):
    table = np.asarray(table, float)
    return (table - table.mean(0)) / table.std(0)


def layers(instance, sizes, gain=1.0):
    random = np.random.default_rng(instance)
    return [
        (gain * np.float32(random.normal(0, rows**-0.5, (rows, columns))), jnp.zeros(columns))
        for rows, columns in zip(sizes, sizes[1:], strict=False)
    ]


def forward(params, inputs, activation):
    for weights, bias in params[:-1]:
        inputs = activation(inputs @ weights + bias)
    return inputs @ params[-1][0] + params[-1][1]


def classifier(instance: int) -> Task:
    """The example's network on the handwritten digits."""
    objective = digits.training(instance)
    return Task(objective, digits.SPACE, objective.levels)


def counts(instance: int) -> Task:
    """A Poisson network for doctor's visits in the RAND health experiment, by SGD."""
    data = statistics.randhie.load_pandas()
    columns = standardised(data.exog), data.endog.to_numpy()
    train, held_out = split(np.random.default_rng(instance), columns, 18000)

    def loss(params, batch, x):
        log_mean = forward(params, batch[0], getattr(jax.nn, x["activation"]))[:, 0]
        return jnp.mean(jnp.exp(log_mean) - batch[1] * log_mean)

    def optimizer(x):
        def rate(step):
            return x["rate"] * x["last rate"] ** (step / STEPS[-1])

        return optax.chain(
            optax.clip_by_global_norm(x["clip"]),
            optax.add_decayed_weights(x["decay"]),
            optax.sgd(rate, 1 - x["1 - momentum"]),
        )

    space = {
        "rate": Real(1e-4, 1, log=True),
        "last rate": Real(1e-3, 1, log=True),
        "1 - momentum": Real(0.01, 1, log=True),
        "decay": Real(1e-6, 0.1, log=True),
        "clip": Real(0.1, 100, log=True),
        "gain": Real(0.1, 4, log=True),
        "depth": Choice([1, 2]),
        "activation": Choice(["relu", "tanh"]),
    }
    objective = irjax.Training(
        loss,
        train,
        optimizer,
        STEPS,
        params=lambda x: layers(instance, [9, *[16] * x["depth"], 1], x["gain"]),
        validation=held_out,
        batch_size=64,
        key=instance,
        loss_takes_x=True,
    )
    return Task(objective, space, objective.levels)


class Boosting:
    """Gradient boosting on the diabetes data. It adds trees to a model that it has grown."""

    def __init__(self, instance: int) -> None:
        columns = datasets.load_diabetes(return_X_y=True)
        self.train, self.held_out = split(np.random.default_rng(instance), columns, 250)
        self.models: dict[Any, GradientBoostingRegressor] = {}

    def __call__(self, x: dict[str, Any], trees: int) -> float:
        key = tuple(sorted(x.items()))
        model = self.models.pop(key, None)
        if model is None or model.n_estimators > trees:
            model = GradientBoostingRegressor(**x, warm_start=True, random_state=0)
        self.models[key] = model.set_params(n_estimators=trees).fit(*self.train)
        return float(np.sqrt(np.mean((model.predict(self.held_out[0]) - self.held_out[1]) ** 2)))


def boosting(instance: int) -> Task:
    space = {
        "learning_rate": Real(1e-3, 1, log=True),
        "max_depth": Integer(1, 8),
        "min_samples_leaf": Integer(1, 64, log=True),
        "subsample": Real(0.2, 1),
        "min_impurity_decrease": Real(1, 1e5, log=True),
        "max_features": Choice(["sqrt", 0.6, None]),
    }
    return Task(Boosting(instance), space, irjax.Levels((3, 9, 27, 81), incremental=True))


def autoencoder(instance: int) -> Task:
    """A denoising autoencoder of the breast cancer measurements, by one of three optimisers."""
    columns = (standardised(datasets.load_breast_cancer().data),)
    train, held_out = split(np.random.default_rng(instance), columns, 350)

    def error(params, clean, inputs):
        return jnp.mean((forward(params, inputs, jax.nn.elu) - clean) ** 2)

    def loss(params, batch, key, x):
        kept = jax.random.uniform(key, batch[0].shape) > x["masking"]
        return error(params, batch[0], kept * batch[0])

    def optimizer(x):
        def rate(step):
            return x["rate"] * jnp.minimum((step + 1) / x["warm-up"], 1)

        rule = {"adam": optax.adam, "rmsprop": optax.rmsprop, "lion": optax.lion}[x["rule"]]
        return optax.chain(optax.add_decayed_weights(x["decay"]), rule(rate, 1 - x["forgetting"]))

    space = {
        "rate": Real(1e-5, 0.3, log=True),
        "decay": Real(1e-7, 0.1, log=True),
        "forgetting": Real(0.005, 0.7, log=True),
        "masking": Real(0, 0.5),
        "gain": Real(0.1, 3, log=True),
        "warm-up": Integer(1, 200, log=True),
        "rule": Choice(["adam", "rmsprop", "lion"]),
    }
    objective = irjax.Training(
        loss,
        train,
        optimizer,
        STEPS,
        params=lambda x: layers(instance, [30, 24, 8, 24, 30], x["gain"]),
        validation=held_out,
        metric=lambda params, data, x: error(params, data[0], data[0]),
        batch_size=32,
        key=instance,
        loss_takes_key=True,
        loss_takes_x=True,
    )
    return Task(objective, space, objective.levels)


def forecast(instance: int) -> Task:
    """A network that forecasts the number of sunspots from some of the last 20 years."""
    series = standardised(np.sqrt(statistics.sunspots.load_pandas().data["SUNACTIVITY"]))
    windows = np.lib.stride_tricks.sliding_window_view(series, 21)
    train, held_out = split(np.random.default_rng(instance), (windows[:, :-1], windows[:, -1]), 180)

    def errors(params, past, future, x):
        recent = jnp.arange(20) >= 20 - x["years"]
        return forward(params, recent * past, jnp.tanh)[:, 0] - future

    def loss(params, batch, key, x):
        past = batch[0] + x["jitter"] * jax.random.normal(key, batch[0].shape, jnp.float32)
        return optax.huber_loss(errors(params, past, batch[1], x), delta=x["delta"]).mean()

    space = {
        "rate": Real(1e-4, 0.3, log=True),
        "decay": Real(1e-4, 3, log=True),
        "1 - b1": Real(0.01, 0.9, log=True),
        "jitter": Real(1e-3, 1, log=True),
        "delta": Real(0.03, 3, log=True),
        "years": Integer(1, 20),
        "width": Choice([4, 16, 64]),
    }
    objective = irjax.Training(
        loss,
        train,
        lambda x: optax.adamw(x["rate"], 1 - x["1 - b1"], weight_decay=x["decay"]),
        STEPS,
        params=lambda x: layers(instance, [20, x["width"], 1]),
        validation=held_out,
        metric=lambda params, data, x: jnp.sqrt(jnp.mean(errors(params, *data, x) ** 2)),
        batch_size=32,
        key=instance,
        loss_takes_key=True,
        loss_takes_x=True,
    )
    return Task(objective, space, objective.levels)


def wave(instance: int) -> Task:
    """A small network that must fit a fast wave. Most runs learn nothing for a long time."""
    inputs = np.random.default_rng(instance).uniform(-1, 1, (512, 1))
    columns = inputs, np.sin(12 * inputs[:, 0])
    train, held_out = split(np.random.default_rng(instance), columns, 256)

    def loss(params, batch, x):
        activation = {"tanh": jnp.tanh, "relu": jax.nn.relu}[x["activation"]]
        return jnp.mean((forward(params, batch[0], activation)[:, 0] - batch[1]) ** 2)

    def params(x):
        (first, _), *rest = layers(instance, [1, 16, 16, 1])
        kinks = np.linspace(-1, 1, 16, dtype=np.float32)
        return [(x["gain"] * first, x["gain"] * first[0] * kinks), *rest]

    def optimizer(x):
        def rate(step):
            return x["rate"] * x["last rate"] ** (step / STEPS[-1])

        return optax.adamw(rate, 1 - x["1 - b1"], weight_decay=x["decay"])

    space = {
        "rate": Real(1e-4, 1, log=True),
        "last rate": Real(1e-3, 1, log=True),
        "1 - b1": Real(0.01, 0.9, log=True),
        "decay": Real(1e-6, 1, log=True),
        "gain": Real(0.1, 30, log=True),
        "activation": Choice(["relu", "tanh"]),
    }
    options = {"validation": held_out, "batch_size": 32, "key": instance, "loss_takes_x": True}
    objective = irjax.Training(loss, train, optimizer, STEPS, params=params, **options)
    return Task(objective, space, objective.levels)


def optimizers(instance: int) -> Task:
    """A network on the digits, by one of three optimisers, each with variables of its own."""
    images, labels = datasets.load_digits(return_X_y=True)
    columns = images / 16, np.eye(10)[labels]
    train, held_out = split(np.random.default_rng(instance), columns, 1200)

    def loss(params, batch):
        return optax.softmax_cross_entropy(forward(params, batch[0], jax.nn.relu), batch[1]).mean()

    def optimizer(x):
        own = x["optimizer"]

        def rate(step):
            return own["rate"] * x["last rate"] ** (step / STEPS[-1])

        if own["name"] == "sgd":
            rule = optax.sgd(rate, 1 - own["1 - momentum"])
        elif own["name"] == "adam":
            rule = optax.adam(rate, 1 - own["1 - b1"], 1 - own["1 - b2"])
        else:
            rule = optax.adagrad(rate, own["start"])
        return optax.chain(optax.add_decayed_weights(x["decay"]), rule)

    sgd = {"rate": Real(1e-4, 3, log=True), "1 - momentum": Real(0.01, 1, log=True)}
    adam = {"rate": Real(1e-5, 0.3, log=True), "1 - b1": Real(0.01, 0.9, log=True)}
    adam |= {"1 - b2": Real(1e-4, 0.5, log=True)}
    adagrad = {"rate": Real(1e-3, 10, log=True), "start": Real(1e-6, 10, log=True)}
    rules = {"sgd": sgd, "adam": adam, "adagrad": adagrad}
    space = {
        "decay": Real(1e-6, 0.1, log=True),
        "last rate": Real(1e-3, 1, log=True),
        "gain": Real(0.1, 4, log=True),
        "optimizer": Choice([{"name": name} | own for name, own in rules.items()]),
    }
    objective = irjax.Training(
        loss,
        train,
        optimizer,
        STEPS,
        params=lambda x: layers(instance, [64, 16, 10], x["gain"]),
        validation=held_out,
        batch_size=32,
        key=instance,
    )
    return Task(objective, space, objective.levels)


def models(instance: int) -> Task:
    """Friedman's first regression problem, by one of three models. Choices nest two deep."""
    inputs, targets = datasets.make_friedman1(900, 8, noise=0.5, random_state=instance)
    columns = standardised(inputs), standardised(targets)
    train, held_out = split(np.random.default_rng(instance), columns, 400)

    def error(params, batch, x):
        model = x["model"]

        def activation(z):
            if model["name"] == "fourier":
                return jnp.cos(model["frequency"] * z + jnp.arange(z.shape[-1]))
            if model["name"] == "bumps":
                return model["height"] * jnp.exp(-((z / model["radius"]) ** 2))
            slope = model["activation"].get("slope")
            return jnp.tanh(z) if slope is None else jax.nn.leaky_relu(z, slope)

        return jnp.mean((forward(params, batch[0], activation)[:, 0] - batch[1]) ** 2)

    def loss(params, batch, x):
        return error(params, batch, x) + x["lasso"] * jnp.abs(params[0][0]).sum()

    def params(x):
        is_deep = x["model"]["name"] == "deep"
        return layers(
            instance, [8, 16, 16, 1] if is_deep else [8, 32, 1], x["model"].get("gain", 1)
        )

    activation = Choice([{"name": "tanh"}, {"name": "leaky", "slope": Real(0, 0.9)}])
    kinds = {
        "deep": {"gain": Real(0.1, 4, log=True), "activation": activation},
        "fourier": {"frequency": Real(0.03, 10, log=True)},
        "bumps": {"radius": Real(0.1, 30, log=True), "height": Real(0.1, 10, log=True)},
    }
    space = {
        "rate": Real(1e-4, 0.3, log=True),
        "1 - b1": Real(0.01, 0.9, log=True),
        "lasso": Real(1e-6, 0.1, log=True),
        "model": Choice([{"name": name} | own for name, own in kinds.items()]),
    }
    objective = irjax.Training(
        loss,
        train,
        lambda x: optax.adam(x["rate"], 1 - x["1 - b1"]),
        STEPS,
        params=params,
        validation=held_out,
        metric=error,
        batch_size=32,
        key=instance,
        loss_takes_x=True,
    )
    return Task(objective, space, objective.levels)


TASKS = {
    task.__name__: task
    for task in (classifier, counts, boosting, wave, optimizers, autoencoder, forecast, models)
}
HELD_OUT = ("autoencoder", "forecast", "models")
