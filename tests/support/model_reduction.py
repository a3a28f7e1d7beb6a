"""Simulators for other processes, in a file whose name ends like multiprocessing's pickler."""

import time
import uuid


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
