"""`success` means a local minimum: no saddle, no valley's floor, and no misjudged size."""

import numpy as np
import pytest
from scipy import optimize

import irjax
from benchmarks.cost import trust
from benchmarks.harness.referee import is_minimum
from benchmarks.problems import traps
from irjax import Bounds, Status
from tests.support.problems import METHODS, SMOOTH_METHODS

PRECISIONS = np.float64, np.float32
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def solve(fun, x0, dtype=np.float64, **options):
    with np.errstate(all="ignore"):
        return irjax.minimize(fun, np.array(x0, dtype), jit=False, **options)


def fit(model, times, truth, loss=np.square):
    data = model(np.array(truth), times)
    return lambda x: np.sum(loss(model(x, times.astype(x.dtype)) - data.astype(x.dtype)))


def product(x):
    return (x[0] * x[1] - 1) ** 2


def sines(x, xp=np):
    return 1 - xp.sin(4 * x[0]) * xp.sin(x[1])


def bowl(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2


def power_law(x, t):
    return x[0] * (x[1] + t) ** (-1 / x[2])


def thermistor(x, t):
    return x[0] * np.exp(x[1] / (t + x[2]))


def pulse(x, t):
    return x[0] * np.exp(-(((t - x[1]) / 60) ** 2) / 2)


def kinked_valley(x):
    u = TURN.astype(x.dtype) @ x
    return abs(u[0]) + 300 * np.max(abs(u[1:]))


POWER_LAW = power_law, np.linspace(7.5, 12, 20), (2500, 45, 0.93)
THERMISTOR = thermistor, np.linspace(40, 120, 12), (0.01, 5000, 300)
# Each has the least value 0.
SOLVABLE = {
    "towards a saddle": (product, (0.5, -0.5)),
    "on a saddle": (product, (0, 0)),
    "flat axes": (sines, (0, 0)),
    "start at 1e-30": (bowl, (1e-30, 1)),
    "start at 1e-20": (bowl, (1e-20, 1)),
}
# The objective, the start, the minimum, and each variable's size.
VALLEYS = {
    "curved": (fit(*POWER_LAW), (1500, 40, 0.85), POWER_LAW[2], POWER_LAW[2]),
    "across decades": (fit(*THERMISTOR), (1, 2e5, 1.5e4), THERMISTOR[2], THERMISTOR[2]),
    "kinked": (kinked_valley, (1, 1, 1, 1), 0, 1),
    "curved and kinked": (fit(*POWER_LAW, abs), (1500, 40, 0.85), POWER_LAW[2], POWER_LAW[2]),
}


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.parametrize("method", METHODS)
def test_saddles_are_left_and_tiny_starts_outgrown(method, name, dtype):
    result = solve(*SOLVABLE[name], dtype, method=method)
    assert result.success and result.fun < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_start_may_lie_any_number_of_decades_below_its_size(method):
    np.testing.assert_allclose(solve(bowl, (1e-300, 1e-100), method=method).x, (3, 4), atol=1e-4)
    assert solve(product, (1e-20, 1e-20), method=method).fun < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_large_value_is_not_taken_for_a_large_size(method):
    fun = fit(pulse, 1.7e9 + np.linspace(-300, 300, 101), (2, 1.7e9))
    result = solve(fun, (1.5, 1.7e9 + 30), method=method)
    assert result.success
    np.testing.assert_allclose(result.x - (2, 1.7e9), 0, atol=1e-3)


@pytest.mark.parametrize("rate", [2, 30, 300])
def test_a_saturated_rate_comes_off_its_plateau(rate):
    fun = fit(lambda x, t: x[0] * (1 - np.exp(-x[1] * t)), np.arange(1.0, 7), (200, 0.5))
    np.testing.assert_allclose(solve(fun, (1, rate)).x, (200, 0.5), rtol=1e-4)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", VALLEYS)
@pytest.mark.parametrize("method", METHODS)
def test_a_valley_ends_at_its_minimum_or_without_success(method, name, dtype):
    fun, x0, minimum, size = VALLEYS[name]
    result = solve(fun, x0, dtype, method=method, max_cost=1200)
    assert not result.success or np.all(abs(result.x - minimum) < 1e-3 * np.array(size))


@pytest.mark.parametrize("name", ["curved", "across decades"])
def test_the_default_reaches_the_end_of_a_smooth_valley(name):
    fun, x0, minimum, _ = VALLEYS[name]
    np.testing.assert_allclose(solve(fun, x0).x, minimum, rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_saddle_with_levels_and_bounds(method):
    def fun(x, level):
        return (x[0] * x[1] - 1 - 1 / level) ** 2

    result = solve(fun, (0, 0), levels=(4, 32, 256), bounds=Bounds(0, 5), method=method)
    assert result.success and result.fun < 1e-8


def test_a_saddle_is_left_on_a_cheap_level():
    def fun(x, level):
        return (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]) ** 2 / 4 + 1 / level

    on_saddle, beside = (solve(fun, x0, levels=(1, 32, 1024)) for x0 in [(0, 0), (0.5, 0.6)])
    assert on_saddle.success and on_saddle.fun == pytest.approx(1 / 1024)
    assert on_saddle.nfev[-1] <= beside.nfev[-1] + 3


def test_a_stationary_point_on_a_constraint_is_left():
    circle = irjax.Constraints(eq=lambda x: x @ x - 1)
    result = solve(lambda x: x[0] ** 2 + 2 * x[1] ** 2, (0, 1), constraints=circle)
    assert result.success and result.fun == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("method", METHODS[2:])
def test_a_saddle_along_a_kink_is_left(method):
    result = solve(
        lambda x: ((x[0] + x[1]) ** 2 - 1) ** 2 + 5 * abs(x[0] - x[1]), (0, 0), method=method
    )
    assert result.success and result.fun < 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_a_line_of_minima_is_a_success(method):
    result = solve(lambda x: 1 + (x[0] + 2 * x[1] - 1) ** 2, (3, 1, 7), method=method)
    assert result.success and result.fun == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("fun", "x0", "method", "words"),
    [
        (lambda x: bowl(x) + 0.1 * np.sin(1e15 * (x @ x)), (1, 1), "model", "is noisy"),
        (lambda x: np.floor(bowl(x)), (1, 1), "dense-directions", "coarsely rounded"),
        (lambda x: x @ x if x[0] - x[1] > 1 else np.nan, (3, 1), "quasisecant", "NaN or infinite"),
    ],
)
def test_a_stall_names_its_cause(fun, x0, method, words):
    result = solve(fun, x0, method=method)
    assert result.status == Status.STALLED and words in result.message


