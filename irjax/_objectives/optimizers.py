"""Optax's optimisers, each driven as its documentation asks.

Wrappers such as `chain` hide what an optimiser is made of, so its parts are known by their states.
Optax is slow to import and only training needs it, so import this module where it is used.
"""

import inspect
import logging
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from optax import contrib

from irjax._objectives.parameters import all_finite

Loss = Callable[[Any], Array]


class Optimizer:
    """One interface to them all. `weights` are what the loop carries: for `lookahead`, two sets."""

    def __init__(self, given: Any) -> None:
        self._aggregates = type(given).__name__ == "Aggregator"  # Of `optax.experimental`.
        if not isinstance(given, optax.GradientTransformation):  # Such as `MultiSteps`.
            extra = inspect.getfullargspec(given.update).varkw is not None
            kind = optax.GradientTransformationExtraArgs if extra else optax.GradientTransformation
            given = kind(given.init, given.update)
        self._given = optax.with_extra_args_support(given)

    def begin(self, weights: Any) -> tuple[Any, Any]:
        """The weights and the state at step 0."""
        # Only the state reveals `lookahead`, which takes plain weights here but logs a warning.
        log = logging.getLogger("absl")
        log.addFilter(quiet := lambda record: "lookahead init" not in str(record.msg))
        try:
            state = self._given.init(weights)
        finally:
            log.removeFilter(quiet)
        _check_combination(weights, state)
        paired = _has(state, optax.LookaheadState) and not hasattr(weights, "fast")
        return (_Pair(weights, weights) if paired else weights), state

    def step(
        self, weights: Any, state: Any, loss: Loss, each_example: Callable[[Any], Any]
    ) -> tuple[Any, Any, Array]:
        """The next weights and state, and whether the run is still sound.

        `each_example(weights)` gives the loss and its gradient for each row of the batch.
        """
        paired = isinstance(weights, _Pair)
        by_example = self._aggregates or _has(state, contrib.DifferentiallyPrivateAggregateState)
        differentiate = each_example if by_example else jax.value_and_grad(loss)
        value, grad = differentiate(weights.fast if paired else weights)
        # Line searches refuse the arguments of `sam` and `sophia`, and `sam` refuses theirs.
        extra = {"value": value.mean(), "grad": grad, "value_fn": loss}
        if self._aggregates:
            extra = {}
        elif _has(state, contrib.SAMState):
            extra = {"grad_fn": lambda at, _: _uphill(differentiate(at)[1])}
        elif _has(state, contrib.SophiaState | contrib.HutchinsonState):
            extra["obj_fn"] = loss
        params = optax.LookaheadParams(*weights) if paired else weights
        try:
            updates, after = self._given.update(_uphill(grad), state, params, **extra)
            params = optax.apply_updates(params, updates)
        except (TypeError, ValueError, AttributeError) as error:
            error.add_note(_advice(state, extra))
            raise
        if by_example and _shapes(params) != _shapes(weights):
            raise ValueError(
                "`optimizer` aggregates the gradients of only some parameters. Put "
                "`differentially_private_aggregate` first in a `chain`, ahead of `partition`."
            )
        # A gradient that is not finite spoils the weights, unless the optimiser sees to it.
        sound = jnp.isfinite(value).all() | ~all_finite(grad) | _skips_bad_steps(state)
        return (_Pair(*params) if paired else params), after, sound

    def result(self, weights: Any, state: Any) -> Any:
        """The weights to evaluate, which may not be those at which gradients are taken."""
        return weights.slow if isinstance(weights, _Pair) else _for_evaluation(weights, state)


class _Pair(optax.LookaheadParams):
    """The weights of `lookahead`, as opposed to a pair that the user has made and reads."""


def _for_evaluation(weights: Any, state: Any) -> Any:
    for part in _outermost(state, contrib.SAMState | contrib.ScheduleFreeState):
        if isinstance(part, contrib.ScheduleFreeState):
            weights = _map_owned(weights, part.z, part, _averaged)
            continue
        if part.cache is not None:
            weights = _map_owned(weights, part.cache, part, _synchronised)
        weights = _for_evaluation(weights, part.opt_state)
    return weights


