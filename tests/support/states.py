"""Solver states made to order, for the tests of single rules."""

import dataclasses

import numpy as np

from irjax._core.problem import read_problem, start
from irjax._inputs.arguments import SolverOptions


def first_state(method="model", n=2):
    """At (1, …, 1), without bounds, on the first of three levels that cost 0.01, 0.1 and 1."""
    options = SolverOptions(levels=(1, 10, 100), method=method, max_cost=100)
    return start(read_problem(np.ones(n), options, on_host=True))


def changed(tree, changes):
    """`tree` with new values under dotted names such as `search.tries`, in the old dtypes."""
    for path, value in changes.items():
        name, _, rest = path.partition(".")
        old = getattr(tree, name)
        new = changed(old, {rest: value}) if rest else np.asarray(value, old.dtype)[()]
        replace = dataclasses.replace if dataclasses.is_dataclass(tree) else type(tree)._replace
        tree = replace(tree, **{name: new})
    return tree


def check_rule(rule, base, holds, *fails):
    """`rule` holds of `base` with the changes `holds`, and each of `fails` alone undoes that."""
    base = changed(base, holds)
    with np.errstate(all="ignore"):
        assert rule(base)
        assert [change for change in fails if rule(changed(base, change))] == []
