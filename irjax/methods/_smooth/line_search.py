"""The search for a step: raise the regularisation until the objective falls enough.

The regularisation is measured in the norm of the model's own curvature, so it only scales the step.
"""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked
from irjax_kernels.linalg import dot

# Theory. Armijo's condition holds for short steps with any share below 1; this is the usual one.
_ARMIJO = 1e-4
# Theory. The usual safeguards of backtracking by interpolation.
_BACKTRACK_RANGE = 0.1, 0.5
# Tuned. How far a successful step may be rescaled; its price in evaluations; how often; and how
# many times the noise it must have gained.
_REFINEMENT_RANGE = 0.3, 4
_REFINEMENT_PRICE = 1.5
_MAX_REFINEMENTS = 3
_REFINE_ABOVE_NOISE = 30
# Tuned. How closely two losses must be in proportion to their steps to show a wrong gradient.
_PROPORTIONAL = 0.2
# Tuned. A trial this close to the best one, relative to the step, tells nothing new.
_SAME_POINT = 1e-3
_MAX_TRIES = 12
# Tuned. A Newton step has equal linear and quadratic terms. Beyond this ratio it was cut short.
_CUT_SHORT = 1.2


class Trial(NamedTuple):
    """A point, at which the model predicts a decrease of `linear - quadratic / 2`."""

    x: Array
    linear: Array
    quadratic: Array


class LineSearch(NamedTuple):
    step_scale: Array  # Of the next trial, relative to the first.
    radius: Array
    length: Array  # Of the trial.
    tries: Array
    first: Trial
    trial: Trial
    best_x: Array
    best_value: Array
    decrease: Array  # At `best_x`; 0 until a trial succeeds.
    backtracked: Array
    finished: Array

    last_ratio: Array  # Of the last trial's decrease to its linear term.
    # Of the first trial:
    first_length: Array
    first_linear: Array
    curvature_error: Array  # The relative error of the model's curvature along it.


def begin_search(context: Context, radius: Array) -> LineSearch:
    zero = xp.zeros_like(context.tol)
    here = Trial(context.x, linear=zero, quadratic=zero)
    return LineSearch(
        step_scale=zero + 1,
        radius=radius,
        length=zero,
        tries=xp.int32(0),
        first=here,
        trial=here,
        best_x=context.x,
        best_value=zero,
        decrease=zero,
        backtracked=xp.false,
        finished=xp.false,
        last_ratio=zero,
        first_length=zero,
        first_linear=zero,
        curvature_error=zero + 1,
    )


def length_of(step: Array, size: Array) -> Array:
    return xp.max(xp.abs(step) / size)


def needs_new_direction(search: LineSearch) -> Array:
    """A step that the radius has cut short turns towards the Newton step as it is lengthened."""
    cut = search.first.linear > _CUT_SHORT * search.first.quadratic
    return (search.tries == 0) | (cut & (search.step_scale > 1))


def rescaled(search: LineSearch, context: Context, gradient: Array) -> Trial:
    """The first trial's step times `step_scale`, kept in the bounds."""
    first, scale = search.first, search.step_scale

    def rescale(x: Array) -> Array:
        return xp.clip(context.x + scale * (x - context.x), context.lower, context.upper)

    x = masked(scale != 1, rescale, first.x)
    return Trial(x, dot(gradient, context.x - x), first.quadratic * scale**2)


def offer(
    search: LineSearch, trial: Trial, context: Context, size: Array, least: Array
) -> LineSearch:
    """Take the model's minimiser as the next trial, unless it is old or promises under `least`."""
    first = search.tries == 0
    length = length_of(trial.x - context.x, size)
    futile = ~((trial.linear > least) & xp.isfinite(length))
    repeated = length_of(trial.x - search.best_x, size) <= _SAME_POINT * length
    return search._replace(
        trial=trial,
        length=length,
        finished=futile | repeated,
        first_length=xp.where(first, length, search.first_length),
        first_linear=xp.where(first, trial.linear, search.first_linear),
    )


def judge(search: LineSearch, context: Context, value: Array, noise: Array) -> LineSearch:
    """Keep the trial if it is good, and choose the next regularisation by interpolation."""
    trial, decrease = search.trial, context.value - value
    good = is_sufficient(search, decrease)
    search = masked(
        good, lambda s: s._replace(best_x=trial.x, best_value=value, decrease=decrease), search
    )
    refine = good & is_worth_refining(search, decrease, noise)
    backtrack = search.decrease == 0
    hopeless = (backtrack & is_uphill(search, decrease)) | (search.tries >= _MAX_TRIES)

    quadratic, ideal = _parabola(trial, decrease)
    # A failed evaluation says nothing about how far to go back.
    blind = _BACKTRACK_RANGE[1] / (1 + xp.asarray(search.tries, decrease.dtype))
    retreat = xp.where(xp.isfinite(value), xp.clip(ideal, *_BACKTRACK_RANGE), blind)
    factor = xp.where(backtrack, retreat, xp.clip(ideal, *_REFINEMENT_RANGE))
    error = xp.abs(quadratic - trial.quadratic) / xp.maximum(trial.quadratic, trial.linear)
    return search._replace(
        step_scale=search.step_scale * factor,
        radius=search.length * factor,
        tries=search.tries + 1,
        backtracked=search.backtracked | backtrack | (refine & (factor < 1)),
        last_ratio=decrease / trial.linear,
        finished=~(refine | backtrack) | hopeless,
        curvature_error=xp.where(search.tries == 0, error, search.curvature_error),
    )


def is_sufficient(search: LineSearch, decrease: Array) -> Array:
    """A trial must meet Armijo's condition, and beat the trials before it."""
    return (decrease > _ARMIJO * search.trial.linear) & (decrease > search.decrease)


def is_worth_refining(search: LineSearch, decrease: Array, noise: Array) -> Array:
    """One more trial costs one evaluation and a new gradient n, so a modest gain pays for it."""
    quadratic, ideal = _parabola(search.trial, decrease)
    factor = xp.clip(ideal, *_REFINEMENT_RANGE)
    more = factor * (search.trial.linear - factor * quadratic / 2) - decrease
    pays = more * (len(search.best_x) + 1) > _REFINEMENT_PRICE * decrease
    clear = decrease > _REFINE_ABOVE_NOISE * noise
    return pays & clear & ~search.backtracked & (search.tries < _MAX_REFINEMENTS)


def is_uphill(search: LineSearch, decrease: Array) -> Array:
    """A loss in proportion to the step means a wrong gradient or a kink: no shorter one will do."""
    ratio = decrease / search.trial.linear
    return (search.tries >= 2) & (xp.abs(ratio - search.last_ratio) < -_PROPORTIONAL * ratio)


def _parabola(trial: Trial, decrease: Array) -> tuple[Array, Array]:
    """The quadratic term that the trial has shown, and the multiple of it that would be best."""
    quadratic = 2 * (trial.linear - decrease)
    return quadratic, xp.where(quadratic > 0, trial.linear / quadratic, xp.inf)
