"""Plain calls whose objective gives different values at equal points."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.experimental import io_callback

import irjax
from irjax import Status

X0, LEVELS = np.array([0.3, -0.4]), (16, 64, 256)


class Device:
    """A mean of shots around a bowl with its minimum at 1. It keeps a record of its calls."""

    def __init__(self, seed=0, stops_after=np.inf, shift=0.0, tails=np.inf):
        self.rng, self.calls = np.random.default_rng(seed), []
        self._stops_after, self._shift, self._tails = stops_after, shift, tails

    def __call__(self, x, shots=256):
        if len(self.calls) >= self._stops_after:
            raise KeyboardInterrupt
        self.calls.append((shots, np.asarray(x).tobytes()))
        noise = self.rng.normal() if self._tails == np.inf else self.rng.standard_t(self._tails)
        return np.sum((x - 1) ** 2) + self._shift + noise / shots**0.5

    @property
    def cost(self):
        return sum(shots for shots, _ in self.calls) / 256


def solve(fun, **options):
    return irjax.minimize(fun, X0, **{"jit": False, "max_cost": 200, **options})


def is_averaged(result):
    near = np.abs(result.x - 1) < 4 * result.x_stderr
    return np.all(near & (result.x_stderr < 0.03))


@pytest.mark.parametrize("levels", [None, LEVELS])
def test_the_default_changes_to_the_regression(levels):
    device = Device()
    result = solve(device, levels=levels)
    assert is_averaged(result) and "regression" in result.message
    assert device.cost == result.cost <= 200
    irjax.audit(result)


@pytest.mark.parametrize("seed", range(12))
def test_counts_of_two_shots_are_noticed_although_they_often_tie(seed):
    rng = np.random.default_rng(seed)
    result = solve(lambda x: rng.binomial(2, 0.5 - 0.3 * np.cos(x[0]) * np.cos(x[1])), max_cost=90)
    assert result.standard_error is not None and not result.success


@pytest.mark.parametrize(
    ("mean", "extra"),
    [
        pytest.param(lambda x: np.sum(np.cosh(x - 1)), 0, id="smooth"),
        pytest.param(lambda x: np.sum((x - 1) ** 2 + 0.1 * np.sin(1e15 * x)), 1, id="rough"),
        pytest.param(lambda x: np.sum(np.floor(8 * x - 8) ** 2), None, id="steps"),
        pytest.param(lambda x: abs(x[0] - x[1]) + 0.1 * abs(x[0] - 1), None, id="kinks"),
    ],
)
def test_an_objective_that_repeats_pays_at_most_one_cheap_evaluation(mean, extra):
    def fun(x, level):
        return mean(x) + 1 / level

    watched = solve(fun, levels=LEVELS)
    plain = solve(fun, levels=LEVELS, method=irjax.methods.Model())
    assert (watched.nfev - plain.nfev).tolist() in (
        [[extra, 0, 0]] if extra else [[0] * 3, [1, 0, 0]]
    )
    assert extra != 0 or watched.cost == plain.cost
    np.testing.assert_array_equal(watched.x, plain.x)
    assert watched.x_stderr is None


@pytest.mark.parametrize("second", [lambda value: value + 1e-9, lambda value: np.nan])
def test_a_repeat_that_is_close_or_fails_is_tried_again(second):
    device, seen, spoilt = Device(), {}, []

    def fun(x):
        if x.tobytes() in seen and not spoilt:
            spoilt.append(x)
            return second(seen[x.tobytes()])
        seen[x.tobytes()] = device(x)
        return seen[x.tobytes()]

    assert is_averaged(solve(fun)) and spoilt


def test_noise_in_the_last_digits_is_left_to_the_engine():
    rng = np.random.default_rng(0)
    result = solve(lambda x: np.sum(np.cosh(x - 1)) * (1 + 1e-12 * rng.normal()))
    assert result.success and result.cost < 100 and result.x_stderr is None


def test_a_method_that_was_chosen_stays_and_names_the_cure():
    result = solve(Device(), method=irjax.methods.Model(), max_cost=2000)
    assert result.status == Status.STALLED and "regression" in result.message


@pytest.mark.parametrize("levels", [None, LEVELS])
def test_x_error_with_the_default_method(levels):
    result = solve(Device(), levels=levels, x_error=0.02, max_cost=2000)
    assert result.success and is_averaged(result) and result.cost < 500


def test_a_jax_objective_that_calls_out():
    device = Device()

    def fun(x):
        value = jax.ShapeDtypeStruct((), x.dtype)
        return io_callback(lambda x: device(np.asarray(x)).astype(x.dtype), value, x)

    result = solve(fun, jit=True)
    assert is_averaged(result) and device.cost == result.cost


def test_aux_is_that_of_the_answer_and_a_callback_sees_both_methods():
    device, seen = Device(), []
    result = solve(
        lambda x: (device(x), x.copy()),
        has_aux=True,
        callback=lambda now: seen.append(now.x_stderr is None),
    )
    np.testing.assert_array_equal(result.aux, result.x)
    assert seen[0] and not seen[-1]


def test_with_an_executor():
    with ThreadPoolExecutor(3) as pool:
        result = solve(Device(), executor=pool, max_cost=300)
    assert np.all(np.abs(result.x - 1) < 0.1) and result.standard_error is not None


def test_a_study_of_which_one_lane_is_noisy(tmp_path):
    device = Device()

    def fun(x, noisy):
        return device(x) if noisy else np.sum((x - 1) ** 2)

    options = {"jit": False, "max_cost": 200, "history": 5, "checkpoint": tmp_path / "run"}
    first, again = (irjax.study(fun, X0, args=(irjax.Each([0, 1]),), **options) for _ in range(2))
    assert first.success.tolist() == [True, False]
    assert np.isnan(first.x_stderr[0]).all() and np.all(first.x_stderr[1] < 0.03)
    for name, column in first.table().items():
        np.testing.assert_array_equal(again.table()[name], column)
    assert irjax.audit(again) == irjax.audit(first)


@pytest.mark.parametrize("levels", [None, LEVELS])
@pytest.mark.parametrize("stop", [20, 111])
def test_an_interrupted_run_goes_on_where_it_was(tmp_path, levels, stop):
    first, second = Device(0, stops_after=stop), Device(1)
    with pytest.raises(KeyboardInterrupt):
        solve(first, levels=levels, checkpoint=tmp_path / "run")
    result = solve(second, levels=levels, checkpoint=tmp_path / "run")
    assert is_averaged(result)
    # Beyond what checks the file, nothing is evaluated twice.
    assert 0 <= len(first.calls) + len(second.calls) - result.nfev.sum() <= 3 * 9


@pytest.mark.parametrize("levels", [None, LEVELS])
def test_a_larger_budget_adds_to_all_the_earlier_work(tmp_path, levels):
    results = []
    for seed, budget in enumerate([200, 230, 260]):
        device = Device(seed)
        results.append(solve(device, levels=levels, max_cost=budget, checkpoint=tmp_path / "run"))
    assert device.cost < 30 + 27 and results[-1].cost > 250
    # A run that had begun anew would have only 30 evaluations to go by.
    assert np.all(results[-1].x_stderr < 1.3 * results[0].x_stderr)


@pytest.mark.parametrize("seed", range(4))
def test_heavy_tails_are_no_different_problem_but_a_shift_is(tmp_path, seed):
    options = {"checkpoint": tmp_path / "run", "max_cost": 600}
    first = solve(Device(seed, tails=1.5), **options)
    np.testing.assert_array_equal(solve(Device(9, tails=1.5), **options).x, first.x)
    with pytest.raises(ValueError, match="different problem"):
        solve(Device(9, shift=20), **options)
