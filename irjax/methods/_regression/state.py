"""What the regression remembers. Points are in solver coordinates, and values as `fun` gave."""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp


class Sample(NamedTuple):
    """The points that the model is fitted to. A value is the mean of `counts` evaluations."""

    points: Array
    values: Array
    counts: Array  # 0 for a free place.
    levels: Array
    turns: Array  # Of the polls that they came from.


class Poll(NamedTuple):
    """Opposite pairs of points around x, each evaluated `repeats` times."""

    points: Array
    wanted: Array
    sums: Array
    counts: Array
    repeats: Array
    made: Array
    centred: Array  # Whether the first pair lies right beside x, and so shows the noise.


class Spreads(NamedTuple):
    """The standard deviations of the model's parts, on the rim of the frame."""

    terms: Array  # One for each `Term`.
    biases: Array  # Of the difference between each level and the next.
    noises: Array  # Of one evaluation at x, on each level.
    flare: Array  # By which share the noise's variance grows from x to the rim.
    pairs: Array  # How many centred pairs the noise rests on.


class Tally(NamedTuple):
    """The evaluations of the answer, by Welford's recurrence."""

    due: Array  # How many are still to be made.
    count: Array  # type: ignore[assignment]
    mean: Array
    squares: Array


class RegressionState(NamedTuple):
    seed: Array
    turn: Array  # The number of finished polls.
    level: Array
    sizing: Array  # Whether the polls still lie along the axes.
    rows: Array  # The frame: an ellipsoid on whose rim f rises about equally.
    reach: Array  # The next poll's radius, in that frame.
    repeats: Array  # How often it should evaluate each point.
    sample: Sample
    poll: Poll
    spreads: Spreads
    heights: Array  # The median of each level's last poll.
    gradient: Array
    path: Array  # The recent steps, summed.
    stride: Array  # The length of the last, in the frame.
    limit: Array  # The longest that it was allowed.
    last_x: Array  # The centre of the last poll that went well,
    last_value: Array  # and the model's value there.
    troubled: Array  # Whether the last poll had failures or was thrown away.
    retreats: Array  # How many in a row have been thrown away.
    covariance: Array
    shortfall: Array  # The largest error, over the one wanted.
    passes: Array  # For how many polls in a row that has been at most 1,
    since: Array  # and x has stayed near this point.
    closing: Array  # Whether x is final, and only its value is still being measured.
    tally: Tally
    ending: Array  # The `Status` with which the run ends after that.


def median(values: Array) -> Array:
    """The lower one, of those that are finite. The others must be infinite."""
    middle = (xp.count(xp.isfinite(values)) - 1) // 2
    return xp.take(values, xp.take(xp.argsort(values), middle))
