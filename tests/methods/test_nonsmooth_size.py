"""The size of a compiled nonsmooth solver."""

from functools import partial

import irjax
from tests.drivers.test_kernels import LEVELS, chain, kernels


def test_a_whole_solve_compiles_to_few_kernels(jax_defaults):
    # This limit may be lowered, and never raised.
    assert kernels(partial(irjax.minimize, chain, levels=LEVELS, method="quasisecant")) <= 406
