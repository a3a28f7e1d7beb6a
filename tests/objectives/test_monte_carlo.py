import functools
import itertools
import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax_kernels import chunked_mean
from tests.support.drivers import Compass

KEY = jax.random.key(0)
SIZES = (10, 150, 400)


def square(x, key):
    return (x - jax.random.normal(key)) ** 2


def shifted(x, key, *args):
    return x + jax.random.normal(key, (2,))


@functools.cache
def noise():
    draw = jax.vmap(lambda index: jax.random.normal(jax.random.fold_in(KEY, index)))
    return np.asarray(jax.jit(draw)(np.arange(SIZES[-1])), np.float64)


@pytest.mark.parametrize("chunk_size", [None, 7])
def test_every_level_is_the_mean_of_the_first_samples_whatever_the_chunk(chunk_size):
    objective = irjax.MonteCarlo(square, SIZES, key=KEY, chunk_size=chunk_size)
    expected = (0.5 - noise()) ** 2
    for size in (*SIZES, 1, 399):
        assert objective(0.5, jnp.int32(size)) == pytest.approx(expected[:size].mean(), rel=1e-6)


@pytest.mark.parametrize("groups", [1, 5])
def test_chunks_of_falling_width_put_each_sample_in_its_group_once(groups):
    def draw(index):
        return index.astype(float)

    add = jax.jit(chunked_mean.add_samples, static_argnums=(1, 4))
    sums = chunked_mean.empty_sums(draw, groups)
    for start, stop in itertools.pairwise((0, 2, 2, 47, 1001)):
        sums = add(sums, draw, start, stop, (96, 12, 3))
        expected = [sum(range(group, stop, groups)) for group in range(groups)]
        np.testing.assert_array_equal(sums.total, expected)


def test_a_fixed_size_can_be_differentiated():
    objective = irjax.MonteCarlo(square, SIZES, key=KEY, chunk_size=64)
    assert jax.grad(objective)(0.5, 150) == pytest.approx(
        2 * (0.5 - noise()[:150].mean()), rel=1e-5
    )


def test_extending_draws_only_the_new_samples():
    # Moving x between the calls marks each sample with the call that drew it.
    objective = irjax.MonteCarlo(square, SIZES, key=KEY, chunk_size=7)
    _, tally = objective._extend(objective._empty_tally(0.0), 0.0, 150)
    value, _ = objective._extend(tally, 3.0, 400)
    expected = np.r_[noise()[:150], 3 - noise()[150:]] ** 2
    assert value == pytest.approx(expected.mean(), rel=1e-6)


def test_a_cheap_level_runs_no_more_samples_than_it_has():
    drawn = []

    def counted(x, key):
        jax.debug.callback(drawn.append, jax.random.key_data(key))
        return x

    objective = irjax.MonteCarlo(counted, (2, 8, 32), key=KEY)
    _, tally = objective._extend(objective._empty_tally(0.0), 0.0, 8)
    jax.effects_barrier()
    assert len(drawn) == 8
    objective._extend(tally, 0.0, 32)
    jax.effects_barrier()
    assert len(drawn) == len({tuple(key.tolist()) for key in drawn}) == 32


def test_float32_mean_of_ten_million_samples():
    def sample(x, key):
        return {"random": x + jax.random.uniform(key, dtype=jnp.float32), "constant": x}

    x, size = jnp.float32(0.1), 10**7
    draw = jax.jit(jax.vmap(lambda i: sample(x, jax.random.fold_in(KEY, i))["random"]))
    blocks = np.arange(size, dtype=np.int32).reshape(100, -1)
    exact = np.mean([np.mean(np.asarray(draw(block)), dtype=np.float64) for block in blocks])

    def worst_error(mean):
        chex.assert_type(mean["random"], jnp.float32)
        return jnp.maximum(abs(mean["random"] / exact - 1), abs(mean["constant"] / x - 1))

    # Small chunks are the hard case: plain addition of their sums is off by 1e-4.
    for chunk_size in (None, 500):
        objective = irjax.MonteCarlo(
            sample, [1e7], key=KEY, of_mean=worst_error, chunk_size=chunk_size
        )
        assert objective(x, size) < 1e-6


