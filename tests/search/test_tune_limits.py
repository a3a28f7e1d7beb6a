"""`tune` of an objective that returns a `Constrained`."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax import Constrained, Integer, Real, Status
from tests.support.searches import LEVELS, points, score, search

SQUARE = {"a": Real(0, 1), "b": Real(0, 1)}


def limited(x, level, xp=np):
    """Least at a rate of 0.1, 4 layers and "adam". Cheap levels allow more layers."""
    size = 1e6 * (x["layers"] - 4.5 - 3 / level + 3 / 27)
    return Constrained(score(x, level, xp), {"size": size, "rate": [-1 - xp.log10(x["rate"])]})


def assert_same_table(one, other):
    np.testing.assert_equal(one.table(), other.table())


def test_the_answer_is_the_best_feasible_point_at_full_precision():
    result = search(limited, max_cost=40)
    assert result.status == Status.COMPLETED
    assert result.x == {"rate": pytest.approx(0.1, rel=1e-3), "layers": 4, "rule": "adam"}
    at_x, table = limited(result.x, 27), result.table()
    np.testing.assert_equal(result.constraints.ineq, at_x.ineq)
    assert result.multipliers is None and "ineq.size" in str(result)
    sizes = [limited(*at).ineq["size"] for at in zip(points(result), table["level"], strict=True)]
    np.testing.assert_array_equal(table["ineq.size"], sizes)
    feasible = (table["ineq.size"] <= 0) & (table["ineq.rate[0]"] <= 0)
    np.testing.assert_array_equal(table["feasible"], feasible)
    assert result.fun == table["fun"][feasible & (table["level"] == 27)].min()


def test_a_small_feasible_region_is_found_though_cheap_levels_deny_it():
    def fun(x, level):
        radius = np.hypot(x["a"] - 0.8, x["b"] - 0.8)
        return Constrained(x["a"] + x["b"], radius - 0.05 + 0.3 * (1 / level - 1 / 27))

    result = search(fun, SQUARE, max_cost=20)
    assert result.status == Status.COMPLETED and result.constraints.ineq <= 0
    assert result.fun < 1.6 - 0.05


def test_the_refinement_meets_an_equality():
    result = search(
        lambda x, level: Constrained(-x["a"] - x["b"], eq=x["a"] ** 2 + x["b"] ** 2 - 0.5),
        SQUARE,
        max_cost=60,
    )
    assert result.status == Status.COMPLETED and abs(result.constraints.eq) < 1e-5
    assert result.x == pytest.approx({"a": 0.5, "b": 0.5}, abs=1e-2)


def test_without_a_feasible_point_the_answer_is_the_nearest():
    def fun(n):
        return Constrained(n, {"never": abs(n - 31) + 0.5, "always": -np.inf}), n

    result = search(fun, Integer(0, 60), levels=None, max_cost=25, has_aux=True)
    assert (result.status, result.x, result.aux) == (Status.INFEASIBLE, 31, 31)
    assert result.constraints.ineq == {"never": 0.5, "always": -np.inf}
    assert "`ineq.never` is 0.5" in result.message


def test_a_limit_of_exactly_zero_is_met():
    def fun(x):
        return Constrained((x["a"] - 0.3) ** 2 - x["n"], [x["n"] - 2, max(x["a"] - 0.5, 0)])

    result = search(fun, {"a": Real(0, 1), "n": Integer(0, 4)}, levels=None, max_cost=40)
    assert result.x == {"a": pytest.approx(0.3, abs=1e-4), "n": 2}


def failing(x, level):
    if x["rule"] == "sgd":
        return np.nan
    return Constrained(-9.0, np.nan) if x["layers"] == 1 else limited(x, level)


def test_failures_an_executor_and_a_checkpoint_change_nothing(tmp_path):
    calls, guess = [], {"rate": 0.5, "layers": 3, "rule": "sgd"}

    def fun(x, level, most=np.inf):
        calls.append(x)
        if len(calls) > most:
            raise KeyboardInterrupt
        return failing(x, level)

    run = functools.partial(search, x0=guess, max_cost=20)
    whole = run(failing, callback=lambda result: None)
    failed = np.isnan(whole.table()["fun"])
    assert failed[0] and not whole.table()["feasible"][failed].any() and whole.fun > 0
    with ThreadPoolExecutor(4) as pool:
        assert_same_table(run(failing, executor=pool), whole)
    with pytest.raises(KeyboardInterrupt):
        run(functools.partial(fun, most=60), checkpoint=tmp_path / "run")
    calls.clear()
    resumed = run(fun, checkpoint=tmp_path / "run")
    assert_same_table(resumed, whole)
    np.testing.assert_equal(resumed.constraints.ineq, whole.constraints.ineq)
    assert len(calls) <= len(failed) - 60 + 3


def test_a_jax_objective_in_float32(float32):
    def fun(x, level):
        return limited(x | {"rule": "adam"}, level, jnp), x["layers"]

    space = {"rate": Real(1e-5, 1, log=True), "layers": Integer(1, 9)}
    levels = irjax.Levels(LEVELS, traced=True)
    result = irjax.tune(fun, space, levels=levels, max_cost=30, has_aux=True)
    assert result.x == {"rate": pytest.approx(0.1, rel=1e-2), "layers": 4}
    assert result.aux == 4 and result.constraints.ineq["rate"][0] <= 0


def test_the_plot_follows_the_best_feasible_value():
    pytest.importorskip("matplotlib")
    result = search(limited)
    axes = irjax.plot(result).axes[0]
    assert axes.lines[0].get_ydata()[-1] == result.fun
    assert "breaks a limit" in axes.get_legend_handles_labels()[1]
