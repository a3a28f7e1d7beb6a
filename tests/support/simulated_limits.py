"""A projection whose limits come with its value, and whose answer is known."""

import numpy as np

import irjax

X0, LEVELS, TARGET = np.array([3.0, 0.0, 0.0]), (4, 16, 64), np.array([2.0, 2.0, 1.0])
X, FUN = [1.0, 1.0, 0.25], 2.5625
NAMES = "ineq.load[0]", "ineq.load[1]", "eq"
VALUES, MULTIPLIERS = [0.0, -4.0, 0.0], [2.0, 0.0, 1.5]


def limits(x, capacity=2.0):
    return {"ineq": {"load": [x[0] + x[1] - capacity, x[0] - 5]}, "eq": x[2] - 0.25}


def projection(x, capacity=2.0):
    """Its minimum has x[0] = x[1] = capacity / 2, up to a capacity of 4."""
    return irjax.Constrained(((x - TARGET) ** 2).sum(), **limits(x, capacity))


def on_levels(x, level, capacity=2.0):
    """Cheap levels are wrong about what is feasible."""
    return projection(x, capacity + 1 / level - 1 / LEVELS[-1])


def flat(constrained):
    return np.concatenate([constrained.ineq["load"], constrained.eq[..., None]], axis=-1)


def assert_solved(result):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, X, atol=1e-4)
    np.testing.assert_allclose(flat(result.constraints), VALUES, atol=1e-4)
    np.testing.assert_allclose(flat(result.multipliers), MULTIPLIERS, atol=1e-2)


class Counted:
    """`fun`, whose calls are kept. The first few give `failure`, which may be an exception."""

    def __init__(self, fun, failures=0, failure=np.nan):
        self.fun, self.failures, self.failure, self.calls = fun, failures, failure, []

    def __call__(self, x, *rest):
        self.calls.append((x.tobytes(), *rest))
        if len(self.calls) > self.failures:
            return self.fun(x, *rest)
        if isinstance(self.failure, BaseException):
            raise self.failure
        return self.failure