def scratch_bytes(sample, size):
    objective = irjax.MonteCarlo(sample, (2**16, size), key=KEY)
    compiled = jax.jit(objective.__call__).lower(0.0, size).compile()
    return compiled.memory_analysis().temp_size_in_bytes


def test_memory_follows_neither_the_number_nor_the_size_of_the_samples():
    def field(x, key):
        return jnp.sort(jnp.arange(100_000) * x * jax.random.key_data(key)[0])[500]

    assert scratch_bytes(square, 10**7) == scratch_bytes(square, 10**6) < 4e6
    assert scratch_bytes(field, 10**6) < 1e8


def test_indicators_are_averaged_as_floats():
    objective = irjax.MonteCarlo(lambda x, key: jax.random.uniform(key) < x, [40_000], key=1)
    assert objective(0.25, 40_000) == pytest.approx(0.25, abs=0.01)


def test_args_that_are_not_numbers_stay_as_they_are():
    def sample(x, key, name, negate):
        return -x[name] if negate else x[name]

    assert irjax.MonteCarlo(sample, [4], key=0)({"a": 2.0}, np.int64(4), "a", True) == -2


def test_a_failure_beyond_the_level_is_not_seen():
    def sample(x, key):
        return jnp.where(key == jax.random.fold_in(KEY, 12), jnp.nan, x)

    objective = irjax.MonteCarlo(sample, (10, 12, 13), key=KEY)
    assert objective(2.0, jnp.int32(12)) == 2
    assert np.isnan(objective(2.0, jnp.int32(13)))


def test_standard_error_of_a_mean():
    # (x - Z)² has variance 2 + 4x².
    objective = irjax.MonteCarlo(square, (100, 10**5), key=KEY)
    assert objective._standard_error(1.0, 10**5) == pytest.approx(np.sqrt(6 / 10**5), rel=0.15)
    assert objective._fresh_size(10**5) == 10**5 / 16


def test_standard_error_uses_none_of_the_fitted_samples():
    fitted = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(64))

    def sample(x, key):
        return jnp.where((key == fitted).any(), jnp.nan, square(x, key))

    assert irjax.MonteCarlo(sample, [64], key=KEY)._standard_error(1.0, 64) > 0


def test_standard_error_of_a_function_that_has_no_derivative_in_jax():
    def of_mean(mean, weight):
        return jax.lax.stop_gradient(weight * mean[0] * mean[1])

    # The gradient in the mean is (15, 15), and both entries have unit variance.
    objective = irjax.MonteCarlo(shifted, [10**5], key=KEY, of_mean=of_mean)
    expected = 15 * np.sqrt(2 / 10**5)
    assert objective._standard_error(3.0, 10**5, 5.0) == pytest.approx(expected, rel=0.15)


def test_negligible_progress_is_the_error_at_full_precision():
    def negligible(key):
        objective = irjax.MonteCarlo(square, (150, 400), key=key, stop_at_sampling_error=True)
        return objective._negligible(objective._extend(objective._empty_tally(1.0), 1.0, 150)[1])

    errors = jax.lax.map(negligible, jax.random.split(KEY, 200))
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(np.sqrt(6 / 400), rel=0.06)


def test_new_keys_and_levels_share_one_compilation(compilations):
    def value(key, size):
        return irjax.MonteCarlo(lambda x, key: square(x / 3, key), (100, 400), key=key)(0.5, size)

    keys, sizes = (0, jax.random.PRNGKey(0), KEY, 1, 1), np.int32([10, 10, 10, 10, 400])
    values = [value(key, jnp.asarray(size)) for key, size in zip(keys, sizes, strict=True)]
    assert compilations.count("jit(run)") == 1
    assert values[0] == values[1] == values[2] != values[3] != values[4]


