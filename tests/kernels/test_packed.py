"""A packed tree is the same tree, on the host and under every transformation."""

import pickle

import chex
import jax
import numpy as np
import pytest

from irjax_kernels.packed import pack


def tree(scale=1):
    return {
        "flag": np.True_,
        "flags": [np.bool_(i % 3 == 0) for i in range(40)],
        "count": np.int32(3),
        "values": (np.float32(scale), np.float32(np.nan), np.float32(-np.inf)),
        "vectors": (np.float32([1, 2]), np.float32([3, 4]), np.uint32([5, 6])),
        "matrices": (np.eye(2, dtype=np.float32), np.ones((2, 2), np.float32)),
    }


def update(old):
    (a, b, c), (u, v, w) = old["values"], old["vectors"]
    flags = {"flag": ~old["flag"], "flags": old["flags"][:20] + old["flags"][:19:-1]}
    return old | flags | {"values": (2 * a, c, b), "vectors": (u, a * u + v, w)}


def step(packed, flag):
    return packed.when(flag, update)


def assert_same(actual, expected):
    chex.assert_trees_all_equal_shapes_and_dtypes(actual, expected)
    chex.assert_trees_all_equal(actual, expected)


def test_flags_become_bits_scalars_and_vectors_are_stacked_and_matrices_are_not():
    shapes = sorted(leaf.shape for leaf in jax.tree.leaves(pack(tree())))
    assert shapes == [(2,), (2, 2), (2, 2), (2, 2), (3,), (3,)]


@pytest.mark.parametrize("flag", [np.True_, np.False_])
@pytest.mark.parametrize(
    "run",
    [
        pytest.param(lambda flag: step(pack(tree()), flag), id="host"),
        pytest.param(lambda flag: jax.jit(step)(pack(tree()), flag), id="argument"),
        pytest.param(jax.jit(lambda flag: step(pack(tree()), flag)), id="constant"),
        pytest.param(lambda flag: step(jax.jit(pack)(tree()), flag), id="fetched"),
        pytest.param(
            lambda flag: step(pickle.loads(pickle.dumps(pack(tree()))), flag), id="pickle"
        ),
    ],
)
def test_an_update_is_that_of_the_tree(run, flag):
    packed = run(flag)
    assert_same(packed.open(), update(tree()) if flag else tree())
    chex.assert_trees_all_equal_structs(packed, pack(tree()))


def test_only_the_flagged_lanes_change():
    lanes = jax.tree.map(lambda *leaves: np.stack(leaves), tree(1), tree(5))
    changed = jax.vmap(lambda one, flag: step(pack(one), flag).open())(
        lanes, np.array([0, 1], bool)
    )
    assert_same(changed, jax.tree.map(lambda *leaves: np.stack(leaves), tree(1), update(tree(5))))
