"""The stages of an iteration, and the one table of what follows what."""

import enum


class Stage(enum.IntEnum):
    """Where a run stands. Those marked with a star wait for values, and the others pass at once."""

    # The restoration phase.
    RAISE = 0  # The level to restore to is chosen.
    PREPARE = 1  # The point to restore is chosen: the iterate, unless that has failed.
    RESTORE = 2  # * It is evaluated.
    OPEN = 3  # The penalty parameter is updated, and the trial level chosen.
    # The optimization phase.
    ENTER = 4  # * The point is evaluated on a trial level where it has no value yet.
    TRIAL = 5  # * The method descends on the trial level.
    CHECK = 6  # * The method's point is evaluated at the restored level.
    RETREAT = 7  # The trial level is given up.
    FALLBACK = 8  # * The method descends on the restored level.
    CLOSE = 9  # The step is recorded, and becomes the next iterate.
    # The end.
    OVER_BUDGET = 10  # The budget cannot pay for the next request.
    FINAL = 11  # * A run that ends early evaluates its point at full precision.
    DONE = 12


# Besides these, any stage may repeat, and any may be followed by those of the end. A run that
# `x_error` sends on from its end goes to `RAISE`.
SUCCESSORS = {
    Stage.RAISE: {Stage.PREPARE, Stage.OPEN},
    Stage.PREPARE: {Stage.RESTORE},
    Stage.RESTORE: {Stage.RAISE, Stage.PREPARE, Stage.OPEN},
    Stage.OPEN: {Stage.ENTER, Stage.TRIAL, Stage.FALLBACK},
    Stage.ENTER: {Stage.TRIAL, Stage.RETREAT},
    Stage.TRIAL: {Stage.CHECK, Stage.RETREAT},
    Stage.CHECK: {Stage.TRIAL, Stage.RETREAT, Stage.CLOSE},
    Stage.RETREAT: {Stage.ENTER, Stage.FALLBACK},
    Stage.FALLBACK: {Stage.CLOSE},
    Stage.CLOSE: {Stage.RAISE},
}
