"""A polynomial of degree five around x, fitted with a normal prior on its coefficients.

It is written as a Gaussian process, so the work grows with the points and not with the
coefficients. Where the points cannot tell a high term, it counts as error of the low ones. The size
of each degree, the bias of each level and the noise are estimated by restricted maximum likelihood.
Lengths are in the frame, and values in a unit of the fit's own.
"""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from irjax.methods._regression.state import RegressionState, Sample, Spreads
from irjax_kernels import arrays as xp
from irjax_kernels import linalg
from irjax_kernels.lanes import loop
from irjax_kernels.linalg import dot, matmul, matvec, outer


class Term(enum.IntEnum):
    SLOPE = 0
    BOWL = 1  # The curvature that all directions share.
    QUADRATIC = 2
    CUBIC = 3
    QUARTIC = 4
    QUINTIC = 5


DEGREES = np.array([1, 2, 2, 3, 4, 5])
# The slope and the bowl are what the fit is for, so their priors are this many times too wide.
_SLACK = np.array([3, 2, 1, 1, 1, 1])
_OFFSET = 5  # Likewise for each level's constant.
# Along the path the curvature is often unlike any other. This share of it may couple to the rest.
_COUPLING = 0.3
# The terms |u|²u have this share of the cubic variance in `_parts`.
_SKEW = 3 / 5
# A level's bias bends by this share of its slope, in variance.
_BENT = 0.3
# How far the size of a degree leans to what its neighbours suggest, as a power.
_LEANING = 0.3
# Huber's threshold, in standard deviations. A lower one is led astray by skewed noise.
_HUBER = 3
# A round draws in the outliers above this share of the worst.
_WORST, _MOST_ROUNDS = 0.7, 20
# A value this many times higher than the model's typical rise is on a wall, and says little.
_WALL = 10
# The residuals could be misfit as well as noise, so each counts for this share of a centred pair.
_RESIDUAL_SHARE = 0.3
# Beyond these many radii the noise grows no further, and a point is of no use.
_FLARE_ENDS, _FARTHEST = 2, 30


class Model(NamedTuple):
    unit: Array
    variances: Array  # Of the terms.
    path: Array  # Of length 1 or 0.
    points: Array  # 0 where they are not `used`.
    used: Array
    root: Array  # Of the inverse of the values' covariance: that is `root.T @ root`.
    solution: Array  # That inverse times the values.

    def prior(self, a: Array, b: Array) -> Array:
        """The covariance of f − f(x) between the rows of `a` and those of `b`."""
        return _combined(_parts(a, b), self.variances, matvec(a, self.path), matvec(b, self.path))

    def explained(self, covariances: Array) -> Array:
        """For prior covariances with the values, columns whose products are what those explain."""
        return matmul(self.root, xp.where(self.used[:, None], covariances, 0))

    def gradient(self) -> Array:
        return self.variances[Term.SLOPE] * matvec(self.points.T, self.solution)

    def gradient_covariance(self) -> Array:
        variance = self.variances[Term.SLOPE]
        known = self.explained(variance * self.points)
        return variance * linalg.identity(self.path) - matmul(known.T, known)

    def with_any_skew(self) -> tuple[Array, Array]:
        """The change of the gradient and of its covariance, under a prior that is fit for errors.

        The cubic terms |u|²u look most like a slope. Their prior is spread evenly over the n
        directions, but a real objective may have all of it in the one that matters.
        """
        spread = xp.sqrt((len(self.path) - 1) * _SKEW * self.variances[Term.CUBIC])
        terms = spread * _squared(self.points)[:, None] * self.points
        known = self.explained(terms)
        leak = matmul(known.T, self.explained(self.variances[Term.SLOPE] * self.points))
        gain = linalg.solve(linalg.identity(self.path) + matmul(known.T, known), leak)
        return -matvec(gain.T, matvec(terms.T, self.solution)), matmul(leak.T, gain)

    def hessian(self) -> Array:
        bowl, quadratic = self.variances[Term.BOWL], self.variances[Term.QUADRATIC]
        moments = matmul(self.points.T * self.solution[None, :], self.points)
        pull = bowl * matvec(moments, self.path)
        along = dot(pull, self.path) * self.path + _COUPLING * pull
        shared = bowl * xp.sum(linalg.diagonal(moments)) * linalg.identity(moments)
        return (
            2 * (quadratic * moments + shared) + outer(along, self.path) + outer(self.path, along)
        )

    def curvature_errors(self, directions: Array) -> Array:
        """The standard errors of the second derivatives along rows of length 1."""
        bowl, quadratic = self.variances[Term.BOWL], self.variances[Term.QUADRATIC]
        products, own = matmul(self.points, directions.T), matvec(directions, self.path)
        on_path = outer(matvec(self.points, self.path), own)
        covariances = quadratic * products**2 + bowl * on_path * (on_path + _COUPLING * products)
        known = self.explained(covariances + bowl * _squared(self.points)[:, None])
        prior = quadratic + bowl * (1 + own**4 + _COUPLING * own**2)
        return 2 * xp.sqrt(xp.maximum(prior - xp.sum(known * known, axis=0), 0))


