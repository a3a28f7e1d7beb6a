"""The size of the compiled solver. On an accelerator each kernel is a launch."""

from functools import partial

import jax
import jax.numpy as jnp
import pytest

import irjax

LEVELS = (16, 64, 256, 1024, 4096)


def residuals(x, steps):
    y = x + 1 / steps
    return jnp.concatenate([10 * (y[1:] - y[:-1] ** 2), 1 - y[:-1]])


def chain(x, steps):
    y = x + 1 / steps
    return jnp.sum(100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2)


def kernels(solve):
    # Users have the emitters that the suite turns off, and the count depends on them.
    options = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else None
    return jax.jit(solve).lower(jnp.zeros(10)).compile(options).as_text().count(" fusion(")


# These limits may be lowered, and never raised. The second is for JAX 0.10, which fuses otherwise.
@pytest.mark.parametrize(
    ("solve", "limits"),
    [
        pytest.param(partial(irjax.minimize, chain), (295, 285), id="minimize"),
        pytest.param(partial(irjax.least_squares, residuals), (344, 337), id="least_squares"),
        pytest.param(partial(irjax.minimize, chain, jac="autodiff"), (335, 331), id="jac"),
    ],
)
def test_a_whole_solve_compiles_to_few_kernels(jax_defaults, solve, limits):
    assert kernels(partial(solve, levels=LEVELS)) <= limits[jax.__version_info__ < (0, 11)]
