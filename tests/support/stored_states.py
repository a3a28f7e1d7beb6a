"""The states of loops of one's own, as the releases in data/ pickled them."""

import pickle
from typing import Any, NamedTuple

import jax
import numpy as np

import irjax
from irjax import solver
from tests.support.stored_objects import in_disc

LEVELS = 4, 16, 64
X0 = np.array([0.3, 0.5])
CENTRE = np.array([1.5, 2.0])


def bowl(x, level):
    x = x["point"] if isinstance(x, dict) else x
    gap = x - CENTRE * (1 + 1 / level - 1 / LEVELS[-1])
    return 1 + (gap**2).sum(-1) + (gap**2).sum(-1) ** 2


class Case(NamedTuple):
    """It is stored after so many `requests`, or at its end."""

    requests: int
    options: dict = {}
    x0: Any = X0
    answer: Any = CENTRE


POSITIVE = irjax.Bounds(0.1, 1.8, log=True)
CASES = {
    "new": Case(0),
    "under way": Case(12, {"history": 2}),
    "finished": Case(10_000),
    "named": Case(6, {"bounds": POSITIVE}, {"point": X0, "label": "a"}, [1.5, 1.8]),
    "constrained": Case(0, {"constraints": irjax.Constraints(ineq=in_disc)}, answer=[0.6, 0.8]),
    "batch": Case(0, x0=np.array([X0, 2 * X0])),
    "simplex-gradient": Case(0, {"method": "simplex-gradient"}),
    "dense-directions": Case(0, {"method": "dense-directions"}),
    "quasisecant": Case(0, {"method": "quasisecant"}),
    "gradient-sampling": Case(0, {"method": "gradient-sampling"}),
}


def go_on(state, requests=10_000):
    for _ in range(requests):
        if not state.running:
            break
        request = solver.ask(state)
        state = solver.tell(state, bowl(request.points, LEVELS[request.level]))
    return state


def summary(state):
    """What its release made of it, in plain arrays."""
    result = (jax.vmap(solver.result) if np.ndim(state.running) else solver.result)(state)
    fields = {name: getattr(result, name) for name in ("x", "fun", "status", "cost", "nfev")}
    fields |= {f"history.{name}": column for name, column in vars(result.history).items()}
    return jax.tree.map(np.asarray, fields)


def store(name):
    case = CASES[name]

    def init(x0):
        return solver.init(x0, levels=LEVELS, **case.options)

    state = jax.vmap(init)(case.x0) if name == "batch" else go_on(init(case.x0), case.requests)
    return pickle.dumps(state), summary(state)