class Fit(NamedTuple):
    model: Model
    value: Array  # At x, in the user's units.
    spreads: Spreads


def fit(state: RegressionState, x: Array, inverse: Array) -> Fit:
    """Fit the sample, and take one step towards the likeliest spreads.

    `inverse` is that of the frame.
    """
    sample, spreads, level = state.sample, state.spreads, state.level
    points = matmul(sample.points - x[None, :], inverse)
    used = (sample.counts > 0) & (_squared(points) < _FARTHEST**2)
    points = xp.where(used[:, None], points, 0)
    unit = typical_rise(state)
    values = xp.where(used, sample.values - xp.take(state.heights, sample.levels), 0) / unit
    path = matvec(inverse.T, state.path)
    path = xp.where(dot(path, path) > 0, path / xp.sqrt(dot(path, path)), 0)
    variances = (_SLACK.astype(x.dtype) * spreads.terms / unit) ** 2

    parts, on_path = _parts(points, points), matvec(points, path)
    covariance = _combined(parts, variances, on_path, on_path)
    same_level = sample.levels[:, None] == sample.levels[None, :]
    covariance = covariance + _OFFSET**2 * same_level.astype(x.dtype)
    bias, sides = None, _sides(sample, level, len(spreads.noises)).astype(x.dtype)
    if len(sides):
        bias = parts[Term.SLOPE] + _BENT * parts[Term.QUADRATIC]
        weighted = sides * (spreads.biases[:, None] / unit) ** 2
        covariance = covariance + bias * matmul(sides.T, weighted)

    flare = spreads.flare * xp.minimum(_squared(points), _FLARE_ENDS**2)
    noise = (xp.take(spreads.noises, sample.levels) / unit) ** 2 / xp.maximum(sample.counts, 1)
    noise = noise * (1 + flare)
    wall = xp.maximum(xp.abs(values) - _WALL * xp.maximum(_squared(points), 1), 0)
    used &= xp.isfinite(wall * wall)
    errors = noise + wall * wall + rounding(linalg.diagonal(covariance))
    root = _inverse_root(covariance, errors, used)
    precision = matmul(root.T, root)
    values = _without_outliers(xp.where(used, values, 0), precision)
    solution = matvec(root.T, matvec(root, values))
    model = Model(unit, variances, path, points, used, root, solution)

    spreads = spreads._replace(terms=_revised_terms(state, model, parts, precision))
    if bias is not None:
        seen = xp.sum(matmul(sides * solution[None, :], bias) * sides * solution[None, :], axis=1)
        expected = xp.sum(matmul(sides, precision * bias) * sides, axis=1)
        share = (spreads.biases / unit) ** 2
        spreads = spreads._replace(biases=spreads.biases * _factor(share * seen, share * expected))
    seen, expected = noise * solution**2, noise * linalg.diagonal(precision)
    spreads = _revised_noise(state, spreads, seen, expected, flare)
    offset = _OFFSET**2 * xp.sum(xp.where(sample.levels == level, solution, 0))
    value = xp.look_up(state.heights, level) + unit * offset
    return Fit(model, value, spreads)


def typical_rise(state: RegressionState) -> Array:
    """By how much the values of a poll differ."""
    slope, bowl = state.spreads.terms[Term.SLOPE], state.spreads.terms[Term.BOWL]
    noise = xp.look_up(state.spreads.noises, state.level)
    return xp.maximum(slope + bowl + noise, xp.finfo(noise.dtype).tiny ** 0.8)


def rounding(variances: Array) -> Array:
    """The least noise with which a covariance can be factorised soundly."""
    return xp.epsilon(variances) ** (2 / 3) * variances


def _squared(rows: Array) -> Array:
    return xp.sum(rows * rows, axis=1)


def _parts(a: Array, b: Array) -> list[Array]:
    """Each term's covariance, 1 on the rim. A high term is a sum of powers along random lines."""
    product, lengths = matmul(a, b.T), outer(_squared(a), _squared(b))
    square = product * product
    return [
        product,
        lengths,
        square,
        product * _form(square, lengths, 2, 3),
        _form(square, lengths, 8, 24, 3),
        product * _form(square, lengths, 8, 40, 15),
    ]


