"""Simulators for other processes, in a file whose name ends like multiprocessing's pickler."""

import os
import threading
import time
import uuid
from contextlib import suppress

import numpy as np


def bowl(kind, x, level, centre):
    if x[0] > 1.1:
        raise kind("the mesh collapsed")
    return ((x - centre - 0.1 / level) ** 2).sum()


def exhausted(x, level, centre):
    return next(iter(()))


def leave_a_mark(x, divisor, folder):
    time.sleep(0.05 + 0.1 * divisor)
    value = 1 / divisor
    (folder / uuid.uuid4().hex).touch()
    return value


class Diverged(Exception):
    def __init__(self, step, norm):
        super().__init__(f"norm {norm} at step {step}")
        self.step = step


class Reworded(Exception):
    def __init__(self, step):
        super().__init__(f"stuck at step {step}")
        self.step = step


class Locked(Exception):
    def __init__(self):
        super().__init__("no licence")
        self.step, self.lock = 7, threading.Lock()


class AsksItsLock(Locked):
    def __str__(self):
        return f"locked: {self.lock.locked()}"


class NoMesh(FileNotFoundError):
    __slots__ = ("step",)

    def __init__(self, path, step):
        super().__init__(2, "no mesh", path)
        self.step = step


def group():
    return ExceptionGroup("two ranks", [Diverged(7, 1e30), Locked()])


def local_exception():
    class Local(ArithmeticError):
        pass

    return Local("overflow")


def awkward_bowl(make, x, level, centre):
    if x[0] > 1.1:
        raise make()
    return bowl(None, x, level, centre)


class OneWay:
    """It pickles, and does not unpickle."""

    def __reduce__(self):
        return int, ("one way",)


def with_aux(make, x, level, centre):
    return 1.0, make()


_own = threading.local()


def fill_buffer(value):
    """Each thread has one buffer."""
    buffer = vars(_own).setdefault("buffer", np.zeros(3))
    buffer[:] = value
    return buffer


def start_and_outlast(moment, mark):
    mark.touch()
    time.sleep(max(0, moment - time.time()))
    return mark.name


def tune_and_mark(x, level, folder):
    """Leaves a mark as it ends. After ten, one call kills its process if a fuse is laid."""
    if len(list(folder.iterdir())) >= 10:
        with suppress(FileNotFoundError):
            folder.with_suffix(".fuse").unlink()
            os._exit(1)
    time.sleep(0.001 * level)
    (folder / f"{x[0]!r} {level}").touch()
    return (x[0] - 0.3) ** 2 + 1 / level
