"""A plain solve loads little, and what is loaded later may be first used inside a trace."""

import sys

import jax

import irjax

assert irjax.minimize(lambda x: (x - 1) ** 2, 0.0, jit=False).success
unused = {"irjax._study", "irjax._tune", "irjax._objectives.training", "jax.extend"}
assert not unused & sys.modules.keys()
assert set(irjax.__all__) <= set(dir(irjax)) and not hasattr(irjax, "minimise")

traces = []


@jax.jit
def use_every_name(x):
    traces.append([getattr(irjax, name) for name in irjax.__all__])
    return x


use_every_name(1.0)
use_every_name(2.0)
assert len(traces) == 1
