"""The host's short cuts give what `jax.numpy` gives, in value and in dtype."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from irjax_kernels import arrays as xp

REALS = [np.float32(a) for a in (-1.5, 2, np.inf, np.nan)]
VECTORS = [np.float32(a) for a in ([1, -3, 2], [1, np.nan, 2], [np.inf, 0, -np.inf])]


def assert_like_jax(name, *arguments):
    with np.errstate(all="ignore"):
        own = np.asarray(getattr(xp, name)(*arguments))
    np.testing.assert_array_equal(own, np.asarray(getattr(jnp, name)(*arguments)), strict=True)


@pytest.mark.parametrize("name", ["maximum", "minimum"])
def test_extrema(name):
    for a, b in itertools.product(REALS + VECTORS, [*REALS, *VECTORS, 0, 0.5, np.nan]):
        assert_like_jax(name, a, b)
    assert_like_jax(name, np.int32(3), 5)


def test_where():
    for flag, a, b in itertools.product([np.True_, np.False_], REALS[:2] + VECTORS[:1], [1, 0.5]):
        assert_like_jax("where", flag, a, b)
        assert_like_jax("where", flag, b, a)
        assert_like_jax("where", flag, a, VECTORS[1])


@pytest.mark.parametrize("name", ["isfinite", "isinf", "isnan", "abs", "nan_to_num", "max", "min"])
def test_functions_of_one_array(name):
    for a in REALS + VECTORS:
        assert_like_jax(name, a)


@pytest.mark.parametrize("name", ["all", "any"])
def test_truth(name):
    for flags in [], [True, True], [True, False], [False, False], [[False], [True]]:
        assert_like_jax(name, np.array(flags, bool))


def test_where_by_entries():
    for a, b in itertools.product(VECTORS, [*REALS, *VECTORS, 1, 0.5]):
        assert_like_jax("where", np.array([True, False, True]), a, b)
        assert_like_jax("where", np.array([True, False, True]), b, a)


def test_rolling_and_stacking():
    matrix = np.float32([[1, 2], [3, 4], [5, 6]])
    for shift, axis in itertools.product([-4, 0, 1, np.int32(3)], [None, 0, 1]):
        assert_like_jax("roll", matrix, shift, axis)
        assert_like_jax("roll", VECTORS[0], shift)
    for axis in 0, 1:
        assert_like_jax("stack", VECTORS[:2], axis)
    assert_like_jax("stack", REALS)


@pytest.mark.parametrize("index", [-1, 0, 2, 3])
def test_an_index_may_be_out_of_range(index):
    index, count = np.int32(index), np.int32(70)
    expected = np.where(np.arange(3) == index, count, 0)
    np.testing.assert_array_equal(xp.one_hot(3, index, count), expected, strict=True)
    assert xp.look_up(VECTORS[0], index) == VECTORS[0][np.clip(index, 0, 2)]
