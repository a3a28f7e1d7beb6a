"""The minimiser of a convex quadratic under many linear inequalities, few of which are active.

This is the dual method of Goldfarb and Idnani (1983). At most n rows are active, so its systems
have 2n unknowns however many rows there are.
"""

from typing import NamedTuple

from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.lanes import choose, loop
from irjax_kernels.linalg import diagonal_matrix, dot, matvec, solve

EMPTY = -1


class Solution(NamedTuple):
    step: Array
    active: Array  # n indices of rows, or `EMPTY`.
    multipliers: Array  # One for each of those.


class _Pivot(NamedTuple):
    passes: Array
    going: Array
    solution: Solution
    entering: Array  # The row that is being made active, or `EMPTY`,
    force: Array  # and its multiplier so far.
    ignored: Array


def gathered(table: Array, active: Array) -> Array:
    """The rows or entries of `table` that are `active`, with zeros for the empty places."""
    filled = active != EMPTY
    return xp.where(filled if table.ndim == 1 else filled[:, None], xp.take(table, active), 0)


def scattered(values: Array, active: Array, length: int) -> Array:
    """The inverse of `gathered`, for a vector."""
    return xp.sum(xp.where(xp.arange(length)[:, None] == active[None, :], values[None, :], 0), 1)


def on_active(
    gradient: Array, curvature: Array, rows: Array, room: Array, active: Array
) -> tuple[Array, Array]:
    """The minimiser and the multipliers when the `active` rows are equalities."""
    used, n = gathered(rows, active), len(gradient)
    spare = diagonal_matrix((active == EMPTY).astype(gradient.dtype))
    top = xp.concatenate([curvature, used.T], axis=1)
    system = xp.concatenate([top, xp.concatenate([used, spare], axis=1)])
    both = solve(system, xp.concatenate([-gradient, gathered(room, active)])[:, None])[:, 0]
    return both[:n], both[n:]


def minimise(
    gradient: Array,
    curvature: Array,
    rows: Array,
    room: Array,
    guess: Array,
    blur: Array,
    origin: Array,
) -> Solution:
    """Minimise `gradient @ s + s @ curvature @ s / 2` subject to `rows @ s <= room`.

    The rows have entries up to 1, and errors of `blur`. So a row holds within `blur` times the
    length of `origin + s`, and two copies of one do not pin the step where they cross. A row that
    contradicts the active ones is left broken. `guess` is an earlier `Solution.active`.
    """
    n, places, none = len(gradient), xp.arange(len(gradient)), xp.int32(EMPTY)

    def pivot(old: _Pivot) -> _Pivot:
        active, midway = old.solution.active, old.entering != EMPTY
        pushed = gradient + old.force * xp.take(rows, old.entering)
        step, multipliers = on_active(pushed, curvature, rows, room, active)
        broken = matvec(rows, step) - room - blur * xp.max(xp.abs(origin + step))
        held = scattered(xp.ones_like(step), active, len(room)) > 0
        broken = xp.where(held | old.ignored, 0, broken)
        entering = xp.where(midway, old.entering, xp.argmax(broken))
        now = old._replace(passes=old.passes + 1, solution=Solution(step, active, multipliers))

        def with_active(active: Array, entering: Array, force: Array) -> _Pivot:
            solution = now.solution._replace(active=active)
            return now._replace(solution=solution, entering=entering, force=force)

        def mend_guess() -> _Pivot:
            wrong = (places == xp.argmin(multipliers)) | singular
            return with_active(xp.where(wrong, EMPTY, active), none, 0 * old.force)

        def enter() -> _Pivot:
            row = xp.take(rows, entering)
            turn, change = on_active(row, curvature, rows, 0 * room, active)
            apart = xp.max(xp.abs(matvec(curvature, turn))) > blur
            apart &= (xp.min(active) == EMPTY) & (dot(row, turn) < 0)
            excess = dot(row, step) - xp.take(room, entering)
            whole = xp.where(apart, -excess / dot(row, turn), xp.inf)
            falling = (active != EMPTY) & (change < -blur)
            shares = xp.where(falling, xp.maximum(multipliers, 0) / -change, xp.inf)
            share = xp.min(shares)
            leaves, hopeless = share < whole, ~(xp.minimum(share, whole) < xp.inf)
            place = xp.where(leaves, xp.argmin(shares), xp.argmin(active))
            swapped = xp.where(
                (places == place) & ~hopeless, xp.where(leaves, none, entering), active
            )
            following = with_active(
                swapped, xp.where(leaves, entering, none), xp.where(leaves, old.force + share, 0)
            )
            ignored = old.ignored | (hopeless & (xp.arange(len(room)) == entering))
            return following._replace(ignored=ignored)

        singular = ~xp.all(xp.isfinite(step))
        solved = ~midway & ~(xp.max(broken) > 0)
        return choose(
            singular | (~midway & (xp.min(multipliers) < 0)),
            mend_guess,
            lambda: choose(solved, lambda: now._replace(going=xp.false), enter),
        )

    start = Solution(0 * gradient, guess, 0 * gradient)
    first = _Pivot(xp.int32(0), xp.true, start, none, 0 * blur, xp.zeros_like(room, dtype=bool))
    return loop(lambda state: state.going & (state.passes < 10 * n + 50), pivot, first).solution
