"""The search for a step: raise the regularisation until the objective falls enough.

The regularisation is measured in the norm of the model's own curvature, so it divides the step by
a factor. `stretch` is the inverse of that factor.
"""

from typing import NamedTuple

from jax import Array

from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import select
from irjax_kernels.linalg import dot

_SUFFICIENT_SHARE = 1e-4
_MAX_TRIES = 12


# In evaluations.
_REFINEMENT_PRICE = 1.5
_MAX_REFINEMENTS = 3


class Trial(NamedTuple):
    """A point, and the two terms of the model there: it predicts a gain of `fall - bend / 2`."""

    x: Array
    fall: Array
    bend: Array


class Search(NamedTuple):
    stretch: Array
    radius: Array
    length: Array  # Of the trial.
    tries: Array
    first: Trial
    trial: Trial
    best_x: Array
    best_value: Array
    gain: Array  # Of `best_x`; 0 until a trial succeeds.
    backtracked: Array
    finished: Array

    last_share: Array  # Of the predicted fall that the last trial achieved.
    # Of the unregularised step:
    full_length: Array
    full_fall: Array
    mismatch: Array  # The relative error of the model's curvature along the first trial.


def begin_search(context: Context, radius: Array) -> Search:
    zero = xp.zeros_like(context.tol)
    no = xp.bool_(False)
    trial = Trial(context.x, zero, zero)
    return Search(
        zero + 1,
        radius,
        zero,
        xp.int32(0),
        trial,
        trial,
        context.x,
        zero,
        zero,
        no,
        no,
        zero,
        zero,
        zero,
        zero + 1,
    )


def length_of(step: Array, size: Array) -> Array:
    return xp.max(xp.abs(step) / size)


def stretched(search: Search, context: Context, slope: Array) -> Trial:
    """The first trial's step times `stretch`, kept in the bounds."""
    first, stretch = search.first, search.stretch
    x = xp.clip(context.x + stretch * (first.x - context.x), context.lower, context.upper)
    x = xp.where(stretch == 1, first.x, x)
    return Trial(x, dot(slope, context.x - x), first.bend * stretch**2)


def offer(search: Search, trial: Trial, context: Context, size: Array, least: Array) -> Search:
    """Take the model's minimiser as the next trial, unless it is old or promises under `least`."""
    first = search.tries == 0
    length = length_of(trial.x - context.x, size)
    futile = ~(trial.fall > least) | ~xp.isfinite(length)
    repeated = length_of(trial.x - search.best_x, size) <= 1e-3 * length
    return search._replace(
        trial=trial,
        length=length,
        finished=futile | repeated,
        full_length=xp.where(first, length, search.full_length),
        full_fall=xp.where(first, trial.fall, search.full_fall),
    )


def judge(search: Search, context: Context, value: Array, noise: Array) -> Search:
    """Keep the trial if it is good, and choose the next regularisation by interpolation."""
    trial, gain = search.trial, context.value - value
    good = (gain > _SUFFICIENT_SHARE * trial.fall) & (gain > search.gain)
    bend = 2 * (trial.fall - gain)
    ideal = xp.where(bend > 0, trial.fall / bend, xp.inf)
    mismatch = xp.abs(bend - trial.bend) / xp.maximum(trial.bend, trial.fall)
    search = select(good, search._replace(best_x=trial.x, best_value=value, gain=gain), search)

    # One more trial costs one evaluation and a new slope costs n, so a modest gain pays for it.
    factor = xp.clip(ideal, 0.3, 4)
    more = factor * (trial.fall - factor * bend / 2) - gain
    refine = good & ~search.backtracked & (more * (len(context.x) + 1) > _REFINEMENT_PRICE * gain)
    refine &= (gain > 30 * noise) & (search.tries < _MAX_REFINEMENTS)
    backtrack = search.gain == 0
    # A loss in proportion to the step means a wrong slope or a kink; no shorter step will do.
    share = gain / trial.fall
    uphill = backtrack & (search.tries >= 2) & (xp.abs(share - search.last_share) < -0.2 * share)
    # A failed evaluation says nothing about how far to go back.
    tries = search.tries.astype(gain.dtype)
    retreat = xp.where(xp.isfinite(value), xp.clip(ideal, 0.1, 0.5), 0.5 / (1 + tries))
    factor = xp.where(backtrack, retreat, factor)

    return search._replace(
        stretch=search.stretch * factor,
        radius=search.length * factor,
        tries=search.tries + 1,
        backtracked=search.backtracked | backtrack | (refine & (factor < 1)),
        last_share=share,
        finished=~(refine | backtrack) | uphill | (search.tries >= _MAX_TRIES),
        mismatch=xp.where(search.tries == 0, mismatch, search.mismatch),
    )