def test_four_devices_agree_with_one():
    script = Path(__file__).parents[1] / "scripts" / "monte_carlo_on_four_devices.py"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample": 3}, "`sample` must be a function"),
        ({"sample": lambda x, key: None}, "`sample` returned None"),
        ({"sample": lambda x, key: jnp.ones(2)}, "give `of_mean`"),
        ({"sample": lambda x, key: np.sin(x)}, "`sample` cannot be traced"),
        ({"of_mean": "log"}, "`of_mean` must be a function"),
        ({"of_mean": jnp.atleast_1d}, "`of_mean` must return a scalar"),
        ({"sizes": (100, 10)}, "`sizes` must hold increasing"),
        ({"sizes": (0.5, 10)}, "`sizes` must hold increasing whole"),
        ({"sizes": (10, 2**31)}, "`sizes` must hold"),
        ({"sizes": ()}, "`sizes` must hold"),
        ({"key": None}, "`key` must be one"),
        ({"key": jax.random.split(KEY)}, "`key` must be one"),
        ({"chunk_size": 0}, "`chunk_size` must be"),
        ({"mesh": jax.devices()}, "`mesh` must be"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        irjax.MonteCarlo(**{"sample": lambda x, key: x, "sizes": SIZES, "key": KEY} | change)(
            jnp.zeros(()), 10
        )


@pytest.fixture(scope="module")
def solves():
    """The same fit on 64 keys, in one compilation."""

    def solve(key):
        objective = irjax.MonteCarlo(
            square, (64, 256, 1024, 4096), key=key, chunk_size=64, stop_at_sampling_error=True
        )
        return irjax.minimize(objective, 3.0, method=Compass(), tol=1e-3)

    return jax.jit(jax.vmap(solve))(jax.random.split(KEY, 64))


def test_a_solve_stops_within_the_sampling_error(solves):
    assert np.mean(solves.status == irjax.Status.SAMPLING_ERROR) > 0.9
    # The true objective is 1 + x², and its estimate has a standard error of sqrt(2 / 4096).
    assert np.mean(solves.x**2) < np.sqrt(2 / 4096) / 2


def test_the_standard_error_is_the_spread_of_the_value_between_keys(solves):
    assert np.mean(solves.standard_error) == pytest.approx(np.sqrt(2 / 4096), rel=0.05)
    assert np.std(solves.fun) == pytest.approx(np.mean(solves.standard_error), rel=0.25)


def test_restorations_pay_only_for_new_samples(monkeypatch):
    monkeypatch.setattr("irjax._compiled.objective.MOST_SAMPLED_VARIABLES", 0)  # No error bars.
    sizes = (64, 256, 1024, 4096)
    objective = irjax.MonteCarlo(square, sizes, key=KEY, chunk_size=64)
    result = irjax.minimize(objective, 3.0, method=Compass(), tol=1e-3)
    without_reuse = result.nfev @ (np.array(sizes) / 4096) + 1 / 16
    assert result.cost < without_reuse - 1 / 128


def shifted_normal(x, key):
    return (x - 1) ** 2 + jax.random.normal(key)


def test_the_standard_error_is_that_of_the_levels_that_were_solved():
    objective = irjax.MonteCarlo(shifted_normal, (1000, 100_000), key=0)
    result = irjax.minimize(objective, 0.0, levels=(100, 1000))
    assert result.standard_error == pytest.approx(1000**-0.5, rel=0.15)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_a_key_of_xlas_generators_gives_one_value(impl):
    def objective(seed=0, **options):
        key = jax.random.key(seed, impl=impl)
        return irjax.MonteCarlo(shifted_normal, (100, 1000), key=key, **options)

    result = irjax.minimize(objective(chunk_size=7), 0.0)
    assert result.fun == pytest.approx(float(objective()(result.x, 1000)), abs=1e-12)
    assert objective(1)(1.0, 1000) != objective()(1.0, 1000)
