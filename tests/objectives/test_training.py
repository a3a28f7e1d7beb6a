import chex
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import irjax
from tests.support.drivers import finish, launch

TARGETS = np.arange(8, dtype=np.float32)
MEAN, VARIANCE = 3.5, 5.25


def loss(weight, targets):
    return jnp.mean((weight - targets) ** 2) / 2


def training(**change):
    arguments = {
        "loss": loss,
        "data": TARGETS,
        "optimizer": optax.sgd,
        "steps": (2, 8, 32),
        "params": jnp.float32(0),
        "key": 0,
    }
    return irjax.Training(**arguments | change)


@pytest.mark.parametrize("steps", [2, 8, 32])
def test_the_level_is_the_number_of_steps(steps):
    # Gradient descent closes the gap to the mean by the factor 1 - rate each step.
    gap = MEAN * 0.9**steps
    assert training()(0.1, steps) == pytest.approx((gap**2 + VARIANCE) / 2, rel=1e-5)


def test_a_run_is_scored_on_the_validation_set_with_the_metric():
    objective = training(
        loss=lambda weight, targets, scale: scale * loss(weight, targets),
        validation=np.float32([10]),
        metric=lambda weight, held_out, scale: scale * (held_out[0] - weight),
    )
    assert objective(0.25, 2, 2.0) == pytest.approx(2 * (10 - 0.75 * MEAN))
    assert objective.train(0.05, 2.0) == pytest.approx(MEAN * (1 - 0.9**32), rel=1e-5)


def test_batches_keep_rows_together_and_cover_the_data():
    # Each step adds the batch's row counts to the weights.
    def count_rows(counts, batch):
        return -counts[batch["row"]] @ (batch["target"] - batch["row"])

    objective = training(
        loss=count_rows,
        data={"row": np.arange(8), "target": TARGETS + 1},
        params=jnp.zeros(8),
        batch_size=100,
    )
    counts = objective.train(1.0)
    assert counts.sum() == 3200
    np.testing.assert_allclose(counts, 400, atol=4 * np.sqrt(400))


def test_the_loss_gets_a_new_key_each_step():
    objective = training(
        loss=lambda weights, _, key: weights @ jax.random.normal(key, weights.shape),
        metric=lambda weights, _: weights.var(),
        params=jnp.zeros(2000),
        loss_takes_key=True,
    )
    assert objective(1.0, 32) == pytest.approx(32, rel=0.15)


def test_a_diverged_run_is_nan_even_if_the_metric_hides_it():
    objective = training(metric=lambda weight, _: jnp.where(weight > 0, 0.0, 1.0))
    values = jax.vmap(objective, (0, None))(jnp.array([0.1, 1e6]), 32)
    np.testing.assert_array_equal(values, [0, np.nan])


def test_a_solve_steps_back_from_runs_that_diverge():
    # The best rate is 1. From the start, only the shortest run stays finite.
    objective, bounds = training(), irjax.Bounds(1e-3, 1e12, log=True)
    assert np.isnan(objective(1e3, 32))
    result = irjax.minimize(objective, 1e3, bounds=bounds)
    assert result.fun == pytest.approx(VARIANCE / 2, rel=1e-5)


def test_an_optimiser_that_needs_the_value_of_the_loss():
    objective = training(optimizer=optax.polyak_sgd)
    assert objective(0.1, 8) == pytest.approx((MEAN**2 * 0.9**16 + VARIANCE) / 2, rel=1e-5)


def test_float64_hyperparameters_leave_a_float32_model_alone():
    with jax.enable_x64():
        objective = training(optimizer=lambda x: optax.sgd(x[0], momentum=x[1]))
        chex.assert_type(objective.train(np.array([0.5, 0.1])), jnp.float32)


def test_new_data_keys_and_levels_share_one_compilation(compilations):
    def optimizer(rate):
        return optax.sgd(0.75 * rate)

    values = [
        training(optimizer=optimizer, data=TARGETS + shift, key=key, batch_size=2)(0.1, steps)
        for shift, key, steps in ((0, 0, 8), (0, 0, 8), (1, 0, 8), (1, 1, 8), (1, 1, 32))
    ]
    assert compilations.count("jit(run)") == 1
    assert values[0] == values[1] != values[2] != values[3] != values[4]


