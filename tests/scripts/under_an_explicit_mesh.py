"""Run by test_settings.py in a process of its own, since devices are set at start-up."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import irjax
from tests.support.drivers import Compass

ROWS = np.arange(64.0)
QUICK = {"method": Compass(), "tol": 1e-4}


def squares(x, data):
    return jnp.mean((x - data) ** 2)


def line(p, t, y):
    return {"rows": p[0] + p[1] * t - y, "prior": p[0] - 1}


def sampled(mesh=None):
    """It closes over an array of the mesh that is in use."""

    def sample(x, key, data):
        return (x - data.mean() - jax.random.normal(key) * weight[0]) ** 2

    weight = jnp.ones(2)
    return irjax.MonteCarlo(sample, (15, 251), key=0, mesh=mesh, stop_at_sampling_error=True)


def near(x, expected):
    np.testing.assert_allclose(x, expected, rtol=1e-3)


def plain_calls(data):
    near(irjax.minimize(squares, 0.0, args=(data,)).x, 31.5)
    near(irjax.minimize(lambda x: squares(x, data), 0.0).x, 31.5)
    near(
        irjax.minimize(
            squares, jax.device_put(np.zeros(2), jax.P("data")), args=(3.0,), jac="autodiff"
        ).x,
        [3, 3],
    )
    kept = irjax.minimize(lambda x: (squares(x, data), data - x), 0.0, has_aux=True)
    near(kept.aux, ROWS - 31.5)
    for jac in None, "autodiff":
        fit = irjax.least_squares(line, [0.0, 0.0], args=(data, 1 + 2 * data), jac=jac)
        near(fit.x, [1, 2])
        assert fit.success and fit.residuals["rows"].shape == (64,) and str(fit)
    near(
        irjax.minimize(
            squares, 0.0, args=(data,), constraints=irjax.Constraints(ineq=lambda x: x - 9)
        ).x,
        9,
    )
    assert abs(irjax.tune(squares, irjax.Real(0, 64), args=(data,), max_cost=20).x - 31.5) < 1


def compiled_calls(data, mesh):
    near(jax.jit(lambda data: irjax.minimize(squares, 20.0, args=(data,), **QUICK).x)(data), 31.5)
    jax.eval_shape(lambda data: irjax.least_squares(line, [0.0, 0.0], args=(data, data)), data)
    for given in None, mesh:
        starts = irjax.Each([20.0, 40.0])
        near(irjax.study(squares, starts, args=(data,), mesh=given, **QUICK).x, [31.5, 31.5])


def main():
    jax.config.update("jax_disable_most_optimizations", True)
    mesh = jax.make_mesh((2,), ("data",))
    alone = irjax.minimize(sampled(), 0.0, args=(ROWS,))
    with jax.set_mesh(mesh):
        data = jax.device_put(ROWS, jax.P("data"))
        plain_calls(data)
        compiled_calls(data, mesh)
        for given in None, mesh:
            shared = irjax.minimize(sampled(given), 0.0, args=(data,))
            near([shared.x, shared.standard_error], [alone.x, alone.standard_error])
        training = irjax.Training(squares, data, optax.sgd, (1, 2), params=0.0, key=0)
        near(irjax.minimize(training, 0.4, max_cost=60).fun, ROWS.var())
        near(irjax.tune(training, irjax.Real(0.4, 0.6), max_cost=9).fun, ROWS.var())
    near(irjax.least_squares(line, [0.0, 0.0], args=(data, np.float64(1 + 2 * ROWS))).x, [1, 2])


if __name__ == "__main__":
    main()
