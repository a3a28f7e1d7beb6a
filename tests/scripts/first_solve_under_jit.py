"""The first solves of a process. An import during a trace can change the keys of JAX's caches."""

import chex
import jax
import numpy as np

import irjax


@jax.jit
@chex.assert_max_traces(n=1)
def solve(x0):
    return irjax.minimize(lambda x: (x**2).sum(), x0).x


for _ in range(2):
    jax.eval_shape(solve, np.ones(2))