def _uphill(grad: Any) -> Any:
    """JAX's gradient with respect to a complex weight is the conjugate of the steepest ascent."""
    return jax.tree.map(jnp.conj, grad)


def _averaged(weight: Array, z: Array, state: Any) -> Array:
    return contrib.schedule_free_eval_params(state._replace(z=z), weight)


def _synchronised(weight: Array, cached: Array, state: Any) -> Array:
    """Between two of its true steps, `sam` has pushed the weights uphill."""
    return jnp.where(state.steps_since_sync == 0, weight, cached)


def _map_owned(weights: Any, copies: Any, state: Any, function: Callable[..., Array]) -> Any:
    """`function(weight, copy, state)` for each weight that a part of the optimiser has copied."""

    def leaf(weight: Array, copy: Any) -> Array:
        if isinstance(copy, optax.MaskedNode):
            return weight
        if hasattr(copy, "imaginary"):  # Under `split_real_and_imaginary`.
            copy = copy.real + 1j * copy.imaginary
        if getattr(copy, "shape", None) != weight.shape:
            raise ValueError("The shapes differ.")
        result = function(weight, copy, state)
        return (result if jnp.iscomplexobj(weight) else result.real).astype(weight.dtype)

    try:
        return jax.tree.map(leaf, weights, copies)
    except ValueError as error:
        raise ValueError(
            "`optimizer` reshapes the parameters on their way to `sam` or a schedule-free "
            "optimiser, so those to evaluate cannot be found. Drop `optax.flatten` or its like."
        ) from error


def _skips_bad_steps(state: Any) -> bool:
    guards = optax.ApplyIfFiniteState | optax.ZeroNansState
    accumulators = _parts(state, optax.MultiStepsState)
    return _has(state, guards) or any(jax.tree.leaves(part.skip_state) for part in accumulators)


def _check_combination(weights: Any, state: Any) -> None:
    if _has(state, optax.LookaheadState) and _has(state, contrib.ScheduleFreeState):
        raise ValueError(
            "`optimizer` combines `lookahead` with a schedule-free optimiser, and each has its own "
            "parameters to evaluate. Use one of them."
        )
    for part in _parts(state, optax.MultiStepsState | optax.ApplyEvery):
        if _has(state, contrib.DifferentiallyPrivateAggregateState):
            raise ValueError(
                "`optimizer` accumulates the gradients of `dpsgd`, which Optax does not support. "
                "Drop `MultiSteps` or `apply_every`, and raise `batch_size`."
            )
        sums = getattr(part, "acc_grads", weights)
        alike = len(set(map(jax.tree.structure, (sums, weights)))) == 1
        if alike and _is_complex(weights) and not _is_complex(sums):
            raise ValueError(
                "`optimizer` sums complex gradients as real numbers. Pass `MultiSteps` a complex "
                "`accumulator_dtype`, or wrap it in `optax.contrib.split_real_and_imaginary`."
            )


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def _is_complex(tree: Any) -> bool:
    return any(map(jnp.iscomplexobj, jax.tree.leaves(tree)))


def _advice(state: Any, extra: dict[str, Any]) -> str:
    if _has(state, optax.LookaheadState):
        return "irjax: make `lookahead` the outermost part of `optimizer`, and pass plain `params`."
    return (
        f"irjax: `Training` gave the `update` of `optimizer` the keywords {list(extra)}. If "
        "it needs others, wrap it in an `optax.GradientTransformationExtraArgs` that supplies them."
    )


def _outermost(state: Any, kind: Any) -> list[Any]:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _parts(state: Any, kind: Any) -> Iterator[Any]:
    for part in _outermost(state, kind):
        yield part
        yield from _parts(tuple(part), kind)


def _has(state: Any, kind: Any) -> bool:
    return bool(_outermost(state, kind))
