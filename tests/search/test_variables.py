import jax
import numpy as np
import pytest

import irjax
from irjax import Choice, Integer, Real
from irjax._search.space.search_space import SearchSpace
from tests.support.searches import SPACE, search

GUESS = {"rate": 0.1, "layers": 2, "rule": "sgd"}


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Real(2, 1), ValueError, "`low` above `high`. Swap"),
        (lambda: Integer(2, 1), ValueError, "`low` above `high`. Swap"),
        (lambda: Real(0, 1, log=True), ValueError, "Start the range above 0, or drop `log`"),
        (lambda: Integer(0, 9, log=True), ValueError, "Start the range above 0"),
        (lambda: Real(0, np.inf), ValueError, "`high` of `Real` must be finite"),
        (lambda: Real(np.nan, 1), ValueError, "`low` of `Real` must be finite"),
        (lambda: Real([0, 0], [1, 1]), TypeError, "a list with one `Real` each"),
        (lambda: Integer(0.5, 3), ValueError, "Round it, or use `Real`"),
        (lambda: Choice([]), ValueError, "at least one"),
        (lambda: Choice("relu"), TypeError, "must be a list"),
        (lambda: Choice({"relu", "tanh"}), TypeError, "must be a list"),
    ],
)
def test_a_malformed_variable_is_refused_with_the_cure(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"space": {}}, ValueError, "`space` is empty"),
        ({"space": {"rate": (0, 1)}}, TypeError, r"`space\['rate'\].*irjax.Real\(low, high\)"),
        ({"x0": {"rate": 0.1}}, ValueError, "`x0` must have the structure of `space`"),
        ({"x0": GUESS | {"rate": 2.0}}, ValueError, "`x0.rate` is 2.0.*widen `space`"),
        ({"x0": GUESS | {"layers": 2.5}}, ValueError, "`x0.layers` is 2.5"),
        ({"x0": GUESS | {"rule": "adagrad"}}, ValueError, "`x0.rule` is 'adagrad'"),
        ({"max_cost": 0.5}, ValueError, "`max_cost` must be at least 1"),
        ({"max_cost": np.inf}, ValueError, "`max_cost` is infinite.*Add `max_time`"),
        ({"args": (irjax.Each([1, 2]),)}, TypeError, "Put a `Choice` in `space`"),
        ({"bounds": (0, 1)}, TypeError, "`tune` has no argument 'bounds'"),
    ],
)
def test_a_malformed_call_is_refused_with_the_cure(options, error, words):
    with pytest.raises(error, match=words):
        search(**options)


def test_tune_refuses_a_transformation():
    with pytest.raises(TypeError, match="Call it from Python"):
        jax.jit(lambda: search().fun)()


def test_uniform_positions_give_each_variable_its_own_distribution():
    space = SearchSpace(
        [Real(1e-4, 1, log=True), Integer(-1, 2), Choice(["a", "b", "c"])], np.dtype(float)
    )
    reals, integers, choices = space.codes(np.repeat((np.arange(120)[:, None] + 0.5) / 120, 3, 1)).T
    assert np.histogram(reals, np.logspace(-4, 0, 5))[0].tolist() == [30] * 4
    assert np.bincount(integers.astype(int) + 1).tolist() == [30] * 4
    assert np.bincount(choices.astype(int)).tolist() == [40] * 3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_never_leaves_the_range(dtype):
    variables = [Real(0.1, 0.3), Real(1e-5, 0.7, log=True), Integer(1, 1000, log=True)]
    space = SearchSpace(variables, np.dtype(dtype))
    low, high = space.codes(np.array([[0.0] * 3, [1.0] * 3]))
    np.testing.assert_allclose([low, high], [space.lower, space.upper], rtol=2e-7)
    assert np.all(low >= space.lower) and np.all(high <= space.upper)
    assert np.all(low.astype(dtype) == low)


def test_a_range_that_32_bits_cannot_hold_is_refused(float32):
    with pytest.raises(ValueError, match=r"`space.layers`.*jax_enable_x64"):
        search(space=SPACE | {"layers": Integer(1, 2**40)}, jit=True)


@pytest.mark.parametrize(("kind", "step"), [(Integer, 16), (Integer, 1), (Real, 0.5)])
def test_a_step_given_by_position_is_not_taken_for_a_log_scale(kind, step):
    with pytest.raises(TypeError, match="`log` of .* must be True or False.*no step"):
        kind(16, 256, step)
    assert kind(16, 256, np.True_).log
