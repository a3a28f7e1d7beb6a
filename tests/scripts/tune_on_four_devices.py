"""Run by test_compiled_search.py in a process of its own, since devices are set at start-up."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import irjax
from irjax._host.evaluators import blocks


def loss(weight, targets):
    return jnp.mean((weight - targets) ** 2)


def main():
    shards, prepare = set(), blocks.BlockSimulator._prepared

    def watched(*arguments):
        block, leaves = prepare(*arguments)
        shards.add(len({str(shard.index) for shard in block(*leaves)[0].addressable_shards}))
        return block, leaves

    blocks.BlockSimulator._prepared = watched
    objective = irjax.Training(loss, np.arange(8.0), optax.sgd, (1, 3, 9), params=0.0, key=0)
    mesh = jax.make_mesh((2, 2), ("rows", "columns"))
    space = irjax.Real(1e-3, 0.4, log=True)
    table = irjax.tune(objective, space, max_cost=12, mesh=mesh, block_size=2).table()
    assert shards == {4}
    # Each step closes the gap to the mean, 3.5, by the factor 1 - 2 rate. The variance is 5.25.
    gap = 3.5 * (1 - 2 * table["x"]) ** table["level"]
    np.testing.assert_allclose(table["fun"], gap**2 + 5.25, rtol=1e-9)


if __name__ == "__main__":
    main()
