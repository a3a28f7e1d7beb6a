"""Choices whose values hold variables of their own."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas
import pytest

import irjax
from irjax import Choice, Integer, Real
from irjax._search.space.metric import Metric
from irjax._search.space.search_space import SearchSpace
from tests.support.searches import BRANCHING, by_rule, search

SGD = {"name": "sgd", "rate": 0.1, "momentum": 0.5}


@pytest.fixture(scope="module")
def found():
    return search(by_rule, BRANCHING, max_cost=45)


def test_it_finds_the_minimum_and_refines_the_variables_of_its_branch(found):
    close = {"rate": pytest.approx(0.1, rel=0.02), "momentum": pytest.approx(0.9, abs=0.01)}
    assert found.x == {"drop": pytest.approx(0.2, abs=0.01), "rule": {"name": "sgd"} | close}
    assert found.fun == by_rule(found.x, 27)


@pytest.mark.parametrize("key", range(3))
def test_a_branch_that_is_behind_on_every_short_run_can_still_win(key):
    def fun(x, level):
        return by_rule(x, level) + (x["rule"]["name"] == "sgd") * (level < 27)

    assert search(fun, BRANCHING, max_cost=25, key=key).x["rule"]["name"] == "sgd"


def test_the_table_has_nan_where_a_variable_does_not_exist(found):
    table = pandas.DataFrame(found.table())
    names = ["drop", "rule", "rule.momentum", "rule.rate", "rule.warm", "rule.warm.value"]
    assert list(table)[5:] == [f"x.{name}" for name in names]
    is_sgd = table["x.rule"] == "sgd"
    assert set(table["x.rule"]) == {"sgd", "adam"}
    assert table["x.rule.momentum"].notna().equals(is_sgd)
    assert table["x.rule.warm"].notna().equals(~is_sgd)
    assert table["x.rule.warm.value"].notna().equals(table["x.rule.warm"] == "with value")
    assert table["x.rule.rate"][is_sgd].between(1e-3, 1).all()
    assert table["x.rule.rate"][~is_sgd].between(1e-5, 0.1).all()


def test_the_plot_leaves_out_what_does_not_exist(found):
    matplotlib.use("agg")
    table = pandas.DataFrame(found.table())
    for axes in irjax.plot(found).axes[1:]:
        marks = [one.get_offsets() for one in axes.collections if one.get_label() != "result"]
        assert sum(map(len, marks)) == table[axes.get_xlabel()].notna().sum()


def test_a_finite_tree_is_searched_once():
    seen, inner = [], Choice([None, (Integer(1, 2), Choice(["a", "b"]))])
    space = [Choice([{"deep": inner}, Integer(5, 7), {}]), Integer(0, 1)]
    result = search(lambda x: seen.append(repr(x)) or 0.0, space, levels=None, max_cost=100)
    assert len(seen) == len(set(seen)) == (1 + 2 * 2 + 3 + 1) * 2 == result.cost
    assert "[{'deep': (2, 'b')}, 1]" in seen and "[{}, 0]" in seen and "[6, 0]" in seen


def test_namesakes_of_other_kinds_keep_their_own_values():
    space = Choice([{"size": Integer(1, 3)}, {"size": Real(0, 0.5)}, {"size": Choice(["s", "l"])}])
    seen = []
    table = search(lambda x, level: seen.append(x["size"]) or 0.0, space, max_cost=3).table()
    assert table["x.size"].tolist() == seen and set(map(type, seen)) == {int, float, str}
    assert len(set(table["x"])) == 3


def test_a_jax_objective_is_traced_once_for_each_branch():
    traces = Counter()

    def fun(x, level):
        rule = x["rule"]
        traces[rule["name"], rule.get("warm") is None] += 1
        return by_rule(x, level, jnp)

    result = search(fun, BRANCHING, levels=irjax.Levels((3, 27), traced=True), jit=True)
    assert sorted(traces.values()) == [1, 1, 1]
    assert result.fun == pytest.approx(by_rule(result.x, 27))


@pytest.mark.parametrize(
    "rule",
    [SGD, {"name": "adam", "rate": 0.1, "warm": None}, {"name": "adam", "rate": 0.1, "warm": 7}],
)
def test_a_guess_names_its_branch(rule):
    assert search(by_rule, BRANCHING, x0={"drop": 0, "rule": rule}, max_cost=1).x["rule"] == rule


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (SGD | {"momentum": 2}, "`x0.rule.momentum` is 2, which is outside"),
        (SGD | {"name": "adam"}, "`x0.rule` is .*with its variables filled in"),
        ("sgd", "`x0.rule` is 'sgd'"),
    ],
)
def test_a_guess_in_no_branch_is_refused(rule, words):
    with pytest.raises(ValueError, match=words):
        search(by_rule, BRANCHING, x0={"drop": 0, "rule": rule})


def test_a_checkpoint_resumes_and_knows_the_inner_ranges(tmp_path):
    options = {"max_cost": 6, "checkpoint": tmp_path / "search"}
    search(by_rule, BRANCHING, callback=lambda result: result.cost > 2, **options)
    resumed, whole = search(by_rule, BRANCHING, **options), search(by_rule, BRANCHING, max_cost=6)
    assert pandas.DataFrame(resumed.table()).equals(pandas.DataFrame(whole.table()))
    sgd, adam = BRANCHING["rule"].values
    other = BRANCHING | {"rule": Choice([sgd | {"momentum": Real(0, 0.5)}, adam])}
    with pytest.raises(ValueError, match="space"):
        search(by_rule, other, **options)


def test_workers_take_each_branch_to_full_precision():
    with ThreadPoolExecutor(2) as pool:
        table = search(by_rule, BRANCHING, executor=pool, workers=2).table()
    assert set(table["x.rule"][table["level"] == 27]) == {"sgd", "adam"}


def test_an_absent_variable_is_equally_far_from_all_its_values():
    space = SearchSpace(Choice([None, Real(0, 1)]), np.dtype(float))
    positions = space.positions(np.array([[0, 0], [1, 0], [1, 0.3], [1, 1]]))
    squares = Metric(space).squares(positions, positions)
    np.testing.assert_allclose(squares[0], [0, 0.5, 0.5, 0.5], atol=1e-15)
    np.testing.assert_allclose(squares[1, 2:], np.sin([0.3, 1]) ** 2)
