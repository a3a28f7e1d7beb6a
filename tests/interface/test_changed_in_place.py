"""What changes between two solves is seen, what does not compiles nothing, and nothing is kept."""

import collections
import dataclasses
import functools
import gc
import os
import types
import weakref
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.custom_batching import custom_vmap
from scipy import optimize

import irjax
from irjax import solver
from irjax._tracing import cache
from tests.support.drivers import Compass
from tests.support.problems import Logged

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
    assert not compilations and fun.calls == 1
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


class Lazy:
    @functools.cached_property
    def target(self):
        return np.array(1.0)


def with_an_attribute():
    return with_an_attribute.target


def sources(monkeypatch):
    """Functions that read a target from somewhere, each with one that sets it."""
    lazy, many, table = Lazy(), [types.SimpleNamespace() for _ in range(30_000)], np.zeros(3)
    masked, library = np.ma.array([1.0, 5.0]), types.ModuleType("library")

    def hide_others(target):
        masked.mask = masked.data != target

    return [
        (lambda: lazy.target, lambda t: t != 1 and setattr(lazy, "target", np.array(t))),
        (lambda: float(os.environ["TARGET"]), lambda t: monkeypatch.setenv("TARGET", str(t))),
        (lambda: masked.mean(), hide_others),
        (lambda: many[-1].target, functools.partial(setattr, many[-1], "target")),
        (with_an_attribute, functools.partial(setattr, with_an_attribute, "target")),
        (lambda: library.target, functools.partial(setattr, library, "target")),
        (lambda: jnp.mean(table), table.fill),
    ]


@pytest.mark.parametrize("x64", [False, True])
def test_whatever_the_objective_reads_is_read_again(monkeypatch, x64):
    for read, write in sources(monkeypatch):

        def fun(x, read=read):
            return (x - read()) ** 2

        for target in 1.0, 5.0:
            write(target)
            with jax.enable_x64(x64):
                assert irjax.minimize(fun, 0.0).x == pytest.approx(target, 1e-3)


def solves_that_read(read):
    """By each call, and through each function that a user can give it. All end at `read()`."""

    def fun(x):
        return (x - read()) ** 2

    @jax.custom_jvp
    def ruled(x):
        return fun(x)

    ruled.defjvp(lambda x, dx: (fun(x[0]), 2 * (x[0] - read()) * dx[0]))
    mapped = custom_vmap(fun)
    mapped.def_vmap(lambda size, batched, x: (jnp.square(x - read()), True))
    sampled = irjax.MonteCarlo(lambda x, key: fun(x), (2, 4), key=0)
    finished = irjax.MonteCarlo(lambda x, key: x, (2, 4), key=0, of_mean=fun)
    training = irjax.Training(lambda w, _: fun(w), 0.0, optax.sgd, (1,), params=0.0, key=0)
    limit, quick = irjax.Constraints(ineq=lambda x: x - read()), {"method": Compass(), "tol": 1e-4}
    return {
        "fit": lambda: irjax.least_squares(lambda x: x - read(), 0.0).x,
        "jac": lambda: irjax.minimize(fun, 0.0, jac=lambda x: 2 * (x - read())).x,
        "custom_jvp": lambda: irjax.minimize(ruled, 0.0, jac="autodiff").x,
        "custom_vmap": lambda: irjax.minimize(lambda x: mapped(x[0]) + x[1] ** 2, [0, 1]).x[0],
        "study": lambda: irjax.study(fun, 0.0, **quick).x[0],
        "vmap": lambda: jax.vmap(lambda x0: irjax.minimize(fun, x0, **quick).x)(np.zeros(1))[0],
        "tune": lambda: irjax.tune(fun, irjax.Integer(0, 6), max_cost=7).x,
        "sample": lambda: irjax.minimize(sampled, 0.0).x,
        "of_mean": lambda: irjax.minimize(finished, 0.0).x,
        "sampled directly": lambda: sampled(0.0, 2) ** 0.5,
        "trained directly": lambda: training.train(0.5),
        "constraints": lambda: irjax.minimize(np.negative, 0.0, constraints=limit, jit=False).x,
    }


WAYS = list(solves_that_read(lambda: 0.0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", WAYS)
def test_every_call_reads_again_and_then_lets_go(way):
    def solve_twice():
        data = np.ones(300)
        solve = solves_that_read(lambda: jnp.mean(data))[way]
        for data[:] in 1.0, 5.0:
            assert solve() == pytest.approx(data[0], 1e-3)
        return weakref.ref(data)

    held = solve_twice()
    for _ in range(2):  # The functions go first, and then what was compiled of them.
        gc.collect()
    assert held() is None


def test_a_method_and_a_rule_of_your_own_are_read_again():
    @dataclass(frozen=True)
    class Fixed(Compass):
        def ask(self, step, context):
            return super().ask(step, dataclasses.replace(context, x=0 * context.x + holder.target))

    def rule(choice):
        return jnp.minimum(choice.restored_level, holder.target)

    holder, method = Plain(0), Fixed()
    for holder.target in 0, 1:
        seen = Logged(lambda x, level: x[0] ** 2)
        options = {"levels": (1, 2), "jit": False, "max_cost": 4}
        irjax.minimize(seen, [1.0], method=method, **options)
        assert seen.points[2] == [holder.target + 0.25]
        state = solver.init([1.0], levels=(1, 2), trial_level=rule, method=Compass())
        state = solver.step(state, lambda x, level: x[0] ** 2)
        assert solver.result(state).history.trial_level[0] == holder.target


def with_jaxs_own_rules(gap):
    return jax.nn.relu(gap) ** 2 + jax.nn.softplus(gap) + jax.nn.softplus(-gap)


@pytest.mark.parametrize("function", [jnp.square, with_jaxs_own_rules])
def test_a_loop_of_closures_compiles_once(function, compilations):
    for target in range(3):
        compilations.clear()
        data = np.full(100, float(target))
        result = irjax.minimize(lambda x, data=data: jnp.mean(function(x - data)), 0.5)
        assert result.x == pytest.approx(target, abs=1e-4)
    assert not compilations


def test_a_jitted_closure_and_a_callback_are_freed_and_never_stand_in_for_another():
    def solve(target):
        data, log = np.full(100, target), []

        def fun(x):
            jax.debug.callback(lambda x: log.append(data[0]), x)
            return jnp.mean((x - data) ** 2)

        jitted = jax.jit(lambda x: jnp.mean((x - data) ** 2))
        found = [irjax.minimize(each, 0.0).x for each in (fun, jitted)]
        jax.effects_barrier()
        assert found == pytest.approx([target] * 2) and set(log) == {target}
        return weakref.ref(data)

    held = [solve(target) for target in (1.0, 1.0, 2.0)]
    for _ in range(2):
        gc.collect()
    assert [ref() for ref in held] == [None] * 3


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "_CACHE", collections.OrderedDict())
    monkeypatch.setattr(cache, "MOST_COMPILED", 3)
    for target in range(5):
        assert irjax.minimize(Plain(target), 0.5).x == pytest.approx(target, abs=1e-6)
    assert len(cache._CACHE) == 3
