"""`Training` against loops written as Optax's documentation writes them."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import irjax

STEPS, RATE = 7, 0.1
INPUTS = np.random.default_rng(0).normal(size=(6, 2))
DATA = INPUTS, INPUTS @ [1.0, -2.0] + 0.5
PARAMS = {"w": np.array([0.3, 0.1]), "b": np.array(-0.2)}


def loss(params, batch):
    inputs, targets = batch
    return jnp.mean(jnp.abs(inputs @ params["w"] + params["b"] - targets) ** 2)


def full_loss(params):
    return loss(params, DATA)


def training(optimizer, **change):
    arguments = {"loss": loss, "data": DATA, "params": PARAMS, "key": 0} | change
    return irjax.Training(optimizer=optimizer, steps=(3, STEPS), **arguments)


def loop(optimizer, params=PARAMS, gradient=None, steps=STEPS, **extra):
    @jax.jit
    def step(params, state):
        grad = (gradient or jax.grad(full_loss))(params)
        updates, state = optimizer.update(grad, state, params, **extra)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for _ in range(steps):
        params, state = step(params, state)
    return params, state


def assert_trains_to(optimizer, expected, **change):
    objective = training(optimizer, **change)
    both = jax.jit(lambda rate: (objective.train(rate), objective(rate, STEPS)))
    chex.assert_trees_all_close(both(RATE), (expected, full_loss(expected)), rtol=1e-6)


def sam(outer, **options):
    return contrib.sam(outer, optax.chain(contrib.normalize(), optax.sgd(0.05)), **options)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd,
        lambda _: optax.lbfgs(memory_size=2, linesearch=optax.scale_by_backtracking_linesearch(9)),
        lambda rate: sam(optax.sgd(rate), opaque_mode=True),
        lambda rate: contrib.split_real_and_imaginary(contrib.schedule_free_sgd(rate)),
    ],
    ids=["sgd", "line search", "sam", "split"],
)
def test_complex_weights_train_as_their_two_parts_would(optimizer):
    def distance(weight, targets):
        return jnp.mean(jnp.abs(weight * targets - (1 + 2j)) ** 2)

    def of_parts(parts, targets):
        return distance(parts[0] + 1j * parts[1], targets)

    data = np.array([1.0, 0.5j])
    whole = training(optimizer, loss=distance, data=data, params=0.5j).train(RATE)
    parts = training(optimizer, loss=of_parts, data=data, params=np.array([0, 0.5])).train(RATE)
    np.testing.assert_allclose([whole.real, whole.imag], parts, rtol=1e-6)
    assert distance(whole, data) < distance(0.5j, data)


GUARDS = {
    "apply_if_finite": lambda inner: optax.apply_if_finite(inner, 99),
    "zero_nans": lambda inner: optax.chain(optax.zero_nans(), inner),
    "skip": lambda inner: optax.MultiSteps(inner, 1, should_skip_update_fn=optax.skip_not_finite),
    "own": lambda inner: optax.chain(optax.stateless(lambda g, _: jnp.nan_to_num(g)), inner),
}


def with_bad_rows(optimizer, bad_loss=lambda weight, row: (weight - row[0]) ** 2):
    data = np.array([1.0, np.nan])
    options = {"params": 0.0, "key": 0, "batch_size": 1, "metric": lambda weight, _: 1 - weight}
    return float(irjax.Training(bad_loss, data, optimizer, 20, **options)(RATE, 20))


@pytest.mark.parametrize("guard", GUARDS.values(), ids=GUARDS)
def test_a_guard_passes_over_the_steps_that_are_not_finite(guard):
    # With a rate of 1, this loss counts the good rows that were drawn.
    good = 1 - with_bad_rows(lambda _: optax.sgd(1), lambda w, row: -w * jnp.isfinite(row[0]))
    assert 0 < good < 20
    assert with_bad_rows(lambda rate: guard(optax.sgd(rate))) == pytest.approx(0.8**good, rel=1e-5)


def test_a_loss_that_is_not_finite_fails_unless_a_guard_holds():
    def offset(weight, row):
        return (weight - 1) ** 2 + row[0]

    assert np.isnan(with_bad_rows(optax.sgd, offset))
    guarded = with_bad_rows(lambda rate: optax.apply_if_finite(optax.sgd(rate), 0), offset)
    assert guarded == pytest.approx(0.8**20)
    assert np.isnan(with_bad_rows(lambda rate: optax.apply_if_finite(optax.sgd(rate), 0)))


FREE = contrib.schedule_free_sgd
NESTINGS = {
    "alone": (contrib.schedule_free_adamw, lambda state: state),
    "chain": (lambda rate: optax.chain(optax.clip(1), FREE(rate)), lambda state: state[1]),
    "inject": (optax.inject_hyperparams(FREE), lambda state: state.inner_state),
    "MultiSteps": (lambda rate: optax.MultiSteps(FREE(rate), 2), lambda s: s.inner_opt_state),
}


@pytest.mark.parametrize(("optimizer", "find"), NESTINGS.values(), ids=NESTINGS)
def test_a_schedule_free_run_is_evaluated_at_its_average(optimizer, find):
    params, state = loop(optimizer(RATE))
    assert_trains_to(optimizer, contrib.schedule_free_eval_params(find(state), params))


def test_a_partition_averages_only_its_schedule_free_part():
    def optimizer(rate):
        return optax.partition({1: FREE(rate), 2: optax.sgd(rate)}, {"w": 1, "b": 2})

    params, state = loop(optimizer(RATE))
    z = state.inner_states[1].inner_state.z["w"]
    assert_trains_to(optimizer, params | {"w": (params["w"] - 0.1 * z) / 0.9})


def test_sam_is_evaluated_at_its_last_true_step():
    assert_trains_to(lambda rate: sam(optax.sgd(rate)), loop(sam(optax.sgd(RATE)), steps=6)[0])
    params, state = loop(sam(FREE(RATE), sync_period=STEPS))
    averaged = contrib.schedule_free_eval_params(state.opt_state, params)
    assert_trains_to(lambda rate: sam(FREE(rate), sync_period=STEPS), averaged)


def test_opaque_sam_and_sophia_get_the_functions_that_they_need():
    def opaque(rate):
        return optax.chain(optax.clip(1), sam(optax.adam(rate), opaque_mode=True))

    grad_fn = jax.grad(lambda params, _: full_loss(params))
    assert_trains_to(opaque, loop(opaque(RATE), grad_fn=grad_fn)[0])
    assert_trains_to(contrib.sophia, loop(contrib.sophia(RATE), obj_fn=full_loss)[0])


def lookahead(rate):
    return optax.lookahead(optax.adam(rate), 2, 0.5)


def test_lookahead_is_evaluated_at_its_slow_weights(caplog):
    pair = optax.LookaheadParams.init_synced(PARAMS)
    pair, _ = loop(lookahead(RATE), pair, lambda pair: jax.grad(full_loss)(pair.fast))
    assert_trains_to(lookahead, pair.slow)
    assert not caplog.records


def private(rate):
    return contrib.dpsgd(rate, l2_norm_clip=1.0, noise_multiplier=0.3, key=1)


def test_dpsgd_gets_the_gradient_of_each_example():
    gradients = jax.vmap(jax.grad(loss), (None, 0))
    assert_trains_to(private, loop(private(RATE), gradient=lambda p: gradients(p, DATA))[0])


def test_an_aggregator_gets_them_too():
    aggregating = optax.experimental.aggregating

    def optimizer(rate):
        mean = aggregating.average_per_element_updates()
        return aggregating.process(optax.identity(), mean, optax.sgd(rate))

    assert_trains_to(optimizer, loop(optax.sgd(RATE))[0])


@pytest.mark.parametrize("optimizer", [lookahead, lambda rate: sam(FREE(rate))])
def test_a_search_continues_a_run_as_if_it_had_never_paused(optimizer):
    objective = training(optimizer, batch_size=4)
    result = irjax.tune(objective, irjax.Real(0.01, 0.3), max_cost=3)
    assert result.fun == pytest.approx(full_loss(objective.train(result.x)))


def needs_more(_):
    def update(updates, state, params, *, temperature, **_):
        return updates, state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


@pytest.mark.parametrize(
    ("optimizer", "change", "message"),
    [
        (lambda rate: optax.flatten(FREE(rate)), {}, "Drop `optax.flatten`"),
        (lambda rate: optax.lookahead(FREE(rate), 2, 0.5), {}, "Use one of them"),
        (lambda rate: optax.apply_if_finite(lookahead(rate), 1), {}, "`lookahead` the outermost"),
        (lambda rate: optax.MultiSteps(private(rate), 2), {}, "raise `batch_size`"),
        (
            lambda rate: optax.masked(private(rate), {"w": True, "b": False}),
            {},
            "first in a `chain`",
        ),
        (private, {"data": (INPUTS, 1.0)}, "one row for each example"),
        (needs_more, {}, "(?s)temperature.*`optimizer` the keywords .*'value_fn'"),
        (lambda rate: optax.MultiSteps(optax.sgd(rate), 2), {"params": 1j}, "accumulator_dtype"),
    ],
)
def test_what_cannot_be_driven_is_refused_with_the_cure(optimizer, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        training(optimizer, **change)(RATE, 3)
