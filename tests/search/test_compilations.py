"""How many programs a search compiles, and when."""

import threading
from collections import Counter
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax import Choice, Real
from irjax._host.evaluators import blocks, compiler
from irjax._host.evaluators.deadline import Deadline
from irjax._tracing.effort import effort_of
from tests.support.searches import search

CHOICES = {"a": Choice(range(3)), "b": Choice(range(3)), "c": Choice(range(2))}


def scanned(traces):
    """Least at 0.3 and the choices 2, 1 and 0."""

    def fun(x, steps):
        choices = tuple(x.get(name, 0) for name in CHOICES)
        traces[choices, steps] += 1
        left, _ = jax.lax.scan(lambda left, _: (0.8 * left, None), 1.0, length=steps)
        return left + (x["real"] - 0.3) ** 2 + 0.2 * np.sum(np.not_equal(choices, (2, 1, 0)))

    return fun


def test_a_level_and_a_combination_of_choices_is_compiled_once(compilations):
    traces = Counter()
    result = search(scanned(traces), {"real": Real(0, 1)}, jit=True)
    assert result.nfev[0] > 16 and compilations.count("jit(_evaluate_block)") == len(traces) == 4


def test_a_search_keeps_near_the_programs_that_it_can_afford(monkeypatch):
    monkeypatch.setattr(blocks, "_FREE_SECONDS", 0)
    traces = Counter()
    result = search(scanned(traces), CHOICES | {"real": Real(0, 1)}, jit=True, max_cost=30)
    # There are 18 combinations on 4 levels.
    assert len(traces) <= 2 * blocks._FREE_PROGRAMS and {steps for _, steps in traces} == {3, 27}
    assert all(set(result.table()[f"x.{n}"]) == set(one.values) for n, one in CHOICES.items())
    # It takes six combinations to tell what each value does, so some keys end one choice away.
    assert (result.x["a"] != 2) + (result.x["b"] != 1) + (result.x["c"] != 0) <= 1
    assert result.x["real"] == pytest.approx(0.3, abs=0.01)
    assert result.cost > 29


def test_a_dear_objective_may_use_every_program(monkeypatch):
    monkeypatch.setattr(blocks, "_FREE_SECONDS", 0)
    monkeypatch.setattr(blocks, "effort_of", lambda *_: blocks.Effort(compile=1, run=100))
    space = {"real": Real(0, 1), "a": CHOICES["a"]}
    assert search(scanned(Counter()), space, jit=True, max_cost=6).nfev.all()


def test_the_effort_grows_with_a_loops_length_and_a_products_size():
    def effort(size, length):
        def fun(a):
            return jax.lax.scan(lambda b, _: (b @ a, None), a, length=length)[0]

        return effort_of(jax.make_jaxpr(fun)(jnp.ones((size, size))).jaxpr, np.inf)

    assert effort(500, 70).run == pytest.approx(7 * effort(500, 10).run)
    assert effort(1000, 10).run == pytest.approx(8 * effort(500, 10).run, rel=0.01)
    assert effort(1000, 70).compile == effort(5, 10).compile


def test_the_effort_of_a_loop_without_a_known_end_is_unknown():
    jaxpr = jax.make_jaxpr(lambda a: jax.lax.while_loop(lambda b: b > 1, jnp.sqrt, a))(9.0).jaxpr
    assert effort_of(jaxpr, np.inf).run == np.inf > effort_of(jaxpr, 5).run


def test_what_is_ready_runs_while_the_rest_compiles():
    has_run, ahead = threading.Event(), compiler.Compiler(per_level=True)
    quick = {"old": lambda: SimpleNamespace(compile=lambda: None)}
    assert list(ahead.as_ready(quick, Deadline(None))) == ["old"]
    slow = {"new": lambda: SimpleNamespace(compile=lambda: has_run.wait(60))}
    keys = ahead.as_ready(slow | quick, Deadline(None))
    assert next(keys) == "old"
    has_run.set()
    assert list(keys) == ["new"]


@pytest.mark.parametrize("traced", [False, True])
def test_it_says_once_that_compiling_takes_most_of_the_time(traced, monkeypatch):
    monkeypatch.setattr(compiler, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(compiler, "_MOST_SHARE", 0)
    levels = irjax.Levels((1, 3), traced=traced)
    with pytest.warns(UserWarning, match="s compiling") as caught:
        search(lambda x, level: x / level, Real(0, 1), levels=levels, jit=True, max_cost=3)
    assert len(caught) == 1 and ("traced=True" in str(caught[0].message)) != traced
