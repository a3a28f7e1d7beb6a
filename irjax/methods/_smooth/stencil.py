"""A stencil around the current point, measured in rounds of one point for each of its n rows.

Round 0 gives slopes, round 1 adds curvatures, and later rounds pair the rows to give a whole
Hessian. A row whose point fails, or shows no change at all, is tried again at another distance.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from irjax.methods._rows import collect
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, masked
from irjax_kernels.linalg import identity
from irjax_kernels.stencil import three_point

CENTER = -1  # The round that asks for the point itself, on a level where it has no value.
# Tuned. How often a row is tried again; by what factors a failed row is shortened, twice and then
# further; and by what factor a flat one is lengthened.
_RETRIES = 6
_NEARER, _MUCH_NEARER = 0.7, 0.03
_WIDER = 10.0


class Reach(NamedTuple):
    """How many multiples of each row fit ahead and behind, and how many make sense at most."""

    ahead: Array
    behind: Array
    widest: Array

    def fits(self, multiple: Array) -> Array:
        return (multiple <= self.ahead) & (-multiple <= self.behind)


class Stencil(NamedTuple):
    reach: Reach
    level: Array
    center: Array
    noise: Array
    paired: Array  # The rows whose cross terms are wanted.
    round: Array
    last_round: Array
    retries: Array
    pending: Array
    multiples: Array  # Of this round.
    rises: Array  # Of this round.
    first: Array
    first_rises: Array
    slopes: Array  # Per unit multiple, once round 1 is over.
    curvatures: Array
    cross: Array | None  # Entry (k, i) pairs row i with row (i + k + 1) % n.

    @property
    def finished(self) -> Array:
        return self.round > self.last_round

    def bounded_curvatures(self, expected: Array) -> Array:
        """Positive curvatures. One that noise hides is at most what noise could hide."""
        hidden = xp.minimum(expected, 2 * self.noise / self.first**2)
        seen = xp.isfinite(self.curvatures)
        return xp.where(seen, xp.maximum(xp.abs(self.curvatures), hidden), expected)

    def curvature_matrix(self) -> Array:
        """The curvature along every pair of rows. It is not finite where it was not measured."""
        n = len(self.first)
        if self.cross is None:
            return xp.where(identity(self.first, bool), self.curvatures[:, None], xp.inf)
        i, j = np.indices((n, n))
        ahead, behind = (j - i) % n, (i - j) % n
        mine = (ahead < behind) | ((ahead == behind) & (i <= j))
        table = xp.concatenate([self.curvatures[None, :], self.cross])
        return table[np.where(mine, ahead, behind), np.where(mine, i, j)]

    def partners(self) -> Array:
        """In a pairing round, the row that goes with each row."""
        n = len(self.first)
        return (xp.arange(n) + xp.maximum(self.round - 1, 0)) % n


def begin_stencil(
    reach: Reach,
    level: Array,
    center: Array,
    last_round: Array,
    noise: Array,
    paired: Array,
    pairs: bool,
) -> Stencil:
    """`center` is NaN if the value of the point at `level` must be asked for first."""
    n, usable = len(paired), _usable(reach)
    first = xp.where(reach.ahead >= xp.minimum(reach.behind, 2), 1, -1).astype(center.dtype)
    unknown = xp.full_like(first, xp.inf)
    return Stencil(
        reach=reach,
        level=level,
        center=center,
        noise=noise,
        paired=paired,
        round=xp.where(xp.isnan(center), CENTER, 0).astype(xp.int32),
        last_round=last_round.astype(xp.int32),
        retries=xp.int32(0),
        pending=xp.where(xp.isnan(center), xp.arange(n) == 0, usable),
        multiples=first,
        rises=unknown,
        first=first,
        first_rises=unknown,
        slopes=unknown,
        curvatures=unknown,
        cross=xp.full_like(first, xp.inf, shape=(n // 2, n)) if pairs else None,
    )


def take_stencil_values(stencil: Stencil, values: Array) -> Stencil:
    rises, pending = collect(stencil.pending, stencil.rises, values - stencil.center)
    taken = stencil._replace(rises=rises, pending=pending)

    def end_round() -> Stencil:
        doubtful = xp.any(~xp.isfinite(rises) | (rises == 0))
        again = masked(doubtful & (stencil.round <= 1), _retry, taken)
        return choose(xp.any(again.pending), lambda: again, lambda: _advance(taken))

    def take_rows() -> Stencil:
        return choose(xp.any(pending), lambda: taken, end_round)

    def take_center() -> Stencil:
        following = xp.where(xp.isfinite(values[0]), 0, stencil.last_round + 1)
        return stencil._replace(center=values[0], round=following, pending=_usable(stencil.reach))

    if stencil.cross is None:
        return take_rows()
    return choose(stencil.round == CENTER, take_center, take_rows)


def _usable(reach: Reach) -> Array:
    return xp.maximum(reach.ahead, reach.behind) > 0


def _retry(stencil: Stencil) -> Stencil:
    reach, multiples, opening = stencil.reach, stencil.multiples, stencil.round == 0
    asked = xp.where(opening, _usable(reach), xp.isfinite(stencil.first_rises))
    failed = asked & ~xp.isfinite(stencil.rises)
    # The other side first, since the point may lie at the edge of the objective's domain.
    nearer = multiples * xp.where(stencil.retries < 2, _NEARER, _MUCH_NEARER)
    nearer = xp.where(reach.fits(-nearer), -nearer, nearer)
    room = xp.minimum(xp.where(multiples > 0, reach.ahead, reach.behind) / 2, reach.widest)
    wider = xp.sign(multiples) * xp.minimum(xp.abs(multiples) * _WIDER, room)
    flat = opening & (stencil.rises == 0) & (wider / multiples >= 2)
    return stencil._replace(
        multiples=xp.where(failed, nearer, xp.where(flat, wider, multiples)),
        pending=(failed | flat) & (stencil.retries < _RETRIES),
        retries=stencil.retries + 1,
    )


def _advance(stencil: Stencil) -> Stencil:
    """File the finished round and set up the next."""

    def file_first(s: Stencil) -> Stencil:
        return s._replace(first=s.multiples, first_rises=s.rises)

    def file_second(s: Stencil) -> Stencil:
        slopes, curvatures = three_point(s.first, s.first_rises, s.multiples, s.rises)
        return s._replace(slopes=slopes, curvatures=curvatures)

    now = stencil.round
    stencil = masked(now == 1, file_second, masked(now == 0, file_first, stencil))
    if stencil.cross is not None:
        stencil = masked(now > 1, _file_pairs, stencil)
    return masked(now < stencil.last_round, _next_round, stencil._replace(round=now + 1))


def _file_pairs(stencil: Stencil) -> Stencil:
    first, rises, partners = stencil.first, stencil.first_rises, stencil.partners()
    mixed = (stencil.rises - rises - rises[partners]) / (first * first[partners])
    mine = xp.arange(len(first) // 2) == stencil.round - 2
    return stencil._replace(cross=xp.where(mine[:, None], mixed[None, :], stencil.cross))


def _next_round(stencil: Stencil) -> Stencil:
    first, known, n = stencil.first, xp.isfinite(stencil.first_rises), len(stencil.first)

    def other_side() -> tuple[Array, Array]:
        return xp.where(stencil.reach.fits(-first), -first, first / 2), known

    def pairs() -> tuple[Array, Array]:
        # A widened row may leave no room for a partner.
        ready, partners = known & stencil.paired & (xp.abs(first) <= 1), stencil.partners()
        # Halfway round, each pair comes up twice.
        once = (2 * (stencil.round - 1) != n) | (xp.arange(n) < partners)
        return first, ready & ready[partners] & once

    paired = stencil.cross is not None
    multiples, pending = choose(stencil.round == 1, other_side, pairs) if paired else other_side()
    rises = xp.full_like(first, xp.inf)
    return stencil._replace(retries=xp.int32(0), pending=pending, multiples=multiples, rises=rises)