def _form(a: Array, b: Array, *coefficients: int) -> Array:
    """The homogeneous polynomial that is 1 at (1, 1). The host works in place, to spare memory."""
    shares = [coefficient / sum(coefficients) for coefficient in coefficients]
    total = shares[0] * a
    total += shares[1] * b
    if len(shares) > 2:
        total *= a
        total += shares[2] * b * b
    return total


def _combined(parts: list[Array], variances: Array, a_on_path: Array, b_on_path: Array) -> Array:
    on_path = outer(a_on_path, b_on_path)
    total = variances[Term.BOWL] * on_path * (on_path + _COUPLING * parts[Term.SLOPE])
    for term in Term:
        total += variances[term] * parts[term]
    return total


def _sides(sample: Sample, level: Array, levels: int) -> Array:
    """For each step of the ladder, whether it lies between a point's level and the current one."""
    steps = xp.arange(levels - 1)[:, None]
    return (sample.levels[None, :] <= steps) != (level <= steps)


def _inverse_root(covariance: Array, errors: Array, used: Array) -> Array:
    scales = xp.where(used, 1 / xp.sqrt(linalg.diagonal(covariance) + errors), 0)
    unity = xp.where(linalg.identity(covariance, bool), 1, covariance * outer(scales, scales))
    return linalg.invert_lower(linalg.cholesky(unity)) * scales[None, :]


def _without_outliers(values: Array, precision: Array) -> Array:
    """Each value drawn in to `_HUBER` deviations from what the others predict for it.

    The worst go first, since they spoil the predictions for their neighbours.
    """
    known = linalg.diagonal(precision) > 0
    deviations = xp.where(known, 1 / xp.sqrt(linalg.diagonal(precision)), 0)

    def scores(values: Array) -> Array:
        return deviations * matvec(precision, values)

    def draw_in(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, values = carry
        score = scores(values)
        excess = score - xp.clip(score, -_HUBER, _HUBER)
        excess = xp.where(xp.abs(score) > _WORST * xp.max(xp.abs(score)), excess, 0)
        # Neighbours that are drawn in together would overshoot.
        share = dot(excess, excess) / dot(excess, scores(deviations * excess))
        return count + 1, values - xp.where(
            (share > 0) & (share < 1), share, 1
        ) * deviations * excess

    def has_outliers(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < _MOST_ROUNDS) & (xp.max(xp.abs(scores(carry[1]))) > 1.1 * _HUBER)

    return loop(has_outliers, draw_in, (xp.int32(0), values))[1]


def _factor(seen: Array, expected: Array, suggested: Array | float = 1) -> Array:
    """MacKay's step for a standard deviation, with one more observation that has `suggested`."""
    return xp.sqrt((xp.maximum(seen, 0) + suggested) / (xp.maximum(expected, 0) + 1))


def _revised_terms(
    state: RegressionState, model: Model, parts: list[Array], precision: Array
) -> Array:
    old, variances, n = state.spreads.terms / model.unit, model.variances[2:], len(model.path)
    seen = xp.stack([dot(model.solution, matvec(part, model.solution)) for part in parts[2:]])
    expected = xp.stack([dot(precision.ravel(), part.ravel()) for part in parts[2:]])
    _, bowl, _, cubic, quartic, quintic = old
    following = quartic * xp.minimum(quartic / cubic, 1)
    suggested = xp.stack([bowl / 2, xp.sqrt(bowl * quartic), xp.sqrt(cubic * quintic), following])
    leaning = (suggested / old[2:]) ** (2 * _LEANING)
    high = old[2:] * _factor(variances * seen, variances * expected, leaning)
    # Neither the slope nor the bowl may shrink to where the noise could no longer revive it.
    noise = xp.look_up(state.spreads.noises, state.level) / model.unit
    faint, gradient, hessian = noise**2 / state.repeats / 10, model.gradient(), model.hessian()
    bowl = xp.sqrt(xp.sum(hessian * hessian) / (4 * n) + faint / n)
    slope = xp.sqrt(dot(gradient, gradient) / n + bowl**2 / 10 + faint)
    terms = xp.concatenate([xp.stack([slope, bowl]), high])
    return model.unit * xp.maximum(terms, xp.epsilon(terms))


def _revised_noise(
    state: RegressionState, spreads: Spreads, seen: Array, expected: Array, flare: Array
) -> Spreads:
    here = xp.where(state.sample.levels == state.level, _RESIDUAL_SHARE, 0 * seen)
    factor = _factor(dot(here, seen) + spreads.pairs, dot(here, expected) + spreads.pairs)
    mine, share = xp.arange(len(spreads.noises)) == state.level, flare / (1 + flare)
    return spreads._replace(
        noises=xp.where(mine, spreads.noises * factor, spreads.noises),
        flare=spreads.flare * _factor(dot(share, seen), dot(share, expected)) ** 2,
    )
