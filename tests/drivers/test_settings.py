"""Solves under the settings of NumPy and JAX that users choose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from tests.support.drivers import LEVELS, X0, Compass, bowl, finish, launch

BOX = irjax.Bounds(1e-3, 9, log=True)
CENTRE = np.array([0.3, 0.7])


def residuals(x, level, centre):
    return np.r_[x - centre - 0.1 / level, 0.01]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_numpys_strictest_errors_are_the_objectives_alone(dtype, tmp_path):
    x0 = np.abs(X0).astype(dtype)
    options = {"levels": LEVELS, "args": (CENTRE,), "jit": False, "progress": True}
    with np.errstate(all="raise"):
        results = [
            irjax.minimize(bowl, x0, bounds=BOX, checkpoint=tmp_path / "solve", **options),
            irjax.minimize(bowl, x0, bounds=BOX, checkpoint=tmp_path / "solve", **options),
            irjax.minimize(bowl, x0, **options | {"jit": True}),
            irjax.least_squares(residuals, x0, loss="huber", callback=str, **options),
            irjax.study(bowl, x0, bounds=BOX, starts=4, retire=True, **options),
            irjax.tune(bowl, irjax.Real(1e-3, 9, log=True), max_cost=20, **options),
        ]
        assert all(str(result) and result.table() for result in results)
        assert all(map(irjax.audit, results[:-2]))
        irjax.compare_levels(bowl, x0, levels=LEVELS, args=(CENTRE,), jit=False)
        for given in {"fun": lambda x: np.sqrt(x - 2)}, {"callback": lambda r: np.log(0 * r.x)}:
            with pytest.raises(FloatingPointError):
                irjax.minimize(**{"fun": np.square} | given, x0=1.0, jit=False)


def sample(x, key):
    return (x - 1 - jax.random.normal(key) / 10) ** 2


GENERATORS = ["threefry2x32", "rbg", "unsafe_rbg"]
if jax.__version_info__ >= (0, 11):
    GENERATORS += ["threefry4x32", "philox2x32", "philox4x32"]


@pytest.mark.parametrize("impl", GENERATORS)
def test_keys_of_every_generator_in_both_styles(impl):
    def first_points(key):
        seen = []
        options = {"method": "dense-directions", "max_cost": 30, "jit": False}
        irjax.minimize(lambda x: seen.append(x) or np.abs(x).sum(), X0, key=key, **options)
        return np.array(seen).tolist()

    with jax.default_prng_impl(impl):
        typed, other, raw = jax.random.key(1), jax.random.key(2), jax.random.PRNGKey(1)
        assert first_points(typed) == first_points(raw) != first_points(other)
        values = [irjax.MonteCarlo(sample, (8,), key=key)(1.0, 8) for key in (typed, raw, other)]
        assert values[0] == values[1] != values[2]
        for keys in jax.random.split(typed), jax.random.split(raw):
            options = {"bounds": irjax.Bounds(-1, 1), "starts": 2, "jit": False}
            assert (
                irjax.study(np.negative, 0.0, key=irjax.Each(keys), **options).x.tolist() == [1] * 4
            )
        assert irjax.tune(abs, irjax.Real(0, 1), max_cost=3, key=raw, jit=False).x < 1
        jax.eval_shape(lambda key: irjax.minimize(jnp.square, 1.0, key=key, method=Compass()), raw)


def test_a_mesh_with_explicit_axes():
    finish(launch("under_an_explicit_mesh.py", JAX_NUM_CPU_DEVICES="2"))
