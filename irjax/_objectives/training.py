"""An objective that trains a model and scores it, with the number of steps as its level."""

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from irjax._inputs.trees import NOT_TRACEABLE, is_key, split
from irjax._levels import Levels
from irjax._objectives.base import Objective
from irjax._objectives.batches import count_examples, each_example, take_rows
from irjax._objectives.counts import (
    as_key,
    counted_levels,
    is_batchable,
    require_function,
)
from irjax._objectives.parameters import (
    all_finite,
    hide_non_arrays,
    trainable,
    with_fewest_statics,
    with_non_arrays,
    with_weights,
)
from irjax._tracing.program import jit_afresh

if TYPE_CHECKING:
    import optax

    from irjax._objectives.optimizers import Optimizer


@dataclass(frozen=True)
class _Recipe:
    """The static half of a `Training`: equal recipes share a compilation."""

    loss: Callable[..., Array]
    optimizer: Callable[[Any], Any]
    levels: Levels
    batch_size: int | None
    metric: Callable[..., Array]
    loss_takes_key: bool
    loss_takes_x: bool
    build: Callable[[Any], Any] | None


class _Run(NamedTuple):
    """All that is needed to continue a training run."""

    weights: Any
    optimizer_state: Any
    finite: Array  # Whether every loss so far was, but for those that the optimiser passed over.

    @classmethod
    def begin(cls, params: Any, optimizer: "Optimizer") -> "_Run":
        return cls(*optimizer.begin(trainable(params)), jnp.array(True))

    def arrays(self) -> list[Array]:
        """Its leaves as arrays that NumPy can hold. A noisy optimiser has a key among them."""
        return [jax.random.key_data(a) if is_key(a) else a for a in jax.tree.leaves(self)]

    def replaced(self, replace: Array, arrays: list[Array]) -> "_Run":
        """The run whose `arrays` these are if `replace` is true, and else this one."""

        def leaf(own: Any, array: Array) -> Array:
            if is_key(own):
                array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(own))
            return jnp.where(replace, array, own)

        return jax.tree.map(leaf, self, jax.tree.unflatten(jax.tree.structure(self), arrays))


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
            traced but for `Choice` values.
        steps: Increasing numbers of training steps. The last is a full run, the unit of `max_cost`.
        params: The model's initial parameters: a pytree, such as a dictionary or an Equinox
            module. Its float arrays are trained. Or a function `params(x)` that makes them, so
            that a `Choice` can set their shapes.
        key: A JAX random key or an integer seed, which draws the batches.
        validation: The data on which a run is scored. By default the training set.
        batch_size: Examples a step, drawn with replacement. By default all of them.
        metric: `metric(params, validation, *args)` gives the score to minimise. By default `loss`.
        loss_takes_key: Call `loss(params, batch, key, *args)` with a new key each step, as dropout
            needs. `metric` must then be given.
        loss_takes_x: Pass the hyperparameters to `loss` and `metric`, just before `args`.

    Examples:
        >>> training = irjax.Training(
        ...     loss, data, optax.adam, (30, 90, 270), params=params, key=0
        ... )
        >>> result = irjax.tune(training, irjax.Real(1e-5, 1, log=True), max_cost=30)
        >>> trained = training.train(result.x)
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
        loss_takes_x: bool = False,
    ) -> None:
        require_function(loss, "loss", "loss(params, batch, *args)")
        if _is_optimizer(optimizer):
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
            count_examples(data)
        levels = counted_levels(steps, "steps")
        # A model such as Equinox's is callable too, but it is a pytree of arrays.
        build = params if callable(params) and jax.tree_util.all_leaves([params]) else None
        self._recipe = _Recipe(
            loss, optimizer, levels, batch_size, metric or loss, loss_takes_key, loss_takes_x, build
        )
        self._params = None if build else hide_non_arrays(params)
        self._data, self._validation = data, validation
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

    def __call__(self, x: Any, level: Any, *args: Any) -> Array:
        """The score after `level` steps with the hyperparameters `x`; NaN if the run diverged."""
        return with_fewest_statics(lambda x: self._evaluate(x, level, args), x)

    def train(self, x: Any, *args: Any) -> Any:
        """The model's parameters after a full run with the hyperparameters `x`."""
        return with_non_arrays(with_fewest_statics(lambda x: self._train(x, args), x))

    @jit_afresh
    def _evaluate(self, x: Any, level: Any, args: tuple[Any, ...]) -> Array:
        return self._continue(with_non_arrays(x), 0, None, level, args)[0]

    @jit_afresh
    def _train(self, x: Any, args: tuple[Any, ...]) -> Any:
        return self._run(with_non_arrays(x), 0, None, self.levels.values[-1], args)[0]

    def _continue(
        self, x: Any, first: Any, saved: list[Array] | None, steps: Any, args: tuple[Any, ...]
    ) -> tuple[Array, list[Array]]:
        """The score after `steps` steps, and the arrays from which that run can be continued.

        `saved` holds those of step `first`. If that is 0, only their shapes matter.
        """
        params, run = self._run(x, first, saved, steps, args)
        validation = self._data if self._validation is None else self._validation
        score = self._recipe.metric(with_non_arrays(params), validation, *self._with_x(x, args))
        if jnp.shape(score) != ():
            raise ValueError(f"`metric` must return a scalar, got shape {jnp.shape(score)}.")
        # A metric such as an error rate stays finite on parameters that are not.
        finite = run.finite & all_finite((run.weights, trainable(params)))
        return jnp.where(finite, score, jnp.nan), run.arrays()

    def _unstarted(self, x: Any) -> list[Array]:
        """The arrays of a run at step 0."""
        return _Run.begin(self._initial(x), self._optimizer(x)).arrays()

    def _run(
        self, x: Any, first: Any, saved: list[Array] | None, steps: Any, args: tuple[Any, ...]
    ) -> tuple[Any, _Run]:
        """The model's parameters after `steps` steps, and the run that led to them."""

        def step(index: Array, run: _Run) -> _Run:
            loss = partial(self._loss, initial, self._with_x(x, args))
            batch, key = self._batch(index)
            weights, state, sound = optimizer.step(
                run.weights,
                run.optimizer_state,
                lambda weights: loss(weights, batch, key),
                partial(each_example, loss, batch, key),
            )
            return jax.tree.map(_like, _Run(weights, state, run.finite & sound), run)

        optimizer, initial = self._optimizer(x), self._initial(x)
        run = _Run.begin(initial, optimizer)
        run = run if saved is None else run.replaced(first > 0, saved)
        run = lax.fori_loop(first, steps, step, _vary_with(run, (x, args, self)))
        return with_weights(initial, optimizer.result(run.weights, run.optimizer_state)), run

    def _initial(self, x: Any) -> Any:
        if self._recipe.build is None:
            return self._params
        try:
            params = hide_non_arrays(self._recipe.build(x))
        except (*NOT_TRACEABLE, TypeError) as error:
            error.add_note("irjax: what sets a shape in `params(x)` must be a `Choice`.")
            raise
        return jax.tree.map(jnp.asarray, params)

    def _with_x(self, x: Any, args: tuple[Any, ...]) -> tuple[Any, ...]:
        return (x, *args) if self._recipe.loss_takes_x else args

    def _optimizer(self, x: Any) -> "Optimizer":
        from irjax._objectives.optimizers import Optimizer  # Optax is slow to import.

        try:
            optimizer = self._recipe.optimizer(x)
        except NOT_TRACEABLE as error:
            raise TypeError(
                "`optimizer` uses a hyperparameter where Python needs a plain number, as some of "
                "Optax's schedules do. Build the schedule with a peak of 1.0, and scale it: "
                "`optax.adam(lambda step: x['peak'] * schedule(step))`. Numbers of steps and "
                "shapes must be constants."
            ) from error
        if not _is_optimizer(optimizer):
            raise TypeError(f"`optimizer` must return an Optax optimiser, got {optimizer!r}.")
        return Optimizer(optimizer)

    def _batch(self, index: Array) -> tuple[Any, Array]:
        """The batch of a step, and the key for its loss."""
        size = self._recipe.batch_size
        examples = 0 if size is None else count_examples(self._data)

        def draw(key: Array, index: Array) -> tuple[Array | None, Array]:
            batch_key, loss_key = jax.random.split(jax.random.fold_in(key, index))
            if size is None:
                return None, loss_key
            return jax.random.randint(batch_key, (size,), 0, examples, jnp.int32), loss_key

        in_turn = draw if is_batchable(self._key) else sequential_vmap(draw)
        rows, loss_key = in_turn(self._key, index)
        return (self._data if rows is None else take_rows(self._data, rows)), loss_key

    def _loss(
        self, initial: Any, extra: tuple[Any, ...], weights: Any, batch: Any, key: Array
    ) -> Array:
        extra = (key, *extra) if self._recipe.loss_takes_key else extra
        return self._recipe.loss(with_non_arrays(with_weights(initial, weights)), batch, *extra)


def _is_optimizer(candidate: Any) -> bool:
    has_parts = all(callable(getattr(candidate, name, None)) for name in ("init", "update"))
    return has_parts and not callable(candidate)


def _like(new: Any, old: Array) -> Array:
    """A loop's carry keeps its type, which float64 hyperparameters or sharded data would change."""
    new, sharding = jnp.asarray(new).astype(old.dtype), jax.typeof(old).sharding
    same = jax.typeof(new).sharding.spec == sharding.spec or not sharding.mesh.explicit_axes
    return new if same else jax.sharding.reshard(new, sharding)


def _vary_with(carry: Any, inputs: Any) -> Any:
    """Under `shard_map`, a loop's carry must vary over the same mesh axes as its inputs."""
    never = jnp.array(False)
    for leaf in split(inputs)[0]:
        never |= jnp.zeros_like(leaf, dtype=bool, shape=())
    return jax.tree.map(lambda leaf: jnp.where(never, leaf, leaf), carry)
