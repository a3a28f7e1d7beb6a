"""What changes between two solves is seen, and what does not compiles nothing."""

import functools
import types
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import irjax

SETTINGS = {"target": 1.0}


@dataclass
class Plain:
    target: float

    def misfit(self, x):
        return (x - self.target) ** 2

    __call__ = misfit


class Slotted:
    __slots__ = ("target",)


@dataclass(frozen=True)
class Frozen:
    inner: object


def of_field(x, holder):
    return (x - holder.target) ** 2


def of_global(x):
    return (x - SETTINGS["target"]) ** 2


def of_inner(x, holder):
    return of_field(x, holder.inner)


def of_table(x, holder):
    return (x - np.asarray(holder.target).sum()) ** 2


@pytest.mark.parametrize("kind", [lambda: Plain(0), types.SimpleNamespace, Slotted])
def test_a_field_in_args(kind):
    holder = kind()
    for holder.target in (1.0, 5.0, jnp.asarray(2.0), jnp.asarray(3.0)):
        assert irjax.minimize(of_field, 0.0, args=(holder,)).x == pytest.approx(holder.target)
        nested = irjax.minimize(of_inner, 0.0, args=(Frozen(holder),))
        assert nested.x == pytest.approx(holder.target)


def test_the_data_behind_a_function(monkeypatch):
    holder = Plain(0)
    funs = holder, holder.misfit, functools.partial(of_field, holder=holder), of_global
    funs += (lambda x: of_field(x, holder),)
    for holder.target in (1.0, 5.0):
        monkeypatch.setitem(SETTINGS, "target", holder.target)
        for fun in funs:
            assert irjax.minimize(fun, 0.0).x == pytest.approx(holder.target)


@pytest.mark.parametrize("table", [np.zeros(2), [0.0, 0.0], pd.Series([0.0, 0.0])])
def test_an_entry_of_a_table(table):
    holder = Plain(table)
    for table[1] in (1.0, 5.0):
        assert irjax.minimize(of_table, 0.0, args=(holder,)).x == pytest.approx(table[1])


def test_the_arguments_and_the_closure_of_a_sampler():
    holder, shift = Plain(0), Plain(0)
    objective = irjax.MonteCarlo(lambda x, key, c: of_field(x - shift.target, c), (2, 4), key=0)
    for holder.target, shift.target in (1, 0), (5, 0), (5, 2):
        result = irjax.minimize(objective, 0.0, args=(holder,))
        assert result.x == pytest.approx(holder.target + shift.target)
    for holder.target in (1, 3):
        assert objective(0.0, 4, holder) == (holder.target + 2) ** 2


def test_an_objective_that_keeps_a_log_compiles_once(compilations):
    class Logging:
        def __init__(self):
            self.calls, self.seen, self.by_shape, self.target = 0, [], {}, 1.0

        def __call__(self, x):
            self.calls += 1
            self.seen.append(x.shape)
            self.by_shape[x.shape] = self.calls
            return of_field(x, self)

    fun = Logging()
    irjax.minimize(fun, 0.0)
    fun.calls, fun.seen, fun.by_shape = 0, [], {}
    compilations.clear()
    irjax.minimize(fun, 2.0)
    assert not compilations and not fun.calls
    fun.target = 5.0
    assert irjax.minimize(fun, 0.0).x == pytest.approx(5)


@pytest.mark.parametrize("x64", [False, True])
def test_any_kind_of_scalar_shares_a_compilation(x64, compilations):
    def fun(x, target, power):
        return (x - target) ** 2 * power

    with jax.enable_x64(x64):
        others = (np.float64(3), np.int64(2)), (np.array(4.0), 3), (jnp.asarray(np.float64(5)), 1)
        irjax.minimize(fun, 0.0, args=(2.0, 1))
        compilations.clear()
        for args in others:
            assert irjax.minimize(fun, 0.0, args=args).x == pytest.approx(float(args[0]), 1e-3)
    assert not compilations


def test_a_scipy_constraint_compiles_once(compilations):
    constraint = {"type": "ineq", "fun": lambda x, most: most - x[0], "args": (0.5,)}
    for _ in range(2):
        compilations.clear()
        result = optimize.minimize(
            optimize.rosen, [0, 0], method=irjax.scipy_method, constraints=[dict(constraint)]
        )
    assert not compilations
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-5)


@pytest.mark.parametrize("jit", [False, True])
def test_a_dictionary_with_mixed_keys_is_passed_as_it_is(jit, tmp_path):
    def fun(x, given):
        assert given is table
        return (x - given[1] - given["a"]) ** 2

    table = {1: 2.0, "a": 3}
    options = {"args": (table,), "jit": jit}
    assert irjax.minimize(fun, 0.0, checkpoint=tmp_path / "run", **options).x == pytest.approx(5)
    table["a"] = 4
    assert irjax.minimize(fun, 0.0, **options).x == pytest.approx(6)


def test_lanes_beside_and_inside_a_dictionary_with_mixed_keys():
    args = {1: irjax.Each([1, 2]), "a": 10}, irjax.Each([100, 200])
    result = irjax.study(lambda x, d, b: (x - d[1] - d["a"] - b) ** 2, 0.0, args=args, jit=False)
    np.testing.assert_allclose(result.x, [111, 212])


def test_an_object_that_resists_inspection_is_no_obstacle():
    class Proxy:
        def __getattribute__(self, name):
            raise RuntimeError("outside a request")

    holder = Plain(2.0)
    holder.connection, holder.masked = Proxy(), np.ma.masked_invalid([1.0, np.nan])
    assert irjax.minimize(of_field, 0.0, args=(holder,)).x == pytest.approx(2)
