"""A mixed problem with a known answer, for the tests of `tune`."""

import numpy as np

import irjax
from irjax import Choice, Integer, Real

SPACE = {
    "rate": Real(1e-5, 1, log=True),
    "layers": Integer(1, 9),
    "rule": Choice(["sgd", "adam", "lion"]),
}
LEVELS = (1, 3, 9, 27)


def score(x, level, xp=np):
    """Least at a rate of 0.01, 7 layers and "adam", where it is 1 / level."""
    shape = (xp.log10(x["rate"]) + 2) ** 2 + (x["layers"] - 7) ** 2 / 10
    return shape + (x["rule"] != "adam") + 1 / level


class Logged:
    """Plain Python that notes its calls, and raises `error` in place of call number `fails_at`."""

    def __init__(self, fails_at=None, error=KeyboardInterrupt):
        self.calls, self.fails_at, self.error = [], fails_at, error

    def __call__(self, x, level):
        if len(self.calls) == self.fails_at:
            raise self.error
        self.calls.append((tuple(x.values()), level))
        return score(x, level)


def search(fun=score, space=SPACE, **options):
    return irjax.tune(fun, space, **{"levels": LEVELS, "max_cost": 12, "jit": False} | options)


def points(result):
    """The point of each row of the table."""
    columns = {name[2:]: c.tolist() for name, c in result.table().items() if name[:2] == "x."}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def out_of_memory(x, level):
    """More layers are better, but a full run holds only three."""
    return np.nan if level == 27 and x["layers"] > 3 else score(x, level) - x["layers"]


BRANCHING = {
    "drop": Real(0, 1),
    "rule": Choice(
        [
            {"name": "sgd", "rate": Real(1e-3, 1, log=True), "momentum": Real(0, 1)},
            {
                "name": "adam",
                "rate": Real(1e-5, 0.1, log=True),
                "warm": Choice([None, Integer(1, 9)]),
            },
        ]
    ),
}


def by_rule(x, level, xp=np):
    """Least at a drop of 0.2 and "sgd" with 0.1 and 0.9. "adam" is better nearly everywhere."""
    rule, shared = x["rule"], (x["drop"] - 0.2) ** 2 + 1 / level
    if rule["name"] == "sgd":
        return shared + (xp.log10(rule["rate"]) + 1) ** 2 + 4 * (rule["momentum"] - 0.9) ** 2
    warm = 0.1 if rule["warm"] is None else 0.1 / rule["warm"]
    return shared + 0.3 + 0.05 * (xp.log10(rule["rate"]) + 3) ** 2 + warm
