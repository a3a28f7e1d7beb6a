"""The stages of an iteration, and the one table of what follows what."""

import enum


class Stage(enum.IntEnum):
    """`OPEN` and `CLOSE` pass at once, `DONE` is the end, and the others wait for values."""

    RESTORE = 0  # The iterate is evaluated one level up.
    OPEN = 1  # The penalty parameter is updated, and the trial level chosen.
    ENTER = 2  # The point is evaluated on a trial level where it has no value yet.
    TRIAL = 3  # The method descends on the trial level.
    CHECK = 4  # The method's point is evaluated at the restored level.
    FALLBACK = 5  # The method descends on the restored level.
    CLOSE = 6  # The step is recorded, and becomes the next iterate.
    FINAL = 7  # A run that ends early evaluates its point at full precision.
    DONE = 8


# Besides these, any stage may repeat, and the budget or a verdict may end the run at any of them,
# with `FINAL` or `DONE`.
SUCCESSORS = {
    Stage.RESTORE: {Stage.OPEN},
    Stage.OPEN: {Stage.ENTER, Stage.TRIAL, Stage.FALLBACK},
    Stage.ENTER: {Stage.TRIAL, Stage.FALLBACK},
    Stage.TRIAL: {Stage.CHECK, Stage.ENTER, Stage.FALLBACK},
    Stage.CHECK: {Stage.TRIAL, Stage.ENTER, Stage.FALLBACK, Stage.CLOSE},
    Stage.FALLBACK: {Stage.CLOSE},
    Stage.CLOSE: {Stage.RESTORE, Stage.OPEN},
}
