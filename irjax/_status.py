"""Why a run ended, and what to try next."""

import enum


class Status(enum.IntEnum):
    """The values of `Result.status`. Only `CONVERGED` is a success, which means a local minimum.

    Attributes:
        CONVERGED: A local minimum at full precision, which has passed its checks.
        COMPLETED: The normal end of `tune`, which claims no minimum.
        MAX_COST: The budget ran out. That is the usual end of a regression without `x_error`.
        STALLED: No more descent, but the minimum is unconfirmed. `Result.message` names the likely
            cause: noise, a kink, failures or a narrow valley.
        ALL_FAILED: No finite value at or near the start, or in `tune` at full precision.
        MINUS_INFINITY: The objective gave minus infinity.
        UNBOUNDED: The objective seems to fall for ever.
        INFEASIBLE: No point met the constraints, or the limits of a `Constrained`.
        INVALID_INPUT: A traced argument was invalid.
        SAMPLING_ERROR: Further progress was smaller than the sampling error.
        INACCURATE: A minimum of the last level, whose error is still above `x_error`.
        STOPPED: By `max_time`, a callback or an exception.
        RETIRED: A lane of a study that was clearly behind the others.
        RUNNING: The run has not ended.
    """

    CONVERGED = 0
    RUNNING = 1
    MAX_COST = 2
    STALLED = 3
    ALL_FAILED = 4
    MINUS_INFINITY = 5
    UNBOUNDED = 6
    INFEASIBLE = 7
    INVALID_INPUT = 8
    SAMPLING_ERROR = 9
    STOPPED = 10
    RETIRED = 11
    COMPLETED = 12
    INACCURATE = 13


class Cause(enum.IntEnum):
    """What most likely made a run stall."""

    UNKNOWN = 0
    NOISE = 1
    KINK = 2
    FAILURES = 3
    VALLEY = 4
    PLATEAU = 5
    SCATTER = 6  # Noise that a regression has averaged, however the run ended.
    BUDGET = 7  # It ran out before any point had met the limits.


_STALLED = "No further descent was found, yet the point could not be confirmed as a minimum. "
CAUSES = {
    Cause.UNKNOWN: _STALLED
    + "The objective is noisy, has a kink or fails here. Try method='regression' for noise, "
    "'quasisecant' for kinks and 'dense-directions' for jumps.",
    Cause.NOISE: _STALLED
    + "The objective is noisy, or coarsely rounded. Fix its random numbers, tighten its own "
    "tolerances, compute in float64, or average the noise out with method='regression'.",
    Cause.KINK: _STALLED
    + "The objective has a kink, a jump or a plateau here. Go on from this result's `x` with "
    "method='quasisecant' for kinks, 'dense-directions' for jumps, or 'regression' if it is rough "
    "everywhere.",
    Cause.FAILURES: _STALLED
    + "The objective is NaN or infinite right beside `x`. Mark the edge of its domain with "
    "`bounds` or `constraints`.",
    Cause.VALLEY: _STALLED
    + "Restarts from beside `x` ended at other values, as in a narrow or kinked valley. Compute in "
    "float64, fix a variable that others can stand in for, or try another `method`.",
    Cause.PLATEAU: _STALLED
    + "A variable has run off to a plateau, where it has no effect, and did so again from the "
    "start. Give it `bounds`, fix it, or start elsewhere.",
    Cause.SCATTER: "Every evaluation of `x` itself failed, so `fun` is only the model's value.",
    Cause.BUDGET: "The budget ran out. Raise `max_cost`, or go on from this result's `x`.",
}

# No other method takes limits, so none is advised.
LIMIT_CAUSES = {
    Cause.UNKNOWN: _STALLED
    + "The value or a limit is noisy, has a kink or fails here. Fix the random numbers, and "
    "return the terms of a maximum as separate limits.",
    Cause.NOISE: _STALLED
    + "The value or a limit is noisy, or coarsely rounded. Fix the simulation's random numbers, "
    "tighten its own tolerances, or compute in float64.",
    Cause.KINK: _STALLED
    + "The value or a limit has a kink, a jump or a plateau here. Return the terms of a maximum as "
    "separate limits, and smooth a count or an indicator, for instance with a sigmoid.",
    Cause.FAILURES: _STALLED
    + "The value or a limit is NaN or infinite right beside `x`. Mark the edge of their domain "
    "with `bounds` or `constraints`.",
    Cause.VALLEY: _STALLED
    + "Restarts from beside `x` ended at other values, as in a narrow or kinked valley. Compute in "
    "float64, or fix a variable that others can stand in for.",
}

NOISE_REMAINS = (
    "The budget ran out while a regression averaged the objective's noise. `x_stderr` says how "
    "well `x` is known."
)

JAC_DROPPED = (
    "`jac` was not finite or disagreed with a difference of `fun`, so the run went on without it. "
    "Autodiff misses jumps, such as a digital payoff or a sampled choice. Smooth them, or drop it."
)

MESSAGES = {
    Status.CONVERGED: "Converged at full precision.",
    Status.RUNNING: "The run has not ended.",
    Status.MAX_COST: "The budget ran out. Raise `max_cost`, or go on from this result's `x`.",
    Status.STALLED: CAUSES[Cause.UNKNOWN],
    Status.ALL_FAILED: (
        "The objective was NaN or infinite at the start and at every point tried near it. "
        "Check `fun(x0)`, or start elsewhere."
    ),
    Status.MINUS_INFINITY: (
        "The objective returned minus infinity at `x`. Add `bounds` that keep it finite."
    ),
    Status.UNBOUNDED: "The objective seems unbounded below. Check its sign, or add `bounds`.",
    Status.INFEASIBLE: (
        "No point that meets the constraints was found; the feasible set may be empty. "
        "Check `constraints` and `bounds`, or start nearer to it."
    ),
    Status.INVALID_INPUT: (
        "A traced input is invalid: `x0` must be finite, `bounds` must have lower <= upper, "
        "`max_cost`, `scale` and `x_error` must be positive and `tol` must not be negative."
    ),
    Status.SAMPLING_ERROR: "Stopped because further progress is smaller than the sampling error.",
    Status.INACCURATE: "The last level does not give `x_error`.",
    Status.STOPPED: (
        "Stopped before convergence, by `max_time`, a callback or an exception. "
        "Go on from this result's `x`, or from a `checkpoint`."
    ),
    Status.RETIRED: "Retired because other lanes were clearly ahead at a cheap level.",
    Status.COMPLETED: "The search is complete, and `x` is its best point at full precision.",
}

LIMIT_MESSAGES = {
    Status.ALL_FAILED: (
        "The value or a limit was NaN or infinite at the start and at every point tried near it. "
        "Check `fun(x0)`, or start elsewhere."
    ),
}

SEARCH_MESSAGES = MESSAGES | {
    Status.ALL_FAILED: (
        "The objective was NaN or infinite at every point that reached full precision. "
        "Check `fun` on a point of `table()`, or narrow `space`."
    ),
    Status.STOPPED: (
        "Stopped with budget left, by `max_time`, a callback or an exception. "
        "Go on from a `checkpoint`, or with this result's `x` as `x0`."
    ),
}
