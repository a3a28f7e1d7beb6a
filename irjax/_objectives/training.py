"""An objective that trains a model and scores it, with the number of steps as its level."""

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from irjax._levels import Levels
from irjax._objectives.base import Objective
from irjax._objectives.counts import as_key, counted_levels, jit_arrays, require_function

if TYPE_CHECKING:
    import optax


@dataclass(frozen=True)
class _Recipe:
    """The static half of a `Training`: equal recipes share a compilation."""

    loss: Callable[..., Array]
    optimizer: Callable[[Any], Any]
    levels: Levels
    batch_size: int | None
    metric: Callable[..., Array]
    loss_takes_key: bool


@jax.tree_util.register_pytree_node_class
class Training(Objective):
    """The validation loss after a training run, as a function of the hyperparameters.

    Every run starts from the same parameters and sees the same batches, so a short run is the
    start of a long one. A run that diverges gives NaN, which the solver takes as a failed
    evaluation. The objective is a pytree whose leaves are the parameters, the data and the key, and
    `objective(x, steps, *args)` evaluates it.

    Args:
        loss: `loss(params, batch, *args)` gives the scalar training loss.
        data: The training set: a pytree of arrays with one row for each example.
        optimizer: `optimizer(x)` makes an Optax optimiser from the hyperparameters `x`, which are
            traced.
        steps: Increasing numbers of training steps. The last is a full run.
        params: The model's initial parameters, a pytree of float arrays.
        key: A JAX random key or an integer seed, which draws the batches.
        validation: The data on which a run is scored. By default the training set.
        batch_size: Examples a step, drawn with replacement. By default all of them.
        metric: `metric(params, validation, *args)` gives the score to minimise. By default `loss`.
        loss_takes_key: Call `loss(params, batch, key, *args)` with a new key each step, as dropout
            needs. `metric` must then be given.

    Example:
        >>> objective = irjax.Training(
        ...     loss, train, optax.adam, (50, 200, 800), params=params, validation=held_out, key=0
        ... )
        >>> result = irjax.minimize(objective, 1e-3, bounds=irjax.Bounds(1e-5, 1.0, log=True))
    """

    def __init__(
        self,
        loss: Callable[..., Array],
        data: Any,
        optimizer: Callable[[Any], "optax.GradientTransformation"],
        steps: Iterable[int],
        *,
        params: Any,
        key: Array | int,
        validation: Any = None,
        batch_size: int | None = None,
        metric: Callable[..., Array] | None = None,
        loss_takes_key: bool = False,
    ) -> None:
        import optax  # Slow to import, and only training needs it.

        require_function(loss, "loss", "loss(params, batch, *args)")
        if isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                "`optimizer` must make an optimiser from the hyperparameters, not be one. "
                "Pass a function such as `lambda x: optax.adam(x['rate'])`."
            )
        require_function(optimizer, "optimizer", "optimizer(x)")
        if metric is not None:
            require_function(metric, "metric", "metric(params, validation, *args)")
        elif loss_takes_key:
            raise ValueError("`loss_takes_key` needs a `metric` that scores a run without a key.")
        if batch_size is not None:
            if not isinstance(batch_size, numbers.Integral) or batch_size < 1:
                raise ValueError(
                    f"`batch_size` must be a positive integer or None, got {batch_size!r}."
                )
            batch_size = int(batch_size)
            _count_examples(data)
        levels = counted_levels(steps, "steps")
        self._recipe = _Recipe(loss, optimizer, levels, batch_size, metric or loss, loss_takes_key)
        self._params, self._data, self._validation = params, data, validation
        self._key = as_key(key)

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Recipe]:
        return (self._params, self._data, self._validation, self._key), self._recipe

    @classmethod
    def tree_unflatten(cls, recipe: _Recipe, leaves: tuple[Any, ...]) -> "Training":
        objective = object.__new__(cls)
        objective._recipe = recipe
        objective._params, objective._data, objective._validation, objective._key = leaves
        return objective

    def __repr__(self) -> str:
        name = getattr(self._recipe.loss, "__name__", self._recipe.loss)
        return f"Training({name}, steps={self.levels.values})"

    @property
    def levels(self) -> Levels:
        """The numbers of training steps."""
        return self._recipe.levels

    @jit_arrays
    def __call__(self, x: Any, level: Any, *args: Any) -> Array:
        """The score after `level` steps with the hyperparameters `x`; NaN if the run diverged."""
        params, finite = self._run(x, level, args)
        validation = self._data if self._validation is None else self._validation
        score = self._recipe.metric(params, validation, *args)
        if jnp.shape(score) != ():
            raise ValueError(f"`metric` must return a scalar, got shape {jnp.shape(score)}.")
        # A metric such as an error rate stays finite on parameters that are not.
        for leaf in jax.tree.leaves(params):
            finite &= jnp.isfinite(leaf).all()
        return jnp.where(finite, score, jnp.nan)

    @jit_arrays
    def train(self, x: Any, *args: Any) -> Any:
        """The model's parameters after a full run with the hyperparameters `x`."""
        return self._run(x, self.levels.values[-1], args)[0]

    def _run(self, x: Any, steps: Any, args: tuple[Any, ...]) -> tuple[Any, Array]:
        """The parameters after `steps` steps, and whether every loss on the way was finite."""
        import optax

        optimizer = self._recipe.optimizer(x)
        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(f"`optimizer` must return an Optax optimiser, got {optimizer!r}.")
        optimizer = optax.with_extra_args_support(optimizer)

        def step(index: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
            params, state, finite = carry
            loss = self._loss_of_step(index, args)
            value, grad = jax.value_and_grad(loss)(params)
            # Line searches and plateau schedules need the extra arguments; the rest ignore them.
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            return optax.apply_updates(params, updates), state, finite & jnp.isfinite(value)

        start = (self._params, optimizer.init(self._params), jnp.array(True))
        start = _vary_with(start, (x, args, self))
        # float64 hyperparameters would otherwise widen the state of a float32 model.
        params, _, finite = lax.fori_loop(
            0, steps, lambda index, carry: optax.tree.cast_like(step(index, carry), carry), start
        )
        return params, finite

    def _loss_of_step(self, index: Array, args: tuple[Any, ...]) -> Callable[[Any], Array]:
        batch_key, loss_key = jax.random.split(jax.random.fold_in(self._key, index))
        batch, size = self._data, self._recipe.batch_size
        if size is not None:
            rows = jax.random.randint(batch_key, (size,), 0, _count_examples(batch), jnp.int32)
            batch = jax.tree.map(lambda column: column[rows], batch)
        extra = (loss_key, *args) if self._recipe.loss_takes_key else args
        return lambda params: self._recipe.loss(params, batch, *extra)


def _count_examples(data: Any) -> int:
    shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(data)]
    rows = {shape[0] if shape else 0 for shape in shapes}
    if len(rows) != 1 or 0 in rows:
        raise ValueError(
            "To be cut into batches, `data` must be arrays with one row for each example, got "
            f"shapes {shapes[:8]}. Pass anything else that `loss` needs through `args`."
        )
    return rows.pop()


def _vary_with(carry: Any, inputs: Any) -> Any:
    """Under `shard_map`, a loop's carry must vary over the same mesh axes as its inputs."""
    never = jnp.array(False)
    for leaf in jax.tree.leaves(inputs):
        never |= jnp.zeros_like(leaf, dtype=bool, shape=())
    return jax.tree.map(lambda leaf: jnp.where(never, leaf, leaf), carry)