def test_a_stall_on_a_kink_says_so():
    """How one run along a kink ends turns on rounding, so there are several."""

    def valley(x):
        return 1 + 1e3 * abs(x[0] - x[1] ** 2) + (x[1] - 1) ** 2 + abs(x[2] + x[1])

    runs = [solve(valley, (3, start, 1)) for start in (3, 3.1, 3.3, 3.5)]
    messages = [run.message for run in runs if run.status == Status.STALLED]
    assert all("kink" in message for message in messages)
    assert any("has a kink" in message for message in messages)


def test_a_valley_too_flat_for_float32_is_named_unless_its_end_is_reached():
    fun = VALLEYS["curved"][0]
    results = [solve(fun, (first, 40, 0.85), np.float32) for first in range(1300, 1700, 50)]
    # Rounding decides which runs get there. It makes f up to 2e-8 right beside the minimum.
    assert all(each.fun < 2e-8 for each in results if each.success)
    stalled = [each for each in results if each.status == irjax.Status.STALLED]
    assert stalled and all("valley" in each.message for each in stalled)


@pytest.mark.parametrize("start", [1, 1.05, 1.07])
def test_the_default_follows_a_kinked_valley_and_succeeds_only_at_its_end(start):
    result = solve(kinked_valley, np.full(4, start))
    # Rounding decides where on the last stretch it stalls.
    assert np.max(abs(result.x)) < (1e-4 if result.success else 1e-2)
    assert result.success or "has a kink" in result.message


@pytest.mark.parametrize("family", traps.FAMILIES, ids=lambda family: family.__name__)
def test_generated_traps(family):
    trap = trust.draw(family, seed=1)
    outcomes = [trust.run(method, trap) for method in SMOOTH_METHODS]
    if not trap.eq:  # Constraints would be compiled for each.
        outcomes += trust.run("model", trap, np.float32), trust.run("model", trap, levels=True)
    assert not any(each.success and not each.minimum for each in outcomes if each)
    assert outcomes[0].minimum or family is traps.kinked_valley


def test_the_referee_tells_a_minimum_from_a_saddle_and_a_valley():
    saddle = traps.Trap(product, np.array([0.5, -0.5]))
    assert is_minimum(saddle, np.array([2, 0.5])) and not is_minimum(saddle, np.zeros(2))
    valley = traps._fit(*POWER_LAW[:2], np.array(POWER_LAW[2]), np.array([1500, 40, 0.85]))
    floor = optimize.least_squares(lambda x: valley.residuals(np.append(2000, x)), [40, 1]).x
    assert is_minimum(valley, np.array(POWER_LAW[2]))
    assert not is_minimum(valley, np.append(2000, floor))


def test_an_overflow_in_a_poll_excuses_no_verdict():
    trap = trust.draw(traps.saturation, 32)
    assert trust.run("quasisecant", trap)[:2] != (True, False)
