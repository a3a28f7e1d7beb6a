"""Run by test_monte_carlo.py in a process of its own, since the device count is set at start-up."""

import jax
import jax.numpy as jnp
import numpy as np

import irjax

assert jax.device_count() == 4
mesh = jax.make_mesh((2, 2), ("rows", "columns"))
sizes = (50, 101)


def sample(x, key, target):
    shocks = jax.random.key_data(key) / 2.0**32  # Uniform, and quick to compile.
    end, _ = jax.lax.scan(lambda total, shock: (total + x[0] * shock, None), 0.0, shocks)
    return (end + x[1] - target) ** 2 + (x[0] - 1) ** 2


@jax.jit
def everything(objective, x):
    values, tally = [], objective._empty_tally(x, 2.0)
    for size in sizes:
        value, tally = objective._extend(tally, x, size, 2.0)
        values.append(value)
    stencil = jax.vmap(lambda x: objective(x, jnp.int32(50), 2.0))(x + jnp.eye(2))
    errors = objective._negligible(tally, 2.0), objective._standard_error(x, size, 2.0)
    return jnp.array([*values, *stencil, *errors])


one, four = (
    irjax.MonteCarlo(sample, sizes, key=0, stop_at_sampling_error=True, mesh=where)
    for where in (None, mesh)
)
x0 = jnp.array([0.5, 1.0])
np.testing.assert_allclose(everything(four, x0), everything(one, x0), rtol=1e-5)

# Each device draws its own quarter of the samples.
drawn = []


def counted(x, key):
    jax.debug.callback(drawn.append, jax.random.key_data(key))
    return x


spread = irjax.MonteCarlo(counted, [8], key=0, mesh=mesh)(1.0, 8)
jax.effects_barrier()
assert len(spread.devices()) == 4
assert len(drawn) == len({tuple(key.tolist()) for key in drawn}) == 8

# A solve on the mesh ends where the objective on one device has its minimum.
result = irjax.minimize(four, x0, args=(2.0,))
value, slope = jax.jit(jax.value_and_grad(lambda x: one(x, sizes[-1], 2.0)))(np.asarray(result.x))
np.testing.assert_allclose(result.fun, value, rtol=1e-5)
np.testing.assert_allclose(slope, 0, atol=5e-3)
