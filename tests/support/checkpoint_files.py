"""Reading and altering the checkpoints in data/, without the code under test."""

import json
import zlib
from typing import NamedTuple

import numpy as np

from tests.support.stored_problems import LEVELS, X0


class Evaluation(NamedTuple):
    lane: int
    level: int
    x: np.ndarray
    f: float


def records(path, kind):
    with open(path) as file:
        return [record[kind] for record in map(json.loads, file) if kind in record]


def evaluations(path):
    """Without the residuals or derivatives that follow a value."""
    return [
        Evaluation(lane, level, np.array(x), np.ravel(f)[0])
        for record in records(path, "evaluations")
        for lane, level, x, f in zip(*(record[name] for name in Evaluation._fields), strict=True)
    ]


def least_recorded(path, lane=0):
    return min(done.f for done in evaluations(path) if done[:2] == (lane, len(LEVELS) - 1))


def round_otherwise(path):
    """Move every point but the start by one float, as another processor's rounding would."""
    with open(path) as file:
        lines = [json.loads(line) for line in file]
    with open(path, "wb") as file:
        for line in lines:
            for x in line.get("evaluations", {}).get("x", []):
                x[:] = x if x == list(X0) else np.nextafter(x, np.inf).tolist()
            del line["crc"]
            body = json.dumps(line, separators=(",", ":")).encode()[:-1]
            file.write(body + b',"crc":"%08x"}\n' % zlib.crc32(body))