def test_objectives_run_under_shard_map():
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("lanes",))
    sampled = irjax.MonteCarlo(lambda x, key: x * jax.random.uniform(key), (2, 8), key=0)
    rates = jnp.array([0.1, 0.2])
    for objective in (training(optimizer=optax.adam, batch_size=2), sampled):
        lanes = jax.vmap(lambda x, objective=objective: objective(x, jnp.int32(8)))
        spread = jax.shard_map(lanes, mesh=mesh, in_specs=jax.P("lanes"), out_specs=jax.P("lanes"))
        np.testing.assert_allclose(jax.jit(spread)(rates), lanes(rates), rtol=1e-6)


def test_data_and_parameters_may_be_sharded_along_explicit_axes():
    finish(launch("training_on_a_mesh.py", JAX_NUM_CPU_DEVICES="4"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": None}, "`loss` must be a function"),
        ({"optimizer": optax.sgd(0.1)}, "not be one"),
        ({"optimizer": lambda x: x}, "must return an Optax optimiser"),
        ({"steps": (8, 2)}, "`steps` must hold increasing"),
        ({"batch_size": 0.5}, "`batch_size` must be"),
        ({"batch_size": 2, "data": (TARGETS, TARGETS[1:])}, "one row for each example"),
        ({"metric": jnp.subtract}, "`metric` must return a scalar"),
        ({"loss_takes_key": True}, "needs a `metric`"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        training(**change)(0.1, 2)


LINE = np.linspace(-1, 1, 32)[:, None]


def squared_error(model, batch, *_):
    return jnp.mean((jax.vmap(model)(batch) - 2 * batch) ** 2)


def test_an_equinox_model_is_trained_and_its_settings_are_not():
    network = equinox.nn.MLP(1, 1, 8, 1, key=jax.random.key(0))
    dropout = equinox.nn.Dropout(0.25, inference=True)
    model = equinox.nn.Sequential([network, dropout])
    training = irjax.Training(squared_error, LINE, optax.adamw, (20, 200), params=model, key=0)
    result = irjax.minimize(training, 0.01, bounds=irjax.Bounds(1e-4, 1, log=True), max_cost=6)
    trained = training.train(result.x)
    assert float(squared_error(trained, LINE)) == pytest.approx(float(result.fun), abs=1e-8)
    assert result.fun < 1e-2 and trained.layers[1].p == 0.25


def parabola(weight, data, function=jnp.square, name="loss"):
    return function(weight - 1.0)


def test_accumulated_steps_and_functions_in_args():
    def accumulating(rate):
        return optax.MultiSteps(optax.sgd(rate), 2)

    training = irjax.Training(parabola, LINE, accumulating, (2, 6), params=0.0, key=0)
    # Three updates, each of which leaves 1 - 2 * rate of the error.
    assert training(0.1, 6, jnp.square, "name") == pytest.approx(0.8**6)
    result = irjax.minimize(training, 0.1, args=(jnp.square,), max_cost=30)
    assert result.fun < 1e-6


def test_a_schedule_that_optax_cannot_trace_gets_a_way_round():
    def direct(peak):
        return optax.sgd(optax.warmup_cosine_decay_schedule(0.0, peak, 2, 6))

    def scaled(peak):
        schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, 2, 6)
        return optax.sgd(lambda step: peak * schedule(step))

    def training(optimizer):
        return irjax.Training(parabola, LINE, optimizer, (2, 6), params=0.0, key=0)

    with pytest.raises(TypeError, match=r"peak of 1.0.*schedule\(step\)"):
        irjax.minimize(training(direct), 0.1)
    constant = training(lambda _: direct(0.1))
    assert float(training(scaled)(0.1, 6)) == pytest.approx(float(constant(0.0, 6)))


def test_a_batch_of_xlas_keys_draws_what_each_would_alone():
    def score(key):
        def loss(weight, batch):
            return jnp.mean((weight - batch) ** 2)

        return irjax.Training(loss, LINE, optax.sgd, 4, params=0.0, key=key, batch_size=2)(0.1, 4)

    keys = jax.random.split(jax.random.key(0, impl="rbg"))
    np.testing.assert_allclose(jax.vmap(score)(keys), [score(key) for key in keys])
