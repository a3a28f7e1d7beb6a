"""`tune` with JAX objectives: blocks, traces, and training runs that are continued."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import irjax
from irjax import Choice, Integer, Real
from irjax._host.evaluators import blocks
from irjax._search.trials import SHORTLIST
from tests.support.drivers import finish, launch
from tests.support.searches import LEVELS, points, score, search

TARGETS = np.arange(8.0)
SPACE = {"rate": Real(1e-3, 3, log=True), "size": Choice([1, 3])}
STEPS_TAKEN = []


def count_steps(value):
    def count(values):
        STEPS_TAKEN.append(values.size)
        return values

    return jax.pure_callback(count, value, value, vmap_method="broadcast_all")


def optimizer(x):
    counted = optax.stateless(lambda updates, _: count_steps(updates[0]) + 0 * updates)
    return optax.chain(optax.add_noise(0.01, 0.5, key=0), counted, optax.adam(x["rate"]))


def loss(weights, targets, key, x):
    return jnp.mean((weights.sum() - targets + jax.random.normal(key) / x["size"]) ** 2)


TRAINING = irjax.Training(
    loss,
    TARGETS,
    optimizer,
    LEVELS,
    params=lambda x: jnp.zeros(x["size"]),
    metric=lambda weights, targets, x: (weights.sum() - targets.mean()) ** 2,
    batch_size=2,
    key=0,
    loss_takes_key=True,
    loss_takes_x=True,
)


@pytest.mark.parametrize("traced", [False, True])
def test_numbers_are_traced_and_each_choice_is_traced_once(traced, compilations):
    traces = Counter()

    def fun(x, level):
        assert isinstance(x["rate"], jax.core.Tracer) and x["layers"].dtype.kind == "i"
        traces[x["rule"], None if traced else level] += 1
        return score(x, level, jnp)

    for _ in range(2):
        traces.clear()
        compilations.clear()
        result = search(fun, levels=irjax.Levels(LEVELS, traced=traced), jit=True)
    assert set(traces.values()) == {1} and not compilations
    table = result.table()
    expected = [score(x, level) for x, level in zip(points(result), table["level"], strict=True)]
    np.testing.assert_allclose(table["fun"], expected, rtol=1e-12)


def test_a_round_is_a_vmap_in_blocks():
    STEPS_TAKEN.clear()
    result = search(lambda x, level: count_steps(x**2), Real(-1, 1), jit=True, block_size=4)
    assert set(STEPS_TAKEN) == {1, 4} and sum(STEPS_TAKEN) == result.nfev.sum()


def test_an_integer_that_sets_a_shape_is_told_to_be_a_choice():
    def fun(x, level):
        return jnp.ones(x).sum()

    with pytest.raises(TypeError, match="To set a shape, use a `Choice`"):
        search(fun, Integer(1, 3), jit=True)
    assert search(fun, Choice([2, 1, 3]), jit=True).x == 1


def test_a_monte_carlo_objective_brings_its_levels():
    def sample(x, key):
        return (x["centre"] - jax.random.normal(key, (x["draws"],)).mean()) ** 2

    objective = irjax.MonteCarlo(sample, (100, 1000), key=0)
    result = irjax.tune(objective, {"centre": Real(-3, 5), "draws": Choice([1, 4])}, max_cost=20)
    assert result.x == {"centre": pytest.approx(0, abs=0.05), "draws": 4}
    assert result.fun == pytest.approx(1 / 4, rel=0.15)
    assert objective(result.x, 1000) == pytest.approx(result.fun)


def test_a_promoted_run_is_continued_and_scores_as_one_from_step_0():
    STEPS_TAKEN.clear()
    result = irjax.tune(TRAINING, SPACE, max_cost=15)
    table = result.table()
    assert sum(STEPS_TAKEN) == pytest.approx(27 * result.cost)
    assert result.cost < result.nfev @ LEVELS / 27 - 1
    fresh = [TRAINING(x, level) for x, level in zip(points(result), table["level"], strict=True)]
    np.testing.assert_allclose(table["fun"], fresh, rtol=1e-6)
    assert TRAINING.train(result.x).shape == (result.x["size"],)


def test_paused_runs_take_bounded_memory(monkeypatch):
    held, run = [], blocks.BlockSimulator._run

    def watched(self, *arguments):
        held.append(len(self._paused))
        return run(self, *arguments)

    monkeypatch.setattr(blocks.BlockSimulator, "_run", watched)
    STEPS_TAKEN.clear()
    result = irjax.tune(TRAINING, SPACE, max_cost=120)
    assert SHORTLIST < max(held) <= 4 * SHORTLIST < result.nfev[0] / 2
    assert sum(STEPS_TAKEN) == pytest.approx(27 * result.cost)


def test_a_training_search_resumes_from_its_checkpoint(tmp_path):
    options = {"max_cost": 15, "checkpoint": tmp_path / "search.jsonl"}
    irjax.tune(TRAINING, SPACE, callback=lambda result: result.cost > 5, **options)
    resumed, whole = (
        irjax.tune(TRAINING, SPACE, **options),
        irjax.tune(TRAINING, SPACE, max_cost=15),
    )
    assert resumed.x == whole.x and resumed.fun == pytest.approx(whole.fun)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_block_of_training_runs_lowers_for_accelerators(platform, monkeypatch, float32):
    def watched(*arguments):
        calls.append(prepare(*arguments))
        return calls[-1]

    calls, prepare = [], blocks.BlockSimulator._prepared
    monkeypatch.setattr(blocks.BlockSimulator, "_prepared", watched)
    monkeypatch.setattr(blocks, "is_cpu", lambda mesh: False)
    options = {"params": jnp.float32(0), "batch_size": 2, "key": 0}
    objective = irjax.Training(squared_error, TARGETS, optax.adam, (1, 3), **options)
    irjax.tune(objective, SPACE["rate"], max_cost=5)
    block, leaves = calls[0]
    assert len(leaves[0]) == 16  # An accelerator gets a whole block, with spare places.
    assert jax.export.export(block, platforms=[platform])(*leaves).platforms == (platform,)


def squared_error(weight, targets):
    return jnp.mean((weight - targets) ** 2)


def test_four_devices_share_a_search():
    finish(launch("tune_on_four_devices.py", JAX_NUM_CPU_DEVICES="4"))


@pytest.mark.parametrize("depth", [Integer(1, 8), Choice(range(1, 9))], ids=["Integer", "Choice"])
def test_whole_numbers_do_not_hide_that_a_checkpoint_is_of_another_objective(depth, tmp_path):
    def fun(centre):
        return lambda x: (x["depth"] - 2) ** 2 + (x["share"] - centre) ** 2

    space = {"depth": depth, "share": Real(0, 1)}
    options = {"max_cost": 1, "x0": {"depth": 5, "share": 0.5}, "checkpoint": tmp_path / "search"}
    irjax.tune(fun(0.3), space, **options)
    with pytest.raises(ValueError, match="`fun` now gives"):
        irjax.tune(fun(0.8), space, **options)


def test_choices_that_compare_equal_are_told_apart():
    space = Choice([(1,), (1.0,)])
    result = irjax.tune(lambda x: jnp.asarray(float(isinstance(x[0], int))), space, max_cost=2)
    assert result.fun == 0 and isinstance(result.x[0], float)
