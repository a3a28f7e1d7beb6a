"""The rows of a training set."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax


def count_examples(data: Any) -> int:
    shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(data)]
    rows = {shape[0] if shape else 0 for shape in shapes}
    if len(rows) != 1 or 0 in rows:
        raise ValueError(
            "To be cut into batches or examples, `data` must be arrays with one row for each "
            f"example, got shapes {shapes[:8]}. Pass anything else that `loss` needs through "
            "`args`."
        )
    return rows.pop()


def take_rows(data: Any, rows: Array) -> Any:
    """A batch. Along a mesh's explicit axes it is sharded as `data` is, if its size allows."""

    def take(column: Array) -> Array:
        sharding = jax.typeof(column).sharding
        if not any(sharding.spec):
            return column[rows]
        devices = len(column) // sharding.shard_shape(column.shape)[0]
        spec = jax.P(None, *sharding.spec[1:]) if len(rows) % devices else sharding.spec
        return column.at[rows].get(out_sharding=sharding.update(spec=spec))

    return jax.tree.map(take, data)


def each_example(loss: Callable[..., Array], batch: Any, key: Array, weights: Any) -> Any:
    """`loss(weights, batch, key)` and its gradient for each row, as a batch of one."""

    def one(row: Any) -> Any:
        own = jax.random.fold_in(key, lax.axis_index("example"))
        return jax.value_and_grad(loss)(weights, jax.tree.map(lambda a: a[None], row), own)

    count_examples(batch)
    return jax.tree.map(_gathered, jax.vmap(one, axis_name="example")(batch))


def _gathered(rows: Array) -> Array:
    """Optax cannot sum over examples that are sharded along an explicit axis."""
    sharding = jax.typeof(rows).sharding
    if not any(sharding.spec[:1]):
        return rows
    return jax.sharding.reshard(rows, sharding.update(spec=jax.P(None, *sharding.spec[1:])))
